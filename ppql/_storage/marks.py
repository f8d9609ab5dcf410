"""Marks of any type, as Parquet."""

import io

import pandas as pd


def to_parquet(marks: pd.DataFrame) -> bytes:
    """A column that Parquet cannot give back, such as intervals or mixed types, is kept as text."""
    columns: dict[str, pd.Series] = {}
    for label, column in marks.items():
        name = _text(label)
        while name in columns:
            name += "_"
        column.attrs = {}
        columns[name] = column if _survives(column) else _as_text(column)
    return pd.DataFrame(columns).to_parquet()


def _survives(column: pd.Series) -> bool:
    try:
        pd.read_parquet(io.BytesIO(pd.DataFrame({"mark": column}).to_parquet()))
    except Exception:
        return False
    return column.dtype.name != "geometry"


def _as_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [_text(level) for level in column.cat.categories]
        if len(set(names)) == len(names):
            return column.cat.rename_categories(names)
    texts = zip(column.tolist(), column.isna(), strict=True)
    return pd.Series([None if blank else _text(v) for v, blank in texts], column.index, object)


def _text(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()
