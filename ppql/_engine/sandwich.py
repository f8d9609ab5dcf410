"""The covariance of estimates, whatever their weight function."""

import numpy as np

from ppql._base.types import Array
from ppql._lattice.count_covariance import CountCovariance


def influence(weights: Array, gradient: Array) -> Array:
    """H = S⁻¹F, so that β̂ − β ≈ H·(Y − μ)."""
    return np.linalg.pinv(weights @ gradient.T) @ weights


def sandwich(influence: Array, mean: Array, covariance: CountCovariance) -> Array:
    """H V Hᵀ = S⁻¹ Σ S⁻ᵀ."""
    product = influence @ covariance.apply(mean, influence).T
    return (product + product.T) / 2
