"""The fit of an intensity, and the functions that make, select and compare such fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ppql._analysis import clumping, comparison, partition, selection
from ppql._analysis.envelope import envelope
from ppql._analysis.evaluation import evaluate
from ppql._analysis.resampling import Bootstrap, ShiftTest, bootstrap, shift_test
from ppql._api.regression import BaseFit, announce_new
from ppql._api.survey import Survey, sources_of
from ppql._base.checks import fraction, one_of, positive, whole
from ppql._base.notes import Notes, PpqlError, announce
from ppql._base.progress import waiting
from ppql._base.types import CellSize, Seed
from ppql._base.workers import streams
from ppql._base.wrapping import unwrap, wrap
from ppql._covariates.sources import Covariates
from ppql._design.blur import require_covariates
from ppql._design.in_time import Timing, prepare_in_time
from ppql._design.joining import lay_sources
from ppql._design.mark_columns import as_mark, weighted
from ppql._design.reach import as_maps, at_their_reach, with_reaches
from ppql._design.scheme import QuadratureScheme
from ppql._design.units import units_of
from ppql._fitting import scales
from ppql._fitting.cautions import checked_estimate
from ppql._fitting.estimate import CRITERIA, Estimate
from ppql._fitting.exact_points import weights_at
from ppql._fitting.hypotheses import ChiSquare
from ppql._fitting.recipes import Options
from ppql._fitting.survey_steps import survey_estimate
from ppql._geo.occurrences import require_living
from ppql._geo.pattern import PatternData, PointPattern, coordinates_of
from ppql._geo.window import Window
from ppql._prediction import counts, predicting
from ppql._prediction.in_time import Moments
from ppql._prediction.intensity_maps import scheme_of
from ppql._prediction.mapper import Mapper
from ppql._prediction.simulation import draw_patterns
from ppql._report import points
from ppql._report.point_words import pcf_name
from ppql.pcf._choice import PcfArgument


@dataclass(frozen=True, eq=False, repr=False)
class Fit(BaseFit[Estimate]):
    """A fitted intensity, with errors that allow for clustering. Made by `fit`; immutable."""

    @property
    def pcf(self) -> Any:
        """The pair correlation function that was estimated or held."""
        return self._data.clustering.pcf

    @property
    def pcf_comparison(self) -> pd.DataFrame:
        """Each ``family`` that was tried, as ``fitted``, and its misfit, ``loss``; best first."""
        return points.comparison(self._data)

    @property
    def steps(self) -> pd.DataFrame:
        """The terms that `select_backward` dropped, in order, with their tests."""
        return points.steps(self._data)

    @property
    def lasso_path(self) -> pd.DataFrame:
        """The models that `select_lasso` passed through, from the fewest terms to all.

        Each has the ``penalty`` at which it begins, the terms ``added`` and ``dropped`` there, its
        ``df`` and ``criterion``, and whether it was ``chosen``.
        """
        return selection.path_table(self._data)

    @property
    def scheme(self) -> QuadratureScheme:
        """The cells, with their counts and covariates."""
        return wrap(QuadratureScheme, scheme_of(self._data))

    @property
    def converged(self) -> bool:
        """Whether the estimating equation was solved."""
        return self._data.converged

    @property
    def cic(self) -> float:
        """The composite-likelihood information criterion. On the same cells, lower is better."""
        return self._data.cic

    @property
    def hausman(self) -> ChiSquare | None:
        """The test of QL against CL, or None where no QL step was taken."""
        return self._data.agreement

    @property
    def intensity(self) -> xr.DataArray:
        """Points per unit area, NaN outside the window. In time, per period too, along ``time``."""

        def image(mapper: Mapper, _: None) -> tuple[xr.DataArray, Notes]:
            mesh, surfaces = mapper.on_fitted_cells(0.05, ["intensity"])
            units = mapper.units("intensity", mesh.window)
            return mesh.image(surfaces["intensity"], "intensity", units), ()

        return Moments(self._data).maps(image)[0]

    @waiting("Testing")
    def shift_test(self, term: str | Sequence[str], n: int = 999, *, rng: Seed = None) -> ShiftTest:
        """Test a term by shifting its map at random against the residuals of the other terms.

        It uses no model of the clustering. It has less power than `test`, and none against a
        gradient across the whole window.

        Parameters
        ----------
        term
            One or more terms of the formula.
        n
            The number of shifts. No p-value is below 1/(n + 1).
        rng
            A seed or a NumPy generator.

        Returns
        -------
        ShiftTest
            The ``statistic``, the number of ``shifts``, and the ``p_value``.

        References
        ----------
        Mrkvička, Dvořák, González and Mateu (2021), Spatial Statistics 42, 100430.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.shift_test("y", 39, rng=1).shifts
        39
        """
        self._data.require_points("shift the map of")
        self._data.model.require_timeless("shift a map")
        return shift_test(self._data, term, whole("n", n), rng)

    @waiting("Testing")
    def by_scale(self, covariate: str, *, alpha: float = 0.05) -> pd.DataFrame:
        """A covariate's slope in each band of distances, finest first. All should be alike.

        Parameters
        ----------
        covariate
            One that has a term of its own in the formula.
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each band, named in ``term``, from its ``shortest`` to its ``longest``
            distance. ``estimate``, ``std_error``, ``z``, ``p_value``, ``lower`` and ``upper`` are
            as in `tidy`. For a curve or a factor, each slope is a multiple of the fitted effect.
            ``attrs["p_value"]`` tests that the slopes are equal.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.by_scale("x")["term"].tolist()
        ['x, under 0.12', 'x, over 0.12']
        """
        self._data.require_points("compare the scales of")
        return scales.by_scale(self._data, covariate, fraction("alpha", alpha))

    def clumping(self, distances: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """How crowded the points are within each distance, beyond what the covariates explain.

        Parameters
        ----------
        distances
            One or several. By default, round ones from about 1/70 to 1/14 of the plot's side.
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each ``distance``. The ``estimate`` is K(r) / πr²: a point's neighbours over
            those that the covariates predict, so 1 is no clustering. ``lower`` and ``upper`` hold
            that of the process which made the pattern.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, 500, ppql.pcf.Thomas(50, 0.02), rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.05)
        >>> bool(fit.clumping(0.03)["lower"].item() > 1)
        True
        """
        self._data.require_points("give the clumping of")
        chosen = clumping.checked_distances(self._data.model, distances)
        return clumping.clumping(self._data, chosen, fraction("alpha", alpha))

    def partition(
        self,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        *,
        grain: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Split the variance of log density among groups of covariates and the clustering.

        Parameters
        ----------
        groups
            Names for groups of covariates or terms, as ``{"soil": ["pH", "K"]}``. The rest are
            ``"other"``. By default, all are one group.
        grain
            The side of the squares whose densities vary. By default, about 1/30 of the plot's.
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each ``part``: what each group alone explains, what groups have ``"shared"``,
            which is below zero if they cancel, and the ``"clustering"``. The ``estimate`` is its
            share, from ``lower`` to ``upper``, and is NaN if density does not vary at all.
            ``variance`` is its own. ``attrs["grain"]`` is the grain.

        References
        ----------
        Jalilian, Guan and Waagepetersen (2013), Scand. J. Stat. 40, 119–137.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, 500, ppql.pcf.Thomas(50, 0.02), rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.05)
        >>> fit.partition({"east": "x", "north": "y"})["part"].tolist()
        ['east', 'north', 'shared', 'clustering']
        """
        fitted, alpha = self._data, fraction("alpha", alpha)
        fitted.require_points("partition")
        return partition.partitions(fitted.model, [fitted], groups, grain, alpha)[0]

    def for_plot(self, number: int) -> "Fit":
        """The same fit of replicated plots, with its maps and simulations taken from one of them.

        Parameters
        ----------
        number
            The plot's place in the list that was fitted, from 0.

        Returns
        -------
        Fit
            The same estimates, with that plot chosen.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> plots = [ppql.simulate_pattern(plot, 200, rng=seed) for seed in (1, 2)]
        >>> ppql.fit("x", plots, cell_size=0.1).for_plot(1).intensity.shape
        (10, 10)
        """
        if whole("number", number, 0) >= len(self._data.schemes):
            raise PpqlError(f"The plots are numbered 0 to {len(self._data.schemes) - 1}.")
        return wrap(Fit, replace(self._data, plot=int(number)))

    def count(
        self,
        regions: Any = None,
        *,
        covariates: Covariates | None = None,
        alpha: float = 0.05,
        clip: bool = False,
        local: bool = False,
        partial: bool = False,
        layer: str | None = None,
        crs: Any = None,
        encoding: str | None = None,
        time: Any = None,
    ) -> pd.DataFrame:
        """The points expected in regions, and what new covariates would change.

        Parameters
        ----------
        regions
            A shapely polygon, a `Window`, a list or mapping of those, or a GeoDataFrame, path or
            (path, layer), whose columns are kept. One with the name of a result gains ``_region``.
            By default, the window or each replicated plot.
        covariates
            New values for some or all of the covariates. The table then has the ``change`` from
            the fit's own, and the ``ratio`` to it, each with ``_lower`` and ``_upper``.
        alpha
            One minus the confidence level.
        clip
            Whether to take only the part of each region that is within the fitted window.
        local
            Whether to count the pattern that was seen, not a new one. Surveyed ground then gives
            its own points, and the rest is predicted by ``local_intensity``. A polygon that was
            counted is shared out among the regions that split it.
        partial
            Whether to count only the part of each region that has covariates. By default, a region
            that lacks them in over 0.5% of its area is an error.
        layer, crs
            The layer of a file that has several, and the CRS of regions that state none.
        encoding
            That of a file's text, such as ``"cp1250"``, in place of a guess.
        time
            As for `predict`. Each period has its own rows, under the column ``time``. A forecast is
            always ``local``, and takes ``covariates`` as they will be, so it has no change.

        Returns
        -------
        DataFrame
            A row for each region. The expected number is ``estimate``, from ``lower`` to ``upper``.
            ``count_lower`` and ``count_upper`` bound the count itself, in a new pattern with the
            same covariates and clustering, or if ``local``, in this one. ``area`` is what could be
            predicted, and ``extrapolation`` a share of that. ``observed`` is NaN for a region that
            was not all surveyed. With new covariates there are also ``change``, ``change_lower``,
            ``change_upper``, ``ratio``, ``ratio_lower`` and ``ratio_upper``.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> east = ppql.Window.from_bounds(0.5, 0, 1, 1)
        >>> fit.count(east)[["area", "observed"]].round(1).values.tolist()
        [[0.5, 139.0]]
        """
        asked = regions, fraction("alpha", alpha), bool(clip), bool(local)
        options = {"layer": layer, "crs": crs, "encoding": encoding, "is_partial": bool(partial)}

        def rows(mapper: Any, given: Any) -> tuple[pd.DataFrame, Notes]:
            return counts.count(mapper, given, *asked, **options)

        table, notes = Moments(self._data, time, None, covariates).table(rows)
        announce(notes, self.notes)
        return table

    @waiting("Scoring")
    def evaluate(
        self,
        data: Survey | PointPattern,
        covariates: Covariates | None = None,
        *,
        local: bool = True,
    ) -> pd.Series:
        """Score the map on data that the fit has not seen.

        Parameters
        ----------
        data
            A `Survey` or a pattern, in the fitted window or beyond it. For a fit in time, it needs
            the column of times.
        covariates
            As for `predict`, where the fit's own do not reach the data.
        local
            Whether to score the map that uses what was seen nearby, not that of the terms alone.

        Returns
        -------
        Series
            ``n`` rows or points were scored. ``log_score`` is the mean log of the chance of each
            row's result, or of the density of each point's place; ``gain`` is that less an even
            map's. ``auc`` is the chance that a presence outranks an absence, or for a pattern a
            random place. ``boyce``, from −1 to 1, says whether better ground has more presences.
            ``calibration`` is the observed total over the expected, and ``calibration_slope`` is
            under 1 if the map is too bold. ``threshold`` is the chance of presence, or for a
            pattern the intensity, at which ``sensitivity`` plus ``specificity`` is greatest. If
            only one of the fit and the data has areas, the scores that need a level are NaN.

        References
        ----------
        Hirzel, Le Lay, Helfer, Randin and Guisan (2006), Ecol. Model. 199, 142–152.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> old, new = (ppql.simulate_pattern(plot, lambda x, y: 900 * x**2, rng=n) for n in (1, 2))
        >>> scores = ppql.fit("x", old, cell_size=0.05).evaluate(new)
        >>> bool(scores["auc"] > 0.7 and scores["boyce"] > 0.9)
        True
        """
        if not isinstance(data, Survey | PointPattern):
            raise PpqlError(
                f"evaluate takes a Survey or a PointPattern, not a {type(data).__name__}."
            )
        given: Any = data
        scores, notes = evaluate(self._data, unwrap(given), covariates, bool(local))
        announce(notes, self.notes)
        return scores

    def simulate(
        self, n: int = 1, *, window: Window | None = None, rng: Seed = None
    ) -> list[PointPattern]:
        """Patterns with the fitted intensity and clustering.

        Parameters
        ----------
        n
            How many.
        window
            Where. By default, the fitted window.
        rng
            A seed or a NumPy generator.

        Returns
        -------
        list of PointPattern
            The patterns, without marks.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> len(fit.simulate(3, rng=1))
        3
        """
        self._data.require_simulable("simulate")
        mesh, intensity, notes = predicting.intensity_in_pieces(self._data, window)
        announce(notes, self.notes)
        pcf, dispersion = self._data.clustering[:2]
        return draw_patterns(mesh, intensity, pcf, dispersion, streams(rng, whole("n", n)))

    def bootstrap(
        self,
        n: int = 999,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Simulate from the fit and fit again, clustering included, for intervals.

        Parameters
        ----------
        n
            The number of runs.
        rng, n_jobs, progress
            As for `cross_validate`.

        Returns
        -------
        Bootstrap
            Each run's ``estimates`` and ``errors``, and the intervals that they give.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.bootstrap(5, rng=1).estimates.shape
        (5, 3)
        """
        self._data.require_simulable("bootstrap")
        return bootstrap(self._data, whole("n", n, 2), rng, n_jobs, progress)

    def envelope(
        self,
        n: int = 199,
        *,
        alpha: float = 0.05,
        rmax: float | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """The clustering that was seen, against that of patterns simulated from the fit.

        Parameters
        ----------
        n
            The number of simulations.
        alpha
            One minus the envelope's level.
        rmax
            The longest distance. By default, that of the fit.
        rng, n_jobs, progress
            As for `cross_validate`.

        Returns
        -------
        Dataset
            The empirical pair correlation ``g`` along ``r``, with ``g_fitted``, ``g_lower`` and
            ``g_upper``; and Ripley's ``k`` along ``radius``, with ``k_fitted``, ``k_lower`` and
            ``k_upper``. The envelope is global over both curves. ``attrs`` has its ``"p_value"``,
            its ``"alpha"``, and the number of ``"simulations"``.

        References
        ----------
        Myllymäki, Mrkvička, Grabarnik, Seijo and Hahn (2017), J. R. Stat. Soc. B 79, 381–404.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.envelope(19, rng=1).attrs["p_value"] >= 1 / 20
        True
        """
        self._data.require_simulable("draw an envelope for")
        reach = None if rmax is None else positive("rmax", rmax)
        n, alpha = whole("n", n), fraction("alpha", alpha)
        return envelope(self._data, n, alpha, reach, rng, n_jobs, progress)

    def weight_function(self, xy: ArrayLike) -> pd.DataFrame:
        """The estimator's weight function f, a column for each coefficient, by Nyström's formula.

        Parameters
        ----------
        xy
            Locations in the window, a row of x and y for each.

        Returns
        -------
        DataFrame
            A row for each location, and a column for each coefficient.

        References
        ----------
        Guan, Jalilian and Waagepetersen (2015), J. R. Stat. Soc. B 77, 677–697.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.weight_function([[0.5, 0.5]]).shape
        (1, 3)
        """
        self._data.require_points("give the weight function of")
        self._data.model.require_timeless("give the weight function")
        values = weights_at(self._data, coordinates_of(xy))
        return pd.DataFrame(values.T, columns=list(self._data.model.design.names))

    def __repr__(self) -> str:
        return f"<Fit: {self.formula}, by {self.method.upper()}, {pcf_name(self.pcf)}>"


def fit(
    formula: str,
    data: PointPattern | QuadratureScheme | Survey | Sequence[Any],
    covariates: Covariates | None = None,
    *,
    method: str = "ql",
    pcf: PcfArgument = "auto",
    pcf_method: str = "pairs",
    rmax: float | None = None,
    link: str = "log",
    offset: str | None = None,
    cell_size: CellSize | None = None,
    cell_pcf: str = "average",
    score: str = "counts",
    taper: float | None = None,
    weights: Any = None,
    blur: float | Mapping[str, float | None] | None = None,
    time: Any = None,
    period: str | float | None = None,
    observed: Any = None,
    effort: str | None = None,
) -> Fit:
    """Fit the intensity of a clustered point pattern to covariates.

    Parameters
    ----------
    formula
        In formulaic's syntax, such as ``"pH + K + s(elevation)"``. It is Python code.
    data
        A pattern or a scheme. A list of either is replicated plots, with shared coefficients. Or a
        `Survey`, whose polygons' own columns may be covariates or the offset. A list with one in it
        is sources that share their slopes and patches, each with a level of its own.
    covariates
        As for `build_quadrature`. Only those that the model uses are read. ``x`` and ``y`` are
        always there.
    method
        ``"ql"``, the optimal quasi-likelihood; ``"cl"``, composite likelihood, which is the Poisson
        estimate; or ``"wcl"``, its weighted form. All have errors that allow for clustering.
    pcf
        The pair correlation function, which describes the clustering:
        ``"auto"``; a family's name or class, or a list of them, to estimate; an instance to hold
        fixed; or a function g(u, v) of two arrays of locations. ``"paper"`` is the best of the five
        families of Guan, Jalilian and Waagepetersen (2015). ``"auto"`` is ``"mixture"``; but with
        ``pcf_method``, ``cell_pcf`` or ``taper``, which are of the paper's recipe, ``"paper"``.
    pcf_method
        How a family is estimated: from counts of ``"pairs"`` in rings; by ``"mincontrast"``,
        minimum contrast on the K function; or by ``"clik2"``, second-order composite likelihood.
    rmax
        The longest distance used to estimate the clustering. For the mixture it is the largest
        scale, by default half of √area. For a family it is by default a quarter of √area with
        ``"pairs"``, and of the window's shorter side with the others.
    link
        ``"log"`` or ``"identity"``.
    offset
        The name of a covariate that multiplies the intensity, such as people per unit area.
    cell_size
        A number or (dx, dy). By default, the finest raster's.
    cell_pcf
        The correlation of two cells: c's ``"average"`` over both, or its value at their
        ``"centre"``.
    score
        Whether the score sums over the cells' ``"counts"`` or over the exact ``"points"``.
    taper
        Ignore correlations below this share of their peak, such as 0.01, as the paper's solver
        does. By default none is ignored, and a mixture's never are.
    weights
        What each point counts for: a mark, an expression of marks such as ``"dbh**2"``, or a number
        for each point. The intensity is then that of its sum, as for basal area or biomass.
    blur
        How widely the points respond to each covariate: the standard deviation of a Gaussian, in
        the window's unit. By default it is estimated, which also allows for errors in the places
        and the maps. A length holds it, and so does a mapping for the covariates that it names. 0
        takes maps and places as exact, as any other ``method``, ``pcf`` or ``score`` does.
    time
        The mark with each point's date or number, or those themselves. The fit is then on cells by
        periods. A formula may use ``time``, in years for dates, and ``season``, the share of the
        year gone by. A covariate may then be a raster with a time dimension, a mapping from times
        to rasters, or a Series indexed by time.
    period
        ``"year"``, ``"month"``, ``"week"``, ``"day"``, or a length, which for dates is in days. By
        default it is 1 for whole numbers, and for dates the longest of which they span four.
    observed
        The periods that were watched, as in ``[1987, "1989 to 2003"]``. By default, all from the
        first point to the last. An empty one where many points would be usual is then a stop.
    effort
        Terms that bear on the patterns alone, such as ``"road + town"``, to explain where records
        were collected. Maps hold them at their means.

    Returns
    -------
    Fit
        The estimates, with methods for tests, curves, maps and checks.

    References
    ----------
    Guan, Jalilian and Waagepetersen (2015), J. R. Stat. Soc. B 77, 677–697.

    Examples
    --------
    >>> import numpy as np, ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
    >>> wet = lambda x, y: np.sin(20 * x) * np.cos(15 * y)
    >>> trees = ppql.simulate_pattern(
    ...     plot, lambda x, y: 900 * np.exp(wet(x, y)), ppql.pcf.Thomas(200, 0.02), rng=1
    ... )
    >>> result = ppql.fit("wet", trees, {"wet": wet})
    >>> bool(abs(result.params["wet"] - 1) < 3 * result.bse["wet"])
    True

    With years, and a forecast of the next:

    >>> years = np.random.default_rng(0).integers(2010, 2020, len(trees))
    >>> in_time = ppql.fit("wet + time", trees, {"wet": wet}, time=years, cell_size=0.05)
    >>> in_time.intensity.shape, in_time.predict(time=2020)["local_intensity"].shape
    ((10, 20, 20), (1, 20, 20))
    """
    options = Options.checked(
        pcf,
        method=method,
        pcf_method=pcf_method,
        rmax=rmax,
        link=link,
        offset=offset,
        cell_pcf=cell_pcf,
        score=score,
        taper=taper,
        blur=blur,
    )
    with waiting("Fitting"):
        asked = Timing(time, period, observed), options, cell_size, weights, effort
        fitted = estimated(formula, data, covariates, *asked)
    announce_new(fitted, data)
    return wrap(Fit, fitted)


def estimated(
    formula: str,
    data: Any,
    covariates: Any,
    timing: Timing,
    options: Options,
    cell_size: CellSize | None,
    weights: Any,
    effort: str | None,
) -> Estimate:
    """What `fit` does, without its warnings."""
    covariates, free = as_maps(formula, data, covariates)
    asked = covariates, cell_size, options.offset, timing
    fitted: Estimate
    if sources := sources_of(data, effort):
        if weights is not None:
            raise PpqlError("weights= is for patterns alone, and not for a Survey or effort=.")
        require_living(one for one in sources if isinstance(one, PatternData))
        laid = lay_sources(formula, effort, sources, *asked)
        model = with_reaches(laid.model, free)
        require_covariates(model.design, model.meshes, options.blur)
        fitted = survey_estimate(model, laid.schemes, options, units_of(laid))
    else:
        name = None
        if weights is not None:
            data, name = as_mark(data, weights, "weights", "weight")
        model, schemes = prepare_in_time(formula, data, *asked)
        model = with_reaches(model, free)
        require_covariates(model.design, model.meshes, options.blur)
        schemes = weighted(schemes, name)
        require_living(scheme.pattern for scheme in schemes)
        fitted = checked_estimate(model, schemes, options)
    if not model.densities:
        return fitted
    model = at_their_reach(fitted.model, free)
    pairs = zip(fitted.schemes, model.meshes, strict=True)
    return replace(fitted, model=model, schemes=tuple(replace(s, mesh=mesh) for s, mesh in pairs))


def select_backward(fit: Fit, alpha: float = 0.05) -> Fit:
    """Drop the least significant term and fit again, until all pass `Fit.test`.

    A factor goes whole, and no term goes before an interaction that holds it. ``steps`` and the
    summary of the result show what went. Its tests and intervals allow for the selection, and for
    any effects of the dropped terms: on average, at most 5% of the 95% intervals miss.

    Parameters
    ----------
    fit
        The fit of the fullest formula.
    alpha
        The level of each test.

    Returns
    -------
    Fit
        The fit of the terms that were kept.

    Examples
    --------
    >>> import ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
    >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
    >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
    >>> ppql.select_backward(fit).steps["dropped"].tolist()
    ['y']
    """
    fitted = _estimate_of(fit, "select_backward")
    with waiting("Selecting"):
        selected = selection.select_backward(fitted, fraction("alpha", alpha))
    announce(selected.notes, fit.notes)
    return wrap(Fit, selected)


def select_lasso(fit: Fit, *, criterion: str = "bic", keep: str | Sequence[str] = ()) -> Fit:
    """Choose terms by the adaptive lasso, allowing for the clustering, and fit those again.

    A factor or a smooth goes whole, and a square or an interaction keeps its lower terms.
    ``lasso_path`` and ``plot("lasso")`` of the result show the path. Its tests and intervals
    allow for the selection, as those of `select_backward` do.

    Parameters
    ----------
    fit
        The fit of the fullest formula.
    criterion
        How to choose among the models on the path: ``"bic"``, to find the true terms, or
        ``"aic"``, which keeps weaker ones too.
    keep
        Terms that must stay.

    Returns
    -------
    Fit
        The fit of the terms that were kept, without shrinkage.

    References
    ----------
    Zou (2006), J. Am. Stat. Assoc. 101, 1418–1429; Wang and Leng (2008), Comput. Stat. Data Anal.
    52, 5277–5286.

    Examples
    --------
    >>> import ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
    >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
    >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
    >>> ppql.select_lasso(fit).params.index.tolist()
    ['Intercept', 'x']
    """
    fitted = _estimate_of(fit, "select_lasso")
    criterion = one_of("criterion", criterion, CRITERIA)
    keep = selection.kept_terms(fitted.model.design, keep)
    with waiting("Selecting"):
        selected = selection.select_lasso(fitted, criterion, keep)
    announce(selected.notes, fit.notes)
    return wrap(Fit, selected)


def compare(fits: Sequence[Fit] | Mapping[Any, Fit]) -> pd.DataFrame:
    """Rank models of one pattern, best first, each by its test within the model that holds all.

    Parameters
    ----------
    fits
        Two or more, as a list or by name. The one with the most covariates lends its grid and
        options.

    Returns
    -------
    DataFrame
        A row for each ``model``, best first, with its ``formula``. ``statistic`` and ``p_value``
        test that it lacks nothing that the others have. ``df`` is its number of coefficients, and
        ``criterion`` is ``statistic`` + 2 ``df``. As with AIC, ``delta`` is the gap to the best,
        and the ``weight``, exp(−delta/2), is scaled to sum to one.

    Examples
    --------
    >>> import ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
    >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
    >>> fits = {terms: ppql.fit(terms, trees, cell_size=0.1) for terms in ("x", "y")}
    >>> ppql.compare(fits)["model"].tolist()
    ['x', 'y']
    """
    if not isinstance(fits, Mapping | list | tuple) or len(fits) < 2:
        raise PpqlError("compare takes a list or a dict of two fits or more: compare([a, b]).")
    pairs = fits.items() if isinstance(fits, Mapping) else enumerate(fits)
    estimates = {name: _estimate_of(model, "compare") for name, model in pairs}
    with waiting("Comparing"):
        table, notes = comparison.compare(estimates)
    announce(notes)
    return table


def _estimate_of(fit: Fit, function: str) -> Estimate:
    """That of a fit that is sound enough to build on. Only an old saved one may not be."""
    if not isinstance(fit, Fit):
        raise PpqlError(f"{function} takes the result of ppql.fit, not a {type(fit).__name__}.")
    if not fit.converged:
        raise PpqlError(f"The saved fit of {fit.formula!r} did not converge. Fit it again.")
    return unwrap(fit)
