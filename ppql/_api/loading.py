"""Opening a saved fit of any kind. Its parts must agree, as those of every real fit do."""

import math
import zipfile
from collections.abc import Iterable
from dataclasses import astuple, replace
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy import sparse

from ppql._analysis.clumping import Crowding
from ppql._analysis.separate import Separate
from ppql._analysis.species import Groups
from ppql._api.archive import FORMAT, VERSION, TooLargeError, Unpacker, decode_options, decode_pcf
from ppql._api.each import Fits
from ppql._api.fit import Fit
from ppql._api.marks import MarkFit
from ppql._api.old_formats import OLD_RECIPES, estimate_class, kind_from_wording, migrated
from ppql._api.saving import SMOOTHING, Document
from ppql._api.sharing import withheld
from ppql._base.checks import CELLS, PERIODS
from ppql._base.notes import Caution, Note, Notes, PpqlError
from ppql._base.types import Array, PathLike
from ppql._base.wrapping import wrap
from ppql._design.columns import Absorbed, Blur, Design, StandIn
from ppql._design.cutting import Pieces
from ppql._design.layers import Faces, Layer, Tiles
from ppql._design.mesh import Cuts, Mesh
from ppql._design.model_frame import ModelFrame
from ppql._design.periods import Calendar, Periods
from ppql._design.scheme import SchemeData
from ppql._design.units import BY_UNIT, About, Units
from ppql._engine.families import FAMILIES, Family, Hazard, Multinomial
from ppql._engine.penalty import Penalty
from ppql._fitting.allowance import Allowance
from ppql._fitting.clustering import Clustering
from ppql._fitting.estimate import CRITERIA, Estimate, LassoPath, Selection, Smoothing
from ppql._fitting.hypotheses import ChiSquare
from ppql._fitting.mark_estimate import FieldsInCells, MarkEstimate
from ppql._fitting.mark_response import Request, Response
from ppql._fitting.mark_sample import AtPoints, Bounded, Sample
from ppql._fitting.recipes import RECIPES, recipe_for
from ppql._fitting.regression import Alternatives, Coefficients, Further, Information, Unselected
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._fitting.survey_response import LARGEST_HIDDEN
from ppql._geo import proj
from ppql._geo.grid import Grid
from ppql._geo.pattern import PatternData
from ppql._geo.privacy import Withheld
from ppql._geo.window import WindowData
from ppql._io.files import existing
from ppql.pcf import Mixture, Poisson
from ppql.pcf._in_time import MixtureInTime

# What each of many fits takes for a cell, once it is used: its counts and exposure.
_BYTES_PER_CELL = 16
_ANSWER_SIZES = {"test": 1, "disc": len(Crowding._fields), "square": len(Crowding._fields)}


def load(path: PathLike, *, trust: bool = False) -> Any:
    """Open what `Fit.save`, `Fits.save` or `MarkFit.save` wrote. Opening it runs no code.

    Parameters
    ----------
    path
        The file.
    trust
        Whether to run its formula for new predictions even if that is more than arithmetic and
        standard transforms, and to let the file and its formula take any amount of memory.

    Returns
    -------
    Fit, Fits or MarkFit
        What was saved, with the numbers that it was saved with.

    Examples
    --------
    >>> import ppql
    >>> trees = ppql.simulate_pattern(ppql.Window.from_bounds(0, 0, 1, 1), 300, rng=1)
    >>> fit = ppql.fit("x + y", trees, cell_size=0.1)
    >>> fit.save("trees.ppql")
    >>> ppql.load("trees.ppql").formula
    'x + y'
    """
    if (file := existing(path)).is_dir():
        inside = sorted(file.glob("*.ppql")) or sorted(file.glob("[!._]*/*.ppql"))
        example = f", such as {str(inside[0])!r}" if inside else "; it holds none"
        raise PpqlError(f"{str(path)!r} is a folder. Give the file of a saved fit{example}.")
    try:
        with zipfile.ZipFile(file) as zipped, np.errstate(all="ignore"):
            archive = Unpacker(zipped, file.stat().st_size, trust)
            document = archive.document("fit.json")
            if document["format"] != FORMAT:
                raise ValueError("it is of another format")
            if document["version"] <= VERSION:
                kinds: Any = {None: (Fit, _fit), "fits": (Fits, _fits), "marks": (MarkFit, _marks)}
                kinds["separate"] = Fits, _separate
                kind, read = kinds[document.get("kind")]
                return wrap(kind, read(document, archive))
    except TooLargeError:
        raise PpqlError(
            f"{file.name} could take far more memory than a saved fit of its size needs, so it was "
            "not opened. If you trust it, use ppql.load(path, trust=True)."
        ) from None
    except Exception as error:
        raise PpqlError(
            f"{file.name} is damaged, or is not a saved fit ({type(error).__name__}: {error}). "
            "Copy it again from its source, or fit and save again."
        ) from error
    raise PpqlError(
        f"{file.name} is in format {document['version']}, from a newer ppql; this one reads up to "
        f"format {VERSION}. Upgrade ppql to open it."
    )


