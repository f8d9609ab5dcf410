"""Neighbours in a model: as marks or as maps, and with a reach that is searched as a blur is."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._base.wrapping import unwrap, wrap
from ppql._covariates.sources import gather, named
from ppql._design.blur import Group, Maps, columns_at, reaching
from ppql._design.columns import Blur, Design, build_design
from ppql._design.mark_columns import marks_of
from ppql._design.model_frame import ModelFrame, plots_of
from ppql._design.neighbours import Around, Neighbours, neighbours_among
from ppql._geo import proj
from ppql._geo.pattern import PatternData, PointPattern
from ppql._io.tables import plain_name

# A function of the bandwidth, over the rows of a design.
Density = Callable[[float], Array]
# No reach is under this share of the one that the search began with.
_SHORTEST = 1 / 16
_CENSUS = r"(exact)?(census|survey|visit|period|time|date|year|yr)+(id|no|number)?"


@dataclass(frozen=True, eq=False)
class Reaching(Maps):
    """The columns of neighbours are not blurred, but worked out anew for each length."""

    densities: Mapping[str, Density]
    maps_of: Callable[[Design], Maps]
    starts: Mapping[str, float]

    @classmethod
    def of(
        cls, design: Design, densities: Mapping[str, Density], maps_of: Callable[[Design], Maps]
    ) -> Maps:
        maps = maps_of(design)
        if not densities:
            return maps
        starts = {name: design.reach[name] for name in densities}
        return cls(maps.design, maps.plots, densities, maps_of, starts)

    @property
    def reaches(self) -> dict[Group, float]:
        return {(name,): length for name, length in self.starts.items()}

    def _values(self, name: str, length: float) -> Array:
        return self.densities[name](max(length, _SHORTEST * self.starts[name]))

    def at(self, blurs: Mapping[Group, Blur]) -> Maps:
        design, lengths = self.design, {name: blurs[name,].length for name in self.densities}
        if lengths.items() <= design.reach.items():
            return self
        data = design.data.assign(**{n: self._values(n, length) for n, length in lengths.items()})
        moved = build_design(design.parsed, data, design.marks, {**design.reach, **lengths})
        return replace(self, design=moved, plots=self.maps_of(moved).plots)

    def of_group(self, group: Group, weights: Array, blurs: Sequence[Blur]) -> Array:
        if group not in self.reaches:
            return self.means(weights, blurs)
        design, rows = self.design, np.flatnonzero(weights.any(axis=0))
        data, size = {n: column.values for n, column in design.data.items()}, len(design.data)
        each = (data | {group[0]: self._values(group[0], blur.length)} for blur in blurs)
        means = np.array(
            [weights[:, rows] @ columns_at(design, one, size, 0, rows) for one in each]
        )
        # A transform such as log may be undefined where a short reach finds no neighbour.
        return np.where(np.isnan(means), weights @ design.columns, means)


def used_in(formula: str, covariates: Any) -> dict[str, tuple[Neighbours, bool]]:
    found = neighbours_among(named(covariates)).items()
    return {n: one for n, one in found if re.search(rf"(?<!\w){re.escape(n)}(?!\w)", str(formula))}


def _changed(name: str) -> PpqlError:
    return PpqlError(
        f"The covariate {name!r} was changed after ppql.neighbours made it, so a tree cannot be "
        "left out of it, nor its reach be estimated. Give it as it was made, and transform it in "
        f"the formula, as in np.log1p({name})."
    )


def _has_censuses(pattern: PatternData) -> bool:
    """Whether the rows at one location are mostly of different times, as a tree's stems are not."""
    marks, is_repeat = marks_of(pattern), pattern.multiplicity > 1
    times = [name for name in marks if re.fullmatch(_CENSUS, plain_name(name))]
    distinct = marks.loc[is_repeat, times].groupby(pattern.sites[is_repeat]).nunique()
    return len(distinct) > 2 and bool(((distinct > 1).mean() > 0.5).any())


class AsMarks(NamedTuple):
    """The points with their neighbours among their marks; the other covariates; and the sources."""

    data: Any
    covariates: dict[str, Any]
    sources: dict[str, Neighbours]


