"""A formula's columns as means over each place's surroundings, with Gaussian weights.

The columns are blurred, not the covariates, so a class becomes its share of the surroundings and a
curve keeps its meaning. The mean is over the ground whose values are known. In an interaction with
a mark, only the factor that is a map is blurred, and each place keeps its own mark.
"""

import math
import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, optimize

from ppql._base import banded
from ppql._base.blocks import blocks
from ppql._base.caching import once_for_each
from ppql._base.notes import PpqlError, distance, listing
from ppql._base.types import Array
from ppql._covariates.sources import COORDINATES
from ppql._design.columns import Blur, Design
from ppql._design.formula import expressions, variables_of
from ppql._design.layers import Column
from ppql._design.mesh import Mesh
from ppql._geo.grid import Grid

# A kernel ends at so many standard deviations. One with more weights than this is applied by FFT.
REACH, _MOST_DIRECT = 3.5, 401
# A straight edge's contrast within a cell fades by e in a blur of this share of the cell.
_FADING = 1 / 3

_NONE = Blur()

Group = tuple[str, ...]


@once_for_each
def _uses(design: Design) -> dict[str, Group]:
    """The covariates of each term that has any."""
    names = [name for name in design.data if name not in COORDINATES]
    uses = {str(term): variables_of(term, names) for term in design.parsed.terms}
    return {t: tuple(n for n in names if n in uses[t]) for t in design.terms if uses.get(t)}


@once_for_each
def _maps_of(design: Design) -> dict[str, Group]:
    """The maps of each term that can be blurred. None can in a factor such as I(map * mark)."""
    marks, uses, maps = {*design.marks, *design.reach}, _uses(design), {}
    for term in design.parsed.terms:
        names = tuple(name for name in uses.get(str(term), ()) if name not in marks)
        factors = ({*factor.variables} for factor in expressions([term]))
        if names and not any(used & marks and used - marks for used in factors):
            maps[str(term)] = names
    return maps


@once_for_each
def of_maps_alone(design: Design) -> list[int]:
    """The columns that can be blurred, and have no mark."""
    terms = (term for term, names in _maps_of(design).items() if names == _uses(design)[term])
    return [index for term in terms for index in design.terms[term]]


def linked(design: Design) -> dict[Group, list[int]]:
    """The names that share a blur, and their columns.

    A term takes the blur of those of its covariates that are in no lower term. An interaction of
    covariates that all are has its own, under a name such as "a:b". Marks do not count.
    """
    uses, groups = _maps_of(design), dict[Group, list[int]]()
    for term, held in uses.items():
        lower = {name for others in uses.values() if {*others} < {*held} for name in others}
        names, columns = {*held} - lower or {":".join(held)}, list(design.terms[term])
        for group in [group for group in groups if names & set(group)]:
            names, columns = names | set(group), columns + groups.pop(group)
        groups[tuple(sorted(names))] = sorted(columns)
    return groups


def reaching(design: Design) -> dict[Group, list[int]]:
    """The columns of each covariate that is neighbours."""
    uses = _uses(design).items()
    return {
        (n,): [i for t, names in uses if n in names for i in design.terms[t]] for n in design.reach
    }


def searched(design: Design) -> dict[Group, list[int]]:
    """The groups that have a length."""
    return linked(design) | reaching(design)


def covariates_of(design: Design) -> dict[Group, set[str]]:
    """The maps in each group's terms."""
    uses = [({*design.terms[term]}, names) for term, names in _maps_of(design).items()]
    return {
        group: {name for indices, names in uses if indices <= {*columns} for name in names}
        for group, columns in linked(design).items()
    }


@once_for_each
def apart(design: Design) -> Array:
    """The mixes of the formula's columns that are blurred: an interaction less its lower terms.

    Otherwise, under unequal blurs, the model would depend on where each covariate has its zero.
    """
    if design.stand_in and design.stand_in.apart is not None:
        return design.stand_in.apart
    uses, mixes, sharp = _uses(design), np.eye(len(design.names)), None
    for term, names in uses.items():
        if lower := [i for t in uses if {*uses[t]} < {*names} for i in design.terms[t]]:
            sharp = design.sharp.columns if sharp is None else sharp
            columns, below = list(design.terms[term]), sharp[lower]
            mixes[np.ix_(columns, lower)] = -_explaining(sharp[columns], below)
    return mixes