def _fit(document: Document, archive: Unpacker) -> Estimate:
    document = migrated(document)
    model = _model(document, archive, document["options"]["offset"])
    return _estimate(document, archive, model, _schemes(document["plots"], model.meshes, archive))


def _fits(document: Document, archive: Unpacker) -> Groups:
    first = next(entry["fit"] for entry in document["groups"] if entry["fit"])
    model = _model(document, archive, first["options"]["offset"])
    schemes, estimates, failures, clustering = {}, {}, {}, {}
    for entry in document["groups"]:
        group = entry["name"]
        _require("groups", isinstance(group, str | Real), group not in schemes)
        archive.take(_BYTES_PER_CELL * len(model.exposure))
        schemes[group] = list(points := _schemes(entry["plots"], model.meshes, archive))
        if entry["fit"]:
            blurred = _blurred(model, entry, archive)
            estimates[group] = _estimate(entry["fit"], archive, blurred, points)
        else:
            _require("groups", _is_text([entry["failure"]]))
            failures[group] = entry["failure"]
        if entry["clustering"]:
            clustering[group] = _clustering(entry["clustering"])
            _require("clustering", isinstance(clustering[group].pcf, Mixture | Poisson))
    answers, pairs = _arrays(document["answers"], archive), math.comb(len(estimates), 2)
    _require("groups", isinstance(document["by"], str | Real))
    return Groups(
        by=document["by"],
        model=model,
        options=next(iter(estimates.values())).asked,
        schemes=schemes,
        min_points=int(document["min_points"]),
        notes=_notes(document["notes"]),
        estimates=estimates,
        failures=failures,
        clustering=clustering,
        answers={question: _finite("tests", a, 3, pairs) for question, a in answers.items()},
    )


def _separate(document: Document, archive: Unpacker) -> Separate:
    sizes, estimates, failures = {}, dict[Any, Any](), {}
    for entry in document["groups"]:
        _require("groups", isinstance(group := entry["name"], str | Real), group not in sizes)
        sizes[group], saved = int(entry["size"]), entry["fit"]
        if saved:
            read: Any = _marks if saved.get("kind") == "marks" else _fit
            estimates[group] = read(saved | {"version": document["version"]}, archive)
        else:
            _require("groups", _is_text([entry["failure"]]))
            failures[group] = entry["failure"]
    _require(
        "groups",
        isinstance(document["by"], str | Real),
        len(set(map(type, estimates.values()))) == 1,
    )
    widest = max(estimates.values(), key=lambda fitted: len(fitted.labels))
    model = replace(widest.model, meshes=tuple(scheme.mesh for scheme in widest.schemes))
    answers = _arrays(document["answers"], archive)
    _require("pooling", *(np.isfinite(values).all() for values in answers.values()))
    asked = document["by"], model, int(document["min_points"]), _notes(document["notes"]), sizes
    return Separate.of(*asked, estimates=estimates, failures=failures, answers=answers)


def _further(entry: Document | None, size: int) -> Further | None:
    if not entry:
        return None
    names, covariance = tuple(entry["names"]), entry["covariance"]
    _require("coefficients", _is_text(names))
    values, errors, naive = (
        _finite("coefficients", entry[n], len(names)) for n in Further._fields[1:4]
    )
    if covariance is not None:
        covariance = np.reshape(covariance, (len(names), size + len(names))).astype(float)
    return Further(names, values, errors, naive, covariance)


def _blurred(model: ModelFrame, entry: Document, archive: Unpacker) -> ModelFrame:
    """One species' own frame, in the basis that it was fitted in."""
    if (blur := _blur(entry, model.design)) == model.design.blur:
        return model
    archive.take(model.design.matrix.nbytes)
    design = model.blurred(blur).design
    basis = _finite("design", entry["basis"], *design.basis.shape)
    if not np.array_equal(basis, design.basis):
        design = replace(design, basis=basis, matrix=basis @ design.columns)
    return model.with_design(design)


