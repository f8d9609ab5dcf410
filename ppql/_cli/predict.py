"""``ppql predict``: from a saved fit to a GeoTIFF, or to a table of counts or of sites."""

import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from ppql._api.fit import Fit
from ppql._api.loading import load
from ppql._api.regression import BaseFit
from ppql._base.notes import PpqlError, PpqlWarning, listing, rounded
from ppql._base.wrapping import unwrap
from ppql._cli import inputs
from ppql._cli.inputs import Flags, picked
from ppql._cli.terminal import for_command, say, spelling
from ppql._io.publishing import atomic
from ppql._io.tables import write_table
from ppql._prediction.intensity_maps import PLAIN
from ppql._prediction.mapper import Mapper
from ppql._prediction.mark_maps import held_in_words
from ppql._prediction.predicting import mapper_of
from ppql._report.summary import listed

_MOST_ROWS = 30
_OF_MAP = "variable", "cell_size", "like", "window", "of", "area"
_OF_COUNTS = "regions", "regions_layer", "clip", "partial", "window"
_OF_SITES = "at", "area", "layer", "where", "x", "y"


def run(flags: Flags) -> None:
    usual = "sites.csv" if flags["at"] else "counts.csv" if flags["regions"] else "map.tif"
    out: Path = (flags["out"] or Path(usual)).expanduser()
    write = _writer(out, flags)
    covariates = inputs.find_covariates(flags)
    with (
        atomic(out, inputs.files(flags, covariates), "predict") as scratch,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", PpqlWarning)
        fit = load(flags["fit"], trust=flags["trust"])
        if not isinstance(fit, BaseFit):
            raise PpqlError(
                f"{Path(flags['fit']).name} holds the fits of {len(fit)} groups, and this command "
                "takes one. Give a group's fit.ppql, from ppql fit --by; or in Python, map them "
                "all with ppql.load(path).to_geotiff(folder)."
            )
        mapper = mapper_of(unwrap(fit), flags["plot"])
        if flags["per_area"]:
            covariates = inputs.with_density(covariates, mapper.model.offset)
        if twice := covariates.keys() & flags["hold"]:
            raise PpqlError(f"{listing(twice)} is given twice. Give it one map or one value.")
        given = covariates | inputs.holding(mapper, flags["hold"])
        _tell_sources(mapper, given, flags)
        write(fit, given or None, flags, scratch)
    cautions = [w.message.args[0] for w in caught if isinstance(w.message, PpqlWarning)]
    for text in listed(for_command(tuple(cautions))):
        say(f"\n{text}")
    say(f"\nWrote {out}")


def _writer(out: Path, flags: Flags) -> Callable[..., None]:
    """That of a map, of counts or of sites. A flag that would go unused is an error."""
    if out.suffix.lower() not in (".csv", ".tif", ".tiff"):
        raise click.UsageError("--out must end in .tif for a map, or in .csv for counts.")
    write = _map if out.suffix.lower() != ".csv" else _sites if flags["at"] else _counts
    uses = {
        _map: ("a map: end --out in .tif", _OF_MAP),
        _counts: ("counts: end --out in .csv, without --at", _OF_COUNTS),
        _sites: ("sites: give --at, and end --out in .csv", _OF_SITES),
    }
    for use, names in uses.values():
        for name in (name for name in names if flags[name] and name not in uses[write][1]):
            raise click.UsageError(f"--{name.replace('_', '-')} is for {use}.")
    if flags["local"] and flags["variable"] in (*PLAIN, "estimate"):
        raise click.UsageError(
            f"{flags['variable']} is not a local map. Leave out --local, or ask for "
            "a variable that starts with local_."
        )
    if flags["regions"] and flags["window"]:
        raise click.UsageError("Give --regions or --window, not both.")
    if flags["crs"] and not (flags["at"] or flags["regions"]):
        raise click.UsageError("--crs is for --at or --regions. Try --window-crs.")
    return write


def _tell_sources(mapper: Mapper, given: Collection[str], flags: Flags) -> None:
    """So that a misspelt name does not pass for a scenario."""
    needed = [*mapper.covariates, *mapper.held]
    if given and not set(given) & set(needed):
        raise PpqlError(
            f"The fit uses {listing(needed) or 'no covariate'}, but these are {listing(given)}. "
            "Name each, with --covariate name=path."
        )
    lines = {
        "New": [name for name in needed if name in given],
        "As fitted": [name for name in mapper.covariates if name not in given],
        "Not in the fit": [name for name in given if name not in needed],
    }
    say(f"{'Formula':<16}{mapper.fitted.formula}")
    for heading, names in lines.items():
        if names:
            say(f"{heading:<16}{listing(names)}")
    if mapper.held_marks and not flags["at"]:
        say(f"{'Marks':<16}{held_in_words(mapper.holding(flags['hold']).held_marks)}")


def _map(fit: BaseFit[Any], covariates: Any, flags: Flags, out: Path) -> None:
    plain = mapper_of(unwrap(fit)).variables[0]
    variable = flags["variable"] or (f"local_{plain}" if flags["local"] else plain)
    classes = {str(name): name for name in unwrap(fit).shown_classes}
    of: Any = flags["of"] or next(reversed(classes), None)
    say(f"The map is of {variable}{f', for {of}' if of else ''}.")
    window = inputs.read_window(flags) if flags["window"] else None
    options = picked(flags, "cell_size", "alpha", "like", "plot", "time", "area") | {
        "of": classes.get(of, of)
    }
    fit.to_geotiff(out, variable, covariates=covariates, window=window, **options)


def _counts(fit: BaseFit[Any], covariates: Any, flags: Flags, out: Path) -> None:
    if not isinstance(fit, Fit):
        raise PpqlError("A fit of marks has no counts. End --out in .tif for a map, or give --at.")
    fit = fit if flags["plot"] is None else fit.for_plot(flags["plot"])
    regions = inputs.read_window(flags) if flags["window"] else flags["regions"]
    options = picked(flags, "alpha", "clip", "local", "partial", "crs", "encoding", "time")
    with spelling(layer="--regions-layer"):
        table = fit.count(regions, covariates=covariates, layer=flags["regions_layer"], **options)
    _write(table.reset_index(drop=table.index.name is None), out)


def _sites(fit: BaseFit[Any], covariates: Any, flags: Flags, out: Path) -> None:
    options = picked(flags, "alpha", "layer", "plot", "time", "area", *inputs.OF_TABLE)
    table = fit.predict_at(flags["at"], covariates, **options)
    # A site's own columns may be coordinates, which need all their digits.
    _write(table, out, table.columns.difference(mapper_of(unwrap(fit)).variables))


def _write(table: pd.DataFrame, out: Path, in_full: Iterable[str] = ()) -> None:
    write_table(table, out)
    shown = table.astype(dict.fromkeys(in_full, str)).to_string(
        index=False, max_rows=_MOST_ROWS, float_format=lambda v: rounded(v, 4)
    )
    say(f"\n{shown}")
