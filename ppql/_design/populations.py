"""An offset that is a column of a survey's polygons, which may differ by period and by source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ppql._base.notes import Note, PpqlError
from ppql._base.types import Array
from ppql._covariates.polygons import DENSITY, per_area, require_no_logarithm
from ppql._design.mesh import Mesh
from ppql._design.surveys import SurveyData
from ppql._io.values import read_values

# A polygon's population may differ by this share from that of the smaller ones within it.
_ROUNDING = 0.01


class Populations(NamedTuple):
    """One ``covariate`` cuts the cells; ``ratios`` take its polygons to each period's own values.

    The ``surveys`` know each row's own value over the mapped one.
    """

    covariate: Any
    ratios: pd.DataFrame | None
    surveys: dict[int, SurveyData]

    def in_periods(self, meshes: Sequence[Mesh], name: str) -> list[Mesh]:
        assert self.ratios is not None
        source, each = meshes[0].sources[name], []
        for mesh, (_, ratios) in zip(meshes, self.ratios.items(), strict=True):
            own = replace(source, values=source.values * ratios.to_numpy(), column=None)
            values = pd.Series(mesh.values[name]).map(
                dict(zip(source.values, own.values, strict=True))
            )
            changed = mesh.with_values({name: values.to_numpy(float)})
            each.append(replace(changed, sources={**mesh.sources, name: own}))
        return each


def populations(
    name: str, surveys: Mapping[int, SurveyData], places: Sequence[Array | None], count: int
) -> Populations:
    """In each of ``count`` periods a polygon has its first source's, or else the last known."""
    require_no_logarithm(name)
    column = pd.concat(
        [s.table.rename(columns=str)[name] for s in surveys.values()], ignore_index=True
    )
    values = read_values(column, f"the offset {name!r}", "literal").series
    shapes = np.concatenate([survey.shapes for survey in surveys.values()])
    polygon = pd.factorize(shapely.to_wkb(shapely.normalize(shapes)))[0]
    pairs = ((places[number], len(survey)) for number, survey in surveys.items())
    period = np.hstack([np.zeros(size, int) if own is None else own for own, size in pairs])
    rows = values.groupby([polygon, period])
    # Ground with none would leave the fit, and with it another source's count there.
    mapped = rows.first().mask(rows.first() == 0, 1e-9 * rows.max())
    known = mapped.unstack().reindex(columns=range(count)).dropna(how="all")
    table = known.ffill(axis=1).bfill(axis=1)
    shapes = shapes[np.unique(polygon, return_index=True)[1][table.index]]
    is_total = not DENSITY.search(name)
    _require_sums(
        name, shapes, table.to_numpy() * (1 if is_total else shapely.area(shapes)[:, None])
    )

    of_row = mapped.reindex(pd.MultiIndex.from_arrays([polygon, period])).to_numpy()
    relative = (values / of_row).mask(of_row == 0, 1).fillna(0).to_numpy()
    parts = np.split(relative, np.cumsum(list(map(len, surveys.values())))[:-1])
    own = {
        n: replace(s, relative=part) for (n, s), part in zip(surveys.items(), parts, strict=True)
    }
    first, amounts, ratios = next(iter(own)), table[0], None
    if (table.nunique(axis=1) > 1).any():
        # Polygons of one density would be one class, and their common edge would cut no cell.
        amounts = table.mean(axis=1) * (1 + 1e-9 * np.arange(len(table)))
        ratios = table.div(amounts, axis=0).fillna(0)
        if gaps := int(known.isna().any(axis=1).sum()):
            text = f"{gaps:,} polygons lack {name!r} in some periods, whose maps have its last "
            note = Note(f"{text}known value, or else its first.", "own_offset")
            own[first] = replace(own[first], notes=(*own[first].notes, note))
    layer = gpd.GeoDataFrame({name: amounts.to_numpy()}, geometry=shapes, crs=own[first].window.crs)
    return Populations(per_area(layer, name) if is_total else layer, ratios, own)


def _require_sums(name: str, shapes: Array, totals: Array) -> None:
    """On a map the smallest polygon holds, so those within another must add up to it."""
    area = shapely.area(shapes)
    pairs = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
    pairs = pairs[:, area[pairs[0]] > area[pairs[1]]]
    pairs = pairs[:, np.argsort(area[pairs[0]], kind="stable")]
    outer, inner = pairs[:, np.unique(pairs[1], return_index=True)[1]]
    excess = np.zeros_like(totals)
    np.add.at(excess, outer, totals[inner] - totals[outer] * (area[inner] / area[outer])[:, None])
    if (is_odd := (np.abs(excess) > _ROUNDING * np.abs(totals)).any(axis=1)).any():
        where = shapely.point_on_surface(shapes[is_odd][0])
        raise PpqlError(
            f"{is_odd.sum():,} polygons overlap smaller ones whose {name!r} does not add up to "
            f"theirs, as at ({where.x:.7g}, {where.y:.7g}), so no one map has both. Drop any that "
            "are totals of others; sum all periods and sources to the same polygons; or give "
            f"{name!r} among the covariates, as a raster for each period."
        )