def _explaining(targets: Array, columns: Array) -> Array:
    """For each target, its slopes on the columns, beside a constant."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=1).clip(1e-150)
    return np.linalg.lstsq(centred.T / sizes, targets.T, 1e-10)[0].T / sizes


class Surrounding(NamedTuple):
    """How to read, from a blurred design, the value that a quantity has around each place.

    ``row`` mixes the design into the nearest thing to the quantity itself. ``mixed`` and ``values``
    are matching quantiles of those two. ``span`` is the range that was fitted.
    """

    row: Array
    mixed: Array
    values: Array
    span: tuple[float, float]

    def of(self, matrix: Array) -> Array:
        return np.interp(self.row @ matrix, self.mixed, self.values)


@once_for_each
def surroundings(design: Design) -> dict[str, Surrounding]:
    """For each quantity that has a blur, and a term without a mark."""
    known, sharp = {}, design.sharp.columns if design.blur else design.matrix
    for group, indices in linked(design).items() if design.blur else ():
        name, columns = group[0], [index for index in indices if index in of_maps_alone(design)]
        if name in design.blur and columns and _is_quantity(design, group):
            values = design.data[name].to_numpy(float)
            (slopes,) = _explaining(values[None], sharp[columns])
            both = [slopes @ sharp[columns], values]
            mixed, values = np.quantile(both, np.linspace(0, 1, 101), axis=1).T
            row = slopes @ np.linalg.inv(design.basis)[columns]
            around = np.interp(row @ design.matrix, mixed, values)
            span = around.min(), around.max()
            if design.stand_in and design.stand_in.spans is not None:
                span = tuple(design.stand_in.spans[list(design.data).index(name)])
            known[name] = Surrounding(row, mixed, values, span)
    return known


def _is_quantity(design: Design, group: Group) -> bool:
    return covariates_of(design)[group] == {group[0]} and design.data[group[0]].dtype != "category"


def span_of(design: Design, name: str) -> tuple[float, float]:
    """The range of a quantity, as the fit saw it. A blur narrows that."""
    around, column = surroundings(design), design.data[name]
    return around[name].span if name in around else (column.min(), column.max())


class _Borrowed(dict[str, float]):
    """Another fit's lengths, of which a formula takes those that it has a use for."""


def checked_blur(blur: Any) -> float | dict[str, float] | None:
    """What a user gave as ``blur=``: one length, or those of some covariates."""

    def length(value: Any) -> float:
        if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf:
            return float(value)
        raise PpqlError(
            'blur must be 0, a length, or some covariates\' lengths, such as {"pH": 15} or another '
            f'fit\'s blur["estimate"]; not this {type(value).__name__}: {reprlib.repr(value)}.'
        )

    if isinstance(blur, Mapping | pd.Series):
        lengths = {str(name): length(value) for name, value in blur.items() if value is not None}
        is_borrowed = isinstance(blur, pd.Series) and blur.index.name == "covariate"
        return _Borrowed(lengths) if is_borrowed else lengths
    return None if blur is None else length(blur)


def _given(blur: float | dict[str, float] | None, names: Sequence[str]) -> dict[str, float]:
    """The lengths that ``blur=`` has for these names. "b:a" is the same as "a:b"."""
    if not isinstance(blur, dict):
        return {} if blur is None else dict.fromkeys(names, blur)
    spelt = {frozenset(name.split(":")): name for name in names}
    given = {spelt.get(frozenset(name.split(":")), name): size for name, size in blur.items()}
    return {n: given[n] for n in given if n in names or not isinstance(blur, _Borrowed)}


def held_lengths(design: Design, blur: Any) -> dict[Group, float]:
    """Those of the groups whose blur is not to be estimated.

    An interaction whose covariates are all held takes the widest of their lengths.
    """
    groups, held = covariates_of(design), {}
    given = _given(blur, [name for group in groups for name in group])
    for group, names in groups.items():
        lengths = {given[name] for name in group if name in given}
        if len(lengths) > 1:
            raise PpqlError(f"{listing(group)} share a term, and so a blur. Give them one length.")
        if lengths or names <= given.keys():
            held[group] = max(lengths or map(given.__getitem__, names))
    return held


