"""The results folder: what an earlier run left in it, and what an unfinished one has done."""

import shutil
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import rasterio
from rasterio.errors import RasterioError

from ppql._api.fit_class import Fit
from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.wrapping import wrap
from ppql._cli.choice import SCORES
from ppql._cli.terminal import say
from ppql._files.paths import folded
from ppql._files.publishing import SCRATCH, new_scratch, publish
from ppql._files.table import write_table
from ppql._fitting.estimate import Estimate
from ppql._storage.loading import load

_LOCAL = "local_intensity.tif"
_OF_ONE = "intensity.tif", _LOCAL, "coefficients.csv", "fit.ppql", "report.html"
_OF_MANY = "coefficients.csv", "failures.csv", "index.html"
_RESULTS = *_OF_ONE, *_OF_MANY, SCORES
_SUMMARY, _LISTED = "summary.txt", b"Files written by ppql"
# No group's folder starts with an underscore.
_EARLIER = "_earlier"
_SUFFIXES = {Path(name).suffix for name in (*_RESULTS, _SUMMARY)}
# Every page of ppql's has this policy in its head.
_PAGE = b"default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def check(out: Path, sources: Iterable[Path], is_grouped: bool, extra: Iterable[str] = ()) -> None:
    """Refuse, before any work, a folder that cannot take the results or would lose an input."""
    targets = [out / name for name in (*_RESULTS, *extra)] + _earlier_results(out)
    targets += [path for name in _OF_ONE for path in out.glob(f"*/{name}")] if is_grouped else []
    check_targets(out, targets, sources)


def check_targets(out: Path, targets: Collection[Path], sources: Iterable[Path]) -> None:
    for source in (path.expanduser() for path in sources):
        if source.exists() and any(path.exists() and path.samefile(source) for path in targets):
            raise PpqlError(
                f"The results would overwrite the input {str(source)!r}. Choose another --out."
            )
    for path in filter(Path.is_dir, targets):
        raise PpqlError(f"{str(path)!r} is a folder, where a result must go. Choose another --out.")
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    try:
        new_scratch(nearest).rmdir()
    except OSError as error:
        raise PpqlError(
            f"The results cannot go in {str(out)!r}: {error.strerror}. Choose another --out."
        ) from error


def write_fit(result: Fit, folder: Path) -> None:
    """The saved fit comes last, so that it marks the others as whole."""
    result.to_geotiff(folder / "intensity.tif")
    result.to_geotiff(folder / _LOCAL, "local_intensity")
    write_table(result.tidy(), folder / "coefficients.csv")
    result.save(folder / "fit.ppql")


def list_results(scratch: Path, summary: str, only: Collection[str] = ()) -> list[str]:
    """Write the summary, ending in the run's files, by which a later run knows them as its own."""
    names = sorted([_SUMMARY, *(only or (p.name for p in scratch.iterdir() if p.suffix != ".xml"))])
    text = "\n".join([summary, "", _LISTED.decode(), *names, ""])
    (scratch / _SUMMARY).write_text(text, encoding="utf-8")
    return names


def _earlier_results(out: Path) -> list[Path]:
    """The files of the last run into the folder. Others of the same names are the user's."""
    found = [out / name for name in _OF_ONE] if (out / "fit.ppql").is_file() else []
    table = _lines(out / "coefficients.csv") if (out / "failures.csv").is_file() else []
    if table:
        found += [out / name for name in _OF_MANY]
        rows = b"\n".join(table)
        for path in out.glob("*/coefficients.csv"):
            own = _lines(path)[1:]
            if own and all(row + b"," in rows for row in own):
                found += [path.with_name(name) for name in _OF_ONE]
    if _LISTED in (lines := _lines(out / _SUMMARY)):
        names = (line.decode(errors="replace") for line in lines[lines.index(_LISTED) + 1 :])
        found += [out / name for name in names if Path(name).name == name]
    if found and any(line.endswith(b",auc,block_size") for line in _lines(out / SCORES)[:1]):
        found.append(out / SCORES)
    return [path for path in dict.fromkeys(found) if path.is_file() and not _is_foreign(path)]


