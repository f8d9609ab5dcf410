"""The objectives that use exact distances: minimum contrast, and second-order likelihood."""

from collections.abc import Sequence

import numpy as np

from ppql._base.types import Array
from ppql._clustering.close_pairs import close_pairs, k_function, overlap
from ppql._clustering.radii import Radii
from ppql._clustering.search import Objective, pair_likelihood
from ppql._quadrature.region import Survey

_STEPS = 512
_ANGLES = 32


def _layout(rmax: float) -> tuple[Array, Radii, tuple[float, float]]:
    return np.linspace(0, rmax, _STEPS + 1), Radii(rmax / 200, rmax), (rmax / _STEPS, rmax)


def minimum_contrast(
    surveys: Sequence[Survey], intensities: Sequence[Array], rmax: float
) -> Objective:
    """∫ (K̂^¼ − K^¼)² dr, with plots pooled in proportion to their points."""
    edges, radii, scales = _layout(rmax)
    r = edges[1:]
    each = [
        k_function(survey.region, survey.xy, intensity[survey.cell], r, ties=False)
        for survey, intensity in zip(surveys, intensities, strict=True)
    ]
    observed = np.average(each, axis=0, weights=[len(survey.xy) for survey in surveys])
    poisson, target = np.pi * r**2, observed**0.25

    def residuals(excess: Array) -> Array:
        # Dividing by rmax's powers frees the loss from the unit of length.
        return (target - np.sqrt(np.sqrt(np.maximum(poisson + excess, 0)))) / np.sqrt(rmax * _STEPS)

    mixing = np.cumsum(radii.ring_integrals(edges), axis=0)
    precision = np.maximum(observed, poisson) ** -1.5
    return Objective(radii, mixing, observed - poisson, precision, residuals, scales)


def second_order(surveys: Sequence[Survey], intensities: Sequence[Array], rmax: float) -> Objective:
    """Σ log g − ∬ λ̃λ̃g over pairs within ``rmax``, in rings too thin to matter."""
    edges, radii, scales = _layout(rmax)
    areas, middle = np.pi * np.diff(edges**2), (edges[:-1] + edges[1:]) / 2
    turns = np.exp(1j * np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    shifts = np.outer(middle, turns).ravel().view(float).reshape(-1, 2)
    pairs, expected = np.zeros(_STEPS), np.zeros(_STEPS)
    for survey, intensity in zip(surveys, intensities, strict=True):
        for _, _, distance in close_pairs(survey.xy, rmax):
            pairs += 2 * np.histogram(distance[distance > 0], _STEPS, (0, rmax))[0]
        expected += areas * overlap(survey.region, intensity)(shifts).reshape(_STEPS, -1).mean(1)
    mixing = radii.ring_integrals(edges) / areas[:, None]
    return pair_likelihood(radii, mixing, pairs, expected, scales)
