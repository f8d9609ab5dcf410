"""The matrix C of one window in many periods, and what the periods tell of each other.

C is a sum of products of a matrix between periods and one in space, so it is applied one factor at
a time. Along the principal axes of the former, the periods are all but independent. Axes of a like
variance form a group, which is then one problem in space alone.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ppql._base.types import Array
from ppql._engine.correlation import Correlation, Operator
from ppql._engine.gaussians import Gaussians
from ppql._engine.latent import in_cells
from ppql.pcf import Mixture
from ppql.pcf._in_time import summed

# The variances within a group of axes differ by less than this factor.
_ALIKE = 3.0


def stacked(values: Array, has: Array) -> Array:
    """With an axis for the periods, and zero where one lacks a row. It may be a view."""
    if has.all():
        return values.reshape(*values.shape[:-1], *has.shape)
    stack = np.zeros((*values.shape[:-1], *has.shape), values.dtype)
    stack[..., has] = values
    return stack


class Group(NamedTuple):
    """Some of the axes, their mean variance under each term, and the sum of those terms."""

    axes: slice
    variances: Array
    pcf: Mixture


class InTime:
    """Vectors run through the periods in turn, each over those rows of the ground that it ``has``.

    ``levels`` is the covariance of what all the ground shares. ``block_of`` gives a mixture's C.
    """

    def __init__(
        self,
        terms: Sequence[tuple[Array, Mixture]],
        levels: Array,
        shares: Array,
        block_of: Callable[[Mixture], Correlation],
        has: Array,
    ) -> None:
        self.terms, self.levels, self.roots = terms, levels, np.sqrt(shares)
        self._block_of, self._has = block_of, has
        self.blocks = [block_of(mixture) for _, mixture in terms]
        self.lattice, self.size = self.blocks[0].lattice, int(has.sum())
        self._levelling: Array | None = None

    def stack(self, values: Array) -> Array:
        return stacked(values, self._has)

    def flat(self, stack: Array) -> Array:
        return stack.reshape(*stack.shape[:-2], -1) if self._has.all() else stack[..., self._has]

    def apply(self, values: Array) -> Array:
        matrices = [matrix for matrix, _ in self.terms]
        return self.flat(self.towards(matrices, self.levels, self.stack(values)))

    def towards(self, matrices: Sequence[Array], levels: Array, stack: Array) -> Array:
        """The product, in any periods that have these rows of covariances with the watched ones."""
        kind = stack.dtype
        total = (levels @ stack.sum(axis=-1, dtype=float, keepdims=True)).astype(kind)
        for matrix, block in zip(matrices, self.blocks, strict=True):
            # Patches that are the same in every period are convolved once for them all.
            is_same = (matrix == matrix[:1]).all()
            mixed = (matrix[:1] if is_same else matrix).astype(kind) @ stack
            patches = block.apply(mixed.reshape(-1, mixed.shape[-1])).reshape(mixed.shape)
            total = np.add(patches, total, out=None if is_same else patches)
        return total

    @cached_property
    def _scaled(self) -> list[Array]:
        return [self.roots[:, None] * matrix * self.roots for matrix, _ in self.terms]

    @cached_property
    def axes(self) -> Array:
        """Rows of the periods' weights, each over the root of its share. The largest is first."""
        whole = sum(m * pcf.variance for m, (_, pcf) in zip(self._scaled, self.terms, strict=True))
        return np.linalg.eigh(whole)[1].T[::-1]

    @cached_property
    def variances(self) -> Array:
        """Along each axis, for each term."""
        return np.array([np.vecdot(self.axes @ m, self.axes) for m in self._scaled]).clip(0)

    @cached_property
    def groups(self) -> list[Group]:
        variances, mixtures = self.variances, [mixture for _, mixture in self.terms]
        whole = np.maximum([mixture.variance for mixture in mixtures] @ variances, 1e-300)
        rank = np.floor(np.log(whole[0] / whole).clip(0, 12) / np.log(_ALIKE))
        starts = [*np.unique(rank, return_index=True)[1].tolist(), len(rank)]
        groups = []
        for part in map(slice, starts, starts[1:]):
            means = variances[:, part].mean(axis=1)
            groups.append(Group(part, means, summed(list(zip(means, mixtures, strict=True)))))
        return groups

    @cached_property
    def _of_groups(self) -> list[Correlation]:
        return [self._block_of(group.pcf) for group in self.groups]

    def preconditioner(self, mean: Array, dispersion: float, is_uneven: bool) -> Operator:
        """It takes the mean to be a map times the periods' shares.

        A reflection in each cell makes that exact for the lasting patches, which weigh the most.
        """
        stack = self.stack(mean)
        pooled = np.maximum(stack.sum(axis=0), 1e-300)
        normal = np.sqrt(stack / pooled) + self.roots[:, None]
        normal = (normal * np.sqrt(2 / np.sum(normal**2, axis=0))).astype(np.float32)
        inverses = [b.preconditioner(pooled, dispersion, is_uneven) for b in self._of_groups]
        totals = np.maximum(stack.sum(axis=1, keepdims=True), 1e-300)
        whole, axes = np.sqrt(stack / totals).astype(np.float32), self.axes.astype(np.float32)
        levelling = self._for_levels(totals[:, 0], pooled, dispersion)

        def reflected(values: Array) -> Array:
            values -= normal * np.einsum("rts,ts->rs", values, normal)[:, None]
            return values

        def levelled(values: Array, matrix: Array) -> Array:
            values += whole * (np.vecdot(values, whole) @ matrix)[..., None]
            return values

        def inverse(values: Array) -> Array:
            modes = axes @ reflected(levelled(self.stack(values.astype(np.float32)), levelling))
            for group, solve in zip(self.groups, inverses, strict=True):
                some = modes[:, group.axes]
                some[:] = solve(some.reshape(-1, some.shape[-1])).reshape(some.shape)
            result = levelled(reflected(axes.T @ modes), levelling.T)
            return self.flat(result).astype(values.dtype, copy=False)

        return inverse

    def _for_levels(self, totals: Array, pooled: Array, dispersion: float) -> Array:
        """S − I, where S B⁻¹ Sᵀ = (B + L)⁻¹. The totals have L from levels, and B from the rest."""
        if self._levelling is None:
            outer = np.sqrt(np.outer(totals, totals))
            rest = dispersion * np.eye(len(totals)) + outer * self.of_totals(self.of_means(pooled))
            ratios, vectors = linalg.eigh(outer * self.levels, rest)
            change = vectors * ((1 + ratios.clip(0)) ** -0.5 - 1) @ vectors.T @ rest
            self._levelling = change.astype(np.float32)
        return self._levelling

    def of_means(self, pooled: Array) -> Array:
        """The variance of each term's mean, weighted by some map."""
        shares = (pooled / pooled.sum())[None]
        return np.array([max(np.vdot(block.apply(shares), shares), 0) for block in self.blocks])

    def of_totals(self, means: Array) -> Array:
        """The covariance between periods of the patches' mean."""
        return np.tensordot(means, [matrix for matrix, _ in self.terms], 1)

    def local_mass(self, taper: float | None) -> Array | float:
        raise NotImplementedError

    def tapered_inverse(self, mean: Array, dispersion: float, taper: float) -> Operator:
        raise NotImplementedError


