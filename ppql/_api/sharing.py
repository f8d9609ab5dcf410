"""A fit as a file holds it by default: with no place more exact than its cell."""

from collections.abc import Collection
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ppql._analysis import relabelling
from ppql._analysis.residuals import usual_residuals
from ppql._base.checks import MATRIX_ENTRIES
from ppql._base.notes import PpqlError, advice, listing
from ppql._base.types import Array
from ppql._design.blur import apart, by_group, surroundings
from ppql._design.columns import Design, StandIn
from ppql._design.mesh import Cuts, Mesh
from ppql._design.scheme import SchemeData
from ppql._fitting.mark_estimate import FieldsInCells, MarkEstimate
from ppql._fitting.neighbour_cells import matrix_with, stand_ins
from ppql._fitting.tables import column_covariance, column_scales
from ppql._geo.pattern import PatternData
from ppql._geo.privacy import Withheld, shareable
from ppql._geo.raster import Raster
from ppql._geo.resample import register
from ppql._prediction.mark_maps import MarkMapper, fields_of

# A mark is a coordinate by another name if a plane leaves less than this share of its variance.
_PLANE = 0.01
# The mean of a covariate over fewer points would come near to giving one's own value.
_FEWEST = 3


def withheld(mesh: Mesh, rows: Array, repeats: Array) -> Any:
    """The places of points in these rows. Each that ``repeats`` is where the one before it is."""
    grid, sites = mesh.grid, np.cumsum(~repeats)
    return Withheld(grid.centres(mesh.cells[rows]), (grid.dx, grid.dy), sites)


def in_cells(scheme: SchemeData) -> SchemeData:
    """Sorted, since the points' order would tie each to its row of the user's table."""
    pattern, amounts = scheme.pattern, scheme.pattern.amounts
    weights, sites = np.ones(len(pattern)) if amounts is None else amounts, pattern.sites
    order = np.lexsort((weights, sites, pattern.at_location(weights), scheme.cell))
    rows = scheme.cell[order].astype(np.int64)
    places = withheld(scheme.mesh, rows, np.diff(sites[order], prepend=-1) == 0)
    marks = None if amounts is None else pd.DataFrame({pattern.weights: amounts[order]})
    notes = shareable(pattern.own_notes)
    bare = PatternData(places, pattern.window, marks, notes, pattern.origin, None, pattern.weights)
    return SchemeData(bare, scheme.mesh, rows)


def with_only(mesh: Mesh, needed: Collection[Any]) -> Mesh:
    """A layer that only cut the cells keeps its shapes, but neither its name nor its values."""

    def kept(columns: Any) -> dict[str, Any]:
        return {name: values for name, values in columns.items() if name in needed}

    cuts = mesh.cuts
    if cuts:
        layers: dict[Any, Any] = {}
        for number, (name, layer) in enumerate(mesh.layers.items()):
            if name in needed or layer.levels is None:
                layers[name] = layer
            else:
                layers[f"[{number}]"] = replace(layer, levels=np.arange(float(len(layer.levels))))
        cuts = Cuts(replace(cuts.pieces, layers=layers), kept(cuts.cell_values))
    return replace(mesh, values=kept(mesh.values), origins=kept(mesh.origins), cuts=cuts)


