"""The commands and their flags. The work is imported only once a command runs."""

import gc
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

import click
from click import Choice, IntRange, option

from ppql._base.notes import PpqlError, PpqlWarning
from ppql._base.progress import waiting
from ppql._base.version import __version__
from ppql._cli.terminal import allow_any_text, in_flags

_FAMILIES = "poisson", "thomas", "gaussian", "matern", "cauchy", "lgcp", "matern_cluster", "mixture"
_OF_MARKS = "binomial", "multinomial", "poisson", "gaussian", "gamma"
_TERRAIN = "elevation", "slope", "northness", "eastness", "convexity", "twi"
_MAPS = (
    *("intensity", "se", "lower", "upper", "cluster", "local_intensity", "extrapolation"),
    *("local_lower", "local_upper", "estimate", "local_estimate"),
    *("relative_risk", "risk_lower", "risk_upper", "differs"),
    *("smoothed", "presence", "local_presence"),
)


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        allow_any_text()
        # On Windows, click would take "~ pH + K" for a user's home, and "pH*K" for files.
        return super().main(*args, **{"windows_expand_args": False, **options})

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            # Every note is in the summary that the commands print.
            warnings.simplefilter("ignore", PpqlWarning)
            try:
                return super().invoke(ctx)
            except PpqlError as error:
                raise click.ClickException(in_flags(str(error))) from None
            except MemoryError:
                raise click.ClickException(in_flags("Out of memory. Raise cell_size.")) from None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="ppql")
def main() -> None:
    """Find which covariates drive where a species grows, allowing for clustering."""


@contextmanager
def _starting() -> Iterator[None]:
    """For the imports. What they make lasts, so collecting garbage among it only wastes time."""
    is_first = "pandas" not in sys.modules and gc.isenabled()
    with waiting("Starting"), ExitStack() as afterwards:
        if is_first:
            gc.disable()
            afterwards.callback(gc.enable)
            afterwards.callback(gc.freeze)
        yield


class _Between(click.FloatRange):
    """A finite number within bounds that it may not equal."""

    name = "number"

    def __init__(self, least: float, most: float | None = None) -> None:
        super().__init__(least, most, min_open=True, max_open=True)

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        if not math.isfinite(number := super().convert(value, param, ctx)):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def _numbers(text: str) -> tuple[float, ...]:
    """Nothing, if any part is not a number."""
    try:
        return tuple(map(float, re.split(r"[,\s]+", text.strip())))
    except ValueError:
        return ()


def _workers(text: str) -> int:
    if not re.fullmatch(r"[-+]?0*[1-9]\d*", text):
        raise ValueError(f"Give a number of workers, or -1 for all cores, not {text!r}.")
    return int(text)


def _sides(text: str) -> float | tuple[float, ...]:
    sides = _numbers(text)
    if len(sides) not in (1, 2) or not all(0 < side < math.inf for side in sides):
        raise ValueError(f"Give a number above zero, or two as dx,dy, not {text!r}.")
    return sides[0] if len(sides) == 1 else sides


def _number_or_text(text: str) -> str | float:
    return lengths[0] if len(lengths := _numbers(text)) == 1 else text


def _file_or_bounds(text: str) -> str | tuple[float, ...]:
    if (bounds := _numbers(text)) and len(bounds) != 4:
        raise ValueError(f"It has {len(bounds)} numbers. Give four: minx,miny,maxx,maxy.")
    return bounds or text


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise ValueError(f"Give a name and a value, as NAME=VALUE, not {text!r}.")
    return name, value


def _by_name(_: click.Context, __: click.Parameter, pairs: Sequence[Any]) -> dict[str, str]:
    if len(values := dict(pairs)) < len(pairs):
        raise click.BadParameter("Give each name once.")
    return values


def _codes(ctx: click.Context, param: click.Parameter, pairs: Sequence[Any]) -> dict[str, float]:
    texts = _by_name(ctx, param, pairs).items()
    return {name: click.FLOAT(text.replace(",", "."), param, ctx) for name, text in texts}


