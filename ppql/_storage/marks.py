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
        columns[name] = column
    if whole := _surviving(columns):
        return whole
    kept = {
        name: own if _surviving({name: own}) else _as_text(own) for name, own in columns.items()
    }
    return pd.DataFrame(kept).to_parquet()


def _surviving(columns: dict[str, pd.Series]) -> bytes | None:
    """Their file, if it gives them back."""
    try:
        content = pd.DataFrame(columns).to_parquet()
        pd.read_parquet(io.BytesIO(content))
    except Exception:
        return None
    return None if any(own.dtype.name == "geometry" for own in columns.values()) else content


def _as_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [_text(level) for level in column.cat.categories]
        if len(set(names)) == len(names):
            return column.cat.rename_categories(names)
    texts = zip(column.tolist(), column.isna(), strict=True)
    return pd.Series([None if blank else _text(v) for v, blank in texts], column.index, object)


def _text(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()