def _blur(entry: Document, design: Design) -> dict[str, Blur]:
    blur = {name: Blur(*map(float, sizes)) for name, sizes in entry.get("blur", {}).items()}
    _require("blur", *(any(name in key for name in design.data) for key in blur))
    _require("blur", *(one.length >= 0 and 0 < one.size < np.inf for one in blur.values()))
    return blur


def _alternatives(entry: Document, size: int) -> Alternatives | None:
    if not (saved := entry.get("alternatives")):
        return None
    covariance = _finite("blur", saved["covariance"], size, size)
    gap = _finite("blur", saved["gap"], len(saved["gap"]))
    _require("blur", (gap >= 0).all())
    rows = (np.reshape(saved[name], (-1, size)) for name in ("values", "added", "removed"))
    values, added, removed = (_finite("blur", part, len(gap), size) for part in rows)
    blurs = {n: (float(a), float(b), float(price)) for n, (a, b, price) in saved["blurs"].items()}
    return Alternatives(covariance, gap, values, added, removed, blurs)


def _marks(document: Document, archive: Unpacker) -> MarkEstimate:
    arrays = _arrays(document["arrays"], archive)
    sample = _sample(document, archive, arrays["values"], arrays["exposure"])
    count, design, is_open = sample.response.size, sample.design, arrays["open_ends"]
    size, (values, covariance) = count * len(design.names), document["coefficients"]
    vectors = values, *(document["smoothing"][name] for name in SMOOTHING)
    squares = covariance, arrays["naive"], arrays["sensitivity"], arrays["noise"]
    values, ridge, variance, df = (_finite("coefficients", v, size) for v in vectors)
    matrices = (_finite("coefficients", matrix, size, size) for matrix in squares)
    covariance, naive, sensitivity, noise = matrices
    bounded = _finite("response", arrays["bounded"], *sample.response.values.shape)
    _require("response", is_open.dtype == bool, is_open.shape == (size, 2))
    _require("method", document["method"] in ("ql", "cl"), 0 < document["dispersion"] < np.inf)
    patterns, priors = (
        {(first, second): _clustering(entry) for first, second, entry in document[key]}
        for key in ("patterns", "priors")
    )
    pairs = set(combinations(range(count + 1), 2)) if count > 1 else {(0, 0)}
    _require("correlation", patterns.keys() <= pairs == priors.keys())
    _require(
        "correlation", *(pattern.sizes or sample.model.periods for pattern in patterns.values())
    )
    _require_course(sample.model, *(c.pcf for c in (*patterns.values(), *priors.values())))
    _require("correlation", *(isinstance(c.pcf, Mixture | Poisson) for c in priors.values()))
    return MarkEstimate(
        sample=sample,
        bounded=Bounded(bounded, is_open, _notes(document["empty_notes"])),
        coefficients=Coefficients(values, covariance),
        naive=naive,
        information=Information(sensitivity, noise),
        penalty=Penalty(np.kron(np.eye(count), design.basis.T), ridge, variance),
        df=df,
        dispersion=document["dispersion"],
        method=document["method"],
        patterns=patterns,
        is_widened=bool(document["is_widened"]),
        priors=priors,
        fields_in_cells=_fields(document["fields"], archive, sample),
        further=_further(document.get("further"), size),
        **_of_any_fit(document, size),
    )


