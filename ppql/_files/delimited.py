"""From the bytes of a text table to rows of fields."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ppql._base.errors import PpqlError

_SEPARATORS = "\t;|, "
_SAMPLED_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_rows(path: Path, encoding: str | None) -> tuple[list[list[str]], str]:
    """The rows of a text table, and its separator."""
    text = _decode(path, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise PpqlError(f"{path.name} is not a text table. Save it as CSV or xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?\n', text)
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda s: _regularity(text, s))
    try:
        return list(_split(text, separator, strict=True)), separator
    except csv.Error as error:
        raise PpqlError(
            f"{path.name} has a quotation mark that is not closed where its field ends ({error}). "
            "Mend or remove it."
        ) from error


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:2000].count(0) > len(raw[:2000]) / 4:
        marked = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    given = encoding or marked
    for name in [given] if given else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(name)
        except (UnicodeError, LookupError):
            continue
    raise PpqlError(f"{path.name} is not text in {given!r}. Name its encoding with encoding=.")


def _split(text: str, separator: str, strict: bool) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    text = re.sub(r'(?m)" +(?=[,;|\t]|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _regularity(text: str, separator: str) -> float:
    """How many of the first rows have the usual number of fields."""
    try:
        rows = list(islice(_split(text[:100_000], separator, strict=False), _SAMPLED_ROWS))
    except csv.Error:
        return 0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    # Spaces are in titles and names too, so they separate only where nothing else does.
    return max(widths.values(), default=0) * (0.3 if separator == " " else 1) + (
        0 if separator in ", " else 0.5 * widths.total()
    )
