"""What `Fit` and `MarkFit` share. Each method checks its arguments and hands over to one module."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
import xarray as xr

from ppql._analysis.cross_validation import cross_validate
from ppql._analysis.residuals import residual_maps, residuals_along
from ppql._api.saving import save
from ppql._base.checks import fraction, positive, whole
from ppql._base.notes import Notes, PpqlError, announce, prefixed
from ppql._base.progress import waiting
from ppql._base.types import CellSize, PathLike, Seed
from ppql._base.wrapping import Wrapper
from ppql._covariates.sources import Covariates
from ppql._fitting import tables
from ppql._fitting.hypotheses import ChiSquare
from ppql._fitting.regression import Regression
from ppql._geo.window import Window
from ppql._prediction import effects, predicting, sites
from ppql._prediction.in_time import Moments
from ppql._prediction.predicting import MapRequest
from ppql._report import methods, page, summary
from ppql._report.description import Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Fitted = TypeVar("Fitted", bound=Regression)


class BaseFit(Wrapper[Fitted]):
    """The results of any regression, of where points are or of their marks."""

    @property
    def params(self) -> pd.Series:
        """The coefficients. With three classes or more, they are indexed by class and term."""
        return tables.every_coefficient(self._data, lines=False)["estimate"]

    @property
    def bse(self) -> pd.Series:
        """Their standard errors, which in the default fit allow for the clustering's own error."""
        return tables.every_coefficient(self._data, lines=False)["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return tables.every_coefficient(self._data)["p_value"]

    @property
    def formula(self) -> str:
        """The formula."""
        return self._data.formula

    @property
    def method(self) -> str:
        """The method that gave the estimates, which is not QL where that would mislead."""
        return self._data.method

    @property
    def blur(self) -> pd.DataFrame:
        """The scale of effect: how widely the response follows each covariate.

        A row for each has the ``estimate`` of a Gaussian's standard deviation, in the window's
        unit, and its 95% interval from ``lower`` to ``upper``. Errors in the places or the map
        count towards it. An end that the data do not bound is infinite, and a blur that was not
        estimated has NaN for both.
        """
        return tables.blur(self._data)

    @property
    def notes(self) -> Notes:
        """All that was left out, assumed or in doubt."""
        return self._data.notes

    @property
    def warnings(self) -> Notes:
        """Those of the notes that were raised as warnings."""
        return tuple(summary.split_notes(self.notes)["Warnings"])

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.cov_params().columns.tolist()
        ['Intercept', 'x', 'y']
        """
        return tables.covariance(self._data)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each coefficient, with its ``lower`` and ``upper`` end.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> lower, upper = fit.conf_int().loc["y"]
        >>> lower < 0 < upper
        True
        """
        return tables.every_coefficient(self._data, alpha, lines=False)[["lower", "upper"]]

    @waiting("Testing")
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a table.

        Parameters
        ----------
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each ``term``: its ``estimate`` and ``std_error``, its test's ``z`` and
            ``p_value``, and its interval from ``lower`` to ``upper``. The last four allow for any
            `blur`, so the interval may be longer on the side away from zero. A class with no points
            leaves one end infinite. A smooth has one row, with only the ``p_value`` of its test and
            the ``z`` that has it; `effect` gives its curve. For marks, ``attrs["p_value"]`` tests
            all the terms at once. With three classes or more, and from `contrast`, a first column
            that is named after the mark has the class, whose estimates are against the reference.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.tidy().query("p_value < 0.05")["term"].tolist()
        ['Intercept', 'x']
        """
        return tables.tidy(self._data, alpha)

    @waiting("Testing")
    def test(self, terms: str | Sequence[str]) -> ChiSquare:
        """Test that some terms all have no effect. A factor's name stands for all its classes.

        This is the test behind `pvalues`: Wald's, profiled over the `blur`. A smooth has its own,
        in which the overall shape of the curve counts more than its fine detail. With three classes
        or more, it is of no effect on any class.

        Parameters
        ----------
        terms
            One or more terms of the formula, or names of coefficients. ``"s(z)[bends]"`` tests
            that a smooth is straight. Or linear equations in the coefficients, such as
            ``"own = other"`` or ``"a + b = 1, c = 0"``.

        Returns
        -------
        ChiSquare
            The ``statistic``, its degrees of freedom ``df``, and its ``p_value``.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, lambda x, y: 100 * np.exp(3 * x), rng=1)
        >>> result = ppql.fit("x + y", trees).test(["x", "y"])
        >>> result.df, result.p_value < 0.001
        (2, True)
        """
        return self._data.test(terms)

    @waiting("Testing")
    def terms(self) -> pd.DataFrame:
        """Each term's joint test, collinearity and importance.

        Returns
        -------
        DataFrame
            A row for each ``term`` but the intercept. ``statistic``, ``df`` and ``p_value`` are
            those of `test`, but that a smooth's ``df`` is its effective degrees of freedom, which
            is one if it is straight. ``vif`` is the factor by which the other terms inflate this
            one's variance. ``importance`` is the standard deviation over the window of its part of
            the log intensity; with the identity link, of the intensity over its mean; and for
            marks, over the points of its part of the predictor.
            ``attrs["p_value"]`` tests all the terms at once.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> table = fit.terms()
        >>> table["term"].tolist(), table.attrs["p_value"] < 0.001
        (['x', 'y'], True)
        """
        return tables.terms(self._data)

    @waiting("Testing")
    def effect(
        self, covariate: str, *, at: Any = None, alpha: float = 0.05, relative: bool = False
    ) -> pd.DataFrame:
        """The intensity, or a mark's mean, chance or rate, along a covariate with the others held.

        Parameters
        ----------
        covariate
            One in the formula, or one of its marks.
        at
            The values of the covariate, by default its classes or 100 across its range. Or a
            mapping, such as ``{"pH": [4, 5], "soil": "clay"}``, that also holds others, which are
            by default at their mean or commonest class.
        alpha
            One minus the confidence level.
        relative
            Whether to give the ratio to the curve's typical value: its geometric mean over the
            window, or with the identity link its mean. For marks it is a ratio of odds, rates or
            means, or with the gaussian family a difference. That band leaves out the error of the
            overall level, so it shows where the effect is clear.

        Returns
        -------
        DataFrame
            The covariate's ``value``, and the ``estimate`` there, from ``lower`` to ``upper``.
            ``attrs["typical"]`` is the typical value, and ``attrs["at"]`` says where the other
            covariates were held. Where the curve peaks inside the range of the data, ``attrs`` has
            the ``"optimum"``, with ``"optimum_lower"`` and ``"optimum_upper"``; otherwise they are
            None. An end that the data do not bound is infinite. With three classes or more, each
            ``class`` has its own rows.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, lambda x, y: 100 * np.exp(3 * x), rng=1)
        >>> curve = ppql.fit("x", trees).effect("x", at=[0.1, 0.9], relative=True)
        >>> bool(curve["upper"][0] < 1 < curve["lower"][1])
        True
        """
        return effects.effect(self._data, covariate, at, fraction("alpha", alpha), bool(relative))

    def predict(
        self,
        covariates: Covariates | None = None,
        *,
        window: Window | None = None,
        cell_size: CellSize | None = None,
        alpha: float = 0.05,
        like: Any = None,
        plot: int | None = None,
        time: Any = None,
        area: float | None = None,
    ) -> xr.Dataset:
        """Maps with intervals: from the covariates alone, and given what was seen nearby.

        Parameters
        ----------
        covariates
            New values for some or all of the covariates: maps, or one number or class for all the
            ground, as in ``{"access": 0}``. A mark of the formula is held at one, as in
            ``{"dbh": 100, "sp": "oak"}``, which by default is its mean or commonest class.
        window
            Where to predict. By default, the fitted window.
        cell_size
            By default the fitted grid, or in a new window the finest raster's.
        alpha
            One minus the confidence level.
        like
            A raster, or its path, whose grid and CRS the maps take. They fill it as far as the
            covariates reach, unless a ``window`` is given. Each pixel has the exact mean of the
            fit's cells over the part of it that has a prediction.
        plot
            Which of replicated plots, or of a window's distant parts, from 0.
        time
            For a fit in time, which periods: one such as ``"2007"`` or ``"2007-03"``, a run such as
            ``"2004 to 2006"``, or a list. By default, all that were watched. A later one is a
            forecast, whose local map fades to the lasting pattern. The maps have the dimension
            ``time``, and ``covariates`` may change with it.
        area
            For a `Fit`, the ground in which to give the chance of presence, in the square of the
            fit's unit. A survey of presence has its own sites' by default.

        Returns
        -------
        Dataset
            Rasters on y and x, NaN outside the window. Local maps fade to the others far from the
            fitted window. ``extrapolation`` is 1 where the covariates are unlike any that were
            fitted, and 0 elsewhere.

            A `Fit` gives the ``intensity`` in points per unit area, its ``se``, and its interval
            from ``lower`` to ``upper``. ``local_intensity`` also uses the points that were seen,
            and runs from ``local_lower`` to ``local_upper``. ``cluster`` is the ratio of the two.
            With an ``area``, ``presence`` and ``local_presence`` are the chance of any point in it.
            Where polygons were counted, ``local_intensity`` adds up to each one's count, and
            ``smoothed`` is the map to expect of a new pattern: ``intensity`` times ``cluster``.

            A `MarkFit` gives the ``estimate`` of the mark's mean, probability or rate, from
            ``lower`` to ``upper``. ``local_estimate`` also uses the marks nearby, and runs from
            ``local_lower`` to ``local_upper``. For yes or no, and for classes, ``relative_risk`` is
            its odds or rate over that of all the points, from ``risk_lower`` to ``risk_upper``;
            ``differs`` is 1 where that interval is above one, −1 where it is below, and 0
            elsewhere. Three classes or more add the dimension ``class``. ``attrs`` has each mark
            that was held, as ``"held_dbh"``.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> maps = fit.predict()
        >>> round(maps["intensity"].mean().item()) == len(trees)
        True
        """
        request = MapRequest(covariates, window, cell_size, like, fraction("alpha", alpha))
        with waiting("Predicting"):
            maps, notes = Moments(self._data, time, plot, covariates, area).predict(request)
        announce(notes, self.notes)
        return maps

    def predict_at(
        self,
        locations: Any,
        covariates: Covariates | None = None,
        *,
        alpha: float = 0.05,
        crs: Any = None,
        x: str | None = None,
        y: str | None = None,
        layer: str | int | None = None,
        where: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        plot: int | None = None,
        time: Any = None,
        area: float | None = None,
    ) -> pd.DataFrame:
        """The values of the maps at sites, within the fitted window or beyond it.

        Covariates are read as they were in the fit: as means over its cells, or for marks at the
        site itself.

        Parameters
        ----------
        locations
            Rows of x and y in the fit's CRS; a data frame with columns of coordinates; or a
            GeoDataFrame, `PointPattern`, path or (path, layer), in any CRS.
        covariates
            As for `predict`. One may also be a list or column, with a value for each location.
            A Series is matched to the rows of a table by its index. A mark of the formula that is
            not given here comes from the locations' column of that name, or else is held.
        alpha, plot, time, area
            As for `predict`. Each period has its own rows, under the column ``time``.
        crs
            That of locations that state none, if it is not the fit's.
        x, y
            The columns of coordinates, where they do not have the usual names.
        layer, where, encoding, decimal
            For a file, as in `PointPattern.from_file`.

        Returns
        -------
        DataFrame
            A row for each location, in order, with its own columns. One with the name of a result
            gains ``_site``. Then come the variables of `predict`, NaN where a covariate is missing.
            For a `Fit` they are ``intensity``, ``se``, ``lower``, ``upper``, ``cluster``,
            ``local_intensity``, ``extrapolation``, ``local_lower`` and ``local_upper``. With three
            classes or more, a location has a row for each ``class``. ``attrs`` is as for `predict`.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> west, east = fit.predict_at([[0.1, 0.5], [0.9, 0.5]])["local_intensity"]
        >>> east > 5 * west
        True
        """
        reading: Any = {"layer": layer, "where": where, "encoding": encoding, "decimal": decimal}
        reading |= {"crs": crs, "alpha": fraction("alpha", alpha), "x": x, "y": y}
        with waiting("Predicting"):
            table, notes = Moments(self._data, time, plot, covariates, area).table(
                lambda mapper, given: sites.predict_at(mapper, locations, given, **reading)
            )
        announce(notes, self.notes)
        return table

    def to_geotiff(
        self,
        path: PathLike,
        variable: str | None = None,
        *,
        covariates: Covariates | None = None,
        window: Window | None = None,
        cell_size: CellSize | None = None,
        alpha: float = 0.05,
        like: Any = None,
        plot: int | None = None,
        of: Any = None,
        time: Any = None,
        area: float | None = None,
    ) -> None:
        """Write one variable of `predict` as a GeoTIFF, block by block, so that any size will do.

        Parameters
        ----------
        path
            The file, which is replaced only once the new one is whole.
        variable
            By default ``"intensity"``, or for marks ``"local_estimate"``.
        covariates, window, cell_size, alpha, like, plot, time, area
            As for `predict`. Each period is a band, which is named for it.
        of
            For a mark of three classes or more, which one. By default, the last.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.to_geotiff("intensity.tif")
        >>> ppql.read_raster("intensity.tif").shape
        (10, 10)
        """
        request = MapRequest(covariates, window, cell_size, like, fraction("alpha", alpha))
        notes = Moments(self._data, time, plot, covariates, area).write(request, path, variable, of)
        announce(notes, self.notes)

    def residuals(
        self, *, bandwidth: float | None = None, plot: int | None = None, time: Any = None
    ) -> xr.Dataset:
        """Maps of the residuals: the points or marks that were seen, less those the terms expect.

        Parameters
        ----------
        bandwidth
            The smoothing kernel's standard deviation. By default, √area / 16.
        plot, time
            As for `predict`.

        Returns
        -------
        Dataset
            Rasters of each cell's sum of residuals, ``raw``; of that over its standard deviation
            in a GLM, ``pearson``; and of ``smoothed`` residuals. Those of points are per unit area.
            Those of marks are the mean for a point, shrunk towards zero where points are few.
            Three classes or more add the dimension ``class``.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> abs(fit.residuals()["raw"].sum().item()) < 1e-6
        True
        """
        width = None if bandwidth is None else positive("bandwidth", bandwidth)
        return Moments(self._data, time, plot).maps(
            lambda one, _: (predicting.dataset(one, one.home, residual_maps(one, width)), ())
        )[0]

    def residuals_along(
        self, covariate: str, *, bins: int = 10, alpha: float = 0.05
    ) -> pd.DataFrame:
        """What was observed and what the terms expect, in classes of a covariate.

        Parameters
        ----------
        covariate
            Any covariate that the fit was given, in the formula or not, or ``"x"`` or ``"y"``. A
            fit of marks takes any mark too.
        bins
            The number of classes of a continuous covariate, each with as many cells or marks.
        alpha
            One minus the band's level.

        Returns
        -------
        DataFrame
            A row for each class, indexed by its name or its mean: the number of points or the sum
            of marks, ``observed`` and ``expected``; their difference, the ``residual``; and its
            ``se``. The band from ``lower`` to ``upper`` is where the residual should lie. It allows
            for spatial correlation and for the fit. Marks also have their number of ``points``, and
            with three classes or more, the first level of the index is the ``class``.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.residuals_along("x", bins=2)["observed"].tolist()
        [161.0, 139.0]
        """
        return residuals_along(self._data, covariate, whole("bins", bins), fraction("alpha", alpha))

    def cross_validate(
        self,
        folds: int = 5,
        *,
        block_size: float | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        local: bool | None = None,
        future: bool = False,
    ) -> pd.DataFrame:
        """Predict each fold of square blocks from a fit to the rest, making any selection again.

        Parameters
        ----------
        folds
            How many.
        block_size
            The side of a block, by default from the fitted clustering or correlation. To compare
            fits, give them the same, and the same ``rng``.
        rng
            A seed or a NumPy generator.
        n_jobs
            The number of workers; −1 means all cores. The result does not depend on it.
        progress
            Whether to show a progress bar. By default, only in a terminal or notebook.
        local
            Whether to score the local map, not that of the terms alone. Its gain depends on
            ``block_size``, so choose that of the gaps that the map is to fill. By default, only
            for the future.
        future
            For a fit in time, whether the folds are its last periods, each forecast from those
            before it. Otherwise a block is held out in all the periods.

        Returns
        -------
        DataFrame
            A row has the ``fold``, its ``points``, their ``gain`` in log score per point over a
            constant, and the ``auc``. ``attrs`` has the ``"gain"`` of all the points with its
            ``"std_error"``, their ``"auc"``, and the ``"block_size"``. A gain below zero warns.
            For the future, a fold is named for its period, and there is no block.

            For marks, the gain is half the fall in deviance. For a count or a quantity it is over
            the constant's own mean deviance, so that twice the gain is the share explained. Only
            yes or no has an ``auc``. A point is not scored if its class of some factor lies wholly
            in its fold.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> trees = ppql.simulate_pattern(plot, lambda x, y: 50 + 900 * x**2, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.cross_validate(3, rng=1).attrs["gain"] > 0
        True
        """
        size = None if block_size is None else positive("block_size", block_size)
        folds = whole("folds", folds, 1 if future else 2)
        asked = folds, size, bool(future if local is None else local), rng, n_jobs, progress
        table, notes = cross_validate(self._data, *asked, is_future=bool(future))
        announce(notes)
        return table

    def summary(self) -> str:
        """The method, the data, their clustering, the coefficients and the notes, as text.

        Returns
        -------
        str
            What was fitted, the table of coefficients, and any warnings.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> print(fit.summary().splitlines()[1])
        Method      quasi-likelihood (QL), log link
        """
        return summary.summary(page.describe(self._data))

    def methods(self, *, noun: str = "points", references: bool = False) -> str:
        """A paragraph for a paper that says what was done in this fit, with citations.

        Parameters
        ----------
        noun
            What the points are, in the plural.
        references
            Whether the works that it cites follow it, a line each.

        Returns
        -------
        str
            The paragraph, and any references.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.methods(noun="oaks").split(" in a window")[0]
        'We modelled the 300 oaks'
        """
        return methods.paragraph(page.describe(self._data, Style(noun=noun)), bool(references))

    def plot(
        self,
        kind: str | None = None,
        covariate: str | None = None,
        *,
        ax: "Axes | None" = None,
        envelope: xr.Dataset | None = None,
        points: bool | Mapping[str, Any] | None = None,
        cmap: Any = None,
        color: Any = None,
        units: str | tuple[str, float] | None = None,
        noun: str = "points",
        window: Window | None = None,
        plot: int | None = None,
        of: Any = None,
        time: Any = None,
    ) -> "Axes":
        """Draw one picture of the fit, and return the axes.

        Parameters
        ----------
        kind
            Any fit has a chart of ``"coefficients"`` or of an ``"effect"``, and a map of
            ``"residuals"``. A fit of points has maps of ``"intensity"``, its default, and of
            ``"uncertainty"``, ``"local"`` intensity, ``"local_uncertainty"`` and ``"cluster"``; and
            charts of ``"by_scale"``, ``"g"``, ``"k"`` and the ``"lasso"``'s path. A fit of marks
            has the ``"map"`` of ``local_estimate``, its default; that map's ``"uncertainty"``; the
            relative ``"risk"``; and that only where it clearly ``"differs"`` from one. A fit in
            time has a chart of its ``"course"``.
        covariate
            The covariate of ``"effect"`` or ``"by_scale"``, or along which to draw ``"residuals"``.
        ax
            The axes to draw on. By default, new ones.
        envelope
            For ``"g"`` and ``"k"``, a result of `envelope`. By default one is simulated.
        points
            Whether a map shows the points, as by default only that of the intensity does, if the
            fit has their places; or arguments of matplotlib's ``scatter`` for them, such as
            ``{"s": 1, "color": "white"}``.
        cmap
            A map's colormap.
        color
            A chart's main colour.
        units
            The area that intensity is per: ``"m2"``, ``"ha"``, ``"km2"``, ``"ft2"``, ``"acre"``,
            or a name with its size in squared plot units. By default, the one that reads best.
        noun
            What the points are, in the plural.
        window
            Where a map is drawn, such as a plot with its gaps. By default, the fitted window.
        plot, of
            As for `to_geotiff`.
        time
            The one period that a map is of, by default the last that was watched.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.plot("effect", "x").get_xlabel()
        'x'
        """
        style = Style(points, cmap, color, units, noun, window, plot, of, time)
        return page.plot(page.describe(self._data, style.checked()), kind, covariate, ax, envelope)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        noun: str = "trees",
        diagnostics: bool = True,
        progress: bool | None = None,
        cross_validation: pd.DataFrame | None = None,
    ) -> None:
        """Write the findings, table and pictures as one HTML file that works offline.

        It is made to be passed on, so it gives no point's place, and no folder's name.

        Parameters
        ----------
        path
            The file.
        title
            The heading.
        noun
            What the points are, in the plural.
        diagnostics
            Whether to include the checks, which for points need simulations.
        progress
            As for `cross_validate`.
        cross_validation
            A result of `cross_validate`, to show.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.report("report.html", title="Oaks", diagnostics=False)
        """
        scores = cross_validation
        if scores is not None and "block_size" not in getattr(scores, "attrs", ()):
            raise PpqlError("cross_validation must be the table that fit.cross_validate() gives.")
        html = page.report(self._data, title, scores, noun, diagnostics, progress=progress)
        page.write(html, path)

    def save(self, path: PathLike, *, points: bool = False) -> None:
        """Write the fit to one file, which `load` opens in any later version.

        By default the file tells only which cell, or piece of a cell, each point is in. It has no
        mark or covariate that the fit did not use, and no folder's name. The loaded fit summarises,
        predicts and reports as this one does. For marks, a covariate that varies within cells is
        saved at its cells' values, so its curve may have a slightly shorter range.

        Parameters
        ----------
        path
            The file, by custom ending in ``.ppql``.
        points
            Whether the file holds the points' exact places and every mark too. `clumping` and
            `partition` need the places, as do counts in regions that split cells, and a mark's
            residuals and cross-validation.

        Examples
        --------
        >>> import ppql
        >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
        >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
        >>> fit.save("trees.ppql")
        >>> ppql.load("trees.ppql").params.equals(fit.params)
        True
        """
        save(self._data, path, bool(points))

    def _repr_html_(self) -> str:
        return page.card(page.describe(self._data), type(self).__name__)


def announce_new(fitted: Regression, data: Any) -> None:
    """The warnings of a fit, but for those that its data gave when they were read."""
    plots = enumerate(data if isinstance(data, list | tuple) else [data])
    known = [
        note
        for n, plot in plots
        for name in (f"Plot {n}", f"Source {n}")
        for note in plot.notes + prefixed(name, plot.notes)
    ]
    announce(fitted.notes, known)
