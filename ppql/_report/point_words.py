"""A fit of points in words: its unit of area, its clustering, and its methods for a paper."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ppql._analysis.clumping import crowding, ring, usual_distances
from ppql._base.checks import one_of, positive
from ppql._base.notes import PpqlError, amount, distance, in_words, rounded
from ppql._fitting.estimate import Estimate, Selection
from ppql._geo import proj
from ppql._report import in_time
from ppql._report.methods import on_smooths
from ppql._report.summary import p_value
from ppql.pcf import Mixture, PairCorrelation, Poisson
from ppql.pcf._in_time import MixtureInTime

# The gain in deviance over a round mixture at which a direction is worth naming.
_CLEAR_DIRECTION = 20
_SQUARE_METRES = {"m²": 1.0, "ha": 1e4, "km²": 1e6, "ft²": 0.3048**2, "acre": 4046.8564224}
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_SPELLINGS = {"m2": "m²", "km2": "km²", "ft2": "ft²", "hectare": "ha"}
# Each estimator's name, and its source.
ESTIMATORS = {
    "ql": ("quasi-likelihood", "Guan et al. 2015"),
    "wcl": ("weighted composite likelihood", "Guan and Shen 2010"),
    "cl": ("composite likelihood", "Waagepetersen 2007"),
}
_PCF_METHODS = {
    "pairs": "weighted pair counts",
    "mincontrast": "minimum contrast",
    "clik2": "second-order composite likelihood",
}


class AreaUnit(NamedTuple):
    """``size`` is in the square of the fit's unit of length."""

    name: str
    size: float


def area_unit(fitted: Estimate, units: Any = None) -> AreaUnit:
    """The unit asked for; by default the smallest of m², ha and km² that holds half a point."""
    window = fitted.model.meshes[0].window
    metres = window.crs.axis_info[0].unit_conversion_factor if window.crs else None
    metres = metres or _METRES.get(window.unit)
    if not fitted.has_areas:
        return AreaUnit("site", 1.0)
    if isinstance(units, tuple | list) and len(units) == 2:
        return AreaUnit(str(units[0]), positive("The size of the unit", units[1]))
    if units is None and metres is None:
        return AreaUnit(f"{window.unit}²", 1.0)
    if metres is None:
        raise PpqlError(
            f"The plot has no CRS, so the size of {units!r} is not known. Give it in squared plot "
            'units, as in units=("ha", 10_000).'
        )
    if units is None:
        density = fitted.mean.sum() / fitted.model.area.sum() / metres**2
        units = next((n for n in ("m²", "ha") if density * _SQUARE_METRES[n] >= 0.5), "km²")
    name = one_of("units", _SPELLINGS.get(str(units), units), _SQUARE_METRES)
    return AreaUnit(name, _SQUARE_METRES[name] / metres**2)


