"""From the commands' flags to a window, a pattern and covariates."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ppql._api.survey import Survey
from ppql._base.notes import PpqlError, listing
from ppql._cli.terminal import for_shell, spelling
from ppql._covariates.polygons import per_area
from ppql._covariates.sources import FileSource, by_variable
from ppql._covariates.spatstat import r_images, r_object
from ppql._geo import proj
from ppql._geo.pattern import PointPattern
from ppql._geo.window import Window
from ppql._io.files import existing
from ppql._io.gdal_rasters import is_raster
from ppql._io.r_files import is_r_file, read_r_file
from ppql._prediction.mapper import Mapper
from ppql._prediction.targets import held

Flags = dict[str, Any]
_FILE_FLAGS = "points", "window", "fit", "regions", "like", "at", "traits", "records"
# How to read a table of points or samples.
OF_TABLE = "where", "x", "y", "crs", "encoding", "decimal"


def picked(flags: Flags, *names: str) -> Flags:
    """Those that go to the library under their own names."""
    return {name: flags[name] for name in names}


def nodata(flags: Flags, names: Collection[str]) -> dict[str, float]:
    """The code for a gap in each raster that is given one."""
    if not flags["nodata"].keys() <= set(names):
        raise PpqlError(f"--nodata takes NAME=NUMBER, with a name among {listing(names)}.")
    return dict(flags["nodata"])


def _paths(flags: Flags) -> dict[str, Path]:
    """Of the flags that each name one file."""
    return {n: Path(flags[n]) for n in _FILE_FLAGS if isinstance(flags.get(n), str | Path)}


def files(flags: Flags, covariates: dict[str, FileSource]) -> list[Path]:
    """All that a command reads."""
    given = [path.expanduser() for path in _paths(flags).values()]
    return given + [covariate.path for covariate in covariates.values()]


def command_line(flags: Flags) -> str:
    """The shortest command for a report's record: no folders, nor flags that change no result."""
    covariates = []
    for name, path, part in map(_split, flags["covariates"]):
        source = ":".join(filter(None, [path.name or ".", part]))
        covariates.append(f"{name}={source}" if name else source)
    flags = flags | {name: path.name for name, path in _paths(flags).items()}
    flags |= {"covariates": covariates, "out": None, "n_jobs": None}
    command = click.get_current_context().command
    words = ["ppql", str(command.name), flags["points"]]
    for option in command.params[1:]:
        value = flags[str(option.name)]
        if value is None or str(value) == str(option.default):
            continue
        if isinstance(value, bool):
            words += (option.opts if value else option.secondary_opts)[:1]
            continue
        if isinstance(value, dict):
            value = [f"{name}={_as_typed(each)}" for name, each in value.items()]
        for each in value if option.multiple else [value]:
            words += [option.opts[0], _as_typed(each)]
    return " ".join(map(for_shell, words))


