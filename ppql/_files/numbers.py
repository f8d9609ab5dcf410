"""Numbers in text, under either decimal mark."""

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError

_MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NULL", "<Null>"]
_MISSING_NUMBERS = ["na", "nan", "null", "none", "-", "--", "–", "—", ".", "?", "nd", "n.d."]
_TYPESET = str.maketrans("\u00a0０１２３４５６７８９．－", " 0123456789.-")
_OTHER = {".": ",", ",": "."}
_SPACES = "[ '’\u00a0\u202f\u2009]"


def _shape(decimal: str) -> str:
    mark, group = f"[{decimal}]", f"(?:[{_OTHER[decimal]}]|{_SPACES})"
    integer = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[+\-−]?(?:{integer}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"


def typed(text: pd.DataFrame, decimal: str | None, likely: str | None) -> pd.DataFrame:
    """Columns of text, with those that hold only numbers and blanks turned into numbers.

    A column's own values settle its decimal mark; failing that, the table's; failing that, the
    ``likely`` one.
    """
    columns = {name: _tidied(text[name]) for name in text}
    columns = {name: values.mask(values.isin(_MISSING)) for name, values in columns.items()}
    marks = {name: decimal or _evident_mark(values) for name, values in columns.items()}
    evident = set(marks.values()) - {None}
    usual = evident.pop() if len(evident) == 1 else likely
    return pd.DataFrame({n: _convert(columns[n], marks[n] or usual) for n in columns}, copy=False)


def is_blank(text: pd.Series) -> pd.Series:
    """Which cells of a column of numbers are empty, or say that they are."""
    bare = text.str.strip()
    return bare.isna() | bare.isin(_MISSING) | bare.str.lower().isin(_MISSING_NUMBERS)


def _tidied(values: pd.Series) -> pd.Series:
    is_typeset = values.str.contains("[\u00a0０-９]").any()
    return (values.str.translate(_TYPESET) if is_typeset else values).str.strip()


def _evident_mark(values: pd.Series) -> str | None:
    point, comma = (values.str.fullmatch(_shape(mark), na=False) for mark in ".,")
    lead = int(point.sum()) - int(comma.sum())
    return None if lead == 0 else "." if lead > 0 else ","


def _convert(values: pd.Series, decimal: str | None) -> pd.Series:
    present = values.notna() & ~values.str.lower().isin(_MISSING_NUMBERS)
    mark = decimal or "."
    # A column typed by two people may hold both marks; a value that fits only one is still clear.
    fits = {m: values.str.fullmatch(_shape(m), na=False) for m in (mark, _OTHER[mark])}
    is_number = fits[mark] | fits[_OTHER[mark]]
    if is_number.sum() * 2 < present.sum():
        return values
    if values.str.fullmatch(r"0\d+|\d{16,}", na=False).any() and not (fits["."] ^ fits[","]).any():
        return values
    doubtful = values[fits["."] & fits[","] & values.str.contains(",", na=False)]
    if decimal is None and len(doubtful):
        raise PpqlError(
            f"In column {values.name!r}, the comma in {doubtful.iloc[0]!r} may mark decimals or "
            'thousands. Say which with decimal="," or decimal=".".'
        )
    numbers = pd.Series(np.nan, values.index)
    for m, rows in (mark, fits[mark]), (_OTHER[mark], is_number & ~fits[mark]):
        plain = values[rows].str.replace(f"[{_OTHER[m]}]|{_SPACES}", "", regex=True)
        numbers[rows] = plain.str.replace(m, ".").str.replace("−", "-").astype(float)
    if (present & ~is_number).any():
        return numbers.astype(object).where(is_number | ~present, values.astype(object))
    is_whole = is_number.all() and (numbers % 1 == 0).all() and (numbers.abs() < 2**53).all()
    return numbers.astype(np.int64) if is_whole else numbers
