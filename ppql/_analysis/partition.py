"""The variance of log density at a grain, split among groups of terms and the clustering.

After Jalilian, Guan and Waagepetersen (2013). The clustering's part is the log of g within a square
of that side, as it is for log-normal patches.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ppql._analysis.clumping import checked_distances, crowding_in, usual_grain
from ppql._analysis.quadrats import quadrats_of
from ppql._base.notes import PpqlError, listing
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.columns import Design
from ppql._design.model_frame import ModelFrame
from ppql._fitting.estimate import Estimate
from ppql._fitting.hypotheses import spelt_as
from ppql._fitting.tables import terms_of

SHARED, CLUSTERING = "shared", "clustering"
_DRAWS = 2000
_ACROSS, _MOST_QUADRATS = 4, 250_000


def partitions(
    model: ModelFrame, fits: Iterable[Estimate], groups: Any, grain: float | None, alpha: float
) -> list[pd.DataFrame]:
    """A table for each fit. After a selection, a fit has only some of the model's terms."""
    model.require_timeless("partition a fit")
    named = groups_of(model.design, groups)
    side = usual_grain(model) if grain is None else checked_distances(model, [grain])[0]
    spread_at = cache(_spread_at)
    return [_partition(fit, named, side, spread_at(fit.model, side), alpha) for fit in fits]


def groups_of(design: Design, given: Any) -> dict[str, list[str]]:
    """Each group's terms. A covariate stands for all of its own, and the rest are "other"."""
    terms = [term for term in design.terms if term != "Intercept"]
    if given is None:
        return {"covariates": terms} if terms else {}
    if not isinstance(given, Mapping) or {SHARED, CLUSTERING} & set(given):
        raise PpqlError(
            'groups must map names to covariates or terms, as {"soil": ["pH", "K"], "terrain": '
            f'"elevation"}} does. The names {SHARED!r} and {CLUSTERING!r} are taken.'
        )
    known = {term: [term] for term in terms} | {n: terms_of(design, n) for n in design.data}
    groups = {}
    for group, members in given.items():
        names = spelt_as(known, members)
        if unknown := [name for name in names if name not in known]:
            raise PpqlError(f"The fit has no {listing(unknown)}. Choose from {listing(known)}.")
        groups[str(group)] = [term for name in names for term in known[name]]
    every = [term for members in groups.values() for term in set(members)]
    if twice := [term for term in terms if every.count(term) > 1 and ":" not in term]:
        raise PpqlError(f"{listing(twice)} is in more than one group. Put each in only one.")
    rest = [term for term in terms if not any(term in members for members in groups.values())]
    return groups | ({"other": [*groups.get("other", ()), *rest]} if rest else {})


def _spread_at(model: ModelFrame, grain: float) -> Array:
    """The covariance over the window of the design's means in squares of this side."""
    means, areas = [], []
    for plot, quadrats in enumerate(quadrats_of(model, grain / _ACROSS, _MOST_QUADRATS)):
        area = model.regions[plot].area
        totals = [quadrats.spread(row * area) for row in model.design.matrix[:, model.span(plot)]]
        sides = [_box(grain / step) for step in (quadrats.dy, quadrats.dx)]
        *sums, within = quadrats.convolved(np.array([*totals, quadrats.area]), np.outer(*sides))
        is_in = quadrats.area > 0
        means.append(np.array(sums)[:, is_in] / np.maximum(within[is_in], 1e-9 * within.max()))
        areas.append(quadrats.area[is_in])
    return np.atleast_2d(np.cov(np.hstack(means), aweights=np.concatenate(areas), ddof=0))


def _box(width: float) -> Array:
    reach = int(np.ceil(width / 2))
    return np.clip(width / 2 + 0.5 - np.abs(np.arange(-reach, reach + 1)), 0, 1)


def _forms(design: Design, spread: Array, groups: Mapping[str, list[str]]) -> dict[str, Array]:
    """Each part's variance as a quadratic form in β. A group has what the others cannot explain."""
    columns, forms = np.linalg.inv(design.basis), {}
    for name in groups:
        terms = {term for other, members in groups.items() if other != name for term in members}
        others = columns[[at for term in sorted(terms) for at in design.terms.get(term, ())]]
        others /= np.sqrt(np.abs(np.vecdot(others @ spread, others)) + 1e-300)[:, None]
        cross = others @ spread
        forms[name] = spread - cross.T @ np.linalg.pinv(cross @ others.T, 1e-12, True) @ cross
    return forms | ({SHARED: spread - sum(forms.values())} if len(forms) > 1 else {})


@one_blas_thread()
def _partition(
    fitted: Estimate, groups: Mapping[str, list[str]], grain: float, spread: Array, alpha: float
) -> pd.DataFrame:
    """An estimate's own error adds to its square, so that is taken off.

    A part that comes out below zero has the interval of one at zero, whose upper end is above it.
    """
    if not fitted.link.is_multiplicative:
        raise PpqlError("The variance is split on the log scale. Fit again with the log link.")
    (beta, covariance), rng = fitted.coefficients, np.random.default_rng(0)
    forms = _forms(fitted.model.design, spread, groups)
    sizes, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(sizes.clip(0)) @ axes.T
    draws = np.vstack([beta, beta + rng.standard_normal((_DRAWS, len(beta))) @ root])
    errors = np.append(1, np.full(_DRAWS, 2))
    parts = {
        name: np.vecdot(draws @ form, draws) - errors * np.vdot(form, covariance)
        for name, form in forms.items()
    }
    unique = [name for name in parts if name != SHARED]
    parts |= {name: (parts[name] - min(parts[name][0], 0)).clip(0) for name in unique}
    if SHARED in parts:
        parts[SHARED] = np.maximum(parts[SHARED], -sum(parts[name] for name in unique))
    clumps = crowding_in(fitted, "square", grain)
    if clumps.ratio < 1:
        clumps = clumps._replace(ratio=1.0, chance=2 / max(clumps.expected, 1))
    ratios = np.append(clumps.ratio, clumps.quantiles((rng.permutation(_DRAWS) + 0.5) / _DRAWS))
    variances = np.array([*parts.values(), np.log(np.maximum(ratios, 1))])
    total = variances.sum(axis=0)
    # With no variance at all, any part could be the whole of what little there is.
    shares = variances / np.where(total > 0, total, np.nan)
    columns = {"part": [*parts, CLUSTERING], "estimate": shares[:, 0]}
    for side, chance, unknown in ("lower", alpha / 2, 0), ("upper", 1 - alpha / 2, 1):
        columns[side] = np.quantile(np.nan_to_num(shares[:, 1:], nan=unknown), chance, axis=1)
    columns["lower"] = np.fmin(columns["lower"], shares[:, 0])
    columns["upper"] = np.fmax(columns["upper"], shares[:, 0])
    # Of a group that a selection dropped, the fit says nothing.
    dropped = [n for n, terms in groups.items() if not set(terms) & set(fitted.model.design.terms)]
    for side in "lower", "upper":
        columns[side] = np.where(
            [part in dropped for part in columns["part"]], np.nan, columns[side]
        )
    table = pd.DataFrame(columns | {"variance": variances[:, 0]})
    table.attrs["grain"] = grain
    return table
