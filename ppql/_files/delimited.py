"""From the text of a table to rows of fields."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from ppql._base.errors import PpqlError

# Commas and spaces are in numbers, titles and names too, so they count for less.
_SEPARATORS = {"\t": 1.5, ";": 1.5, "|": 1.5, ",": 1.0, " ": 0.3}
_SAMPLED_ROWS = 300
_WHOLLY_QUOTED = re.compile(r' *"((?:[^"]|"")*)" *')


def read_rows(
    text: str, name: str, is_header: Callable[[list[str]], object]
) -> tuple[list[list[str]], str]:
    """The rows of a text table, and its separator."""
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise PpqlError(f"{name} is not a text table. Save it as CSV or xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    declared = re.match(r'"?sep=(.)"?\n', text)
    separator = (
        declared[1]
        if declared
        else max(_SEPARATORS, key=lambda s: _plausibility(text, s, is_header))
    )
    try:
        return list(_split(text, separator)), separator
    except csv.Error as error:
        raise PpqlError(
            f"{name} has a quotation mark that is not closed where its field ends ({error}). "
            "Mend or remove it."
        ) from error


def _split(text: str, separator: str) -> Iterator[list[str]]:
    """Quotation marks hold a field together only where the rows call for that.

    Many tables, GBIF's among them, are never quoted, and have marks of their own in the text.
    """
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    lines = text.removesuffix("\n").split("\n")
    widths = Counter(len(_alone(line, separator)) for line in lines[:_SAMPLED_ROWS])
    if separator == "\t":
        # Text seldom holds a tab, so the tabs alone are evidence of the width.
        widths += Counter(line.count("\t") + 1 for line in lines[:_SAMPLED_ROWS])
    usual = max(widths, key=lambda width: (width > 1, widths[width]))
    place = 0
    while place < len(lines):
        row, taken = _alone(lines[place], separator), 1
        if len(row) != usual and '"' in lines[place]:
            row, taken = _odd_row(lines, place, separator, usual)
        yield row
        place += taken


def _tidied(line: str) -> str:
    return (re.sub(r'" +(?=[,;|\t]|$)', '"', line) if '" ' in line else line) + "\n"


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(map(_tidied, lines), delimiter=separator, skipinitialspace=True, strict=True)


def _alone(line: str, separator: str) -> list[str]:
    """The fields of one line, or none if its quotation marks do not pair up."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(_reader([line], separator))
    except csv.Error:
        return []


def _odd_row(lines: list[str], place: int, separator: str, usual: int) -> tuple[list[str], int]:
    """A row that starts at a line with quotation marks, and the number of lines that it takes."""
    plain = lines[place].split(separator)
    literal = [
        match[1].replace('""', '"') if (match := _WHOLLY_QUOTED.fullmatch(field)) else field
        for field in plain
    ]
    reader = _reader((lines[number] for number in range(place, len(lines))), separator)
    try:
        row = next(reader)
    except csv.Error:
        if len(plain) != usual:
            raise
        return literal, 1
    swallowed = [line for line in lines[place + 1 : place + reader.line_num] if line.strip()]
    are_rows = all(len(line.split(separator)) == usual for line in swallowed)
    if (
        len(plain) == usual
        and are_rows
        and (swallowed or (separator == "\t" and len(row) != usual))
    ):
        return literal, 1
    return row, reader.line_num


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
