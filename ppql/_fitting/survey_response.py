"""From a survey's column to counts, or to yes and no. A blank or a hidden count is never zero."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ppql._base.notes import Caution, Note, Notes, PpqlError, listing
from ppql._base.types import Array
from ppql._design.mark_columns import evaluated, expression_of, read_marks, roles_in
from ppql._design.surveys import SurveyData
from ppql._fitting.mark_response import usual_reference
from ppql._io.values import plain, read_values

_BELOW = re.compile(r"(?i)(?:<|under|less than|fewer than)\s*(\d+)")
_UP_TO = re.compile(r"(?i)(?:(?:≤|<=)\s*|(?P<low>\d+)\s*(?:-|–|to)\s*)(?P<high>\d+)")
_RATE = re.compile(
    r"(?i)(?<![a-z])(rates?|per|percent\w*|pct|dens|density|incidence|prevalence|smr|sir|cpue)"
    r"(?![a-z])|%"
)
LARGEST_HIDDEN = 200
# Blanks may be hidden counts if no count is under this, though so many are under twice the least.
_LEAST_SHOWN, _CROWDED = 3, 5
# So many zeros cannot be missing by chance. A column of so many words names the polygons.
_UNSEEN, _NAMES = 8, 10


def with_response(survey: SurveyData, text: str) -> SurveyData:
    """``text`` is a column, or an expression of columns. A blank stays NaN."""
    table = survey.table.rename(columns=str).reset_index(drop=True)
    expression = expression_of(text, table)
    label, notes = expression.label, Notes()
    if expression.variables == [label]:
        column = table[label]
    else:
        known, notes = read_marks(table, roles_in(expression, "plain"))
        column = evaluated(expression, known).reindex(table.index)
    low, high = _classes(column)
    shown, is_hidden = plain(column.mask(high >= 0)), high >= 0
    if shown.dtype != float and shown.nunique() == 2 and not is_hidden.any():
        values = _yes_or_no(shown, label)
    else:
        if shown.dtype != float:
            _refuse_words(shown, label)
        series, more = read_values(shown, f"the response {label!r}", "literal")
        values, notes = series.to_numpy(), notes + more
        _require_counts(values[~np.isnan(values)], label)
    survey = replace(survey, label=label, values=values, notes=survey.notes + notes)
    if not is_hidden.any() and np.nanmax(values, initial=0) <= 1:
        low, high = np.ones(len(values)), np.full(len(values), np.inf)
    elif is_hidden.any():
        # Where zeros are shown, a hidden count is not one.
        low = np.maximum(low, (values == 0).any())
        values, widest = np.where(is_hidden, low, values), high.argmax()
        is_clear = ~is_hidden & ~((values >= low[widest]) & (values <= high[widest]))
        low[is_clear], high[is_clear] = low[widest], high[widest]
        text = f"{survey.rows(is_hidden)} have a count such as {column[widest]!r}, which was taken"
        note = Note(f"{text} to lie anywhere in its range.", "suppressed_counts")
        survey = replace(survey, notes=(*survey.notes, note))
    return _with_blanks(replace(survey, values=values, low=low, high=high), bool(is_hidden.any()))


def _classes(column: pd.Series) -> tuple[Array, Array]:
    """The ends of each count that is given as a range; otherwise 0 and −1."""
    position, cells = pd.factorize(column)
    ends = np.tile([0.0, -1.0], (len(cells) + 1, 1))
    for number, cell in enumerate(cells if column.dtype.kind not in "biuf" else ()):
        if below := _BELOW.fullmatch(str(cell).strip()):
            ends[number] = 0, int(below[1]) - 1
        elif between := _UP_TO.fullmatch(str(cell).strip()):
            ends[number] = int(between["low"] or 0), int(between["high"])
        else:
            continue
        if not ends[number, 0] <= ends[number, 1] <= LARGEST_HIDDEN or not ends[number, 1]:
            raise PpqlError(
                f"{column.name!r} has {cell!r}, which is no range of small counts, such as '<5' "
                f"or '1-4'. Give the count itself, or a range that ends by {LARGEST_HIDDEN}."
            )
    return ends[position, 0], ends[position, 1]


def _yes_or_no(classes: pd.Series, label: str) -> Array:
    known, words = classes.dropna(), sorted(map(str, classes.dropna().unique()))
    if plain(known).map(lambda value: isinstance(value, float)).any():
        _refuse_words(classes, label)
    if (no := usual_reference(known.astype(object), "", 1, False)) is None:
        raise PpqlError(
            f"{label!r} is {words[0]!r} or {words[1]!r}, and either may mean that it was found. "
            f'Give the response as "{label} == {words[0]!r}", or the other.'
        )
    return np.where(classes.isna(), np.nan, classes != no)


def _refuse_words(cells: pd.Series, label: str) -> None:
    words = [cell for cell in cells.dropna().unique() if isinstance(cell, str)]
    raise PpqlError(
        f"{label!r} must be a count, or a yes or no, but has {listing(words[:5])}. If that hides a "
        "small count, write its range, as in '<5'. If it was not surveyed, drop those rows."
    )


def _require_counts(values: Array, label: str) -> None:
    is_odd = (values < 0) | (np.abs(values - values.round()) > 1e-6) | np.isinf(values)
    if is_odd.any() or (_RATE.search(label) and values.max(initial=0) > 1):
        cause = f"has {values[is_odd][0]:g}" if is_odd.any() else "is named like a rate"
        raise PpqlError(
            f"{label!r} {cause}, but a Survey needs the counts themselves, whose noise is known. "
            "Give those, with any population as the fit's offset; for presence, give "
            f'"{label} > 0"; or if these are counts, rename the column.'
        )


def _require_whole(survey: SurveyData, known: Array) -> None:
    """No row is a total or a copy of others, and no zeros are left out."""
    values, label, table = survey.values, survey.label, survey.table
    if (known > 0).sum() > _CROWDED and (is_total := 2 * values == known.sum()).any():
        raise PpqlError(
            f"{survey.rows(is_total)} have the total of the other {label!r}. Drop that."
        )
    # This is Chao's lower bound on the zeros that there should be.
    ones, twos = (known == 1).sum(), (known == 2).sum()
    if len(known) == len(values) and known.all() and ones * (ones - 1) / (2 * twos + 2) > _UNSEEN:
        raise PpqlError(
            f"{label!r} is often 1 but never 0. If rows with none are left out, add them; if the "
            f'numbers are codes, give the response as "{label} == 1", or the other.'
        )
    names, is_copy = (
        table.select_dtypes(exclude="number").nunique().max(),
        table.astype(str).duplicated(),
    )
    is_named = not survey.are_sites and _NAMES <= names == (~is_copy).sum()
    if is_named and (is_split := is_copy.to_numpy() & (values > 1)).any():
        raise PpqlError(
            f"{survey.rows(is_split)} repeat another's name and {label!r}, as the parts of one "
            "district do, so its points would count twice. Join the parts, with dissolve."
        )


def _with_blanks(survey: SurveyData, has_ranges: bool) -> SurveyData:
    """They are ground that was not surveyed, unless the other rows suggest more."""
    values, label = survey.values, survey.label
    is_blank, known = np.isnan(values), values[~np.isnan(values)]
    if not (known > 0).any() and not has_ranges:
        raise PpqlError(f"{label!r} is never above zero, so there is nothing to map. Check it.")
    blanks = f"{survey.rows(is_blank)} have no {label!r} but a blank or a code"
    if np.isinf(survey.high).all() and known.all():
        raise PpqlError(
            f"{label!r} is never no, and presences alone are no survey. Fill in the absences; or "
            "fit the places as a PointPattern."
        )
    if not has_ranges:
        _require_whole(survey, known)
    if not is_blank.any():
        return survey
    least = known[known > 0].min(initial=np.inf)
    is_cut_off = ((known >= least) & (known < 2 * least + 1)).sum() >= _CROWDED
    if not has_ranges and is_cut_off and (least >= _LEAST_SHOWN or known.all()):
        what = f"'<{least:g}'" if least > 1 else "0"
        raise PpqlError(
            f"{blanks}, and no count is {f'from 1 to {least - 1:g}' if least > 1 else 'zero'}, so "
            f"those may be {what}. If they are, write that. If they were not surveyed, drop them."
        )
    text = f"{blanks}, and were taken as not surveyed. If they are zero, fill that in."
    return replace(survey, notes=(*survey.notes, Caution(text, "missing_marks")))
