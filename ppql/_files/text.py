"""From a file, packed or not, to its text."""

import codecs
import gzip
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.limits import Limit
from ppql._base.notes import Caution, Notes

SUFFIXES = ".csv", ".tsv", ".txt", ".tab", ".xyz", ".dat"
_CHUNK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def members(path: Path) -> list[str]:
    """The files in a zip archive, or none if it is not one."""
    if path.suffix.lower() != ".zip" or not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        return [n for n in archive.namelist() if "__MACOSX" not in n and not n.endswith("/")]


def packed_table(path: Path) -> str | None:
    """The table in a zip archive that holds nothing else, or the records of a Darwin Core one."""
    names = members(path)
    if "occurrence.txt" in names and "meta.xml" in names:
        return "occurrence.txt"
    return names[0] if len(names) == 1 and names[0].lower().endswith(SUFFIXES) else None


def is_text(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(SUFFIXES) or bool(packed_table(path))


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        if member := packed_table(path):
            with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
                yield stream
        else:
            with opener(path, "rb") as stream:
                yield stream
    except (PpqlError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        raise PpqlError(f"Could not read {path.name}: {cause}. Check the file.") from error


def _count_lines(path: Path) -> int:
    """The lines that are not empty, in any encoding, without holding the file."""
    count, was_end = 0, True
    with _opened(path) as stream:
        while chunk := stream.read(_CHUNK):
            codes = np.frombuffer(chunk.replace(b"\0", b""), np.uint8)
            is_end = np.append(was_end, (codes == ord("\n")) | (codes == ord("\r")))
            count, was_end = count + int((is_end[:-1] > is_end[1:]).sum()), is_end[-1]
    return count


def read_text(path: Path, encoding: str | None, limit: Limit) -> tuple[str, Notes]:
    """A table's text, if its rows are within the limit, and any guess that was made."""
    remedy = "Export the part that you need to its own file."
    limit.check(_count_lines(path) - 1, f"Reading {path.name}", remedy)
    with _opened(path) as stream:
        raw = stream.read()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:2000].count(0) > len(raw[:2000]) / 4:
        marked = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    given = encoding or marked
    try:
        return raw.decode(given or "utf-8"), ()
    except (UnicodeError, LookupError) as error:
        if given:
            raise PpqlError(
                f"{path.name} is not text in {given!r}. Name its encoding with encoding=."
            ) from error
    # Rows that were pasted from another file may have another encoding.
    lines = [decoded(line) for line in raw.splitlines(keepends=True)]
    guessed = (text for text, is_guess in lines if is_guess)
    return "".join(text for text, _ in lines), (guessed_encoding(path, guessed),)


def decoded(raw: bytes) -> tuple[str, bool]:
    """Text of no stated encoding, and whether it took a guess. UTF-8 is not valid by chance."""
    for encoding in "utf-8", "cp1252":
        try:
            return raw.decode(encoding), encoding != "utf-8"
        except UnicodeError:
            continue
    return raw.decode("latin-1"), True


def guessed_encoding(path: Path, texts: Iterable[str]) -> Caution:
    word = re.findall(r"\w*[^\0-\x7f]+\w*", next(iter(texts)))[0]
    return Caution(
        f"{path.name} does not state its encoding, and was taken as Windows-1252 where it is not "
        f"UTF-8, which gives {word[:40]!r}. Save it as UTF-8 or, for points, name it with "
        'encoding=, such as "cp1252" or "cp1251".',
        "encoding_guessed",
    )
