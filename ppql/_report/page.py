"""Any fit as its user sees it: one picture, a notebook's card, or a page that works offline."""

from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from ppql._analysis.cross_validation import baseline
from ppql._base.checks import one_of
from ppql._base.notes import PpqlError
from ppql._base.progress import waiting
from ppql._base.types import PathLike
from ppql._base.workers import one_blas_thread
from ppql._fitting.estimate import Estimate
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.regression import Regression
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._fitting.tables import terms
from ppql._geo import proj
from ppql._geo.privacy import without_folders, without_places
from ppql._io import drawing
from ppql._io.publishing import atomic
from ppql._prediction.effects import place_of
from ppql._report import figures, in_time, methods, plots, points, summary
from ppql._report.charts import Plan
from ppql._report.description import Description, Style
from ppql._report.findings import findings
from ppql._report.marks import MarksDescription
from ppql._report.surveys import SurveyDescription
from ppql._report.svg import picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def describe(fitted: Regression, style: Style | None = None) -> Description:
    if isinstance(fitted, MarkEstimate):
        return MarksDescription(fitted, style or Style())
    if isinstance(fitted, SurveyEstimate):
        return SurveyDescription(fitted, style or Style())
    assert isinstance(fitted, Estimate)
    return points.PointsDescription(fitted, style or Style())


def plot(
    described: Description,
    kind: str | None = None,
    covariate: str | None = None,
    ax: "Axes | None" = None,
    envelope: xr.Dataset | None = None,
) -> "Axes":
    """By default, the usual map."""
    kinds = *described.maps, "coefficients", "effect", "course", *described.charts
    kind, style = one_of("kind", kinds[0] if kind is None else kind, kinds), described.style
    fitted: Any = described.mapper.fitted
    shown, names = place_of(fitted, style.of), list(fitted.model.design.data)
    if style.window is not None and (kind == "residuals" or kind not in described.maps):
        raise PpqlError(f"A plot of {kind} takes no window. Leave it out.")
    chosen = covariate or (names[0] if len(names) == 1 else None)
    if kind == "effect":
        plan = figures.effect(described, one_of("covariate", chosen, names), shown)
    elif kind == "by_scale":
        plan = points.by_scale(fitted, one_of("covariate", chosen, names))
    elif covariate is not None and kind == "residuals":
        plan = figures.residuals_along(described, covariate, shown)
    elif covariate is not None:
        raise PpqlError(f'A plot of {kind} takes no covariate. Use "effect" or "residuals".')
    elif kind == "lasso":
        return points.lasso_path(fitted, ax, style.color)
    elif kind in ("g", "k"):
        curves = points.usual_envelope(fitted, None) if envelope is None else envelope
        plan = points.second_order(fitted, curves, kind)
    elif kind == "course":
        in_time.require_periods(fitted)
        plan = described.course()
    elif kind == "coefficients":
        plan = figures.coefficients(described)
    else:
        plan = figures.surface(described, kind, shown)
    return plots.draw(plan, ax, style)


def card(described: Description, title: str) -> str:
    has_map = described.converged and len(described.by_plot()) == 1
    draw = (lambda ax: plot(described, ax=ax)) if has_map else None
    table = summary.coefficient_table(described).to_html(border=0)
    return drawing.card(title, described.all_facts(), described.fitted.notes, draw, table)