def marks_in_cells(fitted: MarkEstimate) -> MarkEstimate:
    """The rows are sorted, and the fields and covariates are known only on the plots' cells."""
    sample, response, design = fitted.sample, fitted.sample.response, fitted.model.design
    if fitted.fields_in_cells and (design.stand_in or not design.reach):
        return fitted
    densities = stand_ins(sample)
    if lacking := [name for name in design.reach if name not in densities]:
        raise PpqlError(
            f"This fit is from a file that has only each tree's exact {listing(lacking)}, which "
            "would place it within its cell. Fit again, and save that."
        )
    design = _design_in_cells(fitted, densities)
    plot = np.repeat(range(len(sample.schemes)), [len(scheme.cell) for scheme in sample.schemes])
    cell = np.concatenate([scheme.cell for scheme in sample.schemes])
    ranks = [pd.factorize(column, sort=True)[0] for _, column in design.data.items()]
    order = np.lexsort((*ranks, response.exposure, *response.values, cell, plot))
    data = design.data.iloc[order].reset_index(drop=True)
    design = replace(design, matrix=design.matrix[:, order], data=data)
    values, exposure = response.values[:, order], response.exposure[order]
    sample = replace(
        sample,
        response=response._replace(values=values, exposure=exposure),
        model=replace(sample.model, design=design),
        schemes=tuple(in_cells(scheme) for scheme in sample.schemes),
    )
    bounded = fitted.bounded._replace(values=values)
    if _could_be_placed(fitted):
        fields = _fields_in_cells(_in_the_middles(replace(fitted, sample=sample, bounded=bounded)))
    else:
        fields = _fields_in_cells(_with_densities(fitted, densities))
    answers = usual_residuals(fitted, _FEWEST if design.stand_in else 1)
    if test := relabelling.if_testable(fitted):
        answers[relabelling.QUESTION] = list(map(float, test))
    shared = replace(
        fitted, sample=sample, bounded=bounded, answers=answers, fields_in_cells=fields
    )
    if not response.family.has_risk:
        return shared
    exact, rough = (MarkMapper.of(estimate, None).overall for estimate in (fitted, shared))
    gaps = fields._replace(level_gap=exact[0] - rough[0], slope_gap=exact[1] - rough[1])
    return replace(shared, fields_in_cells=gaps)


def _could_be_placed(fitted: MarkEstimate) -> bool:
    """Whether the fields' own cells are finer than the plot's, and these hold few points each.

    The fields then have enough values to be solved for the places.
    """
    pairs = zip(fitted.schemes, fitted.bins.plot_points, strict=True)
    return any(
        bins.region.grid.dx < max(scheme.mesh.grid.dx, scheme.mesh.grid.dy)
        and len(scheme.cell) < _FEWEST * len(np.unique(scheme.cell))
        for scheme, bins in pairs
    )


def _in_the_middles(fitted: MarkEstimate) -> MarkEstimate:
    """Of a fit that knows only the cells: as if the points stood in their middles."""
    sample, design = fitted.sample, fitted.model.design
    blurred = sample.maps().blurred(by_group(design, design.blur))
    schemes = tuple(
        replace(s, pattern=replace(s.pattern, xy=s.mesh.centroids[s.cell])) for s in sample.schemes
    )
    return _with_matrix(
        replace(fitted, sample=replace(sample, schemes=schemes)), design.basis @ blurred.columns
    )


def _with_densities(fitted: MarkEstimate, densities: dict[str, Array]) -> MarkEstimate:
    """The fields are kriged from the design and the residuals, so would give the exact ones."""
    if not densities:
        return fitted
    return _with_matrix(fitted, matrix_with(fitted.sample, densities)).knowing(
        {"bins": fitted.bins}
    )


def _with_matrix(fitted: MarkEstimate, matrix: Array) -> MarkEstimate:
    model = replace(fitted.sample.model, design=replace(fitted.model.design, matrix=matrix))
    return replace(fitted, sample=replace(fitted.sample, model=model))


def _fields_in_cells(fitted: MarkEstimate) -> FieldsInCells:
    centroids = [scheme.mesh.centroids for scheme in fitted.schemes]
    size = len(fitted.coefficients.values) * sum(map(len, centroids))
    MATRIX_ENTRIES.check(size, "Saving these maps", f"Raise cell_size, or {_with_points()}.")
    fields = fields_of(fitted)
    if len(numbers := fitted.model.numbers) > 1:
        each = [np.array([f.in_period(n, centroids[0]) for f in fields]) for n in numbers]
    else:
        each = [np.array([f.at(plot, xy) for f in fields]) for plot, xy in enumerate(centroids)]
    shown, unseen = max(len(fitted.shown_classes), 1), [field.unseen for field in fields]
    no_gaps = np.zeros((shown, 1)), np.zeros((shown, *fitted.by_predictor.shape, 1))
    return FieldsInCells(np.concatenate(each, axis=-1), np.array(unseen), *no_gaps)


