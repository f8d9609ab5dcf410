"""Writing a fit, the fits of many species, or a regression of marks to one file.

Every kind has a model frame and its plots, then points, then estimates. By default the points are
known only by their cells, and the file has the few answers that would need more.
"""

import json
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import shapely
from pandas.api.types import is_list_like

from ppql._analysis import species_tables
from ppql._analysis.envelope import observed_curves
from ppql._analysis.selection import before_selection
from ppql._analysis.separate import Separate
from ppql._analysis.species import Groups
from ppql._api.archive import FORMAT, VERSION, Archive, encode_options, encode_pcf, label_of
from ppql._api.old_formats import CLUSTER
from ppql._api.sharing import in_cells, marks_in_cells, with_only
from ppql._base.notes import Caution, Notes
from ppql._base.progress import waiting
from ppql._base.types import PathLike
from ppql._design.layers import Layer, Tiles, polygons_in
from ppql._design.mesh import Cuts, Mesh
from ppql._design.model_frame import ModelFrame
from ppql._design.scheme import SchemeData
from ppql._design.units import BY_UNIT, WHOLE_CELL
from ppql._fitting import tables
from ppql._fitting.clustering import Clustering
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.neighbour_cells import cell_densities
from ppql._fitting.regression import Regression
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._geo.privacy import shareable, without_folders, without_places
from ppql._io.publishing import WITH_POINTS, atomic
from ppql._prediction.local import local_of
from ppql._report.point_words import clustering_in_words

Document = dict[str, Any]
SMOOTHING = "ridge", "variance", "freedom"


@waiting("Saving")
def save(result: Regression | Groups, path: PathLike, has_points: bool) -> None:
    writer = WITH_POINTS if has_points else "python"
    kinds = (Separate, _separate), (Groups, _fits), (MarkEstimate, _marks), (Estimate, _fit)
    write: Any = next(write for kind, write in kinds if isinstance(result, kind))
    with atomic(path, writer=writer) as scratch, zipfile.ZipFile(scratch, "w") as file:
        archive = Archive(file, has_points)
        document = {"format": FORMAT, "version": VERSION, **write(result, archive)}
        text = json.dumps(document, indent=1, default=lambda array: array.tolist())
        archive.add("fit.json", text.encode())


def _fit(fitted: Estimate, archive: Archive) -> Document:
    model, points = fitted.model, _points(fitted.schemes, "", archive)
    # Cross-validation selects again, from all the terms.
    unselected = before_selection(fitted).variables if fitted.selections else ()
    plots = _plots(model, [*model.design.data, *unselected], archive)
    return {
        **_design(model, archive),
        **_estimate(fitted, archive),
        "plots": [plot | pattern for plot, pattern in zip(plots, points, strict=True)],
    }


def _fits(fits: Groups, archive: Archive) -> Document:
    """The groups that were not fitted keep their points, since pooling uses those too."""
    model, groups = fits.model, []
    fits = fits if archive.has_points else species_tables.with_answers(fits)
    for number, (group, schemes) in enumerate(fits.schemes.items()):
        fitted, failure = fits.fitted.get(group), fits.failures.get(group)
        clustering = fits.clustering.get(group)
        entry = {
            "name": label_of(group),
            "plots": _points(schemes, f"group{number}/", archive),
            "fit": fitted and _estimate(fitted, archive),
            "blur": fitted and dict(fitted.model.design.blur),
            "basis": fitted and fitted.model.design.basis,
            "failure": failure if archive.has_points else failure and without_places(failure),
            "clustering": clustering and _clustering(clustering, model.meshes),
        }
        groups.append(entry)
    return {
        "kind": "fits",
        **_design(model, archive),
        "plots": _plots(model, model.design.data, archive),
        "by": label_of(fits.by),
        "min_points": fits.min_points,
        "notes": _notes(fits.notes if archive.has_points else shareable(fits.notes)),
        "answers": archive.columns("answer", fits.answers),
        "groups": groups,
    }


