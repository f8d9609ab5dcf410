"""The variance of a Gaussian field in each cell, given noisy sights of it of uneven precision.

Under even precision w it is the mean of S/(1 + wS) over the spectrum S. The spectrum is taken as
stairs, each on the lower half of the frequencies of the last. A stair is as broad in space as it is
narrow in frequency, so it feels w blurred to that breadth, less what the finer stairs have used.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from scipy import ndimage

from ppql._base.types import Array
from ppql._lattice import pyramid
from ppql._lattice.gaussians import Gaussians

# A stair on one frequency in n feels w blurred by this times √(n − 1) cells, as dense solves show.
_BREADTH = 0.35


def stairs(prior: Gaussians) -> Iterator[tuple[float, float]]:
    """Each one's share of the frequencies, and its height. Their products add to the variance."""
    lattice, below = prior.lattice, 0.0
    rates = np.pi * (prior.scales**2 / (lattice.dx * lattice.dy) + 1 / 3)
    shares = 0.5 ** np.arange(2 * pyramid.depth(lattice.shape) + 3)
    # The variance at the frequencies under each share; what lies beyond them all is aliased.
    under = -np.expm1(-np.outer(shares, rates)) @ (prior.in_cell / -np.expm1(-rates))
    levels = np.diff(np.append(under, 0)) / np.diff(np.append(shares, 0))
    for share, level in zip(shares.tolist(), levels.tolist(), strict=True):
        yield share, max(level - below, 0.0)
        below = level


def posterior_variance(prior: Gaussians, precision: Array) -> list[Array]:
    """At each level of the pyramid, from an image of the precision at the first."""
    aspect = np.sqrt(prior.lattice.dx / prior.lattice.dy) ** np.array([1, -1])
    left: Array = precision.astype(np.float32)
    levels, blurred = [], 0.0
    for level, steps in groupby(stairs(prior), lambda stair: _level_of(stair[0])):
        if level:
            left, blurred = pyramid.coarser(left) / 4, blurred + 4 ** (level - 2)
        found, passed, unseen = np.zeros_like(left), np.ones_like(left), 0.0
        for share, height in steps:
            wanted = _BREADTH**2 * (1 / share - 1)
            width = np.sqrt(max(wanted - blurred, 0)) / 2**level * aspect
            left = ndimage.gaussian_filter(left, width, mode="constant", truncate=3)
            kept = 1 / (1 + left * height)
            found += share * height * kept * passed
            passed *= kept * kept
            left *= kept
            blurred, unseen = wanted, unseen + share * height
        levels.append((found, passed, unseen))
    images, finer_stairs = [], float(prior.in_cell.sum())
    broader = None
    for found, passed, unseen in reversed(levels):
        broader = found if broader is None else found + passed * pyramid.finer(broader, found.shape)
        finer_stairs -= unseen
        images.append(broader + max(finer_stairs, 0.0))
    return images[::-1]


def in_cells(prior: Gaussians, precision: Array) -> Array:
    """In the prior's own cells, from the precision there."""
    image = np.pad(prior.lattice.scatter(precision), pyramid.MARGIN)
    return prior.lattice.gather(pyramid.inner(posterior_variance(prior, image)[0])).astype(float)


def _level_of(share: float) -> int:
    """That at which a stair's blur is one or two cells."""
    return max(0, (round(-np.log2(share)) - 3) // 2)