def _design_in_cells(fitted: MarkEstimate, densities: dict[str, Array]) -> Design:
    """Where a variable tells more than the cell, the cell's value stands in for it.

    The formula then learns other centres and scales, which another basis undoes. None undoes a
    spline's other knots, and the true ones would give away the values at some points. A blur tells
    of a point's place within its cell too, so the sharp columns stand in for it.
    """
    design = fitted.model.design
    of_cells = {
        str(name): _of_cells(fitted, str(name)) for name in design.data if name not in densities
    }
    finer = {name: values for name, values in of_cells.items() if values is not None}
    if not (finer or densities or design.blur):
        return design
    try:
        alike = {name: _like(design.data[name], values) for name, values in finer.items()}
        data = design.data.assign(**alike, **densities)
        spec, columns = design.learnt(data)
        exact, true = spec.at(design.data), design.basis @ design.sharp.columns
        sizes = np.linalg.norm(columns, axis=1, keepdims=True)
        if np.isfinite([exact, columns / sizes]).all() and np.linalg.cond(columns / sizes) < 1e10:
            basis = np.linalg.lstsq((exact / sizes).T, true.T)[0].T / sizes.T
            if np.allclose(basis @ exact, true, 0, 1e-6):
                moments = column_covariance(fitted.model), column_scales(fitted.model)
                stand_in = StandIn(basis, *moments, *_of_blur(design))
                return replace(design, matrix=basis @ columns, data=data, stand_in=stand_in)
    except (PpqlError, ValueError):
        pass
    other = "a raster with pixels no smaller than the cells" if finer else "smaller cells"
    raise PpqlError(
        f"The values of {listing(finer | densities)} would place the points within their cells, "
        f"and the terms of {design.formula!r} cannot do without them, as a spline's knots cannot. "
        f"Use poly() for a curve, or {other}; or {_with_points()}, which gives every place away."
    )


def _with_points() -> str:
    return f"save with {advice('--save-points', 'points=True')}"


def _of_blur(design: Design) -> tuple[Array, ...]:
    around = surroundings(design)
    spans = [around[name].span if name in around else (0, 0) for name in design.data]
    return (apart(design), np.array(spans, float)) if design.blur else ()


def _of_cells(fitted: MarkEstimate, name: str) -> Array | None:
    """A variable's value in each point's cell, unless the point's own tells no more."""
    column, schemes = fitted.model.design.data[name], fitted.schemes
    if all(_is_coarse(scheme.mesh, name) for scheme in schemes):
        return None
    if name not in fitted.sample.marks:
        values = np.concatenate([np.asarray(s.mesh.columns[name][s.cell]) for s in schemes])
        return None if np.array_equal(values, column) else values
    if column.dtype != float:
        return None
    planes, left, whole = [], 0.0, 0.0
    for scheme, marks in zip(schemes, fitted.bins.by_plot(column.to_numpy()), strict=True):
        if len(marks):
            middle, centred = scheme.pattern.xy.mean(axis=0), marks - marks.mean()
            slopes = np.linalg.lstsq(scheme.pattern.xy - middle, centred)[0]
            planes.append(marks.mean() + (scheme.mesh.centroids[scheme.cell] - middle) @ slopes)
            left += np.sum((centred - (scheme.pattern.xy - middle) @ slopes) ** 2)
            whole += centred @ centred
    return np.concatenate(planes) if left < _PLANE * whole else None


def _is_coarse(mesh: Mesh, name: str) -> bool:
    """Whether it is a raster with pixels no smaller than the cells, which they at most cut."""
    source, cell = mesh.sources.get(name), mesh.grid.dx * mesh.grid.dy
    return (
        isinstance(source, Raster) and prod(register(source, mesh.window).pixel_size) > 0.98 * cell
    )


def _like(exact: pd.Series, of_cells: Array) -> Any:
    """The cells' values, within the exact ones' range and with their mean, or of their classes."""
    if isinstance(exact.dtype, pd.CategoricalDtype):
        codes = exact.cat.categories.get_indexer(pd.Index(of_cells))
        return pd.Categorical.from_codes(codes, dtype=exact.dtype)
    inside = of_cells[(of_cells >= exact.min()) & (of_cells <= exact.max())]
    values = np.nan_to_num(of_cells, nan=exact.mean()).clip(inside.min(), inside.max())
    gap = exact.mean() - values.mean()
    room = (inside.max() if gap > 0 else inside.min()) - values
    return values + room * gap / (room.mean() or np.inf)