def _sample(document: Document, archive: Unpacker, values: Array, exposure: Array) -> Sample:
    plots, request, entry = document["plots"], Request(**document["request"]), document["response"]
    schemes = _schemes(plots, _meshes(plots, archive), archive)
    size, marks = sum(len(scheme.cell) for scheme in schemes), tuple(document["marks"])
    design = replace(_design(document, archive, size), marks=marks)
    if (stand_in := document["stand_in"]) is not None:
        width = len(design.names)
        shapes = {"basis": (width, width), "covariance": (width, width), "scales": (width,)}
        if stand_in.get("apart") is not None:
            shapes |= {"apart": (width, width), "spans": (len(design.data.columns), 2)}
        parts = {name: _finite("design", stand_in[name], *shapes[name]) for name in shapes}
        design = replace(design, stand_in=StandIn(**parts))
    classes, reference = tuple(entry["classes"]), tuple(entry["reference"])
    family: Family
    if len(classes) > 1:
        family = Multinomial(len(classes))
    else:
        family = Hazard() if classes and request.exposure else FAMILIES[entry["family"]]
    values = _finite("response", values, len(classes) + 1 if len(classes) > 1 else 1, size)
    exposure, unit = _finite("response", exposure, size), float(entry["unit"])
    response = Response(entry["label"], family, values, exposure, unit, reference, classes)
    _require("response", exposure.min() > 0, 0 < unit < np.inf)
    _require("response", _is_text([response.label, request.exposure or ""]))
    _require("classes", family.has_risk == bool(classes) == bool(reference))
    _require("classes", *(isinstance(name, str | Real) for name in (*classes, *reference)))
    _require("marks", len(set(marks)) == len(marks), set(marks) <= set(design.data))
    _require("covariates", *(set(design.data) <= {*marks, *s.mesh.columns} for s in schemes))
    model = AtPoints((), (), design, np.ones(size), periods=_periods(document))
    saved = _arrays(document.get("cell_densities") or {}, archive)
    _require("neighbours", saved.keys() <= design.reach.keys())
    densities = {name: _finite("neighbours", values, size) for name, values in saved.items()}
    notes = _notes(document["notes"])
    return Sample(request, response, model, schemes, notes, cell_densities=densities)


def _fields(entry: Document | None, archive: Unpacker, sample: Sample) -> FieldsInCells | None:
    is_withheld = {isinstance(scheme.pattern.xy, Withheld) for scheme in sample.schemes}
    _require("points", is_withheld == {entry is not None})
    if entry is None:
        return None
    fields = FieldsInCells(**_arrays(entry, archive))
    count, width = sample.response.size, len(sample.design.names)
    cells, shown = sum(len(scheme.mesh.cells) for scheme in sample.schemes), count + (count > 1)
    _finite("maps", fields.values, count, 2 + width, cells)
    _finite("maps", fields.unseen, count, 2 + width)
    _finite("maps", fields.level_gap, shown, 1)
    _finite("maps", fields.slope_gap, shown, count, width, 1)
    return fields


def _model(document: Document, archive: Unpacker, offset: str | None) -> ModelFrame:
    meshes, periods = _meshes(document["plots"], archive), _periods(document)
    used = tuple(archive.array(plot["used"]) for plot in document["plots"])
    exposure, cells = archive.array(document["exposure"]), sum(rows.sum() for rows in used)
    _require("exposure", _finite("exposure", exposure, cells).min() > 0)
    design = _design(document, archive, cells)
    for mesh, rows in zip(meshes, used, strict=True):
        _require("used cells", rows.dtype == bool, rows.shape == mesh.cells.shape)
        _require("covariates", {*design.data, offset} - {None} <= set(mesh.columns))
    if periods:
        design = replace(design, marks=tuple(name for name in design.data if name in periods.even))
    return ModelFrame(meshes, used, design, exposure, offset, periods)


def _periods(document: Document) -> Periods | None:
    if not (entry := document.get("periods")):
        return None
    calendar, numbers, mark = Calendar(*entry["calendar"]), tuple(entry["numbers"]), entry["mark"]
    _require("periods", calendar.kind in ("dates", "whole", "real"))
    _require("periods", calendar.period in ("year", "month") or 0 < float(calendar.period) < np.inf)
    _require("periods", len(numbers) == len(document["plots"]) <= PERIODS.most)
    _require("periods", *(type(number) is int for number in numbers), (np.diff(numbers) > 0).all())
    _require("periods", _is_text([mark, *entry["even"], calendar.name(numbers[0])]))
    return Periods(calendar, numbers, mark, tuple(entry["even"]), dict.fromkeys(entry["changing"]))


def _meshes(plots: list[Document], archive: Unpacker) -> tuple[Mesh, ...]:
    meshes = [_mesh(plots[0], archive)]
    for plot in plots[1:]:
        if "changes" not in plot:
            meshes.append(_mesh(plot, archive))
            continue
        values, shape = archive.columns(plot["changes"]), meshes[0].cells.shape
        _require("covariates", *(_is_column(v) and v.shape == shape for v in values.values()))
        meshes.append(meshes[0].with_values(values))
    return tuple(meshes)


def _require_course(model: ModelFrame, *pcfs: Any) -> None:
    """One for each fit to several periods, unless that takes the points as independent."""
    for pcf in pcfs:
        if not isinstance(pcf, MixtureInTime):
            _require("clustering", len(model.numbers) < 2 or isinstance(pcf, Poisson))
            continue
        numbers, shares, fading, levels, _ = pcf.course
        _require("clustering", numbers == model.numbers, len(shares) == len(numbers))
        _require("clustering", np.isclose(sum(shares), 1), min(shares) >= 0)
        _require("clustering", *(abs(rho) <= 1 for rho, _ in (*fading, *levels)))
        _require("clustering", *(0 <= variance < np.inf for _, variance in levels))


