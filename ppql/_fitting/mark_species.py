"""What the species of a whole forest add to a regression of marks: own patches, and own levels.

A covariate that differs by species, as the density of its own kind does, is not averaged over the
patches that each species has to itself, so those count in its error. And very many species are
not columns of the design: their levels are solved for one by one, and profiled out.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ppql._base.notes import Caution, Note, share
from ppql._base.types import Array
from ppql._design.columns import Absorbed, whitened
from ppql._design.formula import parse
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.families import Rows, Working
from ppql._engine.gaussians import Gaussians
from ppql._engine.lattice import lattice_of
from ppql._engine.penalty import Penalty
from ppql._fitting.blur_search import Linearised
from ppql._fitting.mark_equation import MarkEquation
from ppql._fitting.mark_estimate import MarkEstimate, Pair
from ppql._fitting.mark_field import Binning, Correlation
from ppql._fitting.mark_sample import Sample
from ppql._fitting.pcf_mixture import octaves
from ppql._fitting.regression import Coefficients, Further, Information
from ppql._geo.grid import Grid
from ppql.pcf import Mixture

# A species that bears this share of some slope's error, with many points, has a mixture to itself.
# The rest have one between them, from so many of the weightiest that have enough points.
_DOMINANT, _MANY_POINTS, _MOST_SPECIES, _FEWEST_POINTS = 0.1, 300, 16, 30
# The cells along a side, on which the species' patches are applied; and the most over all species.
_ACROSS, _MOST_CELLS = 96, 600_000
# A species' pairs are quicker than its image while there are under so many for each cell.
_PAIRS = 25
_MOST_STEPS, _SETTLED = 50, 1e-9


class ForEachSpecies:
    """C between the points of each species, which are some ``rows`` in the ``cells`` of a lattice.

    A common species has an image, and a rare one the matrix between its own points.
    """

    def __init__(self, patches: Gaussians, rows: Array, species: Array, cells: Array) -> None:
        self._block, (_, columns) = patches.on(patches.lattice), patches.lattice.shape
        size, self._rare = patches.lattice.size, []
        is_common = np.bincount(species)[species] ** 2 > _PAIRS * size
        common, image = np.unique(species[is_common], return_inverse=True)
        self._rows, self._cells = rows[is_common], image * size + cells[is_common]
        self._shape = len(common), size
        # The Gaussians are round, so a corner's covariances are those at every lag.
        kernel = self._block.apply(np.eye(1, size)).reshape(-1, columns).astype(np.float32)
        rare = np.flatnonzero(~is_common)
        for members in pd.Series(rare).groupby(species[rare]).indices.values():
            down, across = (
                abs(at[:, None] - at) for at in np.divmod(cells[rare[members]], columns)
            )
            self._rare.append((rows[rare[members]], kernel[down, across]))

    def add_to(self, total: Array, values: Array) -> None:
        """C times each row of the values."""
        for rows, matrix in self._rare:
            total[:, rows] += values[:, rows] @ matrix
        for result, row in zip(total, values, strict=True) if len(self._rows) else ():
            stack = np.bincount(self._cells, row[self._rows], math.prod(self._shape))
            blurred = self._block.apply(stack.astype(np.float32).reshape(self._shape))
            result[self._rows] += blurred.ravel()[self._cells]


@dataclass(frozen=True, eq=False)
class WithOwn(CountCovariance):
    """Beside the patches that all share, each species has its own, and its own mean ``level``.

    The ``spread`` multiplies each point's whole deviation.
    """

    own: list[ForEachSpecies] = field(kw_only=True)
    species: Array = field(kw_only=True)
    level: float = field(kw_only=True)
    spread: Array = field(kw_only=True)

    def correlate(self, values: Array) -> Array:
        total = super().correlate(values)
        total += [self.level * np.bincount(self.species, row)[self.species] for row in values]
        for patches in self.own:
            patches.add_to(total, values)
        return total

    def apply(self, mean: Array, values: Array, kind: type | None = None) -> Array:
        spread = self.spread.astype(values.dtype)
        return spread * super().apply(mean, spread * values, kind)


class OwnPatches:
    """A species' own are what its marks show by themselves, beyond the shared mixture.

    Each row of the ``loads`` is how one slope follows the points' random parts.
    """

    def __init__(self, model: MarkEquation, working: Working, scale: float, loads: Array) -> None:
        sample, self._spread, self._scale = model.sample, model.spread, scale
        assert sample.species
        self._species = sample.species.classes.codes.astype(int)
        self._schemes, lengths = sample.schemes, [len(scheme.cell) for scheme in sample.schemes]
        # Periods are one ground, on which a species' patches are taken to last.
        self._plot = np.repeat(range(len(lengths)), lengths) * (not sample.model.periods)
        self._xy = np.vstack([scheme.pattern.xy for scheme in sample.schemes])
        self._working = working._replace(residual=working.residual / model.spread)
        borne = np.array([np.bincount(self._species, row**2) for row in loads])
        self._borne = (borne / borne.sum(axis=1, keepdims=True)).max(axis=0)

    def beside(self, shared: CountCovariance, pcf: object) -> WithOwn:
        species, own = self._species, []
        is_dominant = (self._borne >= _DOMINANT) & (np.bincount(species) >= _MANY_POINTS)
        for members in (*np.flatnonzero(is_dominant)[:, None], np.flatnonzero(~is_dominant)):
            rows = np.flatnonzero(np.isin(species, members))
            whole = self._mixture(rows)
            for number in np.unique(self._plot[rows]) if isinstance(whole, Mixture) else ():
                part = rows[self._plot[rows] == number]
                cells, none = self._cells(part)
                common = none.like(pcf).at_lags if isinstance(pcf, Mixture) else 0.0
                beyond = none.like(whole).transformed(partial(np.add, -common))
                if beyond.variances.any():
                    own.append(ForEachSpecies(beyond, part, species[part], cells))
        # Without a term for the species, their levels differ too. This is DerSimonian and Laird's.
        residual, weight = (np.bincount(species, part[0]) for part in self._working[:2])
        excess = np.sum(residual**2 / weight.clip(1e-12)) - self._scale * np.count_nonzero(weight)
        level = max(excess, 0) / max(weight.sum() - weight @ weight / weight.sum(), 1e-12)
        return WithOwn(
            *vars(shared).values(), own=own, species=species, level=level, spread=self._spread
        )

    def _cells(self, rows: Array) -> tuple[Array, Gaussians]:
        """Those of some points of one plot, on a lattice that suits them; and no patches on it."""
        shape = self._schemes[self._plot[rows[0]]].mesh.window.geometry
        present = np.unique(self._species[rows])
        side = np.sqrt(shape.envelope.area / min(_ACROSS**2, _MOST_CELLS / len(present)))
        grid = Grid.covering(shape.bounds, shape.bounds[:2], side, side)
        scales = octaves(2 * side, np.sqrt(shape.envelope.area))
        place = np.array(grid.to_cells(self._xy[rows]), int)[::-1]
        cells = np.ravel_multi_index(tuple(place), grid.shape, "clip")
        return cells, Gaussians(lattice_of(grid, np.arange(grid.size)), scales, 0 * scales)

    def _mixture(self, rows: Array) -> Any:
        """The cautious one of some points, with each of the weightiest species as a plot."""
        borne, working = self._borne, self._working
        key = self._plot[rows] * len(borne) + self._species[rows]
        keys, sizes = np.unique(key, return_counts=True)
        keys = keys[sizes >= _FEWEST_POINTS]
        keys = keys[np.argsort(-borne[keys % len(borne)], kind="stable")[:_MOST_SPECIES]]
        if not (parts := [rows[key == one] for one in keys]):
            return None
        schemes = []
        for part in parts:
            scheme = self._schemes[self._plot[part[0]]]
            pattern = replace(scheme.pattern, xy=self._xy[part], marks=None, given=None)
            schemes.append(replace(scheme, pattern=pattern))
        levels = np.repeat(np.eye(len(parts)), list(map(len, parts)), axis=1)
        residual, weight, coupling = (values[:, np.concatenate(parts)] for values in working)
        means = residual @ levels.T / (weight @ levels.T).clip(1e-12)
        centred = Working(residual - weight * (means @ levels), weight, coupling)
        given = Binning(schemes), centred, self._scale, Rows.plain(levels, np.ones(1)), len(parts)
        found = Correlation(*given, Correlation(*given, None).clustering)
        return found.cautious(np.zeros(len(parts)))[0]


class Absorbing(MarkEquation):
    """The design lacks the species, and is centred within them. ``values`` may gain half a case."""

    def __init__(self, sample: Sample, values: Array) -> None:
        assert sample.species
        self._species, family = sample.species.classes.codes.astype(int), sample.response.family
        one, self.is_bounded = (
            values.min(where=values > 0, initial=np.inf),
            np.zeros(sample.size, bool),
        )
        for bound, (counts, _) in enumerate(family.bounds(values)):
            for empty in np.flatnonzero(np.bincount(self._species, counts) == 0):
                rows = self._species == empty
                values[:, rows], self.is_bounded[rows] = (
                    one * family.with_half(values[:, rows] / one, bound),
                    True,
                )
        super().__init__(sample, values)
        self.absorbed_df = int(self._species.max())
        self._levels, self._last = np.zeros(self.absorbed_df + 1), b""
        self._weight = np.ones(sample.size)

    def _means(self, rows: Array) -> Array:
        totals = np.bincount(self._species, self._weight)
        return np.array([np.bincount(self._species, row * self._weight) / totals for row in rows])

    def _centred(self, rows: Array) -> Array:
        """Within the species. Each keeps its mean over them all."""
        if not len(rows):
            return rows
        return (
            rows - self._means(rows)[:, self._species] + np.average(rows, 1, self._weight)[:, None]
        )

    def given(self, beta: Array) -> tuple[Array, Array, Array]:
        """Each species' level solves its own equation, and then their mean is left to β."""
        values, predictor, exposure = super().given(beta)
        for _ in range(_MOST_STEPS if self._last != beta.tobytes() else 0):
            working = self.family.working(values, predictor + self._levels[self._species], exposure)
            score, weight = (np.bincount(self._species, part[0]) for part in working[:2])
            step = score / weight.clip(1e-300)
            self._levels += step.clip(-2, 2) if self.family.is_multiplicative else step
            if np.abs(step).max() < _SETTLED:
                break
        self._last = beta.tobytes()
        departures = self._levels - np.average(self._levels[self._species], None, self._weight)
        return values, predictor + departures[self._species], exposure

    def weigh(
        self,
        beta: Array,
        correlations: Mapping[Pair, Correlation],
        dispersion: float,
        tolerance: float,
    ) -> None:
        self._weight = self.family.working(*self.given(beta)).weight[0].clip(1e-300)
        self.design, self._last = self._centred(self.sample.design.matrix), b""
        self.plain = self.plain._replace(design=self.design)
        super().weigh(beta, correlations, dispersion, tolerance)
        self.weights = self.weights._replace(changes=self._centred(self.weights.changes[0])[None])

    def linearised(self, *given: Any) -> Linearised:
        at = super().linearised(*given)
        return at._replace(
            weights=lambda rows: self._centred(at.weights(rows)), summed=self._centred
        )

    def levels(self, beta: Array, covariance: Array, dispersion: float) -> Array:
        """Rows of each species' departure from the predictor, and of that one's error."""
        matrix, (values, predictor, exposure) = self.sample.design.matrix, self.given(beta)
        (departures,), gaps = (
            self._means(predictor - beta @ matrix),
            self._means(matrix - self.design),
        )
        weight = np.bincount(
            self._species, self.family.working(values, predictor, exposure).weight[0]
        )
        variance = dispersion / weight + np.vecdot(gaps.T @ covariance, gaps.T)
        return np.array([departures, np.sqrt(variance)])

    def notes(self) -> tuple[Note, ...]:
        assert self.sample.species
        count = len(np.unique(self._species[self.is_bounded]))
        text = (
            f"{share(count, self.absorbed_df + 1, 'classes')} of {self.sample.species.name!r} lack "
            f"an outcome of {self.sample.response.label!r}. The fit gives each half a case, so "
            "their own levels are only bounds."
        )
        return (
            ((Caution if self.is_bounded.mean() > 0.02 else Note)(text, "empty_class"),)
            if count
            else ()
        )