def facts(fitted: Estimate) -> dict[str, str]:
    """What was fitted, to what, and how well."""
    options, model, agreement = fitted.options, fitted.model, fitted.agreement
    count, total = f"{fitted.points:,} used", f"{fitted.mean.sum():,.1f}"
    if fitted.weights:
        count += f", each weighted by its {fitted.weights}"
        total = f"{amount(fitted.mean.sum() * fitted.mean_weight)} of that"
    is_exact = fitted.method == "ql" and fitted.recipe.is_levelled
    method = [
        f"{ESTIMATORS[fitted.method][0]} ({fitted.method.upper()})",
        f"{options.link} link",
        f"offset {options.offset}" if options.offset else "",
        f"tapered at ε = {options.taper}" if options.taper and not is_exact else "",
        "c between cell centres" if options.cell_pcf == "centre" else "",
        "score at the points" if options.score == "points" else "",
    ]
    lines = {
        "Formula": model.design.formula,
        "Method": ", ".join(filter(None, method)),
        "Converged": "yes" if fitted.converged else "NO: do not use these estimates",
        "Points": f"{count}; the fitted intensity sums to {total}",
    }
    meshes = model.meshes[:1] if model.periods else model.meshes
    for plot, (mesh, region) in enumerate(zip(meshes, model.regions, strict=False)):
        suffix = f", plot {plot}" if len(meshes) > 1 else ""
        used = f"{len(region.grouping.cells):,} cells used"
        used += f", in {len(region.cells):,} pieces" if region.grouping.is_cut else ""
        used += f", {amount(region.area.sum())} {mesh.window.unit}²"
        lines[f"Grid{suffix}"] = f"{mesh.describe()}; {used}"
        lines[f"CRS{suffix}"] = proj.label(mesh.window.crs)
    lines["Clustering"] = _clustering_fact(fitted)
    lines["Recipe"] = fitted.recipe.describe(options)
    if fitted.converged:
        of_regular = "Wald's; the errors are from the residuals' periodogram"
        lines["Tests"] = of_regular if _is_regular(fitted) else fitted.recipe.tests
    if fitted.unselected:
        lines["Selection"] = (
            f"{len(fitted.terms)} of {fitted.unselected.terms} terms were kept. Tests and "
            "intervals allow for that, and for any effects of the dropped terms, so z may be less "
            "than the estimate over its error, and an interval lopsided"
        )
    if agreement:
        test = f"χ² = {agreement.statistic:.1f} on {agreement.df} df"
        lines["QL against CL"] = f"{test}, p {p_value(agreement.p_value, '= ')}"
    return lines | {"CIC": f"{fitted.cic:,.1f}"}


def pcf_name(pcf: Any) -> str:
    if isinstance(pcf, PairCorrelation):
        return str(pcf)
    return f"the function {getattr(pcf, '__name__', type(pcf).__name__)}(u, v)"


def clustering_in_words(fitted: Estimate) -> str:
    """What an estimated mixture found; nothing for any other clustering."""
    pcf, sizes = fitted.clustering.pcf, fitted.clustering.sizes
    if isinstance(pcf, MixtureInTime):
        return in_time.clustering_in_words(fitted, pcf)
    if not (sizes and isinstance(pcf, Mixture) and len(fitted.clustering.comparison) > 1):
        return ""
    unit = fitted.model.meshes[0].window.unit
    near, *_, far = usual_distances(fitted.model)
    if (question := f"crowding {near:g} {far:g}") not in fitted.answers:
        ratios = (crowding(fitted, ring(0, r), r, False).ratio for r in (near, far))
        fitted.answers[question] = list(map(float, ratios))
    first, last = (rounded(ratio, 2) for ratio in fitted.answers[question])
    crowded = (
        f"about {first} times as many neighbours within {distance(near, unit)} as the covariates "
        f"predict, and about {last} times within {distance(far, unit)}"
    )
    bearings = sorted({part.bearing for part in pcf.components if part.stretch != 1})
    compass = " and ".join(f"{bearing:.0f}°" for bearing in bearings)
    noun = "bearings" if len(bearings) > 1 else "bearing"
    best, rival = (loss for _, _, loss in fitted.clustering.comparison[:2])
    if bearings and rival - best >= _CLEAR_DIRECTION:
        return f"{crowded}, in clusters stretched along the {noun} {compass}"
    return crowded


def _clustering_fact(fitted: Estimate) -> str:
    clustering = fitted.clustering
    text = "none (Poisson)" if isinstance(clustering.pcf, Poisson) else pcf_name(clustering.pcf)
    if clustering.rmax is None:
        return f"{text}, held fixed"
    if not fitted.recipe.estimates_mixture:
        text += f", from {_PCF_METHODS[fitted.options.pcf_method]} within {clustering.rmax:.4g}"
    elif words := clustering_in_words(fitted):
        text = words if isinstance(clustering.pcf, MixtureInTime) else f"{words}: {text}"
    elif _is_regular(fitted):
        text = "none: the points are regular, and vary less than Poisson points do"
    elif isinstance(clustering.pcf, Mixture):
        text = f"none that is clear: {text}"
    if clustering.dispersion > 1.005:
        cause = "unequal weights" if fitted.weights else "repeated locations"
        text += f"; {cause} multiply the Poisson variance by {clustering.dispersion:.2f}"
    return text


