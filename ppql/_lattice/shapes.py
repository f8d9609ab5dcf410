"""The Gaussians of a mixture on one lattice, worked with all at once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ppql._base.types import Array
from ppql._lattice.bands import Bands, both_signs
from ppql._lattice.fourier import Lags
from ppql._lattice.kernel import NEGLIGIBLE, along_axis, component_lags, reach_of_component
from ppql.pcf._mixture import Component


class Shapes:
    """A kernel C for each component, of variance one. A round one acts on each axis in turn.

    Fields come as their `Torus.lag_sums`, and results have an axis for the shapes after theirs.
    """

    def __init__(self, bands: Bands, parts: Sequence[Component], cell_pcf: str) -> None:
        self._bands, lattice = bands, bands.lattice
        self._is_round = np.array([part.stretch == 1 for part in parts], bool)
        scales = [part.scale for part in parts if part.stretch == 1]
        self._down, self._across = (
            np.reshape([along_axis(s / step, size - 1, cell_pcf) for s in scales], (-1, size))
            for step, size in zip((lattice.dy, lattice.dx), lattice.shape, strict=True)
        )
        self._stretched = {
            place: component_lags(part, lattice, reach_of_component(part, lattice), cell_pcf)
            for place, part in enumerate(parts)
            if part.stretch != 1
        }

    @cached_property
    def _waves(self) -> list[tuple[Array, Array]]:
        """The bands' cosines and sines, times each round kernel as far as it reaches."""
        down, across = self._bands.waves
        return [
            (_as_far_as(first, down), _as_far_as(second, across).swapaxes(1, 2))
            for first, second in zip(self._down, self._across, strict=True)
        ]

    def expected(self, even: Array, odd: Array) -> Array:
        """The expected periodogram of a field with the covariance M C M, for each mean M."""
        bands, sums = self._bands, np.stack([even, odd], 1, dtype=float)
        found = np.empty((len(even), len(self._is_round), len(bands.share)))
        if parts := [a @ sums[..., : a.shape[2], : b.shape[1]] @ b for a, b in self._waves]:
            found[:, self._is_round] = both_signs(*np.transpose(parts, (2, 1, 0, 3, 4)))
        for place, kernel in self._stretched.items():
            same, opposite = _within(kernel, even, odd)
            found[:, place] = bands.means(
                kernel.even * same + kernel.odd * opposite,
                kernel.even * opposite + kernel.odd * same,
            )
        return np.maximum(found, 0)

    def quadratic(self, even: Array, odd: Array) -> Array:
        """xᵀ C x, for each field x."""
        found = np.empty((len(even), len(self._is_round)))
        found[:, self._is_round] = (self._down @ even * self._across).sum(axis=-1)
        for place, kernel in self._stretched.items():
            same, opposite = _within(kernel, even, odd)
            found[:, place] = (kernel.even * same + kernel.odd * opposite).sum(axis=(1, 2))
        return found

    def convolve(self, values: Array) -> Array:
        """C times each row, with the shapes first."""
        torus, lattice = self._bands.torus, self._bands.lattice
        even, odd = np.zeros((2, len(self._is_round), *lattice.shape))
        even[self._is_round] = self._down[..., None] * self._across[:, None]
        for place, kernel in self._stretched.items():
            same, opposite = _within(kernel, even[place], odd[place])
            same[:], opposite[:] = kernel
        return torus.back(torus.spectrum(Lags(even, odd))[:, None] * torus.forward(values))


def _within(kernel: Lags, even: Array, odd: Array) -> tuple[Array, Array]:
    rows, columns = kernel.even.shape
    return even[..., :rows, :columns], odd[..., :rows, :columns]


def _as_far_as(kernel: Array, waves: Array) -> Array:
    reach = 1 + np.flatnonzero(kernel > NEGLIGIBLE * kernel[0])[-1]
    return waves[..., :reach] * kernel[:reach]