def require_covariates(design: Design, meshes: Sequence[Mesh], blur: Any) -> None:
    """That ``blur=`` names maps, and that its lengths leave something of them."""
    linkable = [name for group in linked(design) for name in group]
    sharp = [
        name
        for name in design.data
        if name not in {*linkable, *design.marks, *design.reach, *COORDINATES}
    ]
    given = _given(blur, known := linkable + sharp)
    if unknown := [name for name in given if name not in known]:
        raise PpqlError(f"blur= names {listing(unknown)}. The formula's maps are {listing(known)}.")
    if stuck := [name for name in sharp if given.get(name)]:
        raise PpqlError(
            f"{listing(stuck)} cannot be blurred within a function of a mark, such as I(a * mark). "
            "Write the term as a:mark; or give it a blur of 0, and pass ppql.smooth of its raster."
        )
    width = max(math.dist(mesh.window.bounds[:2], mesh.window.bounds[2:]) for mesh in meshes)
    if (longest := max(given.values(), default=0)) > width:
        unit = meshes[0].window.unit
        raise PpqlError(
            f"A blur of {distance(longest, unit)} would make the map even: the window is only "
            f"{distance(width, unit)} across. Give a shorter one, in the window's unit."
        )


def _kernel(deviation: float, shift: float, most: int) -> Array:
    """A sampled Gaussian with this standard deviation in cells, even where that is under one.

    It is moved by a ``shift``, and has hardly a lag beyond the ``most``.
    """
    reach = int(min(REACH * deviation + 1, max(most, 4))) if deviation > 1e-3 else 0
    lags = np.arange(-reach, reach + 1)

    def sampled(width: float) -> Array:
        weights = np.exp(-((lags / width) ** 2) / 2)
        return weights / weights.sum()

    width = max(deviation, 1e-3)
    if reach and deviation < 1:
        width = optimize.brentq(lambda w: sampled(w) @ lags**2 - deviation**2, 0.02, 2)
    steps = np.arange(-(furthest := np.ceil(abs(shift) - 1e-9)), furthest + 1)
    return np.convolve(sampled(width), np.maximum(1 - np.abs(steps - round(shift, 9)), 0))


@lru_cache(maxsize=256)
def _along(axis: int, deviation: float, shift: float, size: int) -> Callable[[Array], Array]:
    """What blurs a stack of images along one of their axes."""
    kernel = _kernel(deviation, shift, size)
    if len(kernel) == 1:
        return np.asarray
    if len(kernel) <= _MOST_DIRECT:
        return partial(banded.down if axis == 1 else banded.across, banded.band(kernel, size))
    period, start = fft.next_fast_len(size + len(kernel), True), len(kernel) // 2

    def by_fft(images: Array) -> Array:
        waves = fft.rfft(images.swapaxes(axis, 2), period) * fft.rfft(kernel, period)
        return fft.irfft(waves, period)[..., start : start + size].swapaxes(axis, 2)

    return by_fft


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Some ground, as cells of a grid or pieces of them; and the ``places`` that it surrounds.

    By default those are its own rows.
    """

    grid: Grid
    cells: Array
    area: Array
    centroids: Array
    places: Array | None = None

    def means(self, values: Array, blurs: Sequence[Blur]) -> Array:
        """For each blur, each row of ``values`` around the places. NaN stands for unknown.

        Places that are not the ground's rows must add the `kept` share of their own values.
        """
        weights = self.area * ~np.isnan(values).any(axis=0)
        totals = self._totals(np.vstack([weights, weights * np.nan_to_num(values)]))
        if self._is_whole:
            means = np.array([self._blurred(totals, blur).take(self.cells, 1) for blur in blurs])
        else:
            detail = (values if self.places is None else 0) - self._at_places(self._blurred(totals))
            means = np.empty((len(blurs), *detail.shape))
            for rows, blur, kept in zip(means, blurs, self.kept(blurs), strict=True):
                np.add(self._at_places(self._blurred(totals, blur)), kept * detail, out=rows)
        if self.places is None:
            # A move may leave a sliver with no ground to take its value from.
            np.copyto(means, values, where=np.isnan(means))
        return means

    def kept(self, blurs: Sequence[Blur]) -> Array:
        """For each blur, the share of the detail within a cell that it leaves."""
        fading = _FADING * np.sqrt(self.grid.dx * self.grid.dy)
        return np.exp([-blur.size / fading for blur in blurs])[:, None, None]

    @cached_property
    def _is_whole(self) -> bool:
        return self.places is None and bool((np.diff(self.cells) > 0).all())

    def _totals(self, rows: Array) -> Array:
        return np.array([np.bincount(self.cells, row, self.grid.size) for row in rows])

    def _blurred(self, totals: Array, blur: Blur = _NONE) -> Array:
        """Means in all the grid's cells, from totals whose first row is the weights."""
        grid = self.grid
        images: Array = totals.reshape(-1, *grid.shape)
        for axis, side, shift in (1, grid.dy, -blur.north), (2, grid.dx, blur.east):
            images = _along(axis, blur.length / side, shift / side, images.shape[axis])(images)
        # A trace of each cell itself keeps the rounding of an FFT from ruling a sliver.
        sums = images.reshape(totals.shape) + 1e-9 * totals
        return sums[1:] / np.where(sums[0] > 1e-14 * sums[0].max(), sums[0], np.nan)

    @cached_property
    def _placed(self) -> tuple[Array, Array]:
        """Each place's cell, and its offset from the middle of that cell's ground, in cells."""
        grid, ground = self.grid, np.array(self.grid.to_cells(self.centroids))
        cell, places = self.cells, ground
        if self.places is not None:
            places = np.array(grid.to_cells(self.places))
            cell = np.ravel_multi_index(np.floor(places[::-1]).astype(int), grid.shape, "clip")
        middles = self._blurred(self._totals(np.vstack([self.area, self.area * ground])))
        return cell, np.nan_to_num(places - middles[:, cell])

    def _at_places(self, means: Array) -> Array:
        """On a plane through each cell's mean."""
        cell, offsets = self._placed
        images, values = means.reshape(-1, *self.grid.shape), means.take(cell, 1)
        for axis, offset in zip((2, 1), offsets, strict=True):
            if images.shape[axis] > 1:
                slopes = np.nan_to_num(np.gradient(images, axis=axis)).reshape(means.shape)
                values += slopes.take(cell, 1) * offset
        return values