def _is_foreign(path: Path) -> bool:
    """Not every run wrote a page or a local map, so its other results do not vouch for one."""
    if path.name == _LOCAL:
        return not _is_local_map(path)
    return path.suffix == ".html" and not any(_PAGE in line for line in _lines(path))


def _is_local_map(path: Path) -> bool:
    """Whether it is one of ppql's, on the grid of the intensity beside it."""
    with (
        suppress(RasterioError),
        rasterio.open(path) as own,
        rasterio.open(path.with_name(_OF_ONE[0])) as other,
    ):
        is_alike = (own.shape, own.transform) == (other.shape, other.transform)
        return is_alike and own.descriptions == (path.stem,)
    return False


def _lines(path: Path) -> list[bytes]:
    with suppress(OSError):
        return path.read_bytes().splitlines()
    return []


def replace_results(scratch: Path, out: Path, groups: Collection[str] = ()) -> None:
    """Move the new results in.

    Those of the last run that have no successor are set aside, as is any other file in the way.
    """
    earlier, groups = _earlier_results(out), set(map(folded, groups))
    stale = [path for path in earlier if not (scratch / path.relative_to(out)).exists()]
    known = {folded(str(path)) for path in earlier}
    new = [path for path in sorted(scratch.rglob("*")) if path.suffix in _SUFFIXES]
    targets = (out / path.relative_to(scratch) for path in new)
    theirs = [path for path in targets if path.is_file() and folded(str(path)) not in known]
    aside = {path: out / _EARLIER / path.relative_to(out) for path in [*stale, *theirs]}
    publish(scratch, out, aside | {path: _unused(aside[path]) for path in theirs})
    for folder in {path.parent for path in stale} - {out}:
        with suppress(OSError):
            folder.rmdir()
    if stale:
        names = (p.relative_to(out) for p in stale)
        moved = dict.fromkeys(n if folded(n.parts[0]) in groups else n.parts[0] for n in names)
        say(f"From an earlier run, {listing(moved)} moved to {out / _EARLIER}.")
    if theirs:
        shown = listing(path.relative_to(out) for path in theirs)
        say(f"To make way, {shown} moved to {out / _EARLIER}, with a number added to the name.")
    others = [path.parent.name for path in sorted(out.glob("*/fit.ppql"))] if groups else []
    if others := [name for name in others if folded(name) not in groups and name[0] not in "._"]:
        say(f"The folders {listing(others)} are from other runs, and were left as they are.")


def _unused(path: Path) -> Path:
    """A name that no file has, and that no later result will take."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
    return next(other for other in numbered if not other.exists())


@dataclass(frozen=True)
class Unfinished:
    """The groups that a run has done. Only the same job on the same data finds them again."""

    out: Path
    job: str
    names: Mapping[Hashable, str]

    @property
    def path(self) -> Path:
        return self.out / f"{SCRATCH}by-{self.job}"

    def fetch(self, group: Hashable) -> Estimate | None:
        with suppress(PpqlError):
            return load(self.path / self.names[group] / "fit.ppql", False)
        return None

    def keep(self, group: Hashable, fitted: Estimate) -> None:
        write_fit(wrap(Fit, fitted), self.path / self.names[group])

    def finish(self, groups: Iterable[Hashable]) -> None:
        names = [self.names[group] for group in groups]
        for litter in list(self.path.rglob(f"{SCRATCH}*")):
            shutil.rmtree(litter, ignore_errors=True)
        # Some file systems list a name otherwise than it was given, as HFS+ does its accents.
        done = {folded(path.parent.name) for path in self.path.glob("*/fit.ppql")}
        if lost := [name for name in names if folded(name) not in done]:
            raise PpqlError(
                f"The fits of {listing(lost)} were deleted from {str(self.path)!r} during the run. "
                "Run the same command to make them again."
            )
        wanted = set(map(folded, names))
        for folder in filter(Path.is_dir, list(self.path.iterdir())):
            if folded(folder.name) not in wanted:
                shutil.rmtree(folder)
        replace_results(self.path, self.out, names)
        for folder in self.out.glob(f"{SCRATCH}by-*"):
            shutil.rmtree(folder, ignore_errors=True)
