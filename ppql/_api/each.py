"""One fit for each species of a plot."""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppql._api.fit_class import Fit
from ppql._base.checks import one_of
from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, announce, listing, share
from ppql._base.parallel import Workers, run_each
from ppql._base.types import CellSize, PathLike
from ppql._base.wrapping import Wrapper, unwrap, wrap
from ppql._community.adjustment import ADJUSTMENTS
from ppql._community.groups import FitsData, Groups
from ppql._covariates.sources import Covariates
from ppql._files.paths import slugs
from ppql._files.publishing import staging
from ppql._fitting.estimate import Estimate
from ppql._inference.terms import joint_test
from ppql._patterns.pattern import PointPattern
from ppql._quadrature.scheme import QuadratureScheme
from ppql._report import figures, page
from ppql._report.style import Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = (
    "term",
    "estimate",
    "std_error",
    "z",
    "p_value",
    "lower",
    "upper",
    "p_adjusted",
    "points",
    "converged",
    "method",
    "joint_p_value",
    "warnings",
)


class Fits(Wrapper[FitsData], Mapping[Hashable, Fit]):
    """A mapping from each group to its `Fit`; made by `fit_each`."""

    def __getitem__(self, group: Hashable) -> Fit:
        return wrap(Fit, self._data.estimates[group])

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

    def tidy(self, alpha: float = 0.05, *, adjust: str = "fdr") -> pd.DataFrame:
        """Every group's coefficients as one table.

        Parameters
        ----------
        alpha
            One minus the confidence level.
        adjust
            How to adjust the p-values of all slopes of all converged fits, as one family:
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
        adjusted = ADJUSTMENTS[one_of("adjust", adjust, ADJUSTMENTS)]
        by = f"{self._data.by}_group" if self._data.by in _COLUMNS else self._data.by
        parts = [
            fit.tidy(alpha).assign(
                **{by: [group] * len(unwrap(fit).setting.design.rows)},
                points=unwrap(fit).points,
                converged=fit.converged,
                method=fit.method,
                joint_p_value=joint_test(unwrap(fit)).pvalue if fit.converged else np.nan,
                warnings=", ".join(dict.fromkeys(note.kind for note in fit.warnings)),
            )
            for group, fit in self.items()
        ]
        table = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
        table = table.reindex(columns=[by, *_COLUMNS])
        tested = (table["term"] != "Intercept") & table["converged"] & table["p_value"].notna()
        if tested.any():
            table.loc[tested, "p_adjusted"] = adjusted(table["p_value"][tested].to_numpy())
        return table

    def to_geotiff(self, folder: PathLike, variable: str = "intensity") -> dict[Hashable, Path]:
        """Write a GeoTIFF for each group, and return their paths.

        Parameters
        ----------
        folder
            Where to write. Each file is named after its group, in characters that are safe.
        variable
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
        names = {group: f"{slug}.tif" for group, slug in file_names(self).items()}
        with staging(Path(folder).expanduser()) as scratch:
            for group, name in names.items():
                self[group].to_geotiff(scratch / name, variable)
        return {group: Path(folder).expanduser() / name for group, name in names.items()}

    def plot(self, ax: "Axes | None" = None, *, cmap: Any = None) -> "Axes":
        """Draw each group's standardised effects, and return the axes.

        Beside a row are its joint p-value, its method if that is not QL, and its warnings. It is
        pale where that p-value is 0.05 or more.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.
        cmap
            The colormap.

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
        return figures.groups(_estimates(self), self.tidy(), ax, Style(cmap=cmap).checked())

    def report(
        self,
        folder: PathLike,
        *,
        noun: str = "trees",
        diagnostics: bool = True,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        index_only: bool = False,
    ) -> None:
        """Write ``index.html``, and a ``report.html`` in a folder for each group.

        Parameters
        ----------
        folder
            Where to write.
        noun, diagnostics
            As for `Fit.report`.
        n_jobs, progress
            As for `fit_each`.
        index_only
            Whether to write only ``index.html``, which is quick.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> xy = np.random.default_rng(1).random((200, 2))
        >>> forest = ppql.PointPattern(xy, plot, {"sp": ["ash", "oak"] * 100})
        >>> fits = ppql.fit_each("x", forest, by="sp", cell_size=0.1)
        >>> fits.report("species", index_only=True)
        """
        _estimates(self)
        with staging(Path(folder).expanduser()) as scratch:
            if not index_only:
                write_reports(self, scratch, noun, diagnostics, n_jobs, progress, None, {})
            write_index(self, scratch, not index_only, None)


def file_names(fits: Fits) -> dict[Hashable, str]:
    """A safe name for each group's file or folder."""
    groups = [*fits, *fits.failures]
    return dict(zip(fits, slugs(groups), strict=False))


