"""From the bytes of a text table to rows of fields."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ppql._base.errors import PpqlError
from ppql._base.notes import Note, Notes

# Commas and spaces are in numbers, titles and names too, so they count for less.
_SEPARATORS = {"\t": 1.5, ";": 1.5, "|": 1.5, ",": 1.0, " ": 0.3}
_SAMPLED_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_rows(
    path: Path, encoding: str | None, is_header: Callable[[list[str]], object]
) -> tuple[list[list[str]], str, Notes]:
    """The rows of a text table, its separator, and any guess that was made."""
    text, notes = _decode(path, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise PpqlError(f"{path.name} is not a text table. Save it as CSV or xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?\n', text)
    separator = (
        declared[1]
        if declared
        else max(_SEPARATORS, key=lambda s: _plausibility(text, s, is_header))
    )
    try:
        return list(_split(text, separator)), separator, notes
    except csv.Error as error:
        raise PpqlError(
            f"{path.name} has a quotation mark that is not closed where its field ends ({error}). "
            "Mend or remove it."
        ) from error


def guessed_encoding(path: Path) -> Note:
    return Note(
        f"{path.name} does not state its encoding, so it was guessed. If accents look wrong, name "
        "it with encoding=.",
        "encoding_guessed",
    )


def _decode(path: Path, encoding: str | None) -> tuple[str, Notes]:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:2000].count(0) > len(raw[:2000]) / 4:
        marked = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    given = encoding or marked
    for name in [given] if given else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(name), () if given or name == "utf-8" else (guessed_encoding(path),)
        except (UnicodeError, LookupError):
            continue
    raise PpqlError(f"{path.name} is not text in {given!r}. Name its encoding with encoding=.")


def _split(text: str, separator: str) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    text = re.sub(r'(?m)" +(?=[,;|\t]|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)


def _plausibility(
    text: str, separator: str, is_header: Callable[[list[str]], object]
) -> tuple[bool, float]:
    """Whether a header comes out, and how many of the first rows have the usual width."""
    rows: list[list[str]] = []
    with suppress(csv.Error):
        for row in islice(_split(text[:100_000], separator), _SAMPLED_ROWS):
            rows.append(row)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return any(map(is_header, rows)), max(widths.values(), default=0) * _SEPARATORS[separator]
