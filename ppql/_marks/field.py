"""The random part of a mark's predictor, given the marks that were seen: where it runs high."""

from typing import NamedTuple

import numpy as np

from ppql._base.caching import once_for_each
from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._marks.correlation import field_variance
from ppql._marks.regression import MarkEstimate
from ppql.pcf import Mixture

# The longest step in the predictor, and the one that ends the search.
_STRIDE, _SETTLED, _MOST_STEPS = 1.0, 0.01, 50
_LOOSE = 0.01


class Field(NamedTuple):
    """Over the sheets' cells: its mode and variance, and what it makes up for of an error in β."""

    mode: Array
    variance: Array
    absorbed: Array


@once_for_each
def fields_of(found: MarkEstimate) -> Field:
    """Each part has a first axis over the predictors."""
    each = [_field(found, number) for number in range(found.sample.response.size)]
    return Field(*map(np.array, zip(*each, strict=True)))


@one_blas_thread()
def _field(found: MarkEstimate, number: int) -> Field:
    """By Newton's steps, under the cautious mixture. A class has its own against the reference."""
    sample, sheets, design = found.sample, found.sheets, found.sample.design.matrix
    family, predictor = sample.response.family, found.by_predictor @ design
    pair, mode = (0, number + 1 if len(predictor) > 1 else 0), np.zeros(sheets.size)
    prior, nugget = found.priors[pair][:2]
    if not isinstance(prior, Mixture):
        return Field(mode, mode, np.zeros((len(design), sheets.size)))
    covariance = sheets.covariance(prior, nugget)
    for _ in range(_MOST_STEPS):
        moved = predictor + np.eye(len(predictor))[number, :, None] * mode[sheets.cell]
        pairs = family.pairs(found.bounded.values, moved, sample.response.exposure)
        residual, weight, _ = next(working for own, working in pairs if own == pair)
        total = np.maximum(sheets.totals(weight[0]), 1e-30)
        root, solve = np.sqrt(total), covariance.solver(total)
        target = (sheets.totals(residual) + total * mode) / root
        step = covariance.correlate(root * solve(target, _LOOSE / 10).solution)[0] - mode
        stride = family.stride(mode, step)
        mode = mode + step / max(stride / _STRIDE, 1)
        if stride < _SETTLED:
            break
    solved = covariance.solver(total)(sheets.totals(design * weight) / root, _LOOSE).solution
    variance = field_variance(sheets, prior, covariance, total)
    if pair not in found.patterns:
        # No pattern is evident, so none is drawn, and the interval takes in any that there may be.
        mode, variance = 0 * mode, variance + mode**2
    return Field(mode, variance, covariance.correlate(root * solved))