def _is_regular(fitted: Estimate) -> bool:
    return any(note.kind == "regular" for note in fitted.notes)


def methods(fitted: Estimate, noun: str) -> list[str]:
    sentences = [*_model(fitted, noun), *_cells(fitted, noun), *_estimator(fitted, noun)]
    sentences += in_time.methods(fitted, fitted.clustering.pcf)
    return [*sentences, *_clustering(fitted), *on_smooths(fitted), *inference(fitted)]


def _model(fitted: Estimate, noun: str) -> Iterator[str]:
    model, options = fitted.model, fitted.options
    unit, plots = area_unit(fitted), 1 if model.periods else len(model.meshes)
    area = f"{amount(model.area.sum() / (len(model.numbers) or 1) / unit.size)} {unit.name}"
    kind = "separate parts of one window" if model.is_split else "plots"
    is_whole = all(used.all() for used in model.used)
    window = f"a window of {area}" if is_whole else f"{area} of the window"
    where = window if plots == 1 else f"{plots} {kind}, of {area} in all,"
    terms = [term for term in model.design.terms if term != "Intercept"]
    shape = fitted.link.form.replace("linear", "additive" if fitted.smoothing else "linear")
    form = f"{shape} in {in_words(terms)}" if terms else "constant"
    form += ", with no intercept" if "Intercept" not in model.design.terms else ""
    form += f", times the offset {options.offset}" if options.offset else ""
    count = f"{fitted.points:,} {noun}"
    if fitted.weights:
        count += f", each weighted by its {fitted.weights},"
    yield f"We modelled the {count} in {where} as a point process whose intensity is {form}."
    if plots > 1:
        yield f"The {kind} were taken as independent, with the same coefficients and clustering."


def _cells(fitted: Estimate, noun: str) -> Iterator[str]:
    model, meshes, times = fitted.model, fitted.model.meshes, len(fitted.model.numbers) or 1
    sizes = dict.fromkeys(
        f"{rounded(m.grid.dx, 4)} × {distance(m.grid.dy, m.window.unit, 4)}" for m in meshes
    )
    systems = list(dict.fromkeys(proj.label(m.window.crs) for m in meshes if m.window.crs))
    yield (
        f"The {noun} were counted in {model.cell_count // times:,} cells of {' or '.join(sizes)}, "
        f"clipped exactly to the window{f', in {in_words(systems)}' if systems else ''}."
    )
    if any(region.grouping.is_cut for region in model.regions):
        edges = dict.fromkeys(str(name) for mesh in meshes for name in mesh.layers)
        yield (
            f"Cells were cut wherever {in_words(list(edges))} changed within them, which gave "
            f"{len(model.area) // times:,} pieces, each with its own area and count."
        )
    lost = (sum(len(mesh.grouping.cells) for mesh in meshes) - model.cell_count) // times
    points = sum(len(scheme.pattern) for scheme in fitted.schemes) - fitted.points
    if lost or points:
        cause = "a covariate or a positive offset" if fitted.options.offset else "a covariate"
        ground = {0: "parts of cells", 1: "1 further cell"}.get(lost, f"{lost:,} further cells")
        yield f"We left out {ground}, with {points:,.0f} {noun}, that lacked {cause}."
    if any(note.kind == "kriged" for note in fitted.notes):
        yield (
            "Covariates given as samples were kriged under a Matérn covariance, and the maps were "
            "then taken as exact."
        )


