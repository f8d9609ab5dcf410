"""One fit for each species of a plot, and their slopes when each is helped by the others'."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ppql._analysis import associations, pooling, species_tables
from ppql._analysis.species import Groups, predict_all, write_all
from ppql._analysis.traits import read_traits
from ppql._api import saving
from ppql._api.fit import Fit
from ppql._api.grouping import grouped
from ppql._api.marks import MarkFit
from ppql._api.survey import Survey
from ppql._base.checks import fraction
from ppql._base.notes import Caution, Notes, announce, listing, share
from ppql._base.types import CellSize, PathLike
from ppql._base.wrapping import Wrapper, wrap
from ppql._covariates.sources import Covariates
from ppql._design.scheme import QuadratureScheme
from ppql._fitting.estimate import Estimate
from ppql._fitting.hypotheses import ChiSquare
from ppql._geo.pattern import PointPattern
from ppql._geo.window import Window
from ppql._io.publishing import staging
from ppql._prediction.predicting import MapRequest
from ppql._report import community, plots
from ppql._report.description import Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Pooled(Wrapper[pooling.PooledData]):
    """Each species' slopes, shrunk towards the community's; made by `Fits.pool`."""

    def __repr__(self) -> str:
        return f"<Pooled: {len(self._data.points):,} by {self._data.fits.by!r}>"

    @property
    def notes(self) -> Notes:
        """What was left out or assumed."""
        return self._data.notes

    def tidy(self, alpha: float = 0.05, *, adjust: str = "fdr") -> pd.DataFrame:
        """Each species' pooled slopes.

        Parameters
        ----------
        alpha, adjust
            As for `Fits.tidy`.

        Returns
        -------
        DataFrame
            The columns of `Fits.tidy`, with no intercepts. A rare species' slope is mostly the
            community's, so its ``p_value`` says little of that species alone.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> len(fits.pool().tidy())
        10
        """
        return species_tables.pooled(self._data, fraction("alpha", alpha), adjust)

    def community(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean of the species' slopes, and how much they differ.

        Parameters
        ----------
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each ``term``. The mean is the ``estimate``, with its ``std_error``,
            ``p_value``, ``lower`` and ``upper``. ``spread`` is the standard deviation of the true
            slopes, beyond what any traits explain, from ``spread_lower`` to ``spread_upper``;
            ``spread_p_value`` tests that it is zero. With traits, ``traits_p_value`` tests them.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> fits.pool().community()["term"].tolist()
        ['x', 'y']
        """
        return species_tables.community(self._data, fraction("alpha", alpha))

    def traits(self, alpha: float = 0.05) -> pd.DataFrame:
        """How each slope changes with each trait.

        Parameters
        ----------
        alpha
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each ``trait`` and ``term``. The ``estimate`` is the change in the slope for
            a unit of the trait, or from the guild that has no row to another. It has a
            ``std_error``, ``p_value``, ``lower`` and ``upper``. ``joint_p_value`` tests all guilds.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> pooled = fits.pool({"ash": 30, "elm": 35, "fir": 45, "oak": 40, "yew": 15})
        >>> pooled.traits()["term"].tolist()
        ['x', 'y']
        """
        return species_tables.of_traits(self._data, fraction("alpha", alpha))

    def test(self, terms: str | Sequence[str]) -> ChiSquare:
        """Test the community's mean slopes.

        Parameters
        ----------
        terms
            Terms whose means are all zero, or linear equations in them, such as ``"own = other"``.

        Returns
        -------
        ChiSquare
            The ``statistic``, its ``df``, and a ``p_value`` that allows for the number of groups.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> ppql.fit_each("x + y", forest, by="sp", cell_size=0.1).pool().test("x = y").df
        1
        """
        return species_tables.test_of_means(self._data, terms)

    def summary(self) -> str:
        """The community's table, any traits', and the notes.

        Returns
        -------
        str
            Plain text.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> "Spread" in fits.pool().summary()
        True
        """
        return community.summary(self._data)

    def plot(self, ax: "Axes | None" = None, *, cmap: Any = None) -> "Axes":
        """Draw the standardised slopes. Species that respond alike stand together.

        Parameters
        ----------
        ax, cmap
            As for `Fit.plot`.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> ax = fits.pool().plot()
        """
        return plots.matrix(ax, community.matrix(self._data), Style(cmap=cmap).checked().cmap)