def _estimates(fits: Fits) -> Mapping[Hashable, Estimate]:
    if not fits:
        raise PpqlError("No group was fitted. See .failures for the reasons.")
    return unwrap(fits).estimates


def write_reports(
    fits: Fits,
    folder: Path,
    noun: str,
    diagnostics: bool,
    n_jobs: Workers,
    progress: bool | None,
    command: str | None,
    scores: Mapping[Hashable, pd.DataFrame],
) -> None:
    """Each group's report, with its command and any scores, into a scratch folder.

    The reports that are there already are kept.
    """
    estimates, links = _estimates(fits), _links(fits)
    missing = [group for group in estimates if not (folder / links[group]).exists()]
    wanted = [(group, estimates[group], scores.get(group)) for group in missing]
    render = partial(_render, noun=noun, diagnostics=diagnostics, command=command)
    pages = run_each(render, wanted, n_jobs=n_jobs, progress=progress, label="Reports")
    for group, html in zip(missing, pages, strict=True):
        page.write(html, folder / links[group])


def write_index(fits: Fits, folder: Path, has_reports: bool, command: str | None) -> None:
    links = _links(fits) if has_reports else {}
    index = page.index(_estimates(fits), links, fits.tidy(), fits.failures, command)
    page.write(index, folder / "index.html")


def _links(fits: Fits) -> dict[Hashable, str]:
    return {group: f"{slug}/report.html" for group, slug in file_names(fits).items()}


def _render(
    item: tuple[Hashable, Estimate, pd.DataFrame | None],
    noun: str,
    diagnostics: bool,
    command: str | None,
) -> str:
    return page.report(item[1], str(item[0]), noun, diagnostics, False, command, item[2])


def fit_each(
    formula: str,
    pattern: PointPattern | QuadratureScheme,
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
        As for `fit`.
    pattern
        All the points, or a scheme of them.
    by
        The mark that names each point's group.
    n_jobs
        joblib's number of workers; −1 means all. The results do not depend on it.
    min_points
        Groups with fewer points are listed in ``failures`` instead of being fitted.
    progress
        Whether to show a progress bar. By default, only in a terminal or notebook.
    **options
        Any other options of `fit`.

    Returns
    -------
    Fits
        A mapping from each group to its `Fit`.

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
    groups = Groups.prepared(formula, pattern, covariates, by, min_points, cell_size, options)
    fits = wrap(Fits, groups.collected(dict(groups.fitted(groups.large, n_jobs, progress))))
    announce(groups.notes + _overview(fits, len(groups.schemes)), pattern.notes)
    return fits


def _overview(fits: Fits, total: int) -> tuple[Caution, ...]:
    def has_warnings(fitted: Estimate) -> bool:
        own = set(fitted.notes) - set(fitted.setting.data_notes(fitted.schemes))
        return any(isinstance(note, Caution) for note in own)

    with_warnings = [group for group, fit in fits.items() if has_warnings(unwrap(fit))]
    failed = f"{share(len(fits.failures), total, 'groups')} were not fitted; .failures says why."
    warned = f"The fits of {listing(with_warnings)} have warnings; read their notes or summaries."
    failures, cautions = Caution(failed, "groups_failed"), Caution(warned, "groups_warned")
    return (failures,) * bool(fits.failures) + (cautions,) * bool(with_warnings)
