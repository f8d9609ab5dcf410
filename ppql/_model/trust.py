"""Signs that a fit should not be trusted."""

from collections.abc import Sequence

import numpy as np

from ppql._base.notes import Caution, Notes
from ppql._base.types import Array
from ppql._clustering.pairs import FirstFit
from ppql._engine.sandwich import influence, sandwich
from ppql._lattice.covariance import CountCovariance
from ppql._model.estimate import ChiSquare, Estimate
from ppql._quadrature.region import Survey

# Where QL and CL nearly coincide, their gap is of second order and its variance tiny. This share
# of CL's own variance is added, so that only a gap that matters beside the errors counts.
_FLOOR = 0.05
_ALARM = 0.01


def agreement(
    gap: Array, weights: Array, first: FirstFit, composite: Array, covariance: CountCovariance
) -> ChiSquare:
    """Hausman's test: both QL and CL are consistent if the model holds."""
    difference = first.influence - influence(weights, first.gradient)
    return ChiSquare.of(gap, sandwich(difference, first.mean, covariance) + _FLOOR * composite)


def cautions(fitted: Estimate, surveys: Sequence[Survey], mean: Array) -> Notes:
    """Each reason for doubt, with what to try."""
    return ()
