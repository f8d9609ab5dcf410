"""Finding input files, and writing output whole or not at all."""

import difflib
import os
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.types import PathLike

# Statistics and overviews that a GIS keeps beside a raster, and would show for its successor.
_STALE_SIDECARS = ".aux.xml", ".ovr"
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)


def existing(path: PathLike) -> Path:
    """The path, if something is there."""
    if not isinstance(path, str | os.PathLike):
        raise PpqlError(f"Expected a file's path, not a {type(path).__name__}.")
    found = Path(path).expanduser()
    if found.exists():
        return found
    beside = [entry.name for entry in found.parent.glob("*")]
    near = difflib.get_close_matches(found.name, beside)
    hint = f"Did you mean {listing(near)}?" if near else "Check the path and the working folder."
    raise PpqlError(f"There is no file {str(path)!r}. {hint}")


def described(path: PathLike, **options: object) -> str:
    """A file and the options that it was read with, for the record."""
    given = (f"{name}={value!r}" for name, value in options.items() if value is not None)
    return ", ".join([str(path), *given])


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files move into ``folder`` once all of them are written."""
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".ppql-partial-", dir=folder))
        yield scratch
        files = [path for path in sorted(scratch.rglob("*")) if path.is_file()]
        moves = [(path, folder / path.relative_to(scratch)) for path in files]
        for source, target in moves:
            _make_ready(source, target)
        for source, target in moves:
            source.replace(target)
            for suffix in _STALE_SIDECARS if target.suffix.lower() in (".tif", ".tiff") else ():
                target.with_name(target.name + suffix).unlink(missing_ok=True)
    except OSError as error:
        raise PpqlError(
            f"Could not write in {str(folder)!r}: {error.strerror or error}. Choose a folder that "
            "you may write in and that has room, and close any program that holds its files."
        ) from error
    finally:
        if scratch:
            shutil.rmtree(scratch, ignore_errors=True)


def _make_ready(source: Path, target: Path) -> None:
    if target.is_dir():
        raise PpqlError(f"{str(target)!r} is a folder. Give the name of a file to write.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` once it is whole."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise PpqlError(f"{str(target)!r} is a folder. Give the name of a file to write.")
    with staging(target.parent) as scratch:
        yield scratch / target.name


def slugs(names: Iterable[object]) -> list[str]:
    """Distinct file names that are safe on every system.

    >>> slugs(["litu", "../x", "Acer rubrum", "LITU", "é"])
    ['litu', 'x', 'Acer_rubrum', 'LITU_2', 'e']
    """
    taken: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9-]+", "_", plain).strip("_-")[:60] or "unnamed"
        slug = stem = f"{stem}_" if _RESERVED.fullmatch(stem) else stem
        copy = 1
        while slug.lower() in taken:
            copy += 1
            slug = f"{stem}_{copy}"
        taken[slug.lower()] = slug
    return list(taken.values())