def _design(document: Document, archive: Unpacker, rows: int) -> Design:
    size = len(document["names"])
    design = Design(
        formula=document["formula"],
        names=tuple(document["names"]),
        terms={term: tuple(indices) for term, indices in document["terms"].items()},
        basis=_finite("design", document["basis"], size, size),
        matrix=_finite("design", archive.array(document["design"]), size, rows),
        data=pd.DataFrame(archive.columns(document["variables"]), range(rows)),
        is_trusted=archive.is_trusted,
    )
    _require("formula", _is_text([design.formula, *design.names]))
    _require("terms", *(_is_index(index, size) for term in design.terms.values() for index in term))
    _require("design", np.linalg.slogdet(design.basis)[0] != 0)
    _require("covariates", *(_is_column(v) and v.notna().all() for _, v in design.data.items()))
    reach = {name: float(length) for name, length in document.get("reach", {}).items()}
    _require("reach", *(name in design.data and 0 < h < np.inf for name, h in reach.items()))
    if absorbed := document.get("absorbed"):
        name, table = absorbed
        absorbed = Absorbed(
            name, _finite("classes", table, 2, len(design.data[name].cat.categories))
        )
    return replace(design, blur=_blur(document, design), reach=reach, absorbed=absorbed)


def _estimate(
    entry: Document, archive: Unpacker, model: ModelFrame, schemes: tuple[SchemeData, ...]
) -> Estimate:
    size, smoothing = len(model.design.names), entry["smoothing"]
    if smoothing is not None:
        smoothing = Smoothing(*(np.array(smoothing[name], float) for name in SMOOTHING))
    if (allowance := entry["allowance"]) is not None:
        pcf: Any = decode_pcf(allowance["pcf"])
        _require("allowance", isinstance(pcf, Mixture | Poisson))
        allowance = Allowance(pcf, np.array(allowance["plain"], float))
    of_survey = _survey(entry["survey"], archive, model) if entry.get("survey") else {}
    fitted = (SurveyEstimate if of_survey else estimate_class(entry))(
        model=model,
        schemes=schemes,
        options=decode_options(entry),
        recipe=(RECIPES | OLD_RECIPES)[entry["recipe"]],
        clustering=_clustering(entry["clustering"]),
        coefficients=_coefficients(entry["coefficients"], size),
        poisson=_coefficients(entry["poisson"], size),
        agreement=entry["hausman"] and ChiSquare(*entry["hausman"]),
        cic=float(entry["cic"]),
        steps=tuple(map(tuple, entry["steps"])),
        plot=entry["plot"],
        fell_back=bool(entry["fell_back"]),
        smoothing=smoothing,
        selections=tuple(map(_selection, entry["selections"])),
        unselected=_unselected(entry.get("unselected"), model.design),
        allowance=allowance,
        **of_survey,
        **_of_any_fit(entry, size),
    )
    _require_consistent(fitted)
    if entry["cluster"] is not None:
        cluster = _finite("cluster map", archive.array(entry["cluster"]), len(model.exposure))
        return replace(fitted, cluster=cluster)  # type: ignore[call-arg]
    return fitted


def _survey(entry: Document, archive: Unpacker, model: ModelFrame) -> dict[str, Any]:
    """The fields that only a fit to sums has."""
    arrays, sources = _arrays(entry["arrays"], archive), tuple(About(*s) for s in entry["sources"])
    count, size, names = (
        len(arrays["values"]),
        len(model.design.names),
        tuple(entry["further"]["names"]),
    )
    entries = tuple(arrays[name] for name in ("data", "indices", "indptr"))
    exposure = sparse.csr_array(entries, (count, len(model.exposure)))
    exposure.check_format()
    _require("survey", *(arrays[name].shape == (count,) for name in BY_UNIT))
    _require("survey", (_finite("survey", exposure.sum(axis=1), count) > 0).all())
    _require(
        "survey", _is_text([*names, entry["effort"] or "", *(t for s in sources for t in s[:3])])
    )
    _require("survey", set(arrays["source"]) == set(range(len(sources))))
    _require("survey", set(arrays["period"]) <= set(range(len(model.numbers) or 1)))
    _require("survey", (_finite("survey", arrays["values"], count) >= 0).all())
    _require("survey", ((arrays["high"] <= LARGEST_HIDDEN) | np.isinf(arrays["high"])).all())
    shapes = np.full(count, None)
    shapely.multipolygons(archive.shapes(entry["shapes"]), indices=arrays["owner"], out=shapes)
    units = Units(
        exposure=exposure,
        shapes=shapes,
        further=_finite("survey", arrays["further"].reshape(-1, count), len(names), count),
        names=names,
        sources=sources,
        effort=entry["effort"],
        notes=_notes(entry["notes"]),
        **{name: arrays[name] for name in BY_UNIT},
    )
    matrices = (_finite("survey", arrays[name], size, size) for name in ("sensitivity", "noise"))
    further = _further(entry["further"], size)
    return {
        "units": units,
        "further": further,
        "information": Information(next(matrices), next(matrices)),
    }