def _separate(fits: Separate, archive: Archive) -> Document:
    """Each group's fit is whole, in a folder of its own."""
    answers, groups = species_tables.with_answers(fits).answers, []
    for number, group in enumerate(fits.sizes):
        fitted: Any = fits.estimates.get(group)
        archive.folder, failure = f"group{number}/", without_places(fits.failures.get(group, ""))
        entry = fitted and (_marks if fitted.label else _fit)(fitted, archive)
        groups.append(
            {"name": label_of(group), "size": fits.sizes[group], "fit": entry, "failure": failure}
        )
    archive.folder = ""
    return {
        "kind": "separate",
        "by": label_of(fits.by),
        "min_points": fits.min_points,
        "notes": _notes(fits.notes if archive.has_points else shareable(fits.notes)),
        "answers": archive.columns("answer", answers),
        "groups": groups,
    }


def _marks(fitted: MarkEstimate, archive: Archive) -> Document:
    """The design has a row for each point."""
    fitted = fitted if archive.has_points else marks_in_cells(fitted)
    sample, stand_in, fields = fitted.sample, fitted.model.design.stand_in, fitted.fields_in_cells
    response, meshes = sample.response, [scheme.mesh for scheme in fitted.schemes]
    points = _points(fitted.schemes, "", archive)
    plots = _meshes(meshes, fitted.model, sample.design.data, archive)
    arrays = {
        "values": response.values,
        "exposure": response.exposure,
        "bounded": fitted.bounded.values,
        "open_ends": fitted.open_ends,
        "naive": fitted.naive,
        "sensitivity": fitted.information.sensitivity,
        "noise": fitted.information.noise,
    }
    return {
        "kind": "marks",
        **_design(fitted.model, archive),
        "stand_in": stand_in and stand_in._asdict(),
        "plots": [mesh | own for mesh, own in zip(plots, points, strict=True)],
        "versions": dict(fitted.versions),
        "request": sample.request._asdict() | {"reference": _labels(sample.request.reference)},
        "marks": sample.marks,
        "response": {
            "label": response.label,
            "family": response.family.name,
            "unit": response.unit,
            "reference": _labels(response.reference),
            "classes": _labels(response.classes),
        },
        "arrays": archive.columns("marks", arrays),
        "cell_densities": None if fields else archive.columns("density", cell_densities(sample)),
        "fields": fields and archive.columns("field", fields._asdict()),
        "coefficients": fitted.coefficients,
        "smoothing": _smoothing(fitted),
        "dispersion": fitted.dispersion,
        "method": fitted.method,
        "patterns": [[*pair, _clustering(c, meshes)] for pair, c in fitted.patterns.items()],
        "priors": [[*pair, _clustering(c, meshes)] for pair, c in fitted.priors.items()],
        "is_widened": fitted.is_widened,
        "alternatives": fitted.alternatives and fitted.alternatives._asdict(),
        "notes": _notes(fitted.notes if archive.has_points else shareable(fitted.notes)),
        "answers": dict(sorted(fitted.answers.items())),
        "empty_notes": _notes(fitted.bounded.notes),
        "further": fitted.further and fitted.further._asdict(),
    }


def _labels(classes: Any) -> Any:
    if is_list_like(classes):
        return list(map(label_of, classes))
    return None if classes is None else label_of(classes)


def _design(model: ModelFrame, archive: Archive) -> Document:
    design = model.design
    return {
        "formula": design.formula,
        "names": design.names,
        "terms": dict(design.terms),
        "variables": archive.columns("variable", {n: v.values for n, v in design.data.items()}),
        "basis": design.basis,
        "design": archive.array("design", design.matrix),
        "exposure": archive.array("exposure", model.exposure),
        "blur": dict(design.blur),
        "reach": dict(design.reach),
        "absorbed": design.absorbed,
        "periods": model.periods and vars(model.periods.without_sources()),
    }