def columns_at(
    design: Design, columns: Mapping[str, Column], count: int, point: int, rows: Any
) -> Array:
    """Some of the formula's columns. A variable that is not given has its value at one point."""
    to_columns, parts = np.linalg.inv(design.basis)[rows], []
    for part in [slice(count)] if design.is_bound else blocks(count, len(design.names)):
        same = np.full(len(range(count)[part]), point)
        values = {
            n: columns[n][part] if n in columns else v.values[same] for n, v in design.data.items()
        }
        try:
            matrix = design.at(values, len(same))
        except PpqlError:
            # The ground has values that no point has, where a term such as bs() ends at theirs.
            seen = design.data.select_dtypes(float)
            within = {n: np.clip(values[n], seen[n].min(), seen[n].max()) for n in seen}
            matrix = design.at(values | within, len(same))
        parts.append(to_columns @ matrix)
    return np.hstack(parts)


class _Product(NamedTuple):
    """Columns f(maps)·g(marks) that have one f. The first is furthest from zero at a ``point``."""

    columns: list[int]
    point: int
    peak: float


@once_for_each
def _products(design: Design) -> list[_Product]:
    """Those with one f have one name but for the marks, as a:sp[T.ash] and a:sp[T.elm] do."""
    factors = (f for f in expressions(design.parsed.terms) if {*f.variables} & {*design.marks})
    of_marks = rf"(^|:)({'|'.join(re.escape(f.label) for f in factors)})(\[.*?\])?(?=:|$)"
    mapped, alike = {i for t in _maps_of(design) for i in design.terms[t]}, dict[str, list[int]]()
    for index in sorted(mapped - {*of_maps_alone(design)}):
        alike.setdefault(re.sub(of_marks, "", design.names[index]).strip(":"), []).append(index)
    if not alike:
        return []
    data = {name: column.values for name, column in design.data.items()}
    firsts = columns_at(
        design, data, len(design.data), 0, [columns[0] for columns in alike.values()]
    )
    peaks = zip(alike.values(), np.abs(firsts).argmax(axis=1), firsts, strict=True)
    return [_Product(columns, point, first[point]) for columns, point, first in peaks]


def map_factors(design: Design, columns: Mapping[str, Column]) -> Array:
    """On some ground: the columns of maps alone, and then each product's f."""
    maps = {name: values for name, values in columns.items() if name not in design.marks}
    wanted = [(0, of_maps_alone(design)), *((p.point, p.columns[:1]) for p in _products(design))]
    return np.vstack([columns_at(design, maps, len(maps["x"]), *each) for each in wanted])


