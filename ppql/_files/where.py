"""``where=``: one SQL dialect, SQLite's, for layers and tables alike."""

import re
import sqlite3
import unicodedata
from contextlib import closing

import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes, listing

_QUOTED = re.compile(r"""'(?:[^']|'')*'|"((?:[^"]|"")*)\"""")


def select(frame: pd.DataFrame, where: str | None, source: str) -> tuple[pd.DataFrame, Notes]:
    """The rows that meet a condition."""
    if where is None:
        return frame, ()
    where = unicodedata.normalize("NFC", where)
    attributes = [name for name in frame if frame[name].dtype.name != "geometry"]
    words = _QUOTED.sub(lambda match: match[1] or "", where)
    named = [n for n in attributes if re.search(rf"(?i)(?<!\w){re.escape(str(n))}(?!\w)", words)]
    named = [n for n in named if str(n) in words or not _has_twin(n, named)]
    columns, notes = {}, []
    for name in named:
        columns[name], odd = _values(frame[name])
        if odd and re.search(rf"(?i){re.escape(str(name))}\W*?\s*([<>]|between)", words):
            columns[name] = [None if isinstance(value, str) else value for value in columns[name]]
            notes.append(
                Caution(
                    f"Column {name!r} of {source} has text among its numbers ({listing(odd)}), "
                    "which where= took as missing. Mend those values to have them compared.",
                    "text_among_numbers",
                )
            )
    try:
        rows = _matching(columns, len(frame), where)
    except (sqlite3.Error, sqlite3.Warning) as error:
        raise PpqlError(
            f"where={where!r} failed on {source}: {error}. Its columns are {listing(attributes)}. "
            "Write SQL, with text in single quotes: sp = 'litu' AND dbh > 10."
        ) from error
    if not rows:
        seen = "".join(f" {n!r} holds {listing(frame[n].dropna().unique())}." for n in named)
        raise PpqlError(f"No row of {source} meets where={where!r}.{seen} Change the condition.")
    return frame.iloc[rows], tuple(notes)


def _has_twin(name: object, names: list[object]) -> bool:
    return sum(str(other).lower() == str(name).lower() for other in names) > 1


def _values(column: pd.Series) -> tuple[list[object], list[str]]:
    """A column as SQLite takes it, and any text that stands among numbers."""
    values = column.astype(object).where(column.notna(), None).tolist()
    if pd.api.types.is_numeric_dtype(column):
        return values, []
    text = pd.Series([None if v is None else str(v) for v in values], dtype=object)
    is_text = pd.to_numeric(text, errors="coerce").isna() & text.notna()
    has_tags = text.str.fullmatch(r"0\d+", na=False).any()
    if has_tags or is_text.sum() * 2 > text.notna().sum():
        return [None if v is None else unicodedata.normalize("NFC", v) for v in text], []
    # Numbers that were stored as text must compare as numbers: 9 < 10.
    return [v if v is None or odd else float(v) for v, odd in zip(text, is_text, strict=True)], [
        *text[is_text].unique()
    ]


def _matching(columns: dict[object, list[object]], count: int, where: str) -> list[int]:
    def identifier(name: object) -> str:
        return "`" + str(name).replace("`", "``") + "`"

    # SQLite would take a misspelt "name" for text, and compare with that in silence.
    condition = _QUOTED.sub(
        lambda match: match[0] if match[1] is None else identifier(match[1].replace('""', '"')),
        where,
    )
    fields = ["`ppql row` INTEGER"] + [
        f"{identifier(name)} {'TEXT' if all(isinstance(v, str | None) for v in values) else 'NUM'}"
        for name, values in columns.items()
    ]
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE source ({', '.join(fields)})")
        database.executemany(
            f"INSERT INTO source VALUES ({', '.join('?' * len(fields))})",
            zip(range(count), *columns.values(), strict=True),
        )
        query = f"SELECT `ppql row` FROM source WHERE ({condition}\n) ORDER BY 1"
        return [row for (row,) in database.execute(query)]