class Told(NamedTuple):
    """The variance that the data take from a period's field: in each cell, and of its level.

    That is kriged from the periods' totals with some ``weights``.
    """

    total: Array
    level: float
    weights: Array


class Unknowns:
    """What data of some ``precision``, in each period and cell, tell of a field with this C."""

    def __init__(self, block: InTime, precision: Array) -> None:
        pooled, totals = precision.sum(axis=0), np.maximum(precision.sum(axis=1), 1e-12)
        priors = [Gaussians.of(mixture, block.lattice) for _, mixture in block.terms]
        self._block, self.in_cell = block, np.array([prior.in_cell.sum() for prior in priors])
        self._whole = np.maximum(self.in_cell @ block.variances, 1e-12)
        groups = [Gaussians.of(group.pcf, block.lattice) for group in block.groups]
        self._shares = np.array([1 - in_cells(g, pooled) / g.in_cell.sum() for g in groups]).clip(0)
        self._means = block.of_means(pooled)
        rest = block.of_totals(self._means) + np.diag(1 / totals)
        self._inverse, self._without = np.linalg.inv([block.levels + rest, rest])

    def told(self, rows: Sequence[Array], levels: Array) -> Told:
        """Of a period that has these covariances with the watched ones, in each term and level."""
        along = self._block.axes @ (self._block.roots * (self.in_cell @ rows))
        by_group = [(along**2 / self._whole)[group.axes].sum() for group in self._block.groups]
        # The totals tell of the level and the patches' mean together, better than of either.
        patches, weights = self._means @ rows, self._inverse @ levels
        both = levels + patches
        more = both @ self._inverse @ both - patches @ self._without @ patches
        return Told(by_group @ self._shares + more, float(weights @ levels), weights)

    def left(self, matrices: Sequence[Array], levels: Array, place: int) -> Array:
        """The variance in each cell, of the period at some place in these covariances."""
        watched = place, slice(len(self._whole))
        prior = self.in_cell @ [matrix[place, place] for matrix in matrices] + levels[place, place]
        told = self.told([matrix[watched] for matrix in matrices], levels[watched])
        return np.maximum(prior - told.total, 1e-3 * prior)