def _members(_: click.Context, __: click.Parameter, pairs: Sequence[Any]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name, members in pairs:
        groups.setdefault(name, []).extend(member.strip() for member in members.split(","))
    return groups


def _choice(flag: str, choices: tuple[str, ...], help: str) -> Callable[..., Any]:
    return option(flag, type=Choice(choices), default=choices[0], help=help)


def _together(*flags: Callable[..., Any]) -> Callable[..., Any]:
    return lambda command: reduce(lambda inner, flag: flag(inner), reversed(flags), command)


_switch, _length = partial(option, is_flag=True), partial(option, type=_Between(0))
_path, _repeated = partial(option, type=click.Path(path_type=Path)), partial(option, multiple=True)
# A flag that may be repeated, and whose values become a dict.
_pairs = partial(_repeated, type=_pair, metavar="NAME=VALUE", callback=_by_name)
_window = partial(option, "--window", type=_file_or_bounds, metavar="FILE|BOUNDS")
_folder = partial(_path, "--out", help="The folder to write in.")
_cell_size = partial(option, "--cell-size", type=_sides, metavar="SIZE|DX,DY")
_min_points = partial(option, "--min-points", type=IntRange(1), default=20)

_COVARIATE = _repeated(
    "--covariate",
    "covariates",
    metavar="[NAME=]PATH[:PART]",
    help="A raster, a folder of rasters, an x,y,value table or polygons; scattered samples, "
    "to krige; or lines, for a distance. PART is a band, column or layer. Repeat for more.",
)
_TABLE = _together(
    option("--x", metavar="COLUMN", help="A table's x column, if its name is unusual."),
    option("--y", metavar="COLUMN", help="A table's y column."),
    option("--crs", help="The CRS of the locations, such as EPSG:26917, or none."),
    option("--encoding", help="The encoding of text in the input files.  [default: a guess]"),
    option("--decimal", type=Choice([".", ","]), help="The decimal mark in tables."),
)
_WINDOW_READING = _together(
    option("--window-layer", help="The layer of the window."),
    option("--window-where", help="An SQL condition on the window's polygons."),
    option("--window-crs", help="The CRS of the window."),
)
_PER_AREA = _switch("--per-area", help="The offset's file holds a total for each polygon or pixel.")
_COVARIATE_READING = _together(
    option("--covariate-crs", help="The CRS of covariates that state none."),
    _pairs(
        "--nodata",
        callback=_codes,
        help="What marks a gap in that raster, if it does not say; nan if nothing does.",
    ),
)
_HOLD = _pairs("--hold", help="One number or class that the map has everywhere. Repeat for more.")
_PLOT = _window(
    help="The plot: a vector file, or minx,miny,maxx,maxy. Required, except for a survey or a ppp."
)
_WHERE = option("--where", help="An SQL condition on the rows, such as \"sp = 'litu'\".")
_RESULTS = _together(
    _switch("--cross-validate", help="Score the model on held-out blocks."),
    option("--folds", type=IntRange(2), help="Do so in this many folds.  [default: 5]"),
    _length("--block-size", help="Do so with blocks of this side.  [default: from the clustering]"),
    _switch("--save-points", help="Keep the exact places and every column in fit.ppql."),
    option(
        "--n-jobs",
        type=_workers,
        metavar="INTEGER",
        help="Workers for groups or folds; -1 is all cores.  [default: all, if worth it]",
    ),
    option("--report/--no-report", default=True, help="Write report.html."),
    option("--noun", default="trees", help="What the report calls the points."),
    option("--diagnostics/--no-diagnostics", default=True, help="Put the slow checks in it."),
)
_BLUR = option(
    "--blur",
    type=click.FloatRange(0),
    metavar="LENGTH",
    help="Hold every covariate's blur; 0 takes maps and places as exact.  [default: estimated]",
)
_TIME = _together(
    option("--time", metavar="COLUMN", help="Each point's date or year, to fit in time; or none."),
    option(
        "--period",
        type=_number_or_text,
        metavar="NAME|LENGTH",
        help="year, month, week, day or a length.  [default: from the times]",
    ),
    _switch("--future", help="Score the model on its last periods, each forecast from the rest."),
)
_BY = _together(
    option("--by", metavar="COLUMN", help="Fit each value of this column on its own."),
    _switch("--community", help="With --by, write the community's tables too."),
    _pairs(
        "--group", metavar="NAME=A,B", callback=_members, help="For those, a group of covariates."
    ),
    _path("--traits", help="For those, a table of traits."),
    option("--trait-formula", help="Such as 'height + C(guild)'.  [default: every trait]"),
)
_READING = _together(
    option("--layer", help="The layer or sheet of the points."),
    _TABLE,
    _WINDOW_READING,
    _COVARIATE_READING,
)


@main.command()
@click.argument("points")
@_PLOT
@_COVARIATE
@option("--formula", help="Such as 'pH + K'. It is Python code.  [default: the sum of all]")
@_folder(default="results")
@_WHERE
@option("--response", metavar="COLUMN", help="POINTS is a survey, with this count or yes and no.")
@option(
    "--area",
    metavar="AREA|COLUMN",
    type=_number_or_text,
    help="That searched at each of its sites.",
)
@option("--records", metavar="FILE", help="Points to join to that survey, in the same window.")
@option("--effort", metavar="TERMS", help="What explains where points were collected.")
@_min_points(help="With --by, skip smaller groups.")
@_BY
@_length("--distance", help="For those, the reach of a point's neighbours.")
@_READING
@_choice("--method", ("ql", "wcl", "cl"), "The estimator.")
@_choice("--pcf", ("auto", "paper", *_FAMILIES), "The family of the clustering.")
@_choice("--pcf-method", ("pairs", "mincontrast", "clik2"), "How to estimate the clustering.")
@_length("--rmax", help="The longest distance used to estimate the clustering.")
@_choice("--link", ("log", "identity"), "The link function.")
@option("--offset", metavar="NAME", help="A covariate that multiplies the intensity.")
@_PER_AREA
@_cell_size(help="The grid.  [default: the finest raster's]")
@_choice("--cell-pcf", ("average", "centre"), "The correlation between two cells.")
@_choice("--score", ("counts", "points"), "Sum the score over cells or exact locations.")
@option("--taper", type=_Between(0, 1), metavar="EPSILON", help="Use the paper's tapered solver.")
@_BLUR
@_TIME
@_repeated(
    "--observed", metavar="PERIODS", help="Those watched, as 1987 or '1989 to 2003'. Repeat."
)
@option("--weights", metavar="MARK", help="What each point counts for, such as 'dbh**2'.")
@option("--select", type=Choice(["lasso", "backward"]), help="Choose among the formula's terms.")
@_RESULTS
@_switch("--index", help="With --by and --no-report, still write index.html.")
def fit(**flags: Any) -> None:
    """Fit the POINTS in a vector file, a table or an R file; or a survey's counts or presences.

    Writes intensity.tif, local_intensity.tif, coefficients.csv, fit.ppql and report.html. The exit
    status is 1 for bad input or a model that cannot be fitted, and 2 for a bad flag.
    """
    with _starting():
        from ppql._cli.fit import run

    run(flags)


@main.command()
@click.argument("points")
@_PLOT
@_COVARIATE
@option("--formula", required=True, help="Such as 'dead ~ log(dbh) + pH'. It is Python code.")
@_folder(default="results")
@_WHERE
@option("--family", type=Choice(_OF_MARKS), help="[default: from the response]")
@option("--method", type=Choice(["ql", "cl"]), help="[default: what suits the response]")
@option("--exposure", metavar="MARK", help="The time over which each mark arose, for a rate.")
@_repeated("--reference", metavar="CLASS", help="The class to compare with. Repeat to pool.")
@_min_points(help="Of many classes, or with --by, skip smaller ones.")
@_BY
@option("--neighbours", metavar="COLUMN", help="The formula may use own and other, by this column.")
@option(
    "--neighbour-where",
    metavar="TEXT",
    help="Which rows are neighbours, or all. Needed with --where.",
)
@option("--neighbour-weights", metavar="MARK", help="What each counts for, such as 'dbh**2'.")
@_length("--reach", help="Their kernel's standard deviation.  [default: estimated]")
@_repeated("--test", metavar="EQUATION", help="A hypothesis, such as 'own = other'. Repeat.")
@_BLUR
@_TIME
@_HOLD
@_cell_size(help="The grid.  [default: the finest raster's]")
@_READING
@_RESULTS
def marks(**flags: Any) -> None:
    """Regress a mark of the POINTS, such as death or size, on covariates and other marks.

    Writes coefficients.csv, terms.csv, summary.txt, fit.ppql, report.html and maps of the mark's
    mean, with the relative risk for yes or no.
    """
    with _starting():
        from ppql._cli.fit import run_marks

    run_marks(flags)


@main.command()
@_folder(default="demo")
@option("--seed", type=IntRange(0), default=0, help="The seed of the simulation.")
def demo(out: Path, seed: int) -> None:
    """Simulate a forest, fit one species from its files, and compare with the truth."""
    with _starting():
        from ppql._cli.demo import run

    run(out.expanduser(), seed, fit)


@main.command()
@click.argument("fit")
@_COVARIATE
@_PER_AREA
@_HOLD
@_path(
    "--out",
    help="A .tif for a map, or a .csv for a table.  [default: map.tif, counts.csv or sites.csv]",
)
@option(
    "--variable",
    type=Choice(_MAPS),
    help="What to map.  [default: intensity, or a mark's estimate]",
)
@_length("--area", help="The ground in which to give the chance of presence.")
@option("--of", metavar="CLASS", help="Which of three classes or more.  [default: the last]")
@_switch("--local", help="Map or count given what was seen.")
@_window(help="Where to predict.  [default: the fit's]")
@_cell_size(help="The grid.  [default: the fit's, or the new rasters']")
@option("--like", metavar="RASTER", help="A raster whose grid and CRS the map takes.")
@option("--at", metavar="FILE", help="Sites, each of which gets a row of the maps' values.")
@option("--layer", help="The layer or sheet of the sites.")
@_WHERE
@_TABLE
@option("--regions", metavar="FILE", help="Polygons, each of which gets a row of counts.")
@option("--regions-layer", help="The layer of the regions.")
@_switch("--clip", help="Count only within the fitted window.")
@_switch("--partial", help="Count only the ground that has the covariates.")
@option("--alpha", type=_Between(0, 1), default=0.05, help="One minus the confidence level.")
@option("--plot", type=IntRange(0), metavar="NUMBER", help="Which of replicated plots, from 0.")
@option("--time", metavar="PERIODS", help="Such as 2004 or '2004 to 2006'.  [default: all watched]")
@_switch("--trust", help="Open the fit and run its formula, whatever they hold.")
@_WINDOW_READING
@_COVARIATE_READING
def predict(**flags: Any) -> None:
    """Take the saved FIT to new covariates, a new window, regions or sites.

    Writes one GeoTIFF, or a table of expected counts or of values at sites. Covariates that are not
    given stay as they were fitted. FIT may be from ppql fit or from ppql marks.
    """
    with _starting():
        from ppql._cli.predict import run

    run(flags)


@main.command()
@_window(help="The plot: a vector file, or minx,miny,maxx,maxy.", required=True)
@_repeated(
    "--samples",
    metavar="[NAME=]PATH[:LAYER][:COLUMN]",
    help="A table or layer of samples to krige; by default, every measurement. Repeat for more.",
)
@option("--dem", metavar="PATH[:BAND]", help="An elevation model, for the terrain.")
@_repeated(
    "--distance",
    metavar="[NAME=]PATH[:LAYER]",
    help="Lines, points or polygons, for the distance to them. Repeat for more.",
)
@_folder(default="covariates")
@_cell_size(help="The grid.  [default: the DEM's, if any]")
@_repeated("--log", metavar="COLUMN", help="Krige this column's logarithm.")
@_repeated("--sqrt", metavar="COLUMN", help="Krige this column's square root.")
@option(
    "--outliers",
    type=Choice(["keep", "drop"]),
    help="What to do with a sample far from all its neighbours.  [default: stop]",
)
@_repeated(
    "--terrain",
    type=Choice(_TERRAIN),
    help="What to take from the DEM. Repeat for more.  [default: all]",
)
@option("--height-unit", type=Choice(["m", "ft", "cm"]), help="Of the DEM's heights.")
@option("--positive", type=Choice(["up", "down"]), help="Up for heights, or down for depths.")
@_length("--smooth-dem", metavar="BANDWIDTH", help="Blur the DEM first, by this distance.")
@_WHERE
@_TABLE
@_COVARIATE_READING
@_WINDOW_READING
def covariates(**flags: Any) -> None:
    """Make GeoTIFFs from soil samples, an elevation model and shapes.

    They share one grid, and the folder is ready for ppql fit --covariate FOLDER.
    """
    with _starting():
        from ppql._cli.covariates import run

    run(flags)