def as_marks(formula: str, data: Any, covariates: Any, is_timed: bool) -> AsMarks:
    """A map of other points, at a bandwidth that is held, stays a map."""
    given, plots, sources = named(covariates), plots_of(data), {}
    patterns = [unwrap(plot) for plot in plots if isinstance(plot, PointPattern)]
    for name, (source, is_as_made) in used_in(formula, given).items() if patterns else ():
        is_among = any((source.itself(pattern) >= 0).any() for pattern in patterns)
        if not (is_among or source.by or source.bandwidth is None):
            continue
        if not is_as_made:
            raise _changed(name)
        is_stacked = is_among and any(map(_has_censuses, [*patterns, source.pattern]))
        if is_timed or len(plots) > 1 or is_stacked:
            raise PpqlError(
                f"To leave each tree out of {name!r}, the trees and their neighbours must each be "
                "of one census of one plot. Fit one at a time, with pattern.subset; or give the "
                "plots as the parts of one Window."
            )
        if name in marks_of(patterns[0]):
            raise PpqlError(f"{name!r} names both a mark and a covariate. Rename the covariate.")
        sources[name] = source
    if not sources:
        return AsMarks(data, given, {})
    (pattern,) = patterns
    columns = {name: Around(one, pattern)(one.start) for name, one in sources.items()}
    marked = wrap(PointPattern, replace(pattern, marks=marks_of(pattern).assign(**columns)))
    return AsMarks(marked, {n: v for n, v in given.items() if n not in sources}, sources)


def as_maps(formula: str, data: Any, covariates: Any) -> tuple[Any, dict[str, Neighbours]]:
    """The covariates of an intensity, and those whose reach is to be estimated."""
    if not (used := used_in(formula, covariates)):
        return covariates, {}
    given, free = named(covariates), {}
    plots = data if isinstance(data, list | tuple) else [data]
    patterns: list[PatternData] = [unwrap(p) for p in plots if isinstance(p, PointPattern)]
    for name, (source, is_as_made) in used.items():
        if source.by:
            kinds = {kind for pattern in patterns for kind in source.kinds_of(pattern).dropna()}
            if len(kinds) != 1:
                raise PpqlError(
                    f"{name!r} differs from one {source.by!r} to another, so it is no map of these "
                    f"points. Fit each kind by itself, with fit_each(..., by={source.by!r})."
                )
            source = source.of_kind(*kinds)
            given[name] = source.raster(source.start)
        for pattern in patterns:
            source.require_apart(pattern, name)
        if source.bandwidth is None:
            if not is_as_made:
                raise _changed(name)
            free[name] = source
    return given, free


def with_reaches(model: ModelFrame, sources: Mapping[str, Neighbours]) -> ModelFrame:
    """Ready for a search. The densities are taken on the model's own cells."""
    if not (sources := {n: one for n, one in sources.items() if n in model.design.data}):
        return model
    densities = {name: partial(_in_rows, source, model) for name, source in sources.items()}
    design, starts = model.design, {name: source.start for name, source in sources.items()}
    data = design.data.assign(**{name: densities[name](starts[name]) for name in sources})
    design = build_design(design.parsed, data, design.marks, starts)
    return replace(model, design=design, densities=densities)


def _in_rows(source: Neighbours, model: ModelFrame, width: float) -> Array:
    meshes = model.meshes[:1] if model.periods else model.meshes
    values = [source.in_cells(mesh, width) for mesh in meshes] * (len(model.meshes) // len(meshes))
    return np.nan_to_num(np.hstack([v[used] for v, used in zip(values, model.used, strict=True)]))


def at_their_reach(model: ModelFrame, sources: Mapping[str, Neighbours]) -> ModelFrame:
    """With the maps that its design has, for prediction and for any later fit."""
    names = [name for (name,) in reaching(model.design)]
    rasters = {name: sources[name].raster(model.design.reach[name]) for name in names}
    meshes = []
    for plot, mesh in enumerate(model.meshes):
        values = {n: model.on_mesh(plot, model.design.data[n].to_numpy()) for n in names}
        mesh = mesh.with_values(values)
        meshes.append(replace(mesh, sources={**mesh.sources, **gather(rasters, mesh.window)[0]}))
    return replace(model, meshes=tuple(meshes), densities={})


def at_fitted_reach(design: Design, given: Mapping[str, Any]) -> dict[str, Any]:
    """New covariates for a fit. A map of neighbours with no bandwidth takes the fit's."""
    maps = {}
    for name, (source, is_as_made) in neighbours_among(given).items():
        if name in design.marks or name not in design.data:
            continue
        if source.by:
            raise PpqlError(f"A map is of one kind. Make {name!r} from a subset, without by=.")
        if source.bandwidth is None:
            if not is_as_made:
                raise _changed(name)
            if name not in design.reach:
                raise PpqlError(f"Give {name!r} the bandwidth with which it was fitted.")
            maps[name] = source.raster(design.reach[name])
    return {**given, **maps}


def at_sites(source: Neighbours, reach: float, xy: Array, crs: Any, marks: pd.DataFrame) -> Array:
    """Any site that is one of the neighbours leaves itself out."""
    window = source.pattern.window
    sites = PatternData(
        proj.move(xy, crs or window.crs, window.crs), window, marks.reset_index(drop=True)
    )
    return Around(source, sites)(source.bandwidth or reach)


def maps_to_search(model: ModelFrame) -> Maps:
    return Reaching.of(model.design, model.densities, lambda d: model.with_design(d).maps())