def _require_consistent(fitted: Estimate) -> None:
    design, recipe, asked = fitted.model.design, fitted.recipe, recipe_for(fitted.options)
    size = len(design.names)
    _require_course(fitted.model, fitted.clustering.pcf, fitted.cautious_pcf)
    _require("offset", fitted.options.offset == fitted.model.offset)
    _require("plot number", fitted.plot is None or _is_index(fitted.plot, len(fitted.schemes)))
    _require("coefficients", fitted.plain.covariance.shape == (size, size))
    _require("smoothness", (fitted.smoothing is None) == (not design.smooths))
    _require("smoothness", *(values.shape == (size,) for values in fitted.smoothing or ()))
    if fitted.converged:
        parts = *fitted.coefficients, *fitted.plain, fitted.poisson.values, fitted.mean
        _require("coefficients", *(np.isfinite(part).all() for part in parts))
        for values in fitted.smoothing or ():
            _require("smoothness", np.isfinite(values).all(), (values >= 0).all())
    _require("test", fitted.agreement is None or _is_row(fitted.agreement, Real, Real, Real))
    _require("steps", *(_is_row(step, str, Real, Real, Real) for step in fitted.steps))
    cautions = (note for note in fitted.notes if isinstance(note, Caution))
    _require("notes", *(name in design.data for note in cautions for name in note.about))
    is_mixture = isinstance(fitted.clustering.pcf, Mixture | Poisson)
    _require("recipe", recipe.is_levelled == asked.is_levelled, is_mixture or not asked.is_levelled)
    _require("recipe", recipe.estimates_mixture == asked.estimates_mixture)
    _require("recipe", recipe.estimates_mixture or not fitted.allowance)


def _clustering(entry: Document) -> Clustering:
    dispersion, rmax, sizes = entry["dispersion"], entry["rmax"], tuple(map(float, entry["sizes"]))
    _require("clustering", 0 < dispersion < np.inf, rmax is None or rmax > 0)
    _require("clustering", len(sizes) <= 2, *(0 < size < np.inf for size in sizes))
    comparison, notes = tuple(map(tuple, entry["comparison"])), _notes(entry["notes"])
    _require("comparison", *(_is_row(row, str, str, Real) for row in comparison))
    return Clustering(decode_pcf(entry["pcf"]), dispersion, rmax, comparison, notes, sizes)


def _coefficients(entry: list[Any], size: int) -> Coefficients:
    values, covariance = (np.array(part, float) for part in entry)
    _require("coefficients", values.shape == (size,), covariance.shape == (size, size))
    return Coefficients(values, covariance)


def _of_any_fit(entry: Document, size: int) -> dict[str, Any]:
    """The fields that fits of points and of marks have alike."""
    _require("versions", _is_text(entry["versions"].values()), "ppql" in entry["versions"])
    return {
        "versions": tuple(entry["versions"].items()),
        "notes": _notes(entry["notes"]),
        "answers": {question: _answer(question, a) for question, a in entry["answers"].items()},
        "alternatives": _alternatives(entry, size),
    }


def _answer(question: str, entry: list[Any]) -> list[float]:
    answer, words = list(map(float, entry)), question.split(" ")
    if words[0] == "stand-in":
        _require("tests", len(answer) % 2 == 0, *(0 < value < np.inf for value in answer))
    elif words[0] == "residuals":
        _require("residuals", len(answer) % 5 == 0, np.isfinite(answer).all())
    else:
        size = int(words[-1]) if words[0] == "pairs" else _ANSWER_SIZES.get(words[0], 2)
        _require("tests", len(answer) == size)
    return answer


