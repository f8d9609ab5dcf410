"""``ppql fit``: read, fit, and write all the results or none."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from ppql._api.each import Fits, file_names, fit_each, write_reports
from ppql._api.fit_class import Fit
from ppql._api.fit_functions import fit
from ppql._base.errors import PpqlError
from ppql._base.notes import Caution
from ppql._base.wrapping import unwrap
from ppql._cli import inputs
from ppql._cli.wording import in_flags
from ppql._design.expression import quoted
from ppql._files.paths import staging
from ppql._files.table import write_table
from ppql._report import page, summary

_OPTIONS = "method", "pcf", "pcf_method", "rmax", "link", "offset", "cell_pcf", "score", "taper"
_RESULTS = (
    "intensity.tif",
    "coefficients.csv",
    "fit.ppql",
    "report.html",
    "index.html",
    "failures.csv",
)


def run(flags: dict[str, Any], command: str) -> bool:
    """Do the job, and say whether it converged."""
    out: Path = flags["out"].expanduser()
    covariates = inputs.find_covariates(flags)
    sources = [Path(flags[name]) for name in ("points", "window") if flags[name]]
    sources += [covariate.path for covariate in covariates.values()]
    _check_folder(out, sources, bool(flags["by"]))
    pattern = inputs.read_pattern(flags)
    formula = flags["formula"] or " + ".join(quoted(n) for n in covariates if n != flags["offset"])
    options = {name: flags[name] for name in _OPTIONS} | {
        "cell_size": _cell_size(flags["cell_size"])
    }
    if flags["by"]:
        options |= {name: flags[name] for name in ("by", "min_points", "n_jobs")}
        _finish_each(fit_each(formula, pattern, covariates, **options), flags, out, command)
        return True
    result = fit(formula, pattern, covariates, **options)
    click.echo(result.summary())
    with staging(out) as scratch:
        _write_one(result, scratch)
        if flags["report"]:
            html = page.report(
                unwrap(result), flags["where"], flags["noun"], flags["diagnostics"], None, command
            )
            page.write(html, scratch / "report.html")
        written = sorted(path.name for path in scratch.iterdir())
    click.echo(f"\nWrote {', '.join(written)} in {out}")
    _point_out_stale([out / "report.html"], flags)
    return result.converged


def _cell_size(text: str | None) -> Any:
    sides = None if text is None else inputs.numbers(text)
    if text is not None and sides is None:
        raise PpqlError(f"--cell-size must be a number or dx,dy, not {text!r}.")
    return sides and (sides[0] if len(sides) == 1 else tuple(sides))


def _check_folder(out: Path, sources: Iterable[Path], is_grouped: bool) -> None:
    """Refuse, before any work, a folder that cannot take the results or would lose an input."""
    pattern = "*/" if is_grouped else ""
    targets = [path for name in _RESULTS for path in (out / name, *out.glob(pattern + name))]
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


def _write_one(result: Fit, folder: Path) -> None:
    result.to_geotiff(folder / "intensity.tif")
    write_table(result.tidy(), folder / "coefficients.csv")
    result.save(folder / "fit.ppql")


def _finish_each(fits: Fits, flags: dict[str, Any], out: Path, command: str) -> None:
    if not fits:
        reasons = dict.fromkeys(fits.failures.values()) or [f"No point has a {flags['by']}."]
        raise PpqlError(f"No group could be fitted. {' '.join(list(reasons)[:3])}")
    table = fits.tidy()
    shown = table[table["term"] != "Intercept"].iloc[:, [0, 9, 1, 2, 3, 8]]
    click.echo(shown.to_string(index=False, float_format="{:.4g}".format))
    by_note: dict[str, list[str]] = {}
    for group, result in fits.items():
        for note in (note for note in result.notes if isinstance(note, Caution)):
            by_note.setdefault(note, []).append(str(group))
    lines = [
        f"{'All' if len(g) == len(fits) else ', '.join(g)}: {note}" for note, g in by_note.items()
    ]
    if lines:
        click.echo(f"\nWarnings\n{summary.bullets([in_flags(line) for line in lines])}")
    failures = pd.DataFrame(list(fits.failures.items()), columns=[table.columns[0], "reason"])
    with staging(out) as scratch:
        write_table(table, scratch / "coefficients.csv")
        write_table(failures, scratch / "failures.csv")
        for group, slug in file_names(fits).items():
            _write_one(fits[group], scratch / slug)
        if flags["report"]:
            write_reports(
                fits, scratch, flags["noun"], flags["diagnostics"], flags["n_jobs"], None, command
            )
    click.echo(f"\nWrote {len(fits)} fits in {out}; failures.csv lists {len(failures)} not fitted.")
    _point_out_stale([out / "index.html"], flags)


def _point_out_stale(reports: list[Path], flags: dict[str, Any]) -> None:
    for path in filter(Path.exists, reports if not flags["report"] else []):
        click.echo(f"{path} is from an earlier run, and was left as it was.")
