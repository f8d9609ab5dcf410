"""The covariance of estimates, whatever their weight function."""

from ppql._base.types import Array
from ppql._lattice.count_covariance import CountCovariance


def sandwich(influence: Array, mean: Array, covariance: CountCovariance) -> Array:
    """H V Hᵀ = S⁻¹ Σ S⁻ᵀ."""
    product = influence @ covariance.apply(mean, influence).T
    return (product + product.T) / 2