def _selection(entry: Document) -> Selection:
    rule = Selection(entry["formula"], entry["alpha"], entry["criterion"], tuple(entry["keep"]))
    _require("selection", _is_text([rule.formula, *rule.keep]))
    if (saved := entry["path"]) is None:
        _require("selection", isinstance(rule.alpha, float) and 0 < rule.alpha < 1)
        return rule
    _require("selection", rule.alpha is None, rule.criterion in CRITERIA)
    terms, kept, rows = tuple(saved["terms"]), np.array(saved["kept"], bool), len(saved["penalty"])
    penalty, df, scores = (_finite("path", saved[n], rows) for n in ("penalty", "df", "criterion"))
    _require("path", _is_text(terms), kept.size > 0, kept.shape == (rows, len(terms)))
    _require("path", penalty[-1] >= 0, (np.diff(penalty) < 0).all())
    sizes = _finite("path", saved["sizes"], *kept.shape)
    return rule._replace(path=LassoPath(terms, penalty, sizes, kept, df, scores))


def _unselected(entry: Document | None, design: Design) -> Unselected | None:
    if entry is None:
        return None
    full, freed = (_coefficients(entry[n], len(design.names)) for n in ("coefficients", "freed"))
    terms, kept = entry["terms"], len(design.terms.keys() - {"Intercept"})
    _require("selection", isinstance(terms, int) and kept <= terms)
    _require("selection", _is_row(entry["joint"], Real, Real, Real))
    return Unselected(full, freed, terms, ChiSquare(*entry["joint"]))


def _notes(entries: list[Document]) -> Notes:
    notes = []
    for entry in entries:
        text, kind = entry["text"], entry.get("kind") or kind_from_wording(entry["text"])
        about = entry.get("about", ())
        notes.append(Caution(text, kind, about) if entry["warning"] else Note(text, kind))
    return tuple(notes)


def _schemes(
    plots: list[Document], meshes: Iterable[Mesh], archive: Unpacker
) -> tuple[SchemeData, ...]:
    _require("weights", len({plot["weights"] for plot in plots}) == 1)
    return tuple(_scheme(plot, mesh, archive) for plot, mesh in zip(plots, meshes, strict=True))


def _scheme(plot: Document, mesh: Mesh, archive: Unpacker) -> SchemeData:
    if "xy" in plot:
        xy = archive.array(plot["xy"])
        rows = mesh.locate(_finite("points", xy, len(xy), 2))
    else:
        rows, repeats = archive.array(plot["point_rows"]), archive.array(plot["repeats"])
        _require("points", rows.dtype == np.int64, repeats.dtype == bool)
        _require("points", rows.shape == repeats.shape, (rows >= 0).all())
        _require("points", (np.diff(rows, prepend=0)[repeats] == 0).all())
        xy = withheld(mesh, rows, repeats)
    marks = None if plot["marks"] is None else archive.marks(plot["marks"], len(xy))
    notes, origin = _notes(plot["point_notes"]), plot["point_origin"]
    pattern = PatternData(xy, mesh.window, marks, notes, origin, weights=plot["weights"])
    _require("marks", pattern.marks is None or len(pattern.marks) == len(pattern))
    _require("points", _is_text([origin]))
    if pattern.weights is not None:
        _require("weights", (_finite("weights", pattern.amounts, len(pattern)) > 0).all())
    return SchemeData(pattern, mesh, rows)


def _window(entry: Document) -> WindowData:
    geometry, given = shapes = shapely.from_wkb([entry["geometry"], entry["given_geometry"]])
    crs, given_crs = (entry[key] and CRS.from_wkt(entry[key]) for key in ("crs", "given_crs"))
    notes, origin = _notes(entry["notes"]), entry["origin"]
    # The file has no other record of this.
    is_part = any(note.kind == "window_split" for note in notes)
    window = WindowData(geometry, crs, given, given_crs, notes, origin, entry["unit"], is_part)
    _require("window", *(shapely.get_type_id(s) in (3, 6) and s.area > 0 for s in shapes))
    _require("window", *(c is None or proj.parse(c) for c in (crs, given_crs)))
    _require("window", _is_text([window.origin, window.plot_unit]))
    return window


