"""What a fit found, in plain words."""

import numpy as np

from ppql._base.notes import Caution
from ppql._design.formula import variables_of
from ppql._fitting.estimate import Estimate
from ppql._inference.hypotheses import Hypotheses
from ppql._inference.tables import column_scales, tidy
from ppql._report.summary import p_value

_DOUBTS = {
    "fine_detail": "its fine and broad slopes differ",
    "reversed_effect": "over the window as a whole, the effect is reversed",
    "stray_points": "a few stray points may steer the fit",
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


def findings(fitted: Estimate, noun: str) -> list[str]:
    """A sentence for each covariate, the clearest first."""
    design = fitted.setting.design
    found, hypotheses = [], Hypotheses(fitted)
    for name in design.data:
        terms = [str(t) for t in design.parsed.terms if name in variables_of(t, list(design.data))]
        terms = [term for term in terms if term in design.terms]
        if terms:
            p = hypotheses.of_terms(terms).pvalue
            found.append((p, _sentence(fitted, name, terms, p, noun) + _hedge(fitted, name)))
    unit = fitted.setting.meshes[0].window.unit
    level = fitted.mean.sum() / fitted.setting.area.sum()
    only = f"With no covariate, the fitted intensity averages {level:.3g} {noun} per {unit}²."
    return [sentence for _, sentence in sorted(found)] or [only + _hedge(fitted, None)]


def _hedge(fitted: Estimate, name: str | None) -> str:
    """The doubts that bear on one covariate's finding."""
    doubts = [
        _DOUBTS[note.kind]
        for note in fitted.notes
        if isinstance(note, Caution) and note.kind in _DOUBTS and name in (note.about or [name])
    ]
    reasons = ", and ".join(dict.fromkeys(doubts))
    return f" Take this with care: {reasons} (see the warnings)." * bool(doubts)


def _sentence(fitted: Estimate, name: str, terms: list[str], p: float, noun: str) -> str:
    design = fitted.setting.design
    verdict = "" if p < 0.05 else " This could be chance."
    test = f"p {p_value(p, '= ')}"
    places = list(design.terms[terms[0]])
    table = tidy(fitted).iloc[places]
    ends = table[["estimate", "lower", "upper"]].to_numpy()
    if design.data[name].dtype == "category":
        if len(terms) == 1 and all(
            label.count("[") == label.count("[T.") == 1 for label in table["term"]
        ):
            levels = [label.split("[T.", 1)[1][:-1] for label in table["term"]]
            base = next(c for c in design.data[name].cat.categories if str(c) not in levels)
            parts = [
                f"“{level}” has {_amount(fitted, row, noun)}"
                for level, row in zip(levels, ends, strict=True)
            ]
            return f"In {name}, beside “{base}”, {'; '.join(parts)} (together, {test}).{verdict}"
    elif terms == [name]:
        scale = column_scales(fitted)[places[0]]
        step = (
            f"One unit more {name}"
            if scale == 1
            else f"One standard deviation more {name} ({scale:.3g})"
        )
        return f"{step} goes with {_amount(fitted, ends[0] * scale, noun)} ({test}).{verdict}"
    clarity = "a clear" if p < 0.05 else "no clear"
    return f"Through {', '.join(terms)}, {name} has {clarity} effect ({test}). See its curve below."


def _amount(fitted: Estimate, ends: np.ndarray, noun: str) -> str:
    if fitted.options.link == "log":
        middle, lower, upper = (
            f"{v:.2f}" if 0.1 <= v < 10 else f"{v:.2g}" if v < 1 else f"{v:,.0f}"
            for v in np.exp(np.clip(ends, -50, 50))
        )
        return f"{middle} times as many {noun}, {lower} to {upper}"
    unit = fitted.setting.meshes[0].window.unit
    return f"a change of {ends[0]:+.3g} {noun} per {unit}², {ends[1]:+.3g} to {ends[2]:+.3g}"
