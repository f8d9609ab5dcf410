"""The regression of a mark, or of the points' classes, on covariates and other marks."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppql._analysis.relabelling import RiskTest, constant_risk
from ppql._api.regression import BaseFit, announce_new
from ppql._base.checks import one_of, whole
from ppql._base.notes import PpqlError
from ppql._base.progress import waiting
from ppql._base.types import CellSize
from ppql._base.wrapping import wrap
from ppql._covariates.sources import Covariates
from ppql._design.blur import checked_blur
from ppql._design.in_time import Timing
from ppql._design.mark_columns import as_mark, stacked
from ppql._design.scheme import QuadratureScheme
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.mark_response import Request, family_named, sides, usual_reference
from ppql._fitting.mark_sample import sample_of
from ppql._fitting.mark_steps import settled
from ppql._geo.pattern import PointPattern

Points = PointPattern | QuadratureScheme | Sequence[QuadratureScheme] | Sequence[PointPattern]


@dataclass(frozen=True, eq=False, repr=False)
class MarkFit(BaseFit[MarkEstimate]):
    """A mark's regression, allowing for spatial correlation. Made by `fit_marks`; immutable."""

    @property
    def family(self) -> str:
        """The family that was asked for, or that followed from the response."""
        return self._data.sample.response.family.name

    @property
    def reference(self) -> tuple[Hashable, ...]:
        """The classes with which, pooled, the others are compared. A number has none."""
        return self._data.sample.response.reference

    @waiting("Relabelling")
    def test_risk(self) -> RiskTest:
        """Test that the risk of a yes-or-no mark is the same everywhere, by random labelling.

        It looks at once for effects of the covariates and for patches of any size, so the formula
        may be ``"1"``. The formula's other marks, such as age, and any exposure are held. However
        the points themselves cluster, the test keeps its level. It gives the same result each time.

        Returns
        -------
        RiskTest
            The ``p_value``, and the number of ``relabellings``: 999, or for over 50,000 points 199.
            The least p-value is therefore 0.001, or 0.005.

        Examples
        --------
        >>> import numpy as np, ppql
        >>> plot, rng = ppql.Window.from_bounds(0, 0, 1, 1), np.random.default_rng(1)
        >>> xy = rng.random((400, 2))
        >>> is_near = np.hypot(*(xy - 0.4).T) < 0.2
        >>> people = ppql.PointPattern(xy, plot, {"ill": rng.random(400) < 0.2 + 0.5 * is_near})
        >>> ppql.fit_marks("ill ~ 1", people).test_risk()
        RiskTest(p_value=0.001, relabellings=999)
        """
        return constant_risk(self._data)

    def __repr__(self) -> str:
        return f"<MarkFit: {self.formula}, {self.family}>"


def fit_marks(
    formula: str,
    pattern: Points,
    covariates: Covariates | None = None,
    *,
    family: str | None = None,
    exposure: Any = None,
    cell_size: CellSize | None = None,
    reference: Any = None,
    min_points: int = 20,
    method: str | None = None,
    blur: float | Mapping[str, float | None] | None = None,
    time: Any = None,
    period: str | float | None = None,
) -> MarkFit:
    """Regress a mark on covariates and other marks, allowing for neighbours that are alike.

    Parameters
    ----------
    formula
        Such as ``"dead ~ log(dbh) + sp + s(pH)"``. The left side is a mark, or an expression of
        marks such as ``fate == 'dead'``. The right is as for `fit`, and may name marks too. Each
        class of the widest factor has patches of its own. Over 100 classes, as a plain term, have
        levels that are given as departures from their mean.
    pattern
        The points with their marks, or a scheme of them. A list is replicated plots.
    covariates
        As for `fit`. Each is taken where a point stands, and `neighbours` without that point.
    family
        ``"binomial"`` for yes or no, ``"multinomial"`` for classes, ``"poisson"`` for a count,
        ``"gaussian"`` for a quantity, or ``"gamma"`` for one whose effects multiply. The last three
        have their dispersion estimated. By default it follows from the response. Whole numbers
        that could be counts, a quantity or codes, with different conclusions, need it.
    exposure
        The time over which each mark arose, such as the years between two censuses: a mark's name,
        or a number for all or for each. The fit is then of a rate. For yes or no, that has the
        complementary log-log link.
    cell_size
        That of the maps, and of any blur. By default, the finest raster's.
    reference
        Of classes, the one with which the others are compared, or a list to pool. By default it is
        the first in a stated order; or the one whose name says that it is no event, such as False,
        "alive" or "control"; or else the first. With ``exposure``, that last is never assumed.
    min_points
        Among three classes or more, those with fewer points are left out, with a warning.
    method
        ``"ql"``, quasi-likelihood; or ``"cl"``, a GLM's estimates. Both have errors that allow for
        the correlation. By default it is QL, but where that would be biased: for three classes or
        more, two that keep far apart, `neighbours` or a crowding index of your own, and wherever
        the two clearly differ.
    blur
        As for `fit`. It is not estimated with ``method="cl"``, or for three classes or more.
        A map's interaction with a mark shares the map's blur.
    time, period
        As for `fit`, for repeated surveys. The errors then allow for patches that last or fade, and
        for good and bad periods. ``time=False`` says that all the marks are of one time.

    Returns
    -------
    MarkFit
        The estimates, with methods for tests, curves and maps.

    Examples
    --------
    >>> import numpy as np, ppql
    >>> plot, rng = ppql.Window.from_bounds(0, 0, 1, 1), np.random.default_rng(1)
    >>> xy = rng.random((400, 2))
    >>> trees = ppql.PointPattern(xy, plot, {"dead": rng.random(400) < xy[:, 0]})
    >>> fit = ppql.fit_marks("dead ~ x + y", trees, cell_size=0.1)
    >>> bool(fit.pvalues["x"] < 0.001), fit.family
    (True, 'binomial')
    """
    asked = family, exposure, reference, min_points, method, blur
    request, terms, data = requested(formula, pattern, *asked)
    return _regressed(request, terms, data, covariates, cell_size, Timing(time, period))


