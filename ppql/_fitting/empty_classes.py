"""Classes of ground that hold no point, whose coefficients would be infinite, and their bounds.

Each is fitted with half a point, after Haldane and Anscombe. Its error is then set so that its
95% interval ends at the expected number that would leave it empty with a chance of 2.5%.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ppql._base.types import Array
from ppql._design.columns import Design
from ppql._design.model_frame import ModelFrame
from ppql._engine.cells import Cells
from ppql._engine.count_covariance import CountCovariance

_TRIED = 2000
_HALF, _CHANCE = 0.5, 0.025


class EmptyClass(NamedTuple):
    """Its cells, and the ``direction`` in β that raises the predictor by one there alone."""

    label: str
    covariates: tuple[str, ...]
    cells: Array
    direction: Array


def empty_classes(design: Design, counts: Array) -> list[EmptyClass]:
    """Those that have a coefficient of their own."""
    classes, covered = [], np.zeros(len(counts), bool)
    for label, covariates, cells in (*_of_factors(design, counts), *_of_flags(design, counts)):
        if not (cells & ~covered).any():
            continue
        # The design's rows are orthogonal, each of mean square one.
        direction = design.matrix @ cells / len(cells)
        if np.abs(direction @ design.matrix - cells).max() < 1e-6:
            classes.append(EmptyClass(label, covariates, cells, direction))
            covered |= cells
    return classes


def _of_factors(design: Design, counts: Array) -> Iterator[tuple[str, tuple[str, ...], Array]]:
    """The empty classes of each factor, and then those of each two crossed."""
    factors = {
        str(n): design.data[n].array for n, kind in design.data.dtypes.items() if kind == "category"
    }
    crossed = combinations(factors, 2) if any(":" in name for name in design.names) else ()
    for names in (*zip(factors), *crossed):
        shape = [len(factors[name].categories) for name in names]
        codes = np.ravel_multi_index([factors[name].codes for name in names], shape)
        for code in np.flatnonzero((np.bincount(codes, counts) == 0) & (np.bincount(codes) > 0)):
            levels = zip(names, np.unravel_index(code, shape), strict=True)
            parts = (f"class '{factors[name].categories[at]}' of {name!r}" for name, at in levels)
            yield " with ".join(parts), names, codes == code


def _of_flags(design: Design, counts: Array) -> Iterator[tuple[str, tuple[str, ...], Array]]:
    """The other ground, for each column that has one value at all the points."""
    inverse = np.linalg.inv(design.basis)
    held = np.flatnonzero(counts > 0)
    # A few of the points rule out most columns.
    at_points = inverse @ design.matrix[:, held[:: 1 + len(held) // _TRIED]]
    tolerance = 1e-8 * np.linalg.norm(inverse, axis=1)
    suspects = np.flatnonzero(np.ptp(at_points, axis=1) < tolerance)
    for index, column in zip(suspects, inverse[suspects] @ design.matrix, strict=True):
        name, cells = design.names[index], np.abs(column - at_points[index, 0]) > tolerance[index]
        if cells.any() and not cells[held].any():
            label = f"the ground where {name!r} is {column[cells][0].round(6) + 0:g}"
            yield label, (name,) if name in design.data else (), cells


def with_half_points(
    counts: Array, model: ModelFrame, classes: Sequence[EmptyClass], link: str
) -> Array:
    """The background of a dispersal kernel may well be none, so it gets half a point too."""
    grounds, exposure = [one.cells for one in classes], model.exposure
    if link == "identity" and model.design.reach:
        grounds.append(np.ones(len(counts), bool))
    return counts + sum(_HALF * exposure * cells / (exposure @ cells) for cells in grounds)


def most_points(mean: Array, covariance: CountCovariance) -> float:
    """The bound for a negative binomial count in the cells where ``mean`` is above zero."""
    shares = mean / mean.sum()
    excess = max(float(shares @ covariance.correlate(shares[None])[0]), 1e-12)
    return covariance.dispersion * np.expm1(min(-np.log(_CHANCE) * excess, 100)) / excess


def bounded(
    variance: Array,
    cells: Cells,
    coefficients: Array,
    classes: Sequence[EmptyClass],
    covariance: CountCovariance,
) -> Array:
    """The coefficients' ``variance``, with that of each empty class's total set by its bound."""
    if not classes:
        return variance
    mean, link = cells.mean(coefficients), cells.link
    members = np.array([empty.cells for empty in classes])
    totals = members @ mean.value
    gradients = cells.sensitivity(members, mean) / totals[:, None]
    directions = np.array([empty.direction for empty in classes]).T
    directions = directions @ np.linalg.pinv(gradients @ directions)
    ratios = np.array([most_points(member * mean.value, covariance) for member in members]) / totals
    margins = np.array([link.predictor(ratio) - link.predictor(1.0) for ratio in ratios])
    rest = np.eye(len(variance)) - directions @ gradients
    errors = directions * (margins / special.ndtri(_CHANCE))
    return rest @ variance @ rest.T + errors @ errors.T