def _smoothing(fitted: Regression) -> Document:
    parts = fitted.penalty.ridge, fitted.penalty.variance, fitted.df
    return dict(zip(SMOOTHING, parts, strict=True))


def _answers(fitted: Estimate) -> dict[str, list[float]]:
    """What is costly, or needs the points' exact places."""
    tables.smooths(fitted)
    if isinstance(fitted, SurveyEstimate):
        return dict(sorted(fitted.answers.items()))
    clustering_in_words(fitted)
    if fitted.converged and not fitted.model.periods:
        _ = local_of(fitted).pcf
    return dict(sorted((fitted.answers | observed_curves(fitted)).items()))


def _survey(fitted: SurveyEstimate, archive: Archive) -> Document:
    """A polygon that is smaller than a cell would give a place more exactly than that."""
    units, grid = fitted.units, fitted.model.meshes[0].grid
    is_shown = (units.area >= WHOLE_CELL * grid.dx * grid.dy) & ~shapely.is_missing(units.shapes)
    faces, owner = polygons_in(units.shapes[is_shown])
    arrays = {name: getattr(units, name).ravel() for name in (*BY_UNIT, "further")}
    arrays |= {name: getattr(units.exposure, name) for name in ("data", "indices", "indptr")}
    arrays |= {"owner": np.flatnonzero(is_shown)[owner]}
    arrays |= {"sensitivity": fitted.information[0], "noise": fitted.information[1]}
    return {
        "arrays": archive.columns("survey", arrays),
        "shapes": archive.add("survey.wkb", shapely.MultiPolygon(list(faces)).wkb),
        "sources": [s._replace(origin=without_folders(s.origin)) for s in units.sources],
        "effort": units.effort,
        "notes": _notes(units.notes if archive.has_points else shareable(units.notes)),
        "further": fitted.further._asdict(),
    }


def _estimate(fitted: Estimate, archive: Archive) -> Document:
    meshes, cluster = fitted.model.meshes, fitted.further_maps.get(CLUSTER)
    pcf = fitted.allowance and encode_pcf(fitted.allowance.pcf, meshes)
    return {
        "versions": dict(fitted.versions),
        "options": encode_options(fitted.options),
        "recipe": fitted.recipe.name,
        "allowance": fitted.allowance and {"pcf": pcf, "plain": fitted.allowance.plain},
        "coefficients": fitted.coefficients,
        "poisson": fitted.poisson,
        "clustering": _clustering(fitted.clustering, meshes),
        "cluster": None if cluster is None else archive.array("cluster", cluster),
        "hausman": fitted.agreement,
        "cic": fitted.cic,
        "converged": fitted.converged,
        "fell_back": fitted.fell_back,
        "notes": _notes(fitted.notes if archive.has_points else shareable(fitted.notes)),
        "steps": fitted.steps,
        "smoothing": fitted.smoothing and _smoothing(fitted),
        "selections": [
            rule._asdict() | {"path": rule.path and rule.path._asdict()}
            for rule in fitted.selections
        ],
        "unselected": fitted.unselected and fitted.unselected._asdict(),
        "answers": _answers(fitted),
        "alternatives": fitted.alternatives and fitted.alternatives._asdict(),
        "plot": fitted.plot,
        "survey": _survey(fitted, archive) if isinstance(fitted, SurveyEstimate) else None,
    }


def _clustering(clustering: Clustering, meshes: Sequence[Mesh]) -> Document:
    pcf = encode_pcf(clustering.pcf, meshes)
    return clustering._asdict() | {"pcf": pcf, "notes": _notes(clustering.notes)}


def _notes(notes: Notes) -> list[Document]:
    return [
        {"text": str(note), "warning": isinstance(note, Caution), "kind": note.kind}
        | ({"about": note.about} if isinstance(note, Caution) and note.about else {})
        for note in notes
    ]


