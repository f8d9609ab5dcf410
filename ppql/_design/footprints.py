"""The area of each polygon or site of a survey in each row of the ground."""

from dataclasses import replace

import numpy as np
import shapely
from scipy import sparse

from ppql._base.notes import PpqlError, advice, percent
from ppql._base.types import Array
from ppql._design.cutting import cut
from ppql._design.layers import Faces, apart, polygons_in
from ppql._design.mesh import Mesh, Parts
from ppql._design.model_frame import ModelFrame
from ppql._design.surveys import SLIVER, SurveyData
from ppql._geo.grid import runs

# A site that is wider than a cell is a disc, sampled so often in each cell and in all.
_PER_CELL, _MOST_SAMPLES = 8, 400


def polygon_rows(shapes: Array, mesh: Mesh, offset: str | None) -> sparse.csr_array:
    """The area of each polygon in each row of a mesh, with any offset that varies within those."""
    faces, owner = polygons_in(shapes)
    faces, owner, rivals = apart(faces, owner)
    shared = shapely.area(shapely.intersection(*rivals)) / shapely.area(rivals).min(axis=0)
    if (shared > SLIVER).any():
        where = shapely.point_on_surface(shapely.intersection(*rivals[:, shared.argmax()]))
        raise PpqlError(
            f"Polygons of the survey overlap, one by {percent(shared.max())} of its area, as at "
            f"({where.x:.7g}, {where.y:.7g}), so some points may be counted twice. Drop any that "
            "are totals of others; sum the rows of one polygon; or for different times or "
            f"species, {advice('give time=, or --by', 'give the Survey time=, or use fit_each')}. "
            "In time, give a period= that holds one row of each."
        )
    layer = Faces(faces, owner, np.arange(float(len(shapes))), mesh.grid.bounds)
    pieces = cut(mesh.window.geometry, mesh.grid, {**mesh.layers, Faces: layer})
    if mesh.cuts:
        rows = mesh.cuts.pieces.find(pieces.cells, pieces.codes[:-1])
    else:
        rows = np.searchsorted(mesh.cells, pieces.cells)
    means = tuple(pieces.means[key] for key in mesh.layers if key in pieces.means)
    area, unit = (
        Parts(rows, pieces.area, pieces.centroids, means).exposure(mesh, offset),
        pieces.codes[-1],
    )
    is_in = unit >= 0
    return sparse.csr_array(
        (area[is_in], (unit[is_in], rows[is_in])), (len(shapes), len(mesh.cells))
    )


def site_rows(xy: Array, area: Array, mesh: Mesh) -> sparse.csr_array:
    """The same for sites. One wider than a cell is a disc, as far as that is in the mesh."""
    cells = area / (mesh.grid.dx * mesh.grid.dy)
    counts = np.where(cells > 1.01, np.minimum(_PER_CELL * cells, _MOST_SAMPLES), 1).astype(int)
    site, step = runs(counts)
    # A sunflower's seeds lie evenly, and the first is at the site itself.
    seeds = np.sqrt(area[site] / np.pi * step / counts[site]) * np.exp(2.399963j * step)
    places = xy[site] + np.c_[seeds.real, seeds.imag]
    is_in = replace(mesh.window, geometry=mesh.window.geometry.buffer(1e-6 * mesh.grid.dx)).covers(
        places
    )
    site, rows = site[is_in], mesh.locate(places[is_in])
    amounts = area[site] / np.bincount(site, None, len(xy))[site]
    return sparse.csr_array((amounts, (site, rows)), (len(xy), len(mesh.cells)))


def survey_rows(survey: SurveyData, mesh: Mesh, offset: str | None) -> sparse.csr_array:
    """A site with no stated area has one unit of it."""
    if not survey.are_sites:
        return polygon_rows(survey.shapes, mesh, offset)
    xy = shapely.get_coordinates(survey.shapes)
    return site_rows(xy, np.full(len(xy), 1e-300) if survey.area is None else survey.area, mesh) * (
        1e300 if survey.area is None else 1
    )


def over_meshes(survey: SurveyData, model: ModelFrame, period: Array | None) -> sparse.csr_array:
    """Over the rows of all the meshes in turn. Periods with the same polygons are cut but once."""
    blocks, known = [], dict[bytes, sparse.csr_array]()
    for number, mesh in enumerate(model.meshes):
        is_in = np.ones(len(survey), bool) if period is None else period == number
        part, chosen = survey.take(is_in), sparse.eye_array(len(survey), format="csc")[:, is_in]
        if not len(part):
            blocks.append(sparse.csr_array((len(survey), len(mesh.cells))))
            continue
        key = (
            b"".join(shapely.to_wkb(part.shapes)) if model.periods and not survey.are_sites else b""
        )
        if not (key and key in known):
            known[key] = survey_rows(part, mesh, model.offset)
        blocks.append(chosen @ known[key])
    return sparse.hstack(blocks, "csr")