@dataclass(frozen=True, eq=False)
class Places:
    """Points or sites, with their ``marks`` and sharp ``matrix``; and `map_factors` around them.

    Where places and marks recur, ``pairs`` says which of each the matrix's columns have.
    """

    design: Design
    marks: Mapping[str, Column]
    matrix: Array
    around: Surroundings
    ground: Array
    pairs: tuple[Array | slice, Array | slice] = (slice(None), slice(None))

    @cached_property
    def _mark_factors(self) -> list[Array]:
        """The g of each product's columns, at the places."""
        design, count = self.design, max(map(len, self.marks.values()))
        return [
            columns_at(design, self.marks, count, point, columns)[:, self.pairs[1]] / peak
            for columns, point, peak in _products(design)
        ]

    def means(self, weights: Array, blurs: Sequence[Blur]) -> Array:
        """For each blur, some weighted sums of the formula's columns, blurred by it."""
        alone, products = of_maps_alone(self.design), _products(self.design)
        mapped = [*alone, *(index for product in products for index in product.columns)]
        to_columns = np.linalg.inv(self.design.basis)
        sharp = weights @ to_columns @ self.matrix
        # Whichever are fewer are blurred: the sums, or the columns that they use.
        used = np.flatnonzero(weights[:, alone].any(axis=0))
        mix, rows = weights[:, alone][:, used], self.ground[used]
        if len(used) > len(weights):
            mix, rows = np.eye(len(weights)), mix @ rows
        shared = [n for n, product in enumerate(products) if weights[:, product.columns].any()]
        means = self.around.means(np.vstack([rows, self.ground[len(alone) :][shared]]), blurs)
        means = means[..., self.pairs[0]]
        own = weights[:, mapped] @ to_columns[mapped] @ self.matrix
        factors = [weights[:, products[n].columns] @ self._mark_factors[n] for n in shared]
        results = np.empty((len(blurs), *sharp.shape))
        for result, mean, kept in zip(results, means, self.around.kept(blurs), strict=True):
            np.dot(mix, mean[: len(rows)], out=result)
            result += sharp + (kept - 1) * own
            for factor, row in zip(factors, mean[len(rows) :], strict=True):
                result += factor * row
            # A point may have a value in a cell that has none, as at a raster's edge.
            np.copyto(result, sharp, where=np.isnan(result))
        return results

    def blurred(self, blurs: Mapping[Group, Blur]) -> Array:
        """The matrix under these blurs."""
        design, groups, mixes = self.design, linked(self.design), apart(self.design)
        raw = mixes @ np.linalg.inv(design.basis) @ self.matrix
        for group, blur in blurs.items():
            raw[groups[group]] = self.means(mixes[groups[group]], [blur])[0]
        return design.basis @ np.linalg.inv(mixes) @ raw


@dataclass(frozen=True, eq=False)
class Maps:
    """A design with no blur; and for each plot, its rows of that and their surroundings.

    Where the rows are points, a plot also has those as `Places`.
    """

    design: Design
    plots: Sequence[tuple[slice | Array, Surroundings, Places | None]]

    def means(self, weights: Array, blurs: Sequence[Blur]) -> Array:
        """For each blur, some weighted sums of the formula's columns, blurred by it."""
        design = self.design
        result = np.empty((len(blurs), len(weights), design.matrix.shape[1]))
        for rows, around, points in self.plots:
            if points:
                result[..., rows] = points.means(weights, blurs)
            else:
                sharp = weights @ np.linalg.inv(design.basis) @ design.matrix[:, rows]
                result[..., rows] = around.means(sharp, blurs)
        return result

    @property
    def reaches(self) -> dict[Group, float]:
        """Where the search begins, for each covariate of neighbours whose reach is estimated."""
        return {}

    def at(self, blurs: Mapping[Group, Blur]) -> "Maps":
        """With any neighbours at those lengths."""
        return self

    def of_group(self, group: Group, weights: Array, blurs: Sequence[Blur]) -> Array:
        """As `means`, for sums of the columns of this group, or of others like it."""
        return self.means(weights, blurs)

    def blurred(self, blurs: Mapping[Group, Blur]) -> Design:
        if not (
            blurs := {g: blur for g, blur in blurs.items() if blur.size and g not in self.reaches}
        ):
            return self.design
        groups, mixes = linked(self.design), apart(self.design)
        raw = mixes @ self.design.columns
        for group, blur in blurs.items():
            for part in blocks(len(groups[group]), 4 * raw.shape[1]):
                columns = groups[group][part]
                raw[columns] = self.means(mixes[columns], [blur])[0]
        by_name = {name: blurs[group] for group in blurs for name in group}
        return self.design.with_columns(np.linalg.inv(mixes) @ raw, by_name)


def by_group(design: Design, blur: Mapping[str, Blur]) -> dict[Group, Blur]:
    """The widest of its covariates' blurs, for each group that has any."""
    blurs = {group: [blur[n] for n in group if n in blur] for group in linked(design) if blur}
    widest = {g: max(some, key=lambda one: one.size) for g, some in blurs.items() if some}
    return {group: one for group, one in widest.items() if one.size}