def _mesh(plot: Document, archive: Unpacker) -> Mesh:
    window, grid = _window(plot["window"]), Grid(**plot["grid"])
    _require("grid", _is_row(astuple(grid), Real, Real, Real, Real, int, int))
    CELLS.check(grid.size / 2, "Its grid", "")
    gaps = np.subtract(grid.bounds, window.bounds) / [grid.dx, grid.dy, grid.dx, grid.dy]
    _require("grid", min(grid.dx, grid.dy, *grid.shape) > 0, np.abs(gaps).max() <= 1.01)
    cells, area, centroids = (archive.array(plot[key]) for key in ("cells", "area", "centroids"))
    _require("cells", cells.dtype.kind == "i", cells.ndim == 1, (np.diff(cells) >= 0).all())
    area, centroids = _finite("cells", area, len(cells)), _finite("cells", centroids, len(cells), 2)
    _require("cells", area.min() > 0, np.isclose(area.sum(), window.area, 1e-4, 0))
    values, origins = archive.columns(plot["covariates"]), plot["covariate_origins"]
    _require("covariates", *(_is_column(v) and v.shape == cells.shape for v in values.values()))
    reason, notes = plot["grid_reason"], _notes(plot["covariate_notes"])
    _require("window", _is_text([reason, *origins.values()]))
    mesh = Mesh(window, grid, cells, area, centroids, values, reason, notes, origins=origins)
    if plot["cuts"]:
        mesh = replace(mesh, cuts=_cuts(plot["cuts"], mesh, archive))
    _require("cells", (np.diff(mesh.grouping.cells, prepend=-1, append=grid.size) > 0).all())
    return mesh


def _cuts(entry: Document, mesh: Mesh, archive: Unpacker) -> Cuts:
    layers = {name: _layer(layer, archive) for name, layer in entry["layers"].items()}
    codes, values = archive.array(entry["codes"]), archive.columns(entry["cell_values"])
    means = {n: np.asarray(mesh.values[n]) for n, layer in layers.items() if layer.levels is None}
    pieces = Pieces(mesh.grid, layers, mesh.cells, codes, mesh.area, mesh.centroids, means)
    _require("pieces", codes.dtype.kind == "i", codes.shape == (len(layers), len(mesh.cells)))
    _require("pieces", means.keys() <= values.keys() <= mesh.values.keys() <= {*layers, *values})
    _require("pieces", *(v.shape == pieces.grouping.cells.shape for v in values.values()))
    return Cuts(pieces, values)


def _layer(entry: Document, archive: Unpacker) -> Layer:
    levels, is_mask = entry["levels"] and archive.column(entry["levels"]), bool(entry["is_mask"])
    part = "polygons or classes"
    layer: Layer
    if "image" in entry:
        grid, codes = Grid(**entry["grid"]), archive.array(entry["image"])
        layer = Tiles(grid, codes, levels, is_mask)
        _require(part, codes.shape == grid.shape, min(grid.dx, grid.dy, *codes.shape) > 0)
        _require(part, np.isfinite(grid.bounds).all())
    else:
        shapes, codes = archive.shapes(entry["shapes"]), archive.array(entry["codes"])
        west, south, east, north = map(float, entry["bounds"])
        layer = Faces(shapes, codes, levels, (west, south, east, north), is_mask)
        _require(part, codes.shape == shapes.shape, levels is not None, (codes >= 0).all())
        _require(part, (shapely.get_type_id(shapes) == 3).all())
        _require(part, np.isfinite(shapely.get_coordinates(shapes)).all())
    if levels is None:
        _require(part, codes.dtype == float)
    else:
        _require(part, codes.dtype.kind == "i", ((codes >= -1) & (codes < len(levels))).all())
        _require(part, _is_column(levels), levels.ndim == 1)
    return layer


def _require(part: str, *conditions: Any) -> None:
    if not all(conditions):
        raise ValueError(f"its {part} cannot be right")


def _finite(part: str, values: Any, *shape: int) -> Array:
    """An array, or the document's lists as one, if it has finite floats in this shape."""
    array = np.array(values, float) if isinstance(values, list) else np.asarray(values)
    _require(part, array.dtype == float and array.shape == shape and np.isfinite(array).all())
    return array


def _arrays(entries: Document, archive: Unpacker) -> dict[str, Array]:
    return {name: archive.array(entry["values"]) for name, entry in entries.items()}


def _is_column(values: Any) -> bool:
    return values.dtype in ("category", float)


def _is_text(values: Iterable[object]) -> bool:
    return all(isinstance(value, str) for value in values)


def _is_index(value: object, count: int) -> bool:
    return type(value) is int and 0 <= value < count


def _is_row(row: Any, *kinds: Any) -> bool:
    return len(row) == len(kinds) and all(map(isinstance, row, kinds))