@cache
def template(name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader("ppql._report")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters["without_places"] = without_places
    return pages.get_template(name)


def write(html: str, path: PathLike) -> None:
    with atomic(path) as scratch:
        scratch.write_text(html, encoding="utf-8", errors="replace")


@one_blas_thread()
def report(
    fitted: Regression,
    title: str | None,
    scores: pd.DataFrame | None,
    noun: str,
    diagnostics: bool,
    command: str | None = None,
    progress: bool | None = None,
) -> str:
    plot = in_time.usual_period(fitted) if getattr(fitted, "plot", None) is None else None
    described = describe(fitted, Style(points=False, noun=noun, plot=plot))
    with waiting("Writing the report", progress):
        paragraph, words = methods.paragraph(described), described.words()
        table = summary.coefficient_table(described)
        if table.index.nlevels > 1:
            table.index = [": ".join(map(str, names)) for names in table.index]
        sections = {"Maps": _maps, "Effects": _effects, "Checks": _checks}
        if len(fitted.model.numbers) > 1:
            sections = {"The course in time": _course} | sections
        if not diagnostics:
            del sections["Checks"]
        return template("report.html").render(
            title=title or words["title"],
            words=words,
            converged=described.converged,
            findings=findings(described),
            notes=summary.split_notes(fitted.notes),
            coefficients=table,
            terms=summary.term_table(terms(fitted)) if described.converged else (),
            has_smooths=bool(fitted.model.design.smooths),
            held_out=None if scores is None else _held_out(described, scores),
            methods=paragraph,
            references=methods.references(paragraph),
            facts=described.all_facts(),
            tables=summary.further_tables(described),
            sections={
                heading: [(caption, plan and picture(plan)) for caption, plan in plans(described)]
                for heading, plans in sections.items()
                if described.converged
            },
            record=record(described, command),
        )


def _classes(described: Description) -> range:
    return range(max(len(described.fitted.shown_classes), 1))


def _course(described: Description) -> Iterator[tuple[str, Plan | None]]:
    caption = "What was seen in each period, and what the terms expect. The band allows for good "
    yield caption + "and bad periods.", described.course()


def _maps(described: Description) -> Iterator[tuple[str, Plan | None]]:
    for tag, view in described.by_plot().items():
        for kind, caption in view.captions().items():
            for shown in _classes(described):
                yield caption + tag, figures.surface(view, kind, shown)


def _effects(described: Description) -> Iterator[tuple[str, Plan | None]]:
    design = described.fitted.model.design
    if not design.smooths or design.rows.keys() - {"Intercept", *design.smooths}:
        caption = "Effects with 95% intervals, beside the naive ones that ignore clustering."
        yield caption, figures.coefficients(described)
    for name in () if design.is_bound else design.data:
        caption = f"The effect of {name}, with the rest held typical. The rule marks no effect."
        for shown in _classes(described):
            yield caption, figures.effect(described, name, shown)


def _checks(described: Description) -> Iterator[tuple[str, Plan | None]]:
    """Several classes would each need their own charts of residuals, which are left to `plot`."""
    yield from described.checks()
    for name in () if described.fitted.shown_classes else described.fitted.model.design.data:
        caption = "A run of them outside the band suggests a curve or a missing term."
        try:
            yield f"Residuals along {name}. {caption}", figures.residuals_along(described, name)
        except PpqlError as error:
            yield f"There is no picture of the residuals along {name}. {error}", None


def _held_out(described: Description, scores: pd.DataFrame) -> dict[str, Any]:
    gain, error = scores.attrs["gain"], scores.attrs["std_error"]
    plain = baseline(described.fitted)
    subject = "local map" if scores.attrs.get("local") else "model"
    if gain < 0:
        text = f"worse than {plain}: {described.gain(gain)}. Do not take its map to other ground."
    elif gain == 0:
        text = f"as {plain} does."
    else:
        doubt = "" if gain > 2 * error else " This could be chance."
        text = f"better than {plain}: {described.gain(gain)}.{doubt}"
    where = "In later periods" if np.isnan(scores.attrs["block_size"]) else "On ground"
    return {
        "text": f"{where} that it was not fitted to, the {subject} predicts {text}",
        "is_worse": gain < 0,
        "table": summary.scores_as_text(scores),
        "blocks": summary.blocks_in_words(described.fitted, scores),
    }


def record(described: Description, command: str | None) -> dict[str, str]:
    """The inputs, options and versions needed to repeat the fit."""
    fitted, options = described.fitted, described.options()
    record = ({"Command": command} if command else {}) | {"Formula": fitted.formula}
    schemes = fitted.schemes[:1] if (periods := fitted.model.periods) else fitted.schemes
    if periods and periods.mark:
        options |= {"time": periods.mark, "period": periods.calendar.period}
        options |= (
            {"observed": periods.calendar.runs(periods.numbers)}
            if fitted.schemes[0].cell.size and not fitted.label
            else {}
        )
    for plot, scheme in enumerate(schemes):
        tag, window = f", plot {plot}" if len(schemes) > 1 else "", scheme.mesh.window
        record[f"Points{tag}"] = "; ".join(map(without_folders, described.origins(plot)))
        record[f"Window{tag}"] = f"{without_folders(window.origin)}; {proj.extent(window.bounds)}"
        for name, origin in scheme.mesh.origins.items():
            record[f"Covariate {name}{tag}"] = without_folders(origin)
        record[f"Cell size{tag}"] = f"{scheme.mesh.grid.dx:.10g} × {scheme.mesh.grid.dy:.10g}"
    record["Options"] = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return record | {"Versions": ", ".join(map(" ".join, fitted.versions))}
