"""The results folder, and the fits that an unfinished run has left in it."""

import shutil
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import xarray as xr

from ppql._api.loading import load
from ppql._base.notes import PpqlError, listing
from ppql._base.progress import waiting
from ppql._base.wrapping import unwrap
from ppql._cli import inputs
from ppql._cli.terminal import say
from ppql._design.mesh import Mesh
from ppql._fitting.estimate import Estimate
from ppql._io.files import folded
from ppql._io.geotiff import write_geotiff
from ppql._io.publishing import EARLIER, SCRATCH, Output, explained, files_in, remove_empty

SCORES = "cross_validation.csv"
OF_ONE = "intensity.tif", "local_intensity.tif", "coefficients.csv", "fit.ppql", "report.html"
_RESULTS = *OF_ONE, "failures.csv", "index.html", SCORES
_LOCK = ".ppql-lock"


@contextmanager
def started(
    flags: dict[str, Any], extra: Iterable[str] = ()
) -> Iterator[tuple[Any, dict[str, Any], Output]]:
    """Hold the folder, and read the inputs. One that cannot take the results is refused first."""
    with waiting("Reading"):
        covariates = inputs.find_covariates(flags)
    output = Output(flags["out"].expanduser(), "results", inputs.files(flags, covariates))
    with alone_in(output.folder):
        output.check([*_RESULTS, *extra, *output.written()])
        if flags.get("per_area"):
            covariates = inputs.with_density(covariates, flags["offset"])
        with waiting("Reading"):
            pattern = inputs.read_data(flags)
        yield pattern, covariates, output


@contextmanager
def alone_in(folder: Path, patience: float = 0) -> Iterator[None]:
    """Keep other runs out of a folder. One that is there gets ``patience`` seconds to end."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    with explained(folder):
        try:
            held = filelock.FileLock(folder / _LOCK).acquire(patience)
        except filelock.Timeout:
            raise PpqlError(
                f"Another run of ppql is writing in {str(folder)!r}. Wait for it to end, or choose "
                "another --out."
            ) from None
    try:
        with held:
            try:
                yield
            finally:
                # The file goes while it is held, so that no other run can hold it as it goes.
                with suppress(OSError):
                    (folder / _LOCK).unlink()
    finally:
        remove_empty(made)


def write_raster(array: xr.DataArray, mesh: Mesh, path: Path) -> None:
    write_geotiff(
        path,
        [(1, 0, 0, array.to_numpy())],
        shape=mesh.grid.shape,
        transform=mesh.grid.transform,
        crs=mesh.window.crs,
        names=[str(array.name)],
        units=array.attrs.get("units", ""),
        tags=array.attrs,
    )


def replace_results(output: Output, files: Mapping[str, Path]) -> None:
    """Put the files in place of all the last run's, and name what else might pass for a result."""
    say()
    output.publish(files, output.written())
    out, written = output.folder, {folded(Path(name).parts[0]) for name in files} | {EARLIER}
    lookalikes = [name for name in _RESULTS if (out / name).exists()]
    lookalikes += sorted(path.parent.name for path in out.glob("[!.]*/fit.ppql"))
    if others := [name for name in lookalikes if folded(name) not in written]:
        say(f"Not from this run, and left in place: {listing(others)}.")


@dataclass(frozen=True)
class Unfinished:
    """The fits that a run has done, and its reports. The same job on the same data finds them."""

    output: Output
    job: str
    names: Mapping[Hashable, str]

    @property
    def path(self) -> Path:
        return self.output.folder / f"{SCRATCH}by-{self.job}"

    def fetch(self, group: Hashable) -> Estimate | None:
        with suppress(PpqlError):
            return unwrap(load(self.path / self.names[group] / "fit.ppql"))
        return None

    def drop_other_reports(self, command: str) -> None:
        """A report shows its command, and depends on flags that a fit does not."""
        record, text = self.path / "command.txt", command.encode(errors="replace")
        if not record.exists() or record.read_bytes() != text:
            for report in self.path.glob("*/report.html"):
                report.unlink()
            record.write_bytes(text)

    def finish(self, groups: Iterable[Hashable], tables: Path) -> None:
        """Publish these groups' files, and this run's ``tables``. No other fit is deleted."""
        names, files = [self.names[group] for group in groups], files_in(tables)
        for name in names:
            files |= {f"{name}/{file}": path for file, path in files_in(self.path / name).items()}
        if lost := [name for name in names if f"{name}/fit.ppql" not in files]:
            raise PpqlError(
                f"The fits of {listing(lost)} were deleted from {str(self.path)!r} during the run. "
                "Run the same command to make them again."
            )
        replace_results(self.output, files)
        if not any(self.path.glob("*/fit.ppql")):
            shutil.rmtree(self.path, ignore_errors=True)
        left = self.output.folder.glob(f"{SCRATCH}by-*/*/fit.ppql")
        if jobs := sorted({path.parent.parent.name for path in left}):
            say(
                f"Fits from runs with other flags or data wait in {listing(jobs)}. Repeat such a "
                "run to finish it, or delete its folder."
            )
