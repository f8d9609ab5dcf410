"""The results folder: what an earlier run left in it, and what an unfinished one has done."""

import shutil
import tempfile
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import click

from ppql._api.fit_class import Fit
from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.wrapping import wrap
from ppql._cli.choice import SCORES
from ppql._files.publishing import SCRATCH, publish
from ppql._files.table import write_table
from ppql._fitting.estimate import Estimate
from ppql._storage.loading import load

_OF_ONE = "intensity.tif", "coefficients.csv", "fit.ppql", "report.html"
_OF_MANY = "coefficients.csv", "failures.csv", "index.html"
# No group's folder starts with an underscore.
_EARLIER = "_earlier"


def check(out: Path, sources: Iterable[Path], is_grouped: bool) -> None:
    """Refuse, before any work, a folder that cannot take the results or would lose an input."""
    targets = [out / name for name in (*_OF_ONE, *_OF_MANY, SCORES)] + _earlier_results(out)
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
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise PpqlError(
            f"The results cannot go in {str(out)!r}: {error.strerror}. Choose another --out."
        ) from error


def write_fit(result: Fit, folder: Path) -> None:
    """The saved fit comes last, so that it marks the others as whole."""
    result.to_geotiff(folder / "intensity.tif")
    write_table(result.tidy(), folder / "coefficients.csv")
    result.save(folder / "fit.ppql")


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
    if found and any(line.endswith(b",auc,block_size") for line in _lines(out / SCORES)[:1]):
        found.append(out / SCORES)
    return list(filter(Path.is_file, dict.fromkeys(found)))


def _lines(path: Path) -> list[bytes]:
    with suppress(OSError):
        return path.read_bytes().splitlines()
    return []


def replace_results(scratch: Path, out: Path, groups: Collection[str] = ()) -> None:
    """Move the new results in, and set aside those of the last run that have no successor."""
    stale = [
        path for path in _earlier_results(out) if not (scratch / path.relative_to(out)).exists()
    ]
    publish(scratch, out, {path: out / _EARLIER / path.relative_to(out) for path in stale})
    for folder in {path.parent for path in stale} - {out}:
        with suppress(OSError):
            folder.rmdir()
    if stale:
        names = (p.relative_to(out) for p in stale)
        moved = dict.fromkeys(n if n.parts[0] in groups else n.parts[0] for n in names)
        click.echo(f"From an earlier run, {listing(moved)} moved to {out / _EARLIER}.")
    others = [path.parent.name for path in sorted(out.glob("*/fit.ppql"))] if groups else []
    if others := [name for name in others if name not in groups and name[0] not in "._"]:
        click.echo(f"The folders {listing(others)} are from other runs, and were left as they are.")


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
        for folder in filter(Path.is_dir, list(self.path.iterdir())):
            if folder.name not in names:
                shutil.rmtree(folder)
        replace_results(self.path, self.out, names)
        for folder in self.out.glob(f"{SCRATCH}by-*"):
            shutil.rmtree(folder, ignore_errors=True)
