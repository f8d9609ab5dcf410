"""Each species' slopes, shrunk towards the community's.

A standardised slope is normal across the species, about a mean that may follow their traits. Its
spread is known only roughly, so the result is an average over the spreads that the data allow.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Note, Notes, listing, share
from ppql._base.parallel import one_blas_thread
from ppql._base.types import Array
from ppql._community.evidence import Slopes, Species, shared_errors
from ppql._community.groups import OWN_SELECTIONS, FitsData
from ppql._community.spread import Spread, spread_of
from ppql._community.traits import Traits, traits_of
from ppql._design.setting import Setting
from ppql._fitting.estimate import Coefficients
from ppql._inference.terms import terms_of
from ppql.pcf import PairCorrelation

# Fewer groups than this say next to nothing of their spread.
FEWEST = 5
_FEWEST_POINTS, _DRAWS = 5, 24
# The spread of the first rough shrinking, which gives rare species slopes to start from.
_ROUGH = 0.5


@dataclass(frozen=True, eq=False)
class PooledData:
    """All slopes are standardised. ``community`` runs through the slopes for each trait column."""

    fits: FitsData
    slopes: Slopes
    traits: Traits
    points: dict[Hashable, int]
    species: Coefficients
    community: Coefficients
    spreads: list[Spread]
    notes: Notes

    @property
    def df(self) -> int:
        return len(self.points) - self.traits.matrix.shape[1]


class _Posterior(NamedTuple):
    species: Coefficients
    community: Coefficients


def obstacle(fits: FitsData) -> str | None:
    """Why these fits cannot be pooled, if so."""
    design = fits.setting.design
    if fits.is_selected:
        return OWN_SELECTIONS
    if not all(isinstance(own.clustering.pcf, PairCorrelation) for own in fits.estimates.values()):
        return "Pooling needs clustering that is alike everywhere, not a g(u, v). Leave out pcf."
    if design.smooths:
        return f"Smooths cannot be pooled. For {listing(design.smooths)}, use poly(z, 2)."
    if fits.options.link != "log" or "Intercept" not in design.names or len(design.names) < 2:
        return "Pooling needs the log link, an intercept and at least one slope. Fit those."
    sizes = (sum(len(scheme.pattern) for scheme in own) for own in fits.schemes.values())
    if (count := sum(size >= _FEWEST_POINTS for size in sizes)) < FEWEST:
        return (
            f"Only {count} groups have {_FEWEST_POINTS} points or more, and pooling needs "
            f"{FEWEST}. Compare them with contrast."
        )
    return None


@one_blas_thread()
def pool(fits: FitsData, traits: Any) -> PooledData:
    if reason := obstacle(fits):
        raise PpqlError(reason)
    setting, slopes = fits.setting, Slopes.of(fits.setting)
    every = {
        group: Species(setting, slopes, schemes, fits.estimates.get(group))
        for group, schemes in fits.schemes.items()
    }
    kept = {group: own for group, own in every.items() if own.points >= _FEWEST_POINTS}
    table, species = traits_of(traits, fits.by, list(kept)), list(kept.values())
    _linearise(species, table.matrix, len(slopes.names))
    estimates, covariances = _stacked(species)
    errors = shared_errors(setting, slopes, species)
    spreads = [spread_of(own, errors[:, at], table.matrix) for at, own in enumerate(estimates.T)]
    rng = np.random.default_rng(0)
    draws = np.array([own.plausible((rng.permutation(_DRAWS) + 0.5) / _DRAWS) for own in spreads])
    each = [_given(own, estimates, covariances, errors, table.matrix) for own in draws.T]
    rare = Note(
        f"{share(len(every) - len(kept), len(every), 'groups')} have under {_FEWEST_POINTS} "
        f"points, and were not pooled: {listing(group for group in every if group not in kept)}.",
        "not_pooled",
    )
    notes = table.notes + _at_zero(setting) + (rare,) * (len(kept) < len(every))
    points = {group: own.points for group, own in kept.items()}
    found = (_mixed([own[part] for own in each]) for part in range(2))
    return PooledData(fits, slopes, table, points, next(found), next(found), spreads, notes)


def _at_zero(setting: Setting) -> Notes:
    """In an interaction, each covariate's own slope is that where the other is zero."""
    design = setting.design
    is_crossed = {n for n in design.data if terms_of(design, n) != terms_of(design, n, alone=True)}
    numbers = (n for n in design.data if n in is_crossed and n in design.names)
    far = [n for n in numbers if abs(design.data[n].mean()) > 2 * design.data[n].std()]
    note = Caution(
        f"The slopes that interact with {listing(far)} are those where it is zero, far off the "
        "plot, and are pooled there. Put center(...) round it in the formula.",
        "uncentred",
    )
    return (note,) * bool(far)


def _stacked(species: list[Species]) -> tuple[Array, Array]:
    return np.array([own.estimate for own in species]), np.array(
        [own.covariance for own in species]
    )


def _linearise(species: list[Species], traits: Array, size: int) -> None:
    """A rare species starts at the common ones' mean, and then at its own roughly shrunk slopes."""
    rare, spread = [own for own in species if not own.is_own], np.full(size, _ROUGH)
    common, start = [own for own in species if own.is_own], np.zeros(size)
    if common:
        ones = np.ones((len(common), 1))
        start = _given(spread, *_stacked(common), None, ones).community.values
    for own in rare:
        own.linearise(start)
    shrunk = _given(spread, *_stacked(species), None, traits).species.values
    for own, slopes in zip(species, shrunk, strict=True):
        if not own.is_own:
            own.linearise(slopes)


def _given(
    spread: Array, estimates: Array, covariances: Array, errors: Array | None, traits: Array
) -> _Posterior:
    """By generalised least squares. Errors that the species share add to the community's."""
    (count, size), prior = estimates.shape, np.diag(spread**2)
    weights = np.linalg.inv(covariances + prior)
    design = np.einsum("sk,ij->sikj", traits, np.eye(size)).reshape(count, size, -1)
    weighted = (weights @ design).reshape(count * size, -1)
    covariance = np.linalg.inv(design.reshape(count * size, -1).T @ weighted)
    influence = covariance @ weighted.T
    community = influence @ estimates.ravel()
    if errors is not None:
        together = influence @ errors.reshape(count * size, -1)
        each = influence.reshape(-1, count, size).swapaxes(0, 1)
        added = together @ together.T / together.shape[1] - (each @ covariances @ each.mT).sum(
            axis=0
        )
        root = np.linalg.cholesky(covariance)
        values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, added).T))
        covariance = covariance + (root @ axes * values.clip(0)) @ (root @ axes).T
    own = prior @ weights
    borrowed = design - own @ design
    slopes = borrowed @ community + (own @ estimates[..., None])[..., 0]
    variances = prior - own @ prior + borrowed @ covariance @ borrowed.mT
    return _Posterior(Coefficients(slopes, variances), Coefficients(community, covariance))


def _mixed(parts: list[Coefficients]) -> Coefficients:
    values, covariances = (np.array(own) for own in zip(*parts, strict=True))
    gaps = values - values.mean(axis=0)
    between = gaps[..., None] * gaps[..., None, :]
    return Coefficients(values.mean(axis=0), (covariances + between).mean(axis=0))