def with_levels(fitted: MarkEstimate) -> MarkEstimate:
    """With the species as a term of two columns: each one's level, and that level's error.

    Their coefficients are one for certain, and zero with an error of one. So every curve and map
    has the species' level and its uncertainty.
    """
    sample, design, species = fitted.sample, fitted.model.design, fitted.sample.species
    if not (species and species.formula):
        return fitted
    name, classes, size = species.name, species.classes, len(design.names)
    levels, errors = np.reshape(fitted.answers.pop("levels"), (2, -1))
    table = np.array([levels, errors * (-1) ** np.arange(len(errors))])
    names, data = (
        (*design.names, f"{name}[level]", f"{name}[error]"),
        design.data.assign(**{name: classes}),
    )
    basis, matrix = whitened(np.vstack([design.columns, table[:, classes.codes]]), names)
    whole = replace(
        design,
        formula=species.formula,
        names=names,
        terms={**design.terms, name: (size, size + 1)},
        basis=basis,
        matrix=matrix,
        data=data,
        marks=(*design.marks, name),
        absorbed=Absorbed(name, table),
    )
    vars(whole).update(parsed=parse(species.formula, list(data)))
    moved = np.linalg.solve(basis.T, linalg.block_diag(design.basis.T, np.eye(2)))

    def values(rows: Array, level: float) -> Array:
        return (
            np.concatenate([rows, np.broadcast_to([level, 0], (*rows.shape[:-1], 2))], -1) @ moved.T
        )

    def covariance(of_rest: Array) -> Array:
        return moved @ linalg.block_diag(of_rest, 1e-8, 1) @ moved.T

    def precision(of_rest: Array) -> Array:
        return np.linalg.solve(
            moved.T, np.linalg.solve(moved.T, linalg.block_diag(of_rest, 1e8, 1)).T
        ).T

    others, (beta, variance) = fitted.alternatives, fitted.coefficients
    if others:
        rows = values(others.values, 1), values(others.added, 0), values(others.removed, 0)
        others = type(others)(covariance(others.covariance), others.gap, *rows, others.blurs)
    levels, errors = fitted.unit * levels, fitted.unit * errors
    labels = tuple(f"{name}[{label}]" for label in classes.categories)
    return replace(
        fitted,
        sample=replace(sample, model=replace(sample.model, design=whole), species=None),
        bounded=fitted.bounded._replace(is_open=np.pad(fitted.open_ends, [(0, 2), (0, 0)])),
        coefficients=Coefficients(values(beta, 1), covariance(variance)),
        naive=covariance(fitted.naive),
        information=Information(precision(fitted.information[0]), precision(fitted.information[1])),
        penalty=Penalty(
            basis.T, *(np.pad(v, (0, 2)) for v in (fitted.penalty.ridge, fitted.penalty.variance))
        ),
        df=np.append(fitted.df, [1, 1]),
        alternatives=others,
        further=Further(labels, levels, errors, errors),
    ).knowing({"bins": fitted.bins})
