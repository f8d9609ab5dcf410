"""The counts of polygons, taken to other boundaries in proportion to the local map."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import shapely
from scipy import special

from ppql._base.types import Array
from ppql._design.mesh import Mesh, parts_in
from ppql._engine.gaussians import Gaussians
from ppql._fitting.pcf_sums import Blobs
from ppql._prediction.targets import polygonal

# A polygon is wholly in or out of a region, but for this share of it.
_SLIVER = 1e-4


class Counted:
    """Some ``regions``, and the ``polygons`` with rows of their counts, variances and upper bounds.

    ``maps`` has the intensity over each of some meshes, and ``prior`` the covariance of its log.
    """

    def __init__(
        self,
        regions: Array,
        polygons: Array,
        tallies: Array,
        maps: Sequence[tuple[Mesh, Array]],
        offset: str | None,
        prior: Gaussians | None,
    ) -> None:
        self._regions, self._polygons, self._tallies = regions, polygons, tallies
        self._maps, self._offset, self._prior = maps, offset, prior
        self._region, self._polygon = shapely.STRtree(polygons).query(regions, "intersects")
        self._parts = regions[self._region] & polygons[self._polygon]
        self._inside = shapely.area(self._parts) / shapely.area(polygons)[self._polygon]
        self._is_split = (self._inside > _SLIVER) & (self._inside < 1 - _SLIVER)
        self._is_open = self._total(shapely.area(self._parts)) < (1 - _SLIVER) * shapely.area(
            regions
        )
        self._whole = cache(lambda number: self._moments(polygons[number]))

    def _total(self, values: Array) -> Array:
        return np.bincount(self._region, values, len(self._regions))

    @property
    def observed(self) -> Array:
        """NaN, unless a region is made of whole polygons whose counts are known."""
        counts, variances, _ = self._tallies[:, self._polygon] * (self._inside > _SLIVER)
        is_unknown = self._is_open | (self._total(self._is_split | (variances > 0)) > 0)
        return np.where(is_unknown, np.nan, self._total(counts))

    @property
    def rests(self) -> Array:
        """Each region's ground that was not counted."""
        rests = np.full(len(self._regions), shapely.MultiPolygon())
        for number in np.flatnonzero(self._is_open):
            region, counted = self._regions[number], self._polygon[self._region == number]
            rest = region - shapely.union_all(self._polygons[counted])
            rests[number] = polygonal(rest, _SLIVER * region.area)
        return rests

    def _moments(self, shape: object) -> Array:
        """The expected points in a shape, and their sums of x, y, x², y² and xy."""
        total, origin = np.zeros(6), self._maps[0][0].centroids[0]
        for mesh, intensity in self._maps:
            parts = parts_in(polygonal(shape & mesh.window.geometry), mesh)
            weights = np.nan_to_num(intensity[parts.rows]) * parts.exposure(mesh, self._offset)
            (x, y), own = (parts.centroids - origin).T, parts.area / 12
            total += np.array([np.ones_like(x), x, y, x * x + own, y * y + own, x * y]) @ weights
        return total

    def shared(self, alpha: float) -> Array:
        """For each region: its share of the counts, the ends of that, and its own count's."""
        order = np.argsort(self._region, kind="stable")
        pairs = np.split(order, np.cumsum(self._total(np.ones(len(order))).astype(int))[:-1])
        return np.array(
            [self._of_region(some[self._inside[some] > _SLIVER], alpha) for some in pairs]
        )

    def _of_region(self, pairs: Array, alpha: float) -> list[float]:
        """What is uncertain is a beta share of all the points of the polygons that are split."""
        counts, variances, most = self._tallies[:, self._polygon[pairs]]
        is_split, shares, of_field = self._is_split[pairs], np.ones(len(pairs)), 0.0
        if is_split.any():
            inside = np.array([self._moments(part) for part in self._parts[pairs[is_split]]]).T
            whole = np.array([self._whole(number) for number in self._polygon[pairs[is_split]]]).T
            by_area = self._inside[pairs[is_split]]
            shares[is_split] = np.divide(inside[0], whole[0], by_area, where=whole[0] > 0).clip(
                0, 1
            )
            of_field = self._of_field((counts * shares * (1 - shares))[is_split], inside, whole)
        is_sure = ~is_split & (variances == 0)
        sure, mean, top = counts @ is_sure, counts * shares @ ~is_sure, most @ ~is_sure
        if not 0 < mean < top:
            return [sure + mean] * 5
        of_field = mean**2 * np.expm1(min(of_field / mean**2, 20))
        of_points = counts @ (shares * (1 - shares)) + variances @ shares**2
        ends = []
        for variance in of_field, of_field + of_points:
            size = np.clip(mean * (top - mean) / max(variance, 1e-12) - 1, 0.1, 1e9)
            chances = [alpha / 2, 1 - alpha / 2]
            ends.append(
                top * special.betaincinv(size * mean / top, size * (1 - mean / top), chances)
            )
        lower, upper = np.array(ends).T
        return list(sure + np.array([mean, lower[0], upper[0], *np.round([lower[1], upper[1]])]))

    def _of_field(self, loads: Array, inside: Array, whole: Array) -> float:
        """The variance from patches that lie on one side of a boundary more than on the other."""
        if self._prior is None:
            return 0.0
        sums = np.hstack([inside, whole - inside])
        x, y, xx, yy, xy = sums[1:] / np.maximum(sums[0], 1e-9 * sums[0].max() + 1e-300)
        spread = np.array([(xx - x * x).clip(0), (yy - y * y).clip(0), xy - x * y])
        kernels = Blobs(np.array([x, y]), spread, np.empty((0, len(x)))).between(self._prior.scales)
        signed = np.append(loads, -loads)
        return max(float(self._prior.variances @ (kernels @ signed @ signed)), 0.0)
