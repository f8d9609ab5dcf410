"""The intensity summed over polygons, each cell by the exact area that it has in them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, starmap
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import special

from ppql._base.notes import Caution, Notes, PpqlError, listing, percent
from ppql._base.types import Array
from ppql._base.wrapping import wrap
from ppql._covariates.sources import named
from ppql._design.mesh import Mesh, in_common, parts_in
from ppql._design.overlay import overlay_all
from ppql._geo import proj
from ppql._geo.grid import Grid
from ppql._geo.window import Window, settle
from ppql._prediction.extrapolation import Extrapolation, any_cause
from ppql._prediction.intensity_maps import IntensityMapper
from ppql._prediction.mapper import Ground
from ppql._prediction.regions import SPLIT_CELLS, Regions, observed_in
from ppql._prediction.simulation import TOLERATED_GAP
from ppql._prediction.targets import Reprojection, Target, blocks_in, lacking, polygonal, target

# Of each mesh, a region keeps the intensity in this many cells at most.
_MOST_KEPT = 20_011
# What lies beyond the window is an error of rounding, up to this share of a region.
_SLIVER = 1e-7
# The most rows, and columns, of the image by which a region meets the patches.
MOST_LINES = 512


class Shares(NamedTuple):
    """The points expected at some locations, each of which stands for a cell of the grid."""

    xy: Array
    means: Array
    grid: Grid
    crs: Any


def _shares_of(mesh: Mesh, rows: Array, means: Array, shape: Any) -> list[Shares]:
    """Those of some rows of a mesh, on cells that are merged if the region has very many."""
    if not (is_open := means > 0).any():
        return []
    xy, means, grid = mesh.grid.centres(mesh.cells[rows[is_open]]), means[is_open], mesh.grid
    factor = int(np.sqrt(shape.area / (grid.dx * grid.dy)) / (2 * MOST_LINES)) + 1
    if factor > 1:
        grid = Grid.covering(grid.bounds, (grid.left, grid.top), factor * grid.dx, factor * grid.dy)
        column, row = np.array(grid.to_cells(xy)).astype(int)
        cells, place = np.unique(row * grid.columns + column, return_inverse=True)
        xy, means = grid.centres(cells), np.bincount(place, means)
    return [Shares(xy, means, grid, mesh.window.crs)]


@dataclass(eq=False)
class Total:
    """``now`` and ``before`` are the expected count followed by its gradient in β.

    ``before`` is under the fit's own covariates, and ``added`` is the part of ``now`` on ground
    that those do not reach. ``unfitted_area`` has no intensity under either.
    ``samples`` are rows of x, y and the intensity.
    ``parts`` are what each of a sample of the cells adds to ``now`` and to ``before``.
    Given the points, the sums leave out the ground where those were ``seen``, and ``shares`` say
    where the rest lies. New covariates have ``moved`` the columns at some indices, and may have
    changed the offset too.
    """

    now: Array
    before: Array
    added: Array
    added_area: float = 0.0
    area: float = 0.0
    unfitted_area: float = 0.0
    extrapolated: float = 0.0
    samples: list[Array] = field(default_factory=list)
    parts: list[Array] = field(default_factory=list)
    shares: list[Shares] = field(default_factory=list)
    seen: float = 0.0
    moved: set[int] = field(default_factory=set)
    has_new_offset: bool = False

    def curvature(self, step: Array) -> float:
        """What a step in β does to log(now / before) under the log link, beyond the first order."""
        beyond = []
        for part in np.concatenate(self.parts, axis=-1):
            means, gradients = part[0, part[0] > 0], part[1:, part[0] > 0]
            if not len(means):
                return 0.0
            shifts, shares = step @ gradients / means, means / means.sum()
            beyond.append(special.logsumexp(shifts, b=shares) - shares @ shifts)
        return float(beyond[0] - beyond[1])


class _Block(NamedTuple):
    """Rows over an outline: their mesh, and the intensity with its gradient; now, and before."""

    outline: Any
    meshes: tuple[Mesh, Mesh]
    now: Array
    before: Array
    causes: dict[str | None, Array]
    # Given the points: the cluster factor, or zero on ground that is as it was surveyed.
    cluster: Array | None = None


class Totals:
    """Each region's sums under ``given`` covariates, on the cells of ``plots`` and beyond them."""

    def __init__(
        self,
        mapper: IntensityMapper,
        plots: Sequence[int],
        regions: Regions,
        given: Any,
        is_local: bool,
    ) -> None:
        fitted, self._as_fitted = mapper.fitted, mapper
        self._fitted, self._regions, self._given = fitted, regions, named(given)
        self._mapper = mapper.holding(self._given)
        self._local = mapper.local if is_local else None
        self._extrapolation, self._remarks = Extrapolation(fitted.model), regions.notes
        self._lacking = set[str]()
        size = 1 + len(fitted.coefficients.values)
        self.each = [Total(*np.zeros((3, size))) for _ in regions.shapes]
        self.reprojection, tree = Reprojection(), shapely.STRtree(regions.shapes)
        for block in self._blocks(plots):
            for number in tree.query(block.outline, "intersects"):
                self._add(self.each[number], regions.shapes[number], block)

    def _blocks(self, plots: Sequence[int]) -> Iterator[_Block]:
        shapes, meshes = self._regions.shapes, self._fitted.model.meshes
        for plot in plots:
            yield self._given_points(self._within(plot), plot)
        surveyed = shapely.union_all([meshes[plot].window.geometry for plot in plots])
        rests = shapely.difference(shapes, surveyed) if plots else shapes
        rests = [polygonal(r, _SLIVER * s.area) for r, s in zip(rests, shapes, strict=True)]
        if not (rest := shapely.union_all(rests)).is_empty:
            beyond = self._beyond(wrap(Window, settle(rest, self._regions.crs)))
            yield from map(self._given_points, beyond)

    def _given_points(self, block: _Block, plot: int | None = None) -> _Block:
        if self._local is None:
            return block
        mesh, cluster = block.meshes[0], np.zeros(block.now.shape[1])
        if plot is None or self._mapper.is_forecast or not self._local.has_points:
            cluster = self._local.in_cells(mesh.grid, mesh.cells, mesh.window.crs, False).cluster
            return block._replace(cluster=cluster)
        is_same = np.isclose(block.now[0], block.before[0], 1e-5, 0)
        seen = observed_in(self._regions.shapes, self._fitted.schemes[plot].on(mesh), is_same)
        if np.isnan(seen).any():
            raise PpqlError(f"The points in some regions cannot be counted: {SPLIT_CELLS}")
        for total, number in zip(self.each, seen, strict=True):
            total.seen += number
        if self._given:
            changed = mesh.grid.centres(mesh.cells[~is_same])
            cluster[~is_same] = self._local.at(changed, False, [plot]).cluster
        return block._replace(cluster=cluster)

    def _within(self, plot: int) -> _Block:
        """New covariates are laid on the fitted cells, and the others stay as they were."""
        mapper, model, causes = self._mapper, self._fitted.model, self._extrapolation.causes
        mesh, outline = model.meshes[plot], model.meshes[plot].window.geometry
        design = model.on_mesh(plot, model.design.matrix)
        if not (self._given or mapper.is_forecast):
            now = mapper.with_gradient(ground := Ground(mesh, mesh.columns), design)
            return _Block(outline, (mesh, mesh), now, now, causes(ground))
        place = target(replace(mapper, plot=plot), self._given, None, None)
        sources = {name: place.sources[name] for name in place.sources if name in self._given}
        laid = overlay_all(place.window, outline, mesh.grid, sources, model.offset)
        self._remarks += laid.notes
        (old, rows), (new, _) = in_common([mesh, laid], outline)
        new = replace(new if model.offset in sources else old, values={**old.values, **new.values})
        now = mapper.with_gradient(ground := place.ground(new))
        before = mapper.with_gradient(Ground(old, old.columns), design[:, rows])
        return _Block(outline, (new, old), now, before, causes(ground))

    def _beyond(self, window: Window) -> Iterator[_Block]:
        mapper = self._mapper
        try:
            place = target(mapper, self._given, window, None, streamed=True)
        except PpqlError:
            # Regions that only stray over the window's edge need no covariates there.
            if not any(total.area for total in self.each):
                raise
            return
        as_fitted: Target | None = None
        if self._given and not mapper.is_forecast:
            with suppress(PpqlError):
                as_fitted = target(self._as_fitted, None, window, None, streamed=True)
        self.reprojection = place.reprojection
        for _, _, outline, grid in chain(*starmap(blocks_in, place.grids())):
            new = old = place.mesh(outline, grid)
            self._remarks += new.notes
            if as_fitted:
                (new, _), (old, _) = in_common([new, as_fitted.mesh(outline, grid)], outline)
            ground = place.ground(new)
            now = mapper.with_gradient(ground)
            before = mapper.with_gradient(as_fitted.ground(old)) if as_fitted else now * np.nan
            causes = self._extrapolation.causes(ground)
            yield _Block(outline, (new, old), now, before, causes)

    def _add(self, total: Total, shape: Any, block: _Block) -> None:
        parts = parts_in(polygonal(shape & block.outline), block.meshes[0])
        places, area, centroids = parts[:3]
        offset = self._fitted.model.offset
        weights = np.array([parts.exposure(mesh, offset) for mesh in block.meshes])
        intensity = block.now[0, places]
        if block.cluster is not None:
            weights *= block.cluster[places]
            means = np.nan_to_num(intensity) * weights[0]
            total.shares += _shares_of(block.meshes[0], places, means, shape)
        kept = slice(None, None, 1 + len(places) // _MOST_KEPT)
        total.samples.append(np.column_stack([centroids[kept], np.nan_to_num(intensity[kept])]))
        is_known = ~np.isnan(intensity)
        if not is_known.all():
            self._lacking |= lacking(self._mapper, block.meshes[0].columns, places[~is_known])
        total.unfitted_area += area @ (~is_known & np.isnan(block.before[0, places]))
        places, area, weights = places[is_known], area[is_known], weights[:, is_known]
        causes = {cause: cells[places] for cause, cells in block.causes.items()}
        self._extrapolation.add(causes, area, block.now[0, places])
        total.now += block.now[:, places] @ weights[0]
        is_new = np.isnan(block.before[0, places] + weights[1])
        total.added += block.now[:, places[is_new]] @ weights[0, is_new]
        total.added_area += area[is_new].sum()
        total.area += area.sum()
        total.extrapolated += area @ any_cause(causes)
        places, weights = places[~is_new], weights[:, ~is_new]
        total.before += block.before[:, places] @ weights[1]
        if self._given and not self._mapper.is_forecast:
            sample = [side[:, places[kept]] for side in (block.now, block.before)]
            total.parts.append(np.array(sample) * weights[:, None, kept] * kept.step)
            total.moved |= self._moved(np.array(sample))
            if offset in self._mapper.held:
                total.has_new_offset |= offset in self._given
            elif offset:
                new, old = (mesh.columns[offset][places] for mesh in block.meshes)
                total.has_new_offset |= not np.allclose(new, old, 1e-6, 0)

    def _moved(self, sides: Array) -> set[int]:
        """The formula's columns that differ between two intensities, each with its gradient."""
        sides = sides[..., (sides[:, 0] > 0).all(axis=0)]
        now, before = sides[:, 1:] / (sides[:, :1] if self._fitted.link.is_multiplicative else 1)
        to_columns = np.linalg.inv(self._fitted.model.design.basis)
        to_columns /= np.linalg.norm(to_columns, axis=1, keepdims=True)
        differs = np.abs(to_columns @ (now - before)) > 1e-6 * np.linalg.norm(before, axis=0)
        return set(np.flatnonzero(differs.any(axis=1)).tolist())

    def require_whole(self, is_within_fit: bool) -> None:
        """A total must not lack ground. What the fit left out is no part of the fitted window."""
        wanted = shapely.area(self._regions.shapes)
        if is_within_fit:
            wanted = np.maximum(wanted - [total.unfitted_area for total in self.each], 0)
        if shortfall := self._shortfall(wanted, TOLERATED_GAP):
            clipping = "" if is_within_fit else ", or clip=True only the ground that was fitted"
            raise PpqlError(
                f"{shortfall}, so their totals are not known. Pass covariates that cover it; or "
                f"partial=True counts only the ground that has them{clipping}."
            )

    def _shortfall(self, wanted: Array, tolerance: float) -> str:
        """A sentence on the regions of which more than some share has no intensity, if any."""
        missing = wanted - [total.area for total in self.each]
        is_short = missing > tolerance * shapely.area(self._regions.shapes)
        if not is_short.any():
            return ""
        return (
            f"In the regions {listing(self._regions.labels.index[is_short])}, "
            f"{percent(missing[is_short].sum() / wanted[is_short].sum())} of the area lacks "
            f"{self._mapper.lack_of_values(self._lacking)}"
        )

    def notes(self) -> Notes:
        """What to tell of the regions; an error if none got a value."""
        if not any(total.area for total in self.each):
            extent = proj.extent(tuple(shapely.total_bounds(self._regions.shapes)))
            raise PpqlError(
                f"All of the regions' area, {extent}, lacks "
                f"{self._mapper.lack_of_values(self._lacking)}. Check that the covariates cover it."
            )
        notes = tuple(dict.fromkeys(self._remarks))
        if shortfall := self._shortfall(shapely.area(self._regions.shapes), 100 * _SLIVER):
            text = f"{shortfall}, and was left out of their areas and counts."
            notes += (Caution(text, "cells_not_predicted"),)
        return notes + self._extrapolation.notes()