def _points(schemes: Sequence[SchemeData], folder: str, archive: Archive) -> list[Document]:
    """An entry for each plot."""
    entries = []
    for number, scheme in enumerate(schemes if archive.has_points else map(in_cells, schemes)):
        pattern, name = scheme.pattern, f"{folder}plot{number}"
        if archive.has_points:
            entry = archive.arrays(name, xy=np.asarray(pattern.xy))
        else:
            repeats = np.diff(pattern.sites, prepend=-1) == 0
            entry = archive.arrays(name, point_rows=scheme.cell, repeats=repeats)
        entry |= {
            "marks": None if pattern.marks is None else archive.marks(name, pattern.marks),
            "weights": pattern.weights,
            "point_origin": without_folders(pattern.origin),
            "point_notes": _notes(pattern.own_notes),
        }
        entries.append(entry)
    return entries


def _plots(model: ModelFrame, needed: Iterable[Any], archive: Archive) -> list[Document]:
    meshes = enumerate(_meshes(model.meshes, model, [*needed, model.offset], archive))
    return [mesh | archive.arrays(f"plot{n}", used=model.used[n]) for n, mesh in meshes]


def _meshes(
    meshes: Sequence[Mesh], model: ModelFrame, needed: Iterable[Any], archive: Archive
) -> list[Document]:
    """A period after the first has only the covariates in which it differs from that."""
    names, entries = list(needed), list[Document]()
    for number, mesh in enumerate(meshes):
        if not (model.periods and number):
            entries.append(_mesh(mesh, names, f"plot{number}", archive))
            continue
        own = (name for name in (*model.periods.even, *model.periods.changing) if name in names)
        values = {name: mesh.values[name] for name in own if name in mesh.values}
        entries.append({"changes": archive.columns(f"plot{number}/covariate", values)})
    return entries


def _mesh(mesh: Mesh, needed: Iterable[Any], name: str, archive: Archive) -> Document:
    """A file without the points has only the ``needed`` covariates."""
    mesh = mesh if archive.has_points else with_only(mesh, set(needed))
    window = mesh.window
    return {
        "window": {
            "geometry": window.geometry.wkb_hex,
            "crs": window.crs and window.crs.to_wkt(),
            "given_geometry": window.given.wkb_hex,
            "given_crs": window.given_crs and window.given_crs.to_wkt(),
            "origin": without_folders(window.origin),
            "unit": window.unit,
            "notes": _notes(window.notes),
        },
        "grid": asdict(mesh.grid),
        "grid_reason": mesh.reason,
        **archive.arrays(name, cells=mesh.cells, area=mesh.area, centroids=mesh.centroids),
        "covariates": archive.columns(f"{name}/covariate", mesh.values),
        "cuts": mesh.cuts and _cuts(mesh.cuts, f"{name}/cuts", archive),
        "covariate_origins": {key: without_folders(text) for key, text in mesh.origins.items()},
        "covariate_notes": _notes(mesh.notes),
    }


def _cuts(cuts: Cuts, name: str, archive: Archive) -> Document:
    layers = enumerate(cuts.pieces.layers.items())
    return {
        "layers": {key: _layer(layer, f"{name}/layer{i}", archive) for i, (key, layer) in layers},
        "codes": archive.array(f"{name}/codes", cuts.pieces.codes),
        "cell_values": archive.columns(f"{name}/cell", cuts.cell_values),
    }


def _layer(layer: Layer, name: str, archive: Archive) -> Document:
    levels = None if layer.levels is None else archive.column(f"{name}/levels", layer.levels)
    shared = {"levels": levels, "is_mask": layer.is_mask}
    if isinstance(layer, Tiles):
        return shared | {"grid": asdict(layer.grid), **archive.arrays(name, image=layer.image)}
    return shared | {
        "shapes": archive.add(f"{name}/shapes.wkb", shapely.MultiPolygon(list(layer.shapes)).wkb),
        "codes": archive.array(f"{name}/codes", layer.codes),
        "bounds": layer.bounds,
    }
