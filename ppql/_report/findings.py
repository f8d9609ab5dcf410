"""What a fit found, in plain words."""

from typing import NamedTuple

import numpy as np

from ppql._base.notes import Caution, Notes, in_words, rounded
from ppql._base.types import Array
from ppql._fitting.regression import Regression
from ppql._fitting.tables import blur, column_scales, every_coefficient, terms_of
from ppql._prediction.effects import effect
from ppql._report.description import Description
from ppql._report.figures import ends_of
from ppql._report.in_time import step_of
from ppql._report.summary import p_value

# Only old fits hold fine_detail, blocky_raster, plots_overlap, few_cells and smooth_covariate.
_HEDGES = {
    "fine_detail": "its fine and broad slopes differ",
    "map_moved": "its map seems out of register, and was moved",
    "poor_map": "its map is poor",
    "blocky_raster": "its map is made of flat blocks",
    "reversed_effect": "over the window as a whole, the effect is reversed",
    "patch_or_effect": "the data cannot tell it from a patch",
    "empty_class": "a class holds no point, so only one end of its interval is known",
    "plots_overlap": "the plots are not independent",
    "stray_points": "a few stray points move the fit",
    "few_points": "there are few points for so many terms",
    "few_cells": "the grid is coarse",
    "large_cells": "the grid is coarse",
    "rounded_locations": "the locations are rounded",
    "estimators_disagree": "two estimators disagree",
    "fell_back": "two estimators disagree",
    "wide_clustering": "the interval may be too short",
    "smooth_covariate": "the interval may be too short",
    "close_pairs": "the interval may be too short",
}


class Finding(NamedTuple):
    """A sentence, and for a factor a line on each class."""

    text: str
    classes: tuple[str, ...] = ()


def findings(described: Description) -> list[Finding]:
    """One for each covariate or mark, the clearest first, after any that are of them all."""
    fitted, ranked = described.fitted, []
    for name in fitted.model.design.data:
        if terms := terms_of(fitted.model.design, name):
            p = fitted.test(terms).p_value
            text, classes = _finding(described, name, terms, p)
            if name in fitted.model.design.reach:
                text += f" Its reach is {described.blurs[name]}."
            elif name in described.blurs and blur(fitted)["lower"][name] > 0:
                text += (
                    f" Its scale of effect is {described.blurs[name]}: the response follows {name} "
                    "over about that distance around, or the map or the places are out by that "
                    "much."
                )
            ranked.append((p, Finding(text + _hedge(fitted.notes, name), classes)))
    if not ranked:
        ranked = [(1, Finding(described.without_terms() + _hedge(fitted.notes, None)))]
    return [*map(Finding, described.overall()), *(finding for _, finding in sorted(ranked))]


def _hedge(notes: Notes, name: str | None) -> str:
    """The doubts that bear on one covariate's finding."""
    cautions = [
        _HEDGES[note.kind]
        for note in notes
        if isinstance(note, Caution) and note.kind in _HEDGES and name in (note.about or [name])
    ]
    reasons = ", and ".join(dict.fromkeys(cautions))
    return f" Take this with care: {reasons} (see the warnings)." if cautions else ""


def _finding(described: Description, name: str, terms: list[str], p: float) -> Finding:
    """An effect has a size in words if it is one slope, or one for each class of a factor."""
    fitted, test = described.fitted, f"p {p_value(p, '= ')}"
    design, is_clear = fitted.model.design, p < 0.05
    columns = list(design.terms[terms[0]])
    labels = [design.names[column] for column in columns]
    if design.absorbed and name == design.absorbed.name:
        return Finding(
            f"The classes of {name} {'' if is_clear else 'do not clearly '}differ ({test})."
        )
    ends = ends_of(every_coefficient(fitted, lines=False)).T[columns]
    is_simple = not fitted.shown_classes and terms == terms_of(design, name, alone=True)[:1]
    is_factor = design.data[name].dtype == "category"
    if is_simple and is_factor and all(n.count("[") == n.count("[T.") == 1 for n in labels):
        levels = [label.split("[T.", 1)[1][:-1] for label in labels]
        base = next(c for c in design.data[name].cat.categories if str(c) not in levels)
        lines = zip(levels, map(described.change, ends), strict=True)
        differ = "differ" if is_clear else "do not clearly differ"
        text = f"The classes of {name} {differ} ({test}). Each is compared with “{base}”."
        return Finding(text, tuple(f"“{level}” has {change}." for level, change in lines))
    peak = _peak(fitted, name) if is_clear and not design.is_bound else ""
    if is_simple and labels == terms and not is_factor:
        scale, (term,) = column_scales(fitted.model)[columns[0]], terms
        step = step_of(fitted, term)
        scale = 1 if step else scale
        change, step = described.change(scale * ends[0]), step or f"unit more {term}"
        if scale != 1:
            step = f"standard deviation more {term} ({rounded(scale)})"
        verdict = peak if is_clear else " This could be chance."
        return Finding(f"One {step} goes with {change} ({test}).{verdict}")
    through = "" if terms == [name] else f"Through the terms {in_words(terms)}, "
    text = f"{through}{name} has {'a clear' if is_clear else 'no clear'} effect ({test})."
    picture = "chart" if is_factor else "curve"
    return Finding(text if design.is_bound else f"{text}{peak} See its {picture} below.")


def _peak(fitted: Regression, name: str) -> str:
    attrs = effect(fitted, name, None, 0.05).attrs
    ends = [attrs[key] for key in ("optimum", "optimum_lower", "optimum_upper")]
    if ends[0] is None or not np.isfinite(ends).all():
        return ""
    size = max(map(abs, ends)) / max(ends[2] - ends[1], 1e-300)
    best, lower, upper = (rounded(end, int(np.clip(2.7 + np.log10(size), 3, 9))) for end in ends)
    return f" It peaks at {best}, {lower} to {upper}."


def _times(ratio: float) -> str:
    if not 1e-4 <= ratio <= 1e4:
        return "under 0.0001" if ratio < 1 else "over 10,000"
    return f"{ratio:.2f}" if 0.1 <= ratio < 10 else f"{ratio:.2g}" if ratio < 1 else f"{ratio:,.0f}"


def as_ratio(ends: Array, what: str) -> str:
    """An estimate and its interval, from the scale of logarithms."""
    middle, lower, upper = map(_times, np.exp(np.clip(ends, -50, 50)))
    return f"{middle} times {what}, {lower} to {upper}"


def as_difference(ends: Array, what: str) -> str:
    middle, lower, upper = (f"+{rounded(e)}" if e >= 0 else rounded(e) for e in ends.tolist())
    return f"a change of {middle} {what}, {lower} to {upper}"
