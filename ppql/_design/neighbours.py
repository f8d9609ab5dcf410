"""The density of some points around any place, and around each of themselves without it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, spatial

from ppql._base.checks import DEFAULT_CELLS, positive
from ppql._base.notes import PpqlError, announce, listing, share
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import unwrap
from ppql._design.covariate_maps import blank_mesh
from ppql._design.mark_columns import evaluated, expression_of, marks_of, read_marks, roles_in
from ppql._design.mesh import Mesh
from ppql._geo import proj
from ppql._geo.grid import Grid, clip
from ppql._geo.occurrences import require_living
from ppql._geo.pattern import PatternData, PointPattern, require_pattern
from ppql._io.codes import class_key
from ppql._io.tables import find_column
from ppql._io.values import read_values

# Sums are taken on cells of this share of the bandwidth, or over pairs within so many bandwidths.
_FINE, _FAR = 0.25, 4.5
_MOST_CELLS, _CELLS_PER_PAIR = 4 * DEFAULT_CELLS, 2
# Two records are of one tree if they are within one of these shares of the usual gap between
# trees, and agree in the marks in which so many of such pairs do.
_SAME_PLACE, _AGREEING = np.array([1e-5, 0.01, 0.04, 0.1, 0.25, 0.5]), 0.9
# A pattern's intensity may not be explained by more than this share of its own points.
_COINCIDING = 0.05


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Points with their ``amounts``. With ``by``, a place's own kind counts, or the ``others``.

    Without a ``bandwidth``, a fit estimates it.
    """

    pattern: PatternData
    amounts: Array
    bandwidth: float | None
    by: str | None = None
    others: bool = False
    cell_size: CellSize | None = None
    noun: str = "points"

    def __repr__(self) -> str:
        kind = f" of {'another' if self.others else 'the same'} {self.by!r}" if self.by else ""
        return f"<neighbours{kind}, among {len(self.pattern):,} points>"

    @property
    def start(self) -> float:
        """The bandwidth; or twice the usual spacing, from which a fit's search begins."""
        side = np.sqrt(self.pattern.window.area)
        usual = np.clip(2 * side / np.sqrt(max(len(self.pattern), 1)), side / 150, side / 25)
        return self.bandwidth or float(f"{usual:.2g}")

    def kinds_of(self, pattern: PatternData) -> pd.Series:
        """Each point's class, however it is spelt."""
        marks = marks_of(pattern)
        name = find_column(marks, str(self.by), "Neighbours go by kind, but the pattern")
        classes = read_values(marks[name], f"the mark {name!r}", "classes").series
        keys = [str(class_key(name)) for name in classes.cat.categories]
        return pd.Series(np.array([*keys, None])[classes.cat.codes])

    def of_kind(self, kind: Hashable) -> Self:
        """Those that count for one kind, as a plain pattern."""
        kept = (self.kinds_of(self.pattern) == str(class_key(kind))).to_numpy() != self.others
        return replace(self, pattern=self.pattern.take(kept), amounts=self.amounts[kept], by=None)

    def in_cells(self, mesh: Mesh, width: float) -> Array:
        """The mean over each row's cell."""
        window, sides = self.pattern.window, np.array([mesh.grid.dx, mesh.grid.dy])
        xy = proj.move(mesh.centroids, mesh.window.crs, window.crs)
        count = int(min(np.ceil(sides.max() / width), 8))
        steps = (np.indices((count, count)).reshape(2, -1).T + 0.5) / count - 0.5
        places = (xy[:, None] + steps * sides).reshape(-1, 2)
        wider = np.hypot(width, sides.max() / count / 12**0.5)
        kernel = _Kernel(self.pattern, wider)
        sums, mass = kernel.sums(self.pattern.xy, self.amounts, places), kernel.inside(places)
        with np.errstate(invalid="ignore"):
            return sums.reshape(len(xy), -1).sum(axis=1) / mass.reshape(len(xy), -1).sum(axis=1)

    def raster(self, width: float) -> xr.DataArray:
        """It tells a fit what it was made from."""
        window = self.pattern.window
        mesh = blank_mesh(window, self.cell_size)
        if self.cell_size is None and mesh.grid.dx > width / 2:
            mesh = blank_mesh(window, max(width / 2, _finest(self.pattern)))
        announce(mesh.notes)
        image = mesh.image(
            self.in_cells(mesh, width), "neighbours", f"{self.noun} per {window.unit}2"
        )
        made_of = _MadeOf(f"{len(self.pattern):,} points")
        made_of.source, made_of.pixels = self, image.to_numpy().copy()
        return image.assign_attrs(neighbours=made_of)

    def itself(self, pattern: PatternData) -> Array:
        """For each point of a pattern, its own place among these points, or −1."""
        ours, xy = self.pattern, proj.move(pattern.xy, pattern.window.crs, self.pattern.window.crs)
        if not (len(ours) and len(pattern)):
            return np.full(len(pattern), -1)
        tree = spatial.KDTree(ours.xy)
        spacing = tree.query(ours.xy[:: 1 + len(ours) // 2000], [2, 3, 4, 8])[0]
        spacing = np.where(spacing > 0, spacing, np.inf).min(axis=1).clip(max=ours.window.area**0.5)
        reaches = np.median(spacing) * _SAME_PLACE
        gaps, nearest = tree.query(xy, distance_upper_bound=2 * reaches[-1])

        def are_copies(reach: float) -> bool:
            """Seedlings are no rarer a little further from their parents, and come in numbers."""
            near = nearest[gaps < reach]
            is_one_each = len(np.unique(near)) > 0.8 * len(np.unique(pattern.sites[gaps < reach]))
            return is_one_each and len(near) > _AGREEING * (gaps < 2 * reach).sum() + 2

        nearest[gaps > max(filter(are_copies, reaches), default=reaches[0])] = len(ours)
        sites = np.append(ours.sites, -1)[nearest]
        first, second = marks_of(ours), marks_of(pattern)
        is_single = np.append(ours.multiplicity == 1, False)[nearest] & (pattern.multiplicity == 1)
        keys = {"site": np.append(ours.sites, sites)}
        for number, name in enumerate(first.columns.intersection(second.columns)):
            codes = pd.factorize(
                np.append(first[name].to_numpy(object), second[name].to_numpy(object))
            )[0]
            agrees = codes[nearest[is_single]] == codes[len(ours) :][is_single]
            if not len(agrees) or agrees.mean() >= _AGREEING:
                keys[str(number)] = codes
        key = pd.DataFrame(keys).groupby(list(keys)).ngroup().to_numpy()
        known = np.full(key.max() + 1, -1)
        known[key[: len(ours)]] = np.arange(len(ours))
        place = known[key[len(ours) :]]
        # A mark that was corrected between two files does not make a lone tree another.
        is_lone = is_single & (place < 0) & ((place >= 0)[is_single].sum() > is_single.sum() / 2)
        return np.where(is_lone, nearest, place)

    def require_apart(self, pattern: PatternData, name: str) -> None:
        place = self.itself(pattern)
        count = int((np.append(self.amounts, 0)[place] > 0).sum())
        if count > max(_COINCIDING * len(pattern), 2):
            raise PpqlError(
                f"The covariate {name!r} is made from the same points that are fitted: "
                f"{share(count, len(pattern), 'points')} would explain themselves. Make it from "
                "others, such as adults for recruits; or for a mark, give it to fit_marks."
            )


class _MadeOf(str):
    """The attribute of a raster of neighbours. A file keeps only its text."""

    source: Neighbours
    pixels: Array

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def _finest(pattern: PatternData) -> float:
    return float(np.sqrt(pattern.window.geometry.envelope.area / DEFAULT_CELLS))


class _Kernel:
    """A Gaussian of one ``width``, over a pattern's window."""

    def __init__(self, pattern: PatternData, width: float) -> None:
        self._shape, self._width = pattern.window.geometry, width
        side = max(_FINE * width, np.sqrt(self._shape.envelope.area / _MOST_CELLS))
        bounds = np.add(self._shape.bounds, 1.5 * side * np.array([-1, -1, 1, 1]))
        self._grid = Grid.covering(tuple(bounds), tuple(bounds[:2]), side, side)
        # Sharing a point among four cells, and reading from four, each widen the kernel.
        deviation = np.sqrt(max((width / side) ** 2 - 1 / 3, 0.01))
        lags = np.arange(-int(_FAR * deviation) - 2, int(_FAR * deviation) + 3)
        self._taps = np.exp(-((lags / deviation) ** 2) / 2)
        self._taps /= self._taps.sum()

    def _places(self, xy: Array) -> Array:
        return np.array(self._grid.to_cells(xy)[::-1]) - 0.5

    def _read(self, image: Array, xy: Array) -> Array:
        for axis in 0, 1:
            image = ndimage.convolve1d(image, self._taps, axis, mode="constant")
        return ndimage.map_coordinates(image, self._places(xy), order=1) / self._grid.dx**2

    def inside(self, xy: Array) -> Array:
        """The share of the kernel around each place that lies in the window."""
        cells, area, _ = clip(self._shape, self._grid)
        return self._read(self._grid.image(cells, area, 0), xy)

    def sums(self, points: Array, amounts: Array, xy: Array, own: Array | None = None) -> Array:
        """The weighted density of some points at places, each without its ``own`` point or −1."""
        own = np.full(len(xy), -1) if own is None else own
        if not (len(points) and len(xy)):
            return np.zeros(len(xy))
        reach = _FAR * self._width
        if len(points) * len(xy) * reach**2 / self._shape.area < self._grid.size:
            tree, some = spatial.KDTree(points), xy[:: 1 + len(xy) // 50]
            near = tree.query_ball_point(some, reach, return_length=True).mean()
            if _CELLS_PER_PAIR * near * len(xy) < self._grid.size:
                pairs = spatial.KDTree(xy).sparse_distance_matrix(
                    tree, reach, output_type="ndarray"
                )
                kernel = np.exp(-((pairs["v"] / self._width) ** 2) / 2) / (
                    2 * np.pi * self._width**2
                )
                kernel *= amounts[pairs["j"]] * (own[pairs["i"]] != pairs["j"])
                return np.bincount(pairs["i"], kernel, len(xy)).astype(float)
        return self._on_cells(points, amounts, xy, own)

    def _on_cells(self, points: Array, amounts: Array, xy: Array, own: Array) -> Array:
        grid, (part, first) = self._grid, np.modf(self._places(points))
        shares, image = np.array([1 - part, part]), np.zeros(self._grid.size)
        for down, across in np.ndindex(2, 2):
            cell = ((first[0] + down) * grid.columns + first[1] + across).astype(int)
            image += np.bincount(cell, amounts * shares[down, 0] * shares[across, 1], grid.size)
        # What a point adds to itself on the cells is known exactly, so none of it is left.
        same, next_to = self._taps[len(self._taps) // 2 :][:2]
        alone = (
            (same - 2 * (same - next_to) * part * (1 - part)).prod(axis=0) * amounts / grid.dx**2
        )
        return np.maximum(self._read(image.reshape(grid.shape), xy) - np.append(alone, 0)[own], 0)


class Around:
    """The neighbours of each point of a pattern, at any bandwidth. Outside the window it is NaN.

    Those at the source's ``start`` may be known already.
    """

    def __init__(
        self, source: Neighbours, pattern: PatternData, start: Array | None = None
    ) -> None:
        self._source, self._pattern = source, pattern
        self._xy = proj.move(pattern.xy, pattern.window.crs, source.pattern.window.crs)
        self._own, self._known = source.itself(pattern), dict[float, Array]()
        if start is not None:
            self._known[float(f"{source.start:.12g}")] = start

    @cached_property
    def _kinds(self) -> list[tuple[Array, Array]]:
        """For each kind, its places among the neighbours and among the points."""
        ours, theirs = map(self._source.kinds_of, (self._source.pattern, self._pattern))
        pairs = pd.DataFrame({"ours": ours.to_numpy()[self._own], "theirs": theirs})[
            self._own >= 0
        ].dropna()
        same = (pairs["ours"] == pairs["theirs"]).groupby(pairs["theirs"]).agg(["size", "any"])
        if len(renamed := same.index[(same["size"] >= 5) & ~same["any"]]):
            raise PpqlError(
                f"The points of {listing(renamed[:5])} are among their neighbours under another "
                f"{self._source.by!r}. Spell them alike."
            )
        ours, theirs = (kinds.groupby(kinds).indices for kinds in (ours, theirs))
        if not ours.keys() & theirs.keys():
            raise PpqlError(
                f"The points and their neighbours have no {self._source.by!r} in common: they "
                f"have {listing(list(theirs)[:3])} and {listing(list(ours)[:3])}. Spell them alike."
            )
        return [(ours.get(kind, np.zeros(0, int)), rows) for kind, rows in theirs.items()]

    def __call__(self, width: float) -> Array:
        if (width := float(f"{width:.12g}")) not in self._known:
            self._known[width] = self._at(width, self._source.pattern.xy, self._xy)
        return self._known[width]

    def in_cells(self, meshes: Sequence[Mesh], middles: Array, width: float) -> Array:
        """One value for each cell and kind. ``middles`` are those of the points' cells.

        The neighbours move to their middles too, or leaving a tree out would give its place away.
        """
        source, grid, crs = self._source, meshes[0].grid, meshes[0].window.crs
        window = source.pattern.window
        points = proj.move(source.pattern.xy, window.crs, crs).copy()
        for mesh in meshes:
            is_in = mesh.window.covers(points)
            points[is_in] = mesh.centroids[mesh.locate(points[is_in])]
        points[self._own[self._own >= 0]] = middles[self._own >= 0]
        box = np.reshape(window.bounds, (2, 2))
        points, xy = (proj.move(each, crs, window.crs).clip(*box) for each in (points, middles))
        values = self._at(np.sqrt(width**2 + (grid.dx**2 + grid.dy**2) / 12), points, xy)
        keys = [*middles.T, *([source.kinds_of(self._pattern)] if source.by else [])]
        return pd.Series(values).groupby(keys).transform("mean").to_numpy()

    def _at(self, width: float, points: Array, xy: Array) -> Array:
        source = self._source
        kernel, total = _Kernel(source.pattern, width), np.full(len(xy), np.nan)
        for ours, rows in self._kinds if source.by else ():
            own = pd.Index(ours).get_indexer(pd.Index(self._own[rows]))
            total[rows] = kernel.sums(points[ours], source.amounts[ours], xy[rows], own)
        if source.others or not source.by:
            every = kernel.sums(points, source.amounts, xy, self._own)
            total = np.maximum(every - total, 0) if source.by else every
        is_known = source.pattern.window.covers(self._xy)
        return np.divide(total, kernel.inside(xy), out=np.nan * total, where=is_known)


def neighbours_among(covariates: Mapping[str, Any]) -> dict[str, tuple[Neighbours, bool]]:
    """Those that `neighbours` made, and whether each is still as it was made."""
    found = {}
    for name, given in covariates.items():
        made_of = given.attrs.get("neighbours") if isinstance(given, xr.DataArray) else None
        if isinstance(given, Neighbours):
            found[name] = given, True
        elif isinstance(made_of, _MadeOf):
            found[name] = made_of.source, np.array_equal(given, made_of.pixels, equal_nan=True)
    return found


def neighbours(
    pattern: PointPattern,
    bandwidth: float | None = None,
    *,
    weights: Any = None,
    by: str | None = None,
    others: bool = False,
    cell_size: CellSize | None = None,
) -> xr.DataArray | Neighbours:
    """The density of these points near each place, to be a covariate.

    It is a Gaussian kernel's, raised near the window's edge for the part of the kernel that lies
    outside. `fit_marks` takes it at each tree, and always leaves that tree out. `fit` stops if it
    was made from the very points that are fitted.

    Parameters
    ----------
    pattern
        The points, such as the adults.
    bandwidth
        The kernel's standard deviation. Most of its weight lies within twice this distance. By
        default the fit estimates it, and gives it in ``blur``.
    weights
        What each point counts for, such as its basal area: a mark, an expression of marks such as
        ``"dbh**2"``, or a number for each point.
    by
        The mark that names each point's kind, such as its species. A tree then has as neighbours
        only those of its own kind.
    others
        With ``by``, whether to count all the other kinds instead.
    cell_size
        A number or (dx, dy). By default, a round size that gives 10,000 cells or more, and is at
        most half the bandwidth.

    Returns
    -------
    DataArray
        Points, or their weights, per unit area, on y and x. Without a bandwidth, it shows twice
        the usual spacing. With ``by`` there is no one map, and the result is only a covariate.

    Examples
    --------
    >>> import ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 100, 100)
    >>> near = ppql.neighbours(ppql.PointPattern([[50, 50]], plot), 5, cell_size=2)
    >>> round(4 * near.sum().item(), 3)
    1.0
    """
    data = unwrap(require_pattern(pattern))
    width = None if bandwidth is None else positive("bandwidth", bandwidth)
    if width and width < (finest := _finest(data)):
        minx, miny, maxx, maxy = data.window.bounds
        raise PpqlError(
            f"bandwidth={width:g} is too small for a window of {maxx - minx:.4g} by "
            f"{maxy - miny:.4g}. Give {finest:.2g} or more, in the units of its CRS."
        )
    if not isinstance(by, str | None) or (others and by is None):
        raise PpqlError(
            'by= must name the mark with each point\'s kind, as others=True needs: by="sp".'
        )
    amounts = _amounts(data, weights)
    require_living([data.take(amounts > 0)])
    noun = weights if isinstance(weights, str) else "points" if weights is None else "weight"
    source = Neighbours(data, amounts, width, by, bool(others), cell_size, noun)
    if by is None:
        return source.raster(source.start)
    source.kinds_of(data)
    return source


def _amounts(pattern: PatternData, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(pattern))
    if isinstance(weights, str):
        marks = marks_of(pattern)
        expression = expression_of(weights, marks)
        known = read_marks(marks, roles_in(expression, "literal"))[0]
        weights = evaluated(expression, known).reindex(marks.index).to_numpy()
    values = pattern.aligned(weights, "weights", "a number")
    values = read_values(values, "the weights", "literal").series.to_numpy()
    if odd := np.count_nonzero(~((values >= 0) & (values < np.inf))):
        raise PpqlError(
            f"{odd:,} of the weights are missing or below zero. Correct them, or "
            "leave those points out with pattern.subset."
        )
    return values
