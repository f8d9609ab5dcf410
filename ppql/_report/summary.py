"""Any fit in plain text: its facts, tables and notes."""

import textwrap
from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from ppql._base.notes import Caution, Note, Notes, distance, rounded
from ppql._fitting.regression import Regression
from ppql._fitting.tables import every_coefficient, smooths
from ppql._report.description import Description

_WIDTH = 96


class Text(str):
    """Text that shows as itself at a prompt."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def p_value(p: float, equals: str = "") -> str:
    return "< 0.0001" if p < 1e-4 else f"{equals}{p:.4f}"


def coefficient_table(described: Description) -> pd.DataFrame:
    """The coefficients as text, beside the errors that ignore spatial correlation."""
    fitted, number = described.fitted, partial(rounded, digits=4)
    design, table = fitted.model.design, every_coefficient(fitted, lines=False)
    further = fitted.further.names if fitted.further else ()
    naive = fitted.natural(described.naive()).errors[: design.width if fitted.further else None]
    naive = np.append(naive, fitted.further.naive) if fitted.further else naive
    columns = {
        "Estimate": table["estimate"].map(number),
        "Std. error": table["std_error"].map(number),
        "z": table["z"].map("{:.2f}".format),
        "p": table["p_value"].map(p_value),
        "95% lower": table["lower"].map(number),
        "95% upper": table["upper"].map(number),
        described.naive_heading: list(map(number, naive)),
    }
    text = pd.DataFrame(columns)
    if len(fitted.classes) == 1:
        text = pd.concat({fitted.classes[0]: text})
    is_plain = text.index.get_level_values(-1).isin({*design.rows, *further} - {*design.smooths})
    return text[is_plain].rename_axis([None] * text.index.nlevels)


def term_table(terms: pd.DataFrame) -> pd.DataFrame:
    """The terms as text."""
    table = terms.set_index("term").rename_axis(None)
    columns = {
        "χ²": table["statistic"].map("{:.1f}".format),
        "df": table["df"].map("{:.3g}".format),
        "p": table["p_value"].map(p_value),
        "VIF": table["vif"].map("{:.1f}".format),
        "Importance": table["importance"].map("{:.2f}".format),
    }
    return pd.DataFrame(columns)


def further_tables(described: Description) -> dict[str, pd.DataFrame]:
    """Those of any smooths, and of the choices that were made, as text."""
    table = smooths(described.fitted).set_index("term").rename_axis(None)
    columns = {
        "Effective df": table["df"].map("{:.1f}".format),
        "p, no effect": table["p_value"].map(p_value),
        "p, straight": table["p_straight"].map(p_value),
    }
    of_smooths = {"Smooths, tested against no effect and a straight line": pd.DataFrame(columns)}
    return (of_smooths if len(table) else {}) | described.choices()


def scores_as_text(scores: pd.DataFrame) -> pd.DataFrame:
    """Each fold, and then all together."""
    pooled = [scores["points"].sum(), scores.attrs["gain"], scores.attrs["auc"]]
    rows = [
        [f"{points:,.0f}", *("" if np.isnan(value) else f"{value:.3f}" for value in values)]
        for points, *values in [*scores[["points", "gain", "auc"]].to_numpy(), pooled]
    ]
    names = [*(f"Fold {fold}" for fold in scores["fold"]), "All"]
    return pd.DataFrame(rows, names, ["Points", "Gain", "AUC"])


def blocks_in_words(fitted: Regression, scores: pd.DataFrame) -> str:
    again = ", with its terms selected again" if getattr(fitted, "selections", ()) else ""
    how = "Each period was forecast from those before it"
    if not np.isnan(size := scores.attrs["block_size"]):
        width = distance(size, fitted.schemes[0].mesh.window.unit, 3)
        how = f"Blocks were about {width} wide, and each fold was predicted by a fit to the rest"
    return f"{how}{again}. The gain of all has a standard error of {scores.attrs['std_error']:.2g}."


def split_notes(notes: Notes) -> dict[str, list[Note]]:
    return {
        "Warnings": [note for note in notes if isinstance(note, Caution)],
        "Notes": [note for note in notes if not isinstance(note, Caution)],
    }


def bullets(notes: Iterable[str]) -> str:
    return "\n".join(_wrapped("- ", note) for note in notes)


def listed(notes: Notes) -> list[str]:
    """The warnings and the notes, each under their heading."""
    return [f"{title}\n{bullets(some)}" for title, some in split_notes(notes).items() if some]


def _wrapped(lead: str, text: str) -> str:
    indents = {"initial_indent": lead, "subsequent_indent": " " * len(lead)}
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def laid_out(facts: Mapping[str, str], tables: Iterable[str], notes: Notes) -> Text:
    """Facts in two columns, then the tables, the warnings and the notes."""
    width = max(map(len, facts)) + 2
    lines = "\n".join(_wrapped(name.ljust(width), text) for name, text in facts.items())
    return Text("\n\n".join([lines, *tables, *listed(notes)]))


def summary(described: Description, notes: Notes | None = None) -> Text:
    """By default, with the fit's own notes."""
    table = coefficient_table(described)
    tables = [table.to_string(col_space={name: max(9, len(name) + 1) for name in table.columns})]
    tables += [f"{title}\n{more.to_string()}" for title, more in further_tables(described).items()]
    notes = described.fitted.notes if notes is None else notes
    return laid_out(described.all_facts(), tables, notes)
