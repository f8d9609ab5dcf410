"""The quickest exact way to convolve with a pair correlation.

The FFT takes any number of Gaussians at once, but a broad one doubles its padding along both axes.
So round ones go each by itself wherever that is cheaper.

Along an axis, a round one's matrix is banded if it is narrow, and of low rank if it is broad.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import linalg

from ppql._base import banded
from ppql._base.types import Array
from ppql._engine.kernel import (
    NEGLIGIBLE,
    RADIUS,
    along_axis,
    cell_lags,
    gaussians_of,
    in_cells,
    lags_of_sum,
    reach_of_component,
    reach_of_kernel,
)
from ppql._engine.lattice import Lags, Lattice, Torus
from ppql.pcf import PairCorrelation
from ppql.pcf._mixture import Component

# The longest axis whose whole matrix is worth factoring.
_LONGEST = 2000
# Writing an entry takes as long as this many multiplications, and the calls for an image as these.
_WRITING, _CALLS = 12, 300_000
# An FFT there and back takes as long, for each entry, as this many multiplications of matrices.
_FFT = 220
# Single precision cannot show what is under a millionth of the peak.
_SINGLE_RADIUS = math.sqrt(math.log(1e6))

_Term = Callable[[Array], Array]


class Separable:
    """A function of a stack of images, in the precision ``kind``."""

    def __init__(self, part: Component, lattice: Lattice, cell_pcf: str, kind: np.dtype) -> None:
        (first, *last), self._across = (
            _factors(scale, size, cell_pcf, kind) for scale, size in in_cells(part, lattice)
        )
        self._first = [band._replace(entries=band.entries * float(part.variance)) for band in first]
        self._last = last

    def __call__(self, images: Array) -> Array:
        # Between the two factors of a low rank, the images have few rows.
        images = banded.down(self._first, images)
        for factor in self._across:
            images = banded.across(factor, images)
        return banded.down(self._last[0], images) if self._last else images


def _radius(kind: np.dtype) -> float:
    """The distance, in a Gaussian's scales, beyond which it is dropped in this precision."""
    return RADIUS if kind == np.float64 else _SINGLE_RADIUS


def _multiplications(part: Component, lattice: Lattice, kind: np.dtype) -> float:
    """About those that `Separable` takes for each cell."""
    down, across = (_costs(*axis, kind) for axis in in_cells(part, lattice))
    kept = 1 if down[0] <= down[1] else down[1] / (2 * lattice.shape[0])
    calls = _CALLS / math.prod(lattice.shape)
    return min(down) + kept * (min(across) + _WRITING) + 2 * _WRITING + calls


def _reach(scale: float, size: int, kind: np.dtype) -> int:
    return int(min(scale * _radius(kind) + 1, size - 1))


@lru_cache(maxsize=128)
def _costs(scale: float, size: int, kind: np.dtype) -> tuple[float, float]:
    """The multiplications for each cell along one axis: as a band, and as two factors."""
    rank = _radius(kind) * (0.63 * size / scale + 1) if size <= _LONGEST else np.inf
    return min(banded.BLOCK + 2 * _reach(scale, size, kind), size), 2 * rank


@lru_cache(maxsize=128)
def _factors(scale: float, size: int, cell_pcf: str, kind: np.dtype) -> list[banded.Factor]:
    as_band, as_two = _costs(scale, size, kind)
    if as_band <= as_two:
        lags = along_axis(scale, _reach(scale, size, kind), cell_pcf).astype(kind)
        return [banded.band(np.concatenate([lags[:0:-1], lags]), size)]
    # The few rows R with RᵀR the matrix, by Cholesky's method with pivots.
    matrix = linalg.toeplitz(along_axis(scale, size - 1, cell_pcf))
    least = math.exp(-(_radius(kind) ** 2)) * matrix[0, 0]
    triangle, order, rank, _ = linalg.lapack.dpstrf(matrix, tol=least)
    root = np.triu(triangle[:rank])[:, np.argsort(order)]
    # Numbers that underflow in single precision would slow the products.
    root = np.where(np.abs(root) < NEGLIGIBLE / 100, 0, root).astype(kind)
    few, every = slice(0, rank), slice(0, size)
    return [[banded.Block(every, few, root.T)], [banded.Block(few, every, root)]]


class Convolution:
    """Multiplies rows of cell values by C, and keeps their precision."""

    def __init__(self, pcf: PairCorrelation, lattice: Lattice, cell_pcf: str) -> None:
        self.pcf, self.lattice, self._parts = pcf, lattice, gaussians_of(pcf)
        self._cell_pcf, self._terms = cell_pcf, dict[np.dtype, list[_Term]]()

    @cached_property
    def _lags(self) -> Lags:
        reach = reach_of_kernel(self.pcf, self.lattice)
        return cell_lags(self.pcf, self.lattice, reach, self._cell_pcf)

    @property
    def kernel(self) -> Array:
        """The even part of c at each lag."""
        return self._lags.even

    def apply(self, values: Array) -> Array:
        if (kind := values.dtype) not in self._terms:
            self._terms[kind] = self._terms_in(kind)
        images = self.lattice.scatter(values)
        total, (first, *others) = np.empty_like(images), self._terms[kind] or [np.zeros_like]
        for some in self.lattice.batches(images):
            total[some] = first(images[some])
            for term in others:
                total[some] += term(images[some])
        return self.lattice.gather(total)

    def _terms_in(self, kind: np.dtype) -> list[_Term]:
        lattice, (together, alone) = self.lattice, _parted(self._parts, self.lattice, kind)
        terms: list[_Term] = [Separable(part, lattice, self._cell_pcf, kind) for part in alone]
        lags = lags_of_sum(together, lattice, self._cell_pcf) if self._parts else self._lags
        if together:
            # They are cropped afterwards, since the estimation has just made them at full reach.
            reaches = [reach_of_component(part, lattice, _radius(kind)) for part in together]
            within = tuple(map(slice, np.max(reaches, axis=0) + 1))
            lags = Lags(*(part[within] for part in lags if part is not None))
        if lags.even.any():
            torus = Torus(lattice, (lags.even.shape[0] - 1, lags.even.shape[1] - 1))
            terms.append(partial(torus.convolve, torus.spectrum(lags).astype(kind, copy=False)))
        return terms


def _parted(
    parts: Sequence[Component], lattice: Lattice, kind: np.dtype
) -> tuple[list[Component], ...]:
    """The Gaussians for the FFT, which are the stretched ones and the narrowest; and the rest."""
    ordered = sorted(parts, key=lambda part: (part.stretch == 1, part.scale))
    first, (rows, columns) = sum(part.stretch != 1 for part in parts), lattice.shape
    reaches = (reach_of_component(part, lattice, _radius(kind)) for part in ordered)
    padded = [(1 + down / rows) * (1 + across / columns) for down, across in reaches]
    alone = [_multiplications(part, lattice, kind) for part in ordered]
    cut = min(
        range(first, len(parts) + 1),
        key=lambda cut: _FFT * max(padded[:cut], default=0) + sum(alone[cut:]),
    )
    return ordered[:cut], ordered[cut:]
