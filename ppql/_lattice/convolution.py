"""The quickest exact way to convolve with a pair correlation.

The FFT takes any number of Gaussians at once, but a broad one doubles its padding along both axes.
So round ones go each by itself wherever that is cheaper.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from ppql._base.types import Array
from ppql._lattice.fourier import Torus
from ppql._lattice.kernel import (
    cell_lags,
    gaussians_of,
    lags_of_sum,
    reach_of_component,
    reach_of_kernel,
)
from ppql._lattice.lattice import Lattice
from ppql._lattice.separable import Separable, multiplications
from ppql.pcf import PairCorrelation
from ppql.pcf._mixture import Component

# An FFT there and back takes as long, for each entry, as this many multiplications of matrices.
_FFT = 250

_Term = Callable[[Array], Array]


class Convolution:
    """A function of rows of cell values, which keeps their precision."""

    def __init__(self, pcf: PairCorrelation, lattice: Lattice, cell_pcf: str) -> None:
        self._lattice, self._parts = lattice, gaussians_of(pcf)
        together, self._alone = _parted(self._parts, lattice)
        lags = (
            lags_of_sum(together, lattice, cell_pcf)
            if self._parts
            else cell_lags(pcf, lattice, reach_of_kernel(pcf, lattice), cell_pcf)
        )
        self._torus = Torus(lattice, (lags.even.shape[0] - 1, lags.even.shape[1] - 1))
        self._spectrum = self._torus.spectrum(lags) if lags.even.any() else None
        self._cell_pcf, self._terms = cell_pcf, dict[np.dtype, list[_Term]]()
        self._integrated = None if self._parts else lags.even

    @cached_property
    def kernel(self) -> Array:
        """The even part of c at each lag. A quadrature is too slow to do twice."""
        if self._integrated is None:
            return lags_of_sum(self._parts, self._lattice, self._cell_pcf).even
        return self._integrated

    def __call__(self, values: Array) -> Array:
        if (kind := values.dtype) not in self._terms:
            self._terms[kind] = self._terms_in(kind)
        images = self._lattice.scatter(values)
        found = np.zeros_like(images)
        for some in self._torus.batches(images):
            for term in self._terms[kind]:
                found[some] += term(images[some])
        return self._lattice.gather(found)

    def _terms_in(self, kind: np.dtype) -> list[_Term]:
        terms: list[_Term] = [
            Separable(part, self._lattice, self._cell_pcf, kind) for part in self._alone
        ]
        if self._spectrum is not None:
            terms.append(partial(self._torus.convolve, self._spectrum.astype(kind, copy=False)))
        return terms


def _parted(parts: Sequence[Component], lattice: Lattice) -> tuple[list[Component], ...]:
    """The Gaussians for the FFT, which are the stretched ones and the narrowest; and the rest."""
    ordered = sorted(parts, key=lambda part: (part.stretch == 1, part.scale))
    first, (rows, columns) = sum(part.stretch != 1 for part in parts), lattice.shape
    reaches = (reach_of_component(part, lattice) for part in ordered)
    padded = [(1 + down / rows) * (1 + across / columns) for down, across in reaches]
    alone = [multiplications(part, lattice) for part in ordered]
    cut = min(
        range(first, len(parts) + 1),
        key=lambda cut: _FFT * max(padded[:cut], default=0) + sum(alone[cut:]),
    )
    return ordered[:cut], ordered[cut:]
