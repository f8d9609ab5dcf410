"""Maps of an intensity: from the covariates alone, and given the points that were seen."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import blas

from ppql._base.checks import deviate
from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._design.model_frame import offset_values, pooled
from ppql._design.scheme import SchemeData, count_points
from ppql._engine.sums import chance_of_presence
from ppql._fitting.estimate import Estimate
from ppql._fitting.pcf_sums import excess_in
from ppql._geo import proj
from ppql._geo.pattern import joined
from ppql._geo.window import WindowData
from ppql._prediction.effects import variance_of
from ppql._prediction.history import PeriodMap
from ppql._prediction.local import LocalMap, Posterior, local_margins, local_of
from ppql._prediction.mapper import Ground, Mapper, Surfaces
from ppql.pcf import PairCorrelation

_OF_PATCHES, LOCAL_ENDS = ("cluster", "local_intensity"), ("local_lower", "local_upper")
_OF_ERROR = "se", "lower", "upper"
VARIABLES = "intensity", *_OF_ERROR, *_OF_PATCHES, "extrapolation", *LOCAL_ENDS
OF_PRESENCE = "presence", "local_presence"
PLAIN = "intensity", *_OF_ERROR, "extrapolation"
# Those that need the design, and those that need the patches.
_FROM_DESIGN = {*_OF_ERROR, *LOCAL_ENDS}
_FROM_PATCHES = {*_OF_PATCHES, *LOCAL_ENDS, "local_presence", "smoothed", "unexplained"}


@dataclass(frozen=True, eq=False)
class IntensityMapper(Mapper):
    """With an ``area``, the maps include the chance of finding any point in so much ground."""

    fitted: Estimate
    area: float | None = None

    default = "intensity"
    densities = frozenset(VARIABLES) - {"cluster", "extrapolation"} | {"smoothed"}
    choice_of_plot = "Choose one first, as in fit.for_plot(0)."

    @classmethod
    def of(cls, fitted: Estimate) -> Self:
        return cls(fitted, fitted.model, fitted.plot, VARIABLES).in_area(fitted.usual_area)

    def in_area(self, area: float | None) -> Self:
        if area is None:
            return self
        if area and not self.fitted.has_areas:
            raise PpqlError(
                "The sites of this fit have no area, so its chance of presence is for one such "
                "site. Leave out area=, or give the Survey its area=."
            )
        variables = tuple(dict.fromkeys([*self.variables, *OF_PRESENCE]))
        return replace(self, area=area, variables=variables)

    def excess(self, area: Array | float, unexplained: Array | float = 1.0) -> Array:
        """The relative variance of the mean in some area, given a share of a cell's own."""
        grid, pcf = self.model.meshes[0].grid, self.fitted.clustering.pcf
        pcf = pcf if isinstance(pcf, PairCorrelation) else self.local.pcf
        whole, cell = (excess_in(a, pcf, self.model) for a in (area, grid.dx * grid.dy))
        whole, cell = (whole, cell) if self.fitted.is_of_logs else map(np.log1p, (whole, cell))
        return np.expm1(whole - np.minimum(whole, cell) * (1 - unexplained))

    def presence(self, mean: Array, excess: Array) -> Array:
        return chance_of_presence(mean, excess, self.fitted.usual_area is not None)

    def _with_presence(self, maps: Surfaces, unit_area: float = 1.0) -> Surfaces:
        if self.area is None:
            return maps
        amount = (self.area or 1) / unit_area
        maps["presence"] = self.presence(amount * maps["intensity"], self.excess(self.area))
        if "unexplained" in maps:
            excess = self.excess(self.area, maps["unexplained"])
            maps["local_presence"] = self.presence(amount * maps["local_intensity"], excess)
        return maps

    @classmethod
    def in_time(cls, fitted: Estimate, period: int) -> Self:
        assert fitted.model.periods
        values = fitted.model.meshes[fitted.model.periods.nearest(period)].values
        return cls.of(fitted).at_period(period, {name: values[name][0] for name in values})

    @cached_property
    def local(self) -> LocalMap:
        return local_of(self.fitted) if self.period is None else PeriodMap(self.fitted, self.period)

    def units(self, variable: str, window: WindowData) -> str:
        area = f"{window.unit}2" if self.fitted.has_areas else "site"
        density = f"{self.fitted.weights or 'points'} per {area}"
        density += f" and {self.model.periods.noun}" if self.model.periods else ""
        return density if variable in self.densities else "1"

    def from_means(self, means: Surfaces) -> Surfaces:
        """``cluster`` is the ratio of two of them again."""
        if "cluster" in means:
            local, plain = means.get("smoothed", means["local_intensity"]), means["intensity"]
            np.divide(local, plain, out=means["cluster"], where=(plain > 0) & (local < np.inf))
        return super().from_means(means)

    def on_plot(self, plot: int, alpha: float, wanted: Collection[str]) -> Surfaces:
        fitted, model = self.fitted, self.model
        design = model.on_mesh(plot, model.design.matrix)
        offset = model.on_mesh(plot, model.exposure / model.area)
        surfaces = self._from_design(design, np.where(model.is_void(plot), 0, offset), alpha)
        if _FROM_PATCHES & {*wanted}:
            posterior = self.local.on_rows(plot, any(name in wanted for name in LOCAL_ENDS))
            surfaces |= self._with_patches(surfaces, posterior, design, alpha, wanted)
            surfaces |= {name: model.on_mesh(plot, v) for name, v in fitted.further_maps.items()}
        surfaces = self._with_presence(surfaces)
        return surfaces | {"extrapolation": np.where(np.isnan(surfaces["intensity"]), np.nan, 0)}

    def on_ground(self, ground: Ground, alpha: float, wanted: Collection[str]) -> Surfaces:
        mesh, design, offset = ground.mesh, None, self.offset(ground)
        if _FROM_DESIGN & {*wanted}:
            design = ground.design(self.model.design)
            surfaces = self._from_design(design, offset, alpha)
        else:
            intensity = self.fitted.link.intensity(self._predictor(ground))
            surfaces = {"intensity": _offset_by(offset, intensity)}
        if not _FROM_PATCHES & {*wanted}:
            return self._with_presence(surfaces, ground.unit_area)
        local, with_error = self.local, any(name in wanted for name in LOCAL_ENDS)
        if ground.are_sites:
            posterior = local.at(proj.move(mesh.centroids, mesh.window.crs, local.crs), with_error)
        else:
            posterior = local.in_cells(mesh.grid, mesh.cells, mesh.window.crs, with_error)
        surfaces |= self._with_patches(surfaces, posterior, design, alpha, wanted)
        return self._with_presence(surfaces, ground.unit_area)

    def offset(self, ground: Ground) -> Array | float:
        """For each unit of the ground's area."""
        name, count = self.model.offset, len(ground.mesh.cells)
        periods = self.model.periods
        length = periods.calendar.length(self.period) if periods and self.period is not None else 1
        return (
            length * ground.unit_area * (offset_values(ground.columns, name, count) if name else 1)
        )

    def with_gradient(self, ground: Ground, design: Array | None = None) -> Array:
        """The intensity, followed by its gradient in β. The ``design`` may be known already."""
        if design is None:
            design = ground.design(self.model.design)
        link, predictor = self.fitted.link, self.fitted.coefficients.values @ design
        if link.is_multiplicative:
            predictor = np.minimum(predictor, 300)
        intensity = link.intensity(predictor)
        slope = link.derivative(predictor) * (intensity > 0)
        return _offset_by(self.offset(ground), np.vstack([intensity, design * slope]))

    def _predictor(self, ground: Ground) -> Array:
        """A plain sum of numbers needs no design, which would take most of the time."""
        design, slopes, columns = self.model.design, self.fitted.natural().values, ground.columns
        names = [name for name in design.names if name != "Intercept"]
        is_sum = sorted(names) == sorted(design.parsed.variables) and names and not design.blur
        if not (is_sum and all(isinstance(columns[name], np.ndarray) for name in names)):
            return self.fitted.coefficients.values @ ground.design(design)
        slope = dict(zip(design.names, slopes, strict=True))
        predictor = np.full(len(columns["x"]), slope.get("Intercept", 0.0))
        for name in names:
            predictor = blas.daxpy(columns[name], predictor, a=slope[name])
        return predictor

    def _from_design(self, design: Array, offset: Array | float, alpha: float) -> Surfaces:
        """The intensity, its standard error, and an interval that is symmetric before the link."""
        link, beta = self.fitted.link, self.fitted.coefficients
        predictor, spread = beta.values @ design, np.sqrt(variance_of(beta, design[None])[0])
        margin = deviate(alpha) * spread
        ends = predictor, predictor - margin, predictor + margin
        middle, lower, upper = (_offset_by(offset, link.intensity(end)) for end in ends)
        lower[self.fitted.is_unbounded(design)] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            se = _offset_by(offset, spread * link.derivative(predictor))
        return {"intensity": middle, "se": se, "lower": lower, "upper": upper}

    def _with_patches(
        self,
        surfaces: Surfaces,
        posterior: Posterior,
        design: Array | None,
        alpha: float,
        wanted: Collection[str],
    ) -> Surfaces:
        """The local map; and its interval, if the posterior has what that needs."""
        intensity, beta = surfaces["intensity"], self.fitted.coefficients
        cluster, variance, absorbed = posterior
        with np.errstate(over="ignore"):
            local = intensity * cluster
        maps = {"cluster": np.where(np.isnan(local), np.nan, cluster), "local_intensity": local}
        if {"local_presence", "unexplained"} & {*wanted}:
            unseen = self.local.at(np.full((1, 2), np.inf), False).variance
            maps["unexplained"] = np.minimum(variance / np.maximum(unseen, 1e-12), 1)
        if absorbed is None or design is None:
            return maps
        if self.local.is_flat:
            return maps | {"local_lower": surfaces["lower"], "local_upper": surfaces["upper"]}
        gradient, is_positive = np.nan_to_num(design), intensity > 0
        if not self.fitted.link.is_multiplicative:
            gradient /= np.where(is_positive, beta.values @ gradient, np.inf)
        gradient -= absorbed
        error = variance_of(beta, gradient[None])[0]
        with np.errstate(over="ignore"):
            lower, upper = local * local_margins(variance, cluster, error, alpha)
        if self.fitted.link.is_multiplicative:
            lower[surfaces["lower"] == 0] = 0
        else:
            # Near zero an error is no multiple of the intensity.
            widest = local_margins(variance, cluster, 0 * error, alpha)[1]
            most = surfaces["upper"] * cluster * widest
            upper = np.where(is_positive, np.minimum(upper, most), most)
        return maps | {"local_lower": lower, "local_upper": upper}


def _offset_by(offset: Array | float, values: Array) -> Array:
    """The product, which is zero wherever the offset is, even if a covariate is missing there."""
    with np.errstate(over="ignore", invalid="ignore"):
        return offset * values if np.all(offset) else np.where(offset == 0, 0.0, offset * values)


def scheme_of(fitted: Estimate) -> SchemeData:
    """The scheme that maps are of: one plot's, or a coarse one over all of a window's parts."""
    fitted.require_points("give the scheme of")
    if (periods := fitted.model.periods) and fitted.plot is None:
        whole, changing = pooled(fitted.schemes), {*periods.changing, *periods.even}
        values = {name: v for name, v in whole.mesh.values.items() if name not in changing}
        return replace(whole, mesh=replace(whole.mesh, values=values))
    if not (mapper := IntensityMapper.of(fitted)).is_mosaic:
        return fitted.schemes[fitted.the_plot]
    parts = [scheme.pattern for scheme in fitted.schemes]
    return count_points(joined(parts, mapper.home.window), mapper.home)