def _estimator(fitted: Estimate, noun: str) -> Iterator[str]:
    options, pcf = fitted.options, fitted.clustering.pcf
    if isinstance(pcf, Poisson):
        yield "The coefficients were estimated by the Poisson likelihood."
    else:
        is_levelled = fitted.method == "ql" and fitted.recipe.is_levelled
        has_level = fitted.cells.level(fitted.coefficients.values)
        whole = f"the total {fitted.weights}" if fitted.weights else f"the number of {noun}"
        details = ["{} ({})".format(*ESTIMATORS[fitted.method])]
        if is_levelled and has_level is not None:
            details.append(f"with the level set so that the intensity sums to {whole}")
        if options.taper and fitted.method != "cl" and not is_levelled:
            details.append(f"with the correlation tapered at {options.taper:g} of its peak")
        if fitted.fell_back:
            details.append("since quasi-likelihood had no sound solution")
        yield f"The coefficients were estimated by {', '.join(details)}."
    if options.score == "points":
        yield "The score was summed over the exact locations."
    if fitted.empty:
        yield (
            "A class that held no points was given half a point, and its upper bound is the number "
            "at which a negative binomial count is zero with probability 0.025."
        )
    if not fitted.converged:
        yield "THE FIT DID NOT CONVERGE, so its estimates should not be reported."


def _clustering(fitted: Estimate) -> Iterator[str]:
    clustering, options = fitted.clustering, fitted.options
    pcf, unit = clustering.pcf, fitted.model.meshes[0].window.unit
    if _is_regular(fitted):
        yield "The points were regular, so errors were taken from the residuals' periodogram."
    elif isinstance(pcf, Poisson):
        is_found = any(note.kind == "no_clustering" for note in fitted.notes)
        yield "No clustering was found." if is_found else "We assumed no clustering."
    elif clustering.rmax is None:
        yield f"The pair correlation was held at {pcf_name(pcf)}."
    elif isinstance(pcf, MixtureInTime):
        pass
    elif fitted.recipe.estimates_mixture:
        words = clustering_in_words(fitted)
        yield (
            "The pair correlation was estimated as a non-negative mixture of Gaussians, by the "
            "likelihood of the residuals' periodogram (Whittle 1954)"
            f"{f', and showed {words}' if words else ''}."
        )
    else:
        source = " (Waagepetersen and Guan 2009)" if options.pcf_method == "mincontrast" else ""
        tried = len(clustering.comparison)
        yield (
            f"The pair correlation was estimated by {_PCF_METHODS[options.pcf_method]}{source} "
            f"within {distance(clustering.rmax, unit, 3)}, as {pcf_name(pcf)}"
            f"{f', the best of {tried} candidates' if tried > 1 else ''}."
        )
    if options.cell_pcf == "centre" and not isinstance(pcf, Poisson):
        yield "It was taken between the cells' centres."
    if clustering.dispersion > 1.005:
        factor = f"{clustering.dispersion:.2f}"
        cause = "the unequal weights" if fitted.weights else "repeated locations"
        yield f"For {cause}, the Poisson variance was multiplied by {factor}."


def inference(fitted: Estimate) -> Iterator[str]:
    """The tests, and any selection."""
    if not isinstance(fitted.cautious_pcf, Poisson):
        yield "Standard errors are from a sandwich that allows for the clustering."
        yield fitted.recipe.tests_in_full
    else:
        yield "P-values and intervals are Wald's."
    yield from map(_selection, fitted.selections)
    if fitted.steps and not fitted.selections:
        yield f"Backward elimination had dropped {in_words([step[0] for step in fitted.steps])}."
    if fitted.unselected:
        yield (
            "To hold the false coverage rate (Benjamini and Yekutieli 2005), each interval spans "
            "those from the chosen and the full model, both at the "
            f"{100 - 5 / fitted.selection_factor():.4g}% level; p-values were adjusted to match."
        )
    elif fitted.steps or any(note.kind == "after_selection" for note in fitted.notes):
        # Only an older saved fit.
        yield "The p-values and intervals take no account of that selection."


def _selection(rule: Selection) -> str:
    how = (
        f"the adaptive group lasso (Zou 2006; Wang and Leng 2008), with its penalty "
        f"chosen by {str(rule.criterion).upper()}"
        if rule.alpha is None
        else f"backward elimination at the {100 * rule.alpha:g}% level"
    )
    kept = f", always keeping {in_words(rule.keep)}" if rule.keep else ""
    return f"The terms were chosen from {rule.formula} by {how}{kept}."