def requested(
    formula: str,
    pattern: Points,
    family: str | None = None,
    exposure: Any = None,
    reference: Any = None,
    min_points: int = 20,
    method: str | None = None,
    blur: Any = None,
) -> tuple[Request, str, Any]:
    """The checked options, the formula's terms, and the points with any exposure as a mark."""
    (left, terms), data = sides(formula), pattern
    if isinstance(exposure, int | float | np.number):
        exposure = repr(float(exposure))
    elif exposure is not None:
        data, exposure = as_mark(pattern, exposure, "exposure", "exposure")
    method = method and one_of("method", method, ["ql", "cl"])
    least, family, blur = whole("min_points", min_points), family_named(family), checked_blur(blur)
    return Request(left, family, exposure, reference, least, False, method, blur), terms, data


def contrast(
    formula: str,
    pattern: Points | Mapping[Any, PointPattern],
    covariates: Covariates | None = None,
    *,
    by: Any = None,
    reference: Any = None,
    min_points: int = 20,
    cell_size: CellSize | None = None,
    blur: float | Mapping[str, float | None] | None = None,
    time: Any = None,
    period: str | float | None = None,
) -> MarkFit:
    """Fit the odds of a point's class given its location, allowing for each class's clustering.

    Whatever the classes share cancels: their common patches, and uneven search too. This is
    `fit_marks` with the classes as its response, and a GLM's estimates at the best blur.

    Parameters
    ----------
    formula
        The right side of one for `fit_marks`.
    covariates, cell_size, blur, time, period
        As for `fit_marks`.
    pattern
        The points of all the classes, or a scheme of them. A list is replicated plots. Or a
        pattern for each class, all in one window, as in ``{"case": cases, "control": controls}``.
    by
        The mark that names each point's class; or for one pattern the classes themselves, such as
        ``trees.marks["dbh"] < 10``. Separate patterns need none.
    reference
        The class with which the others are compared, or a list of classes to pool. By default, the
        first; but of separate patterns, one whose name says that it is no event, as "control" does.
    min_points
        Classes with fewer points are left out, with a warning, unless they are in the reference.

    Returns
    -------
    MarkFit
        How each class's coefficients differ from the reference's.

    References
    ----------
    Hessellund, Xu, Guan and Waagepetersen (2022), J. Am. Stat. Assoc. 117, 1500–1515.

    Examples
    --------
    >>> import numpy as np, ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
    >>> trees = ppql.simulate_pattern(plot, 900, ppql.pcf.Thomas(50, 0.03), rng=1)
    >>> is_dead = np.random.default_rng(1).random(len(trees)) < trees.xy[:, 0]
    >>> bool(ppql.contrast("x", trees, by=is_dead).tidy().attrs["p_value"] < 0.001)
    True
    """
    if isinstance(pattern, Mapping):
        if by is not None:
            raise PpqlError("The names of separate patterns are their classes. Leave out by=.")
        data, name = stacked(pattern)
        if reference is None:
            reference = usual_reference(pd.Series(list(pattern)), name, 1, False)
    elif by is None:
        raise PpqlError(
            "contrast needs the points' classes. Name their mark with by=, or give separate "
            'patterns, as in {"case": cases, "control": controls}.'
        )
    else:
        data, name = as_mark(pattern, by, "by", "class")
    least, blur = whole("min_points", min_points), checked_blur(blur)
    request = Request(name, "multinomial", None, reference, least, True, "cl", blur)
    return _regressed(request, formula, data, covariates, cell_size, Timing(time, period))


def _regressed(
    request: Request, terms: str, data: Any, covariates: Any, cell_size: Any, timing: Timing
) -> MarkFit:
    with waiting("Fitting"):
        fitted = settled(sample_of(request, terms, data, covariates, cell_size, timing))
    announce_new(fitted, data)
    return wrap(MarkFit, fitted)