def _as_typed(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ",".join(map(_as_typed, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def read_data(flags: Flags) -> Any:
    """A pattern or a survey; or a survey and its records."""
    if not flags.get("response"):
        if flags.get("area") or flags.get("records"):
            raise click.UsageError("--area and --records are for a survey. Give its --response.")
        return read_pattern(flags)
    window, options = (
        flags["window"] and read_window(flags),
        picked(flags, "layer", "area", *OF_TABLE),
    )
    survey = Survey(flags["points"], flags["response"], window=window, **options)
    if not flags["records"]:
        return survey
    if not window:
        raise click.UsageError("--records needs --window, the ground where they could be found.")
    return [
        survey,
        PointPattern.from_file(flags["records"], window, **picked(flags, *OF_TABLE[3:])),
    ]


def read_pattern(flags: Flags) -> PointPattern:
    if flags["window"] is not None:
        options = picked(flags, "layer", *OF_TABLE)
        return PointPattern.from_file(flags["points"], read_window(flags), **options)
    if not is_r_file(Path(flags["points"])):
        raise click.UsageError("Missing option '--window'. Only a spatstat ppp brings its own.")
    parsed = read_r_file(existing(flags["points"]), flags["encoding"])
    pattern = r_object(parsed, PointPattern, flags["layer"], crs=flags["crs"])
    return pattern.subset(flags["where"]) if flags["where"] else pattern


def read_window(flags: Flags) -> Window:
    given, layer, crs = flags["window"], flags["window_layer"], flags["window_crs"]
    with spelling(layer="--window-layer", where="--window-where", crs="--window-crs"):
        if isinstance(given, tuple):
            minx, miny, maxx, maxy = given
            return Window.from_bounds(minx, miny, maxx, maxy, crs)
        if is_r_file(Path(given)):
            return r_object(read_r_file(existing(given), flags["encoding"]), Window, layer, crs=crs)
        where, encoding = flags["window_where"], flags["encoding"]
        return Window.from_file(given, layer=layer, where=where, crs=crs, encoding=encoding)


def find_covariates(flags: Flags) -> dict[str, FileSource]:
    """Each covariate's file by name. Only what may be samples is read yet, for its columns."""
    named: dict[str, FileSource] = {}
    for text in flags["covariates"]:
        for given, source in _expand(*file_source(text, flags)):
            name = unicodedata.normalize("NFC", given)
            other = named.get(name, source)
            if (other.path.resolve(), other.part) != (source.path.resolve(), source.part):
                raise PpqlError(
                    f"Both {other.path} and {source.path} would be the covariate {name!r}. Name "
                    "one otherwise, with --covariate name=path."
                )
            named[name] = source
    return named | {n: replace(named[n], nodata=code) for n, code in nodata(flags, named).items()}


def with_density(covariates: dict[str, Any], offset: str | None) -> dict[str, Any]:
    """With the offset's totals spread over their polygons or pixels."""
    if offset not in covariates:
        raise click.UsageError("--per-area needs an offset, and a --covariate of its name.")
    return covariates | {offset: per_area(covariates[offset])}


def holding(mapper: Mapper, values: dict[str, str]) -> dict[str, Any]:
    """The values of --hold, as a prediction takes them: a covariate's is a constant map."""
    if not values.keys() <= set(known := [*mapper.covariates, *mapper.held]):
        raise PpqlError(f"--hold takes NAME=VALUE, with a name from the fit's: {listing(known)}.")
    return {n: v if n in mapper.held else held(mapper.model.roles, n, v) for n, v in values.items()}


def file_source(text: str, flags: Flags) -> tuple[str, FileSource]:
    name, path, part = _split(text)
    crs = proj.parse(flags["covariate_crs"])
    return name, FileSource(existing(path), part, crs, flags["decimal"], encoding=flags["encoding"])


def _expand(name: str, file: FileSource) -> list[tuple[str, FileSource]]:
    """The covariates of one flag: a file's variables or images, a folder's rasters, or itself."""
    path, part = file.path, file.part
    if not name:
        file, variables = by_variable(file)
        if variables:
            return list(variables.items())
        if is_r_file(path) and not part and len(images := r_images(path)) > 1:
            return [(image.split("$")[-1], replace(file, part=image)) for image in images]
    if not path.is_dir() or is_raster(path) or path.suffix.lower() == ".gdb":
        is_named = part is not None and not part.isdigit()
        return [(name or (part.split(":")[-1] if is_named else path.stem), file)]
    rasters = rasters_in(path)
    if not rasters or name or part:
        problem = "takes no name or part" if rasters else "has no rasters"
        raise PpqlError(
            f"The folder {str(path)!r} {problem}. Give each file with its own --covariate."
        )
    return [(raster.stem, replace(file, path=raster)) for raster in rasters]


def rasters_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("[!.]*")) if is_raster(path, is_found=True)]


def _split(text: str) -> tuple[str, Path, str | None]:
    """From [NAME=]PATH[:PART]. The name may be empty."""
    is_named = "=" in text and not _split_part(text)[0].exists()
    name, rest = text.split("=", 1) if is_named else ("", text)
    return name, *_split_part(rest)


def _split_part(text: str) -> tuple[Path, str | None]:
    """The longest start of the text that is a file, and what follows its colon."""
    for end in len(text), *reversed([match.start() for match in re.finditer(":", text)]):
        if end > 1 and Path(text[:end]).expanduser().exists():
            return Path(text[:end]).expanduser(), text[end + 1 :] or None
    return Path(text), None