class Fits(Wrapper[Groups], Mapping[Hashable, Any]):
    """A mapping from each group to its `Fit` or `MarkFit`; made by `fit_each`."""

    def __getitem__(self, group: Hashable) -> Any:
        return wrap(MarkFit if self._data.label else Fit, self._data.estimates[group])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._data.estimates)

    def __len__(self) -> int:
        return len(self._data.estimates)

    def __repr__(self) -> str:
        return f"<Fits: {len(self):,} by {self._data.by!r}, {len(self.failures):,} not fitted>"

    @property
    def failures(self) -> dict[Hashable, str]:
        """Why each of the other groups has no fit."""
        return dict(self._data.failures)

    @property
    def blur(self) -> pd.DataFrame:
        """`Fit.blur` of every group that was fitted, with a row for each group and covariate."""
        parts = {group: self[group].blur.reset_index() for group in self._data.fitted}
        return species_tables.stacked(self._data.by, parts)

    def tidy(self, alpha: float = 0.05, *, adjust: str = "fdr") -> pd.DataFrame:
        """Every group's coefficients as one table.

        Parameters
        ----------
        alpha
            One minus the confidence level.
        adjust
            How to adjust the p-values of all slopes of all fits, as one family:
            ``"fdr"`` (Benjamini and Hochberg) or ``"holm"``.

        Returns
        -------
        DataFrame
            A row for each group and ``term``. The first column is named after the mark.
            ``estimate``, ``std_error``, ``z``, ``p_value``, ``lower`` and ``upper`` are those of
            `Fit.tidy`, and ``p_adjusted`` allows for the number of tests. Of the group's fit it has
            the ``points``, whether it ``converged``, its ``method``, the ``joint_p_value`` of all
            its terms, and the kinds of its ``warnings``, joined by commas.

        References
        ----------
        Benjamini and Hochberg (1995), J. R. Stat. Soc. B 57, 289–300; Holm (1979), Scand. J. Stat.
        6, 65–70.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
        >>> fits.tidy()["sp"].tolist()
        ['ash', 'ash', 'oak', 'oak']
        """
        return species_tables.tidy(self._data, alpha, adjust)

    def test(self, terms: str | Sequence[str], *, adjust: str = "fdr") -> pd.DataFrame:
        """Test some terms together in every group, such as the soil after the terrain.

        Parameters
        ----------
        terms
            As for `Fit.test`. A covariate stands for its terms.
        adjust
            As for `tidy`, over the groups.

        Returns
        -------
        DataFrame
            A row for each group, with its ``points``, ``statistic``, ``df``, ``p_value`` and
            ``p_adjusted``. ``attrs["share"]`` estimates the share of groups that respond, allowing
            for each one's power, with a 95% interval from ``"share_lower"`` to ``"share_upper"``.
            ``attrs["p_value"]`` tests that none does.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> fits.test(["x", "y"])["df"].tolist()
        [2, 2, 2, 2, 2]
        """
        return species_tables.tests(self._data, terms, adjust)

    def pool(
        self,
        traits: Any = None,
        trait_formula: str | None = None,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Pooled:
        """Shrink each group's slopes towards the community's, so that rare ones borrow strength.

        It takes every group of five points or more, whatever ``min_points``, and needs five groups.
        Of marks, of a survey or with neighbours by kind, it takes those that were fitted.

        Parameters
        ----------
        traits
            Numbers or guilds that may explain the slopes: a frame or CSV file with a row for each
            group, named in a column or the index; or a Series or dict of one trait. A group
            that lacks a trait is left out of the community's tables, but still has pooled slopes.
        trait_formula
            The columns to use, as the right side of a formula: ``"log(height) + C(family)"``.
            ``C(z)`` says that z is classes, and ``I(z)`` a number. By default, every column.
            ``abundance`` is each group's number of points, and needs no table.
        encoding, decimal
            For a file, as for `PointPattern.from_file`.

        Returns
        -------
        Pooled
            Each group's slopes, and the community's mean and spread.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> fits.pool()
        <Pooled: 5 by 'sp'>
        >>> table = {"sp": list(fits), "height": [30, 35, 45, 40, 15], "seed": [70, 9, 45, 900, 60]}
        >>> fits.pool(table, "log(seed)").traits()["trait"].tolist()
        ['log(seed)', 'log(seed)']
        """
        pooled = pooling.pool(self._data, read_traits(traits, encoding, decimal), trait_formula)
        announce(pooled.notes)
        return wrap(Pooled, pooled)

    def clumping(self, distances: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """`Fit.clumping` for each group that was fitted.

        Parameters
        ----------
        distances, alpha
            As for `Fit.clumping`.

        Returns
        -------
        DataFrame
            A row for each group and distance.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> len(fits.clumping([0.05, 0.1]))
        10
        """
        return species_tables.clumping_of(self._data, distances, fraction("alpha", alpha))

    def partition(
        self,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        *,
        grain: float | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """`Fit.partition` for each group that was fitted.

        Parameters
        ----------
        groups, grain, alpha
            As for `Fit.partition`.

        Returns
        -------
        DataFrame
            A row for each group and part.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> fits.partition()["part"].tolist()[:2]
        ['covariates', 'clustering']
        """
        return species_tables.partition_of(self._data, groups, grain, fraction("alpha", alpha))

    def associations(
        self, distance: float, *, adjust: str = "fdr", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Test every pair of groups for attraction or avoidance, beyond their covariates.

        One is shifted against the other, which keeps each one's own clustering.

        Parameters
        ----------
        distance
            Points within this distance are neighbours.
        adjust, alpha
            As for `tidy`, over the pairs.

        Returns
        -------
        DataFrame
            A row for each pair, ``first`` and ``second``, that were fitted. The ``estimate``
            is their neighbours over those expected, so under 1 is avoidance. It has ``lower``,
            ``upper``, ``p_value`` and ``p_adjusted``.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> len(fits.associations(0.05))
        10
        """
        self._data.require_shared("association")
        table = associations.of_all(self._data, distance, fraction("alpha", alpha))
        return species_tables.with_adjusted(table, adjust)

    def cross_pcf(
        self, first: Hashable, second: Hashable, distances: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One pair's association, ring by ring.

        Parameters
        ----------
        first, second
            The groups.
        distances
            The outer edges of the rings. By default, ten, to about a tenth of the plot's side.
        alpha
            The chance that independent groups leave the band, in each ring.

        Returns
        -------
        DataFrame
            A row for each ``distance``, with the ``estimate`` and ``p_value`` of `associations`.
            ``lower`` and ``upper`` are the band around 1 in which independent groups lie.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((500, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "elm", "fir", "oak", "yew"] * 100})
        >>> fits = ppql.fit_each("x + y", forest, by="sp", cell_size=0.1)
        >>> fits.cross_pcf("ash", "oak", [0.05, 0.1])["distance"].tolist()
        [0.05, 0.1]
        """
        self._data.require_shared("association")
        alpha = fraction("alpha", alpha)
        return associations.cross_pcf(self._data, (first, second), distances, alpha)

    def predict(
        self,
        covariates: Covariates | None = None,
        *,
        window: Window | None = None,
        cell_size: CellSize | None = None,
        alpha: float = 0.05,
        like: Any = None,
        time: Any = None,
    ) -> xr.Dataset:
        """Maps of every group that was fitted, on one grid.

        Parameters
        ----------
        covariates, window, cell_size, alpha, like, time
            As for `Fit.predict`.

        Returns
        -------
        Dataset
            The rasters of `Fit.predict`, with a first dimension that is named after the mark.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
        >>> dict(fits.predict(cell_size=0.25)["intensity"].sizes)
        {'sp': 2, 'y': 4, 'x': 4}
        """
        request = MapRequest(covariates, window, cell_size, like, fraction("alpha", alpha))
        maps, notes = predict_all(self._data, request, time)
        announce(notes)
        return maps

    def to_geotiff(
        self,
        folder: PathLike,
        variable: str | None = None,
        *,
        covariates: Covariates | None = None,
        window: Window | None = None,
        cell_size: CellSize | None = None,
        alpha: float = 0.05,
        like: Any = None,
        time: Any = None,
    ) -> dict[Hashable, Path]:
        """Write a GeoTIFF for each group, and return their paths.

        Parameters
        ----------
        folder
            Where to write. Each file is named after its group, in characters that are safe.
        variable, covariates, window, cell_size, alpha, like, time
            As for `Fit.to_geotiff`.

        Returns
        -------
        dict
            Each group's path.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
        >>> fits.to_geotiff("maps")["oak"].name
        'oak.tif'
        """
        request = MapRequest(covariates, window, cell_size, like, fraction("alpha", alpha))
        paths, notes = write_all(self._data, request, Path(folder).expanduser(), variable, time)
        announce(notes)
        return paths

    def plot(self, ax: "Axes | None" = None, *, cmap: Any = None) -> "Axes":
        """Draw each group's standardised effects, and return the axes.

        Beside a row are its joint p-value, its method if that is not QL, and its warnings. It is
        pale where that p-value is 0.05 or more.

        Parameters
        ----------
        ax, cmap
            As for `Fit.plot`.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
        >>> ax = fits.plot()
        """
        style = Style(cmap=cmap).checked()
        matrix = community.matrix_of_fits(self._data.fitted, self.tidy(), style)
        return plots.matrix(ax, matrix, style.cmap)

    def report(
        self,
        folder: PathLike,
        *,
        noun: str = "trees",
        diagnostics: bool = True,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        index_only: bool = False,
        groups: Mapping[str, str | Sequence[str]] | None = None,
        traits: Any = None,
        distance: float | None = None,
        trait_formula: str | None = None,
    ) -> None:
        """Write ``index.html``, and a ``report.html`` in a folder for each group.

        Parameters
        ----------
        folder
            Where to write.
        noun, diagnostics
            As for `Fit.report`.
        n_jobs, progress
            As for `Fit.cross_validate`.
        index_only
            Whether to write only ``index.html``, which is quick.
        groups, traits, trait_formula, distance
            As for `partition`, `pool` and `associations`. The index leads with their findings,
            where five groups or more were fitted.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
        >>> fits.report("species", index_only=True)
        """
        with staging(Path(folder).expanduser()) as scratch:
            whole = species_tables.Overview(self._data, groups, traits, distance, trait_formula)
            community.write_index(whole, scratch, not index_only)
            if not index_only:
                options = {"noun": noun, "diagnostics": diagnostics}
                community.write_reports(self._data, scratch, n_jobs, progress, {}, options)

    def save(self, path: PathLike, *, points: bool = False) -> None:
        """Write all the fits to one file, which `load` opens in any later version.

        The cells and covariates are written once. By default the file tells only which cell each
        point is in, and its group. The loaded fits tidy, test, pool, map and report as these do.

        Parameters
        ----------
        path
            The file, by custom ending in ``.ppql``.
        points
            Whether the file holds the points' exact places and every mark too. `clumping`,
            `partition` and `associations` need the places at other distances than the report's,
            and so does `cross_pcf`.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> ppql.fit_each("x", forest, by="sp", cell_size=0.1).save("forest.ppql")
        >>> ppql.load("forest.ppql")
        <Fits: 2 by 'sp', 0 not fitted>
        """
        saving.save(self._data, path, bool(points))


def fit_each(
    formula: str,
    pattern: PointPattern | QuadratureScheme | Survey,
    covariates: Covariates | None = None,
    *,
    by: str,
    n_jobs: int | None = 1,
    min_points: int = 20,
    progress: bool | None = None,
    cell_size: CellSize | None = None,
    **options: Any,
) -> Fits:
    """Fit each species on one shared grid. One's failure is recorded, and stops no other.

    Parameters
    ----------
    formula, covariates, cell_size
        As for `fit`; or with a left side, as for `fit_marks`. The reach of `neighbours` is then
        estimated from all the points together, so that the groups' slopes can be compared.
    pattern
        All the points, or a scheme of them; or a `Survey` with a row for each place and group.
    by
        The mark that names each point's group.
    n_jobs, progress
        As for `Fit.cross_validate`.
    min_points
        Groups with fewer points are listed in ``failures`` instead of being fitted.
    **options
        Any other options of `fit`, or of `fit_marks`.

    Returns
    -------
    Fits
        A mapping from each group to its `Fit`, or its `MarkFit`.

    Examples
    --------
    >>> import numpy as np, ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
    >>> xy = np.random.default_rng(1).random((200, 2))
    >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
    >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
    >>> list(fits)
    ['ash', 'oak']
    """
    groups = grouped(formula, pattern, covariates, by, min_points, cell_size, options)
    results = groups.fit_in_turn(groups.with_at_least(groups.min_points), n_jobs, progress)
    fits = groups.collected(dict(results))
    given = pattern if isinstance(pattern, list | tuple) else [pattern]
    announce((*fits.notes, *_cautions(fits)), (note for one in given for note in one.notes))
    return wrap(Fits, fits)


def _cautions(fits: Groups) -> Iterator[Caution]:
    def has_warnings(fitted: Estimate) -> bool:
        common = fitted.model.data_notes(fitted.schemes) if fits.is_shared else fits.notes
        particular = set(fitted.notes) - set(common)
        return any(isinstance(note, Caution) for note in particular)

    if fits.failures:
        failed = share(len(fits.failures), len(fits.schemes), "groups")
        yield Caution(f"{failed} were not fitted; .failures says why.", "groups_failed")
    if warned := [group for group, fitted in fits.estimates.items() if has_warnings(fitted)]:
        text = f"The fits of {listing(warned)} have warnings; read their notes or summaries."
        yield Caution(text, "groups_warned")
