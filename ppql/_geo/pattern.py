"""Points in a window: as plain data, and as the public class."""

from collections.abc import Hashable, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS

from ppql._base.notes import Caution, Note, Notes, PpqlError, announce, prefixed, share
from ppql._base.types import Array, PathLike
from ppql._base.wrapping import Wrapper, hold, unwrap, wrap
from ppql._geo import locations, proj
from ppql._geo.locations import GivenPoints, coordinates
from ppql._geo.occurrences import presences
from ppql._geo.privacy import NOWHERE, Withheld
from ppql._geo.window import IN_MEMORY, Window, WindowData, require_window
from ppql._io import drawing
from ppql._io.files import described, existing
from ppql._io.tables import coordinate_columns, find_column
from ppql._io.values import aligned, plain, read_values
from ppql._io.where import Records, select

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SAMPLED_POINTS = 5000


@dataclass(frozen=True, eq=False)
class PatternData:
    """Locations known to lie in the window. ``marks`` is None where there is no column.

    ``given`` is None for points that were simulated, or loaded with a fit. In a fit, each point
    may count for the mark that ``weights`` names. If the fit was saved without the points, ``xy``
    is `Withheld`.
    """

    xy: Array
    window: WindowData
    marks: pd.DataFrame | None = None
    own_notes: Notes = ()
    origin: str = IN_MEMORY
    given: GivenPoints | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        if self.marks is not None:
            marks = self.marks.reset_index(drop=True) if self.marks.shape[1] else None
            object.__setattr__(self, "marks", marks)
        if not isinstance(self.xy, Withheld):
            self.xy.flags.writeable = False

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, kept: Array) -> "PatternData":
        """Some of the points, by a mask or by their indices."""
        marks = None if self.marks is None else self.marks.iloc[kept]
        given = None if self.given is None else self.given.take(kept)
        return replace(self, xy=self.xy[kept], marks=marks, given=given)

    def aligned(self, given: Any, argument: str, kind: str) -> pd.Series:
        """A value for each point, in their order.

        A Series is matched by its index: that of the marks, or of the frame that gave the points.
        Any other index says nothing of them.
        """
        rows = [self.given.rows] if self.given and not self.given.file else []
        if isinstance(given, pd.Series) and not any(map(given.index.equals, rows)):
            numbers = [pd.RangeIndex(len(self))] if len(given) == len(self) else []
            for index in *numbers, *rows:
                if given.index.is_unique and index.isin(given.index).all():
                    return given.reindex(index).reset_index(drop=True)
        if np.shape(given) != (len(self),):
            raise not_by_point(given, argument, kind)
        return pd.Series(given).reset_index(drop=True)

    def whereabouts(self, point: int) -> str:
        """A point as the user gave it, or else in the CRS that the window was given in."""
        if self.given is not None:
            return self.given.whereabouts(point)
        if isinstance(self.xy, Withheld):
            return NOWHERE
        xy = proj.move(self.xy[[point]], self.window.crs, self.window.given_crs)
        return coordinates(xy[0].round(7))

    @property
    def amounts(self) -> Array | None:
        """What each point counts for, unless that is one."""
        if self.weights is None or self.marks is None:
            return None
        return self.marks[self.weights].to_numpy(float)

    @property
    def weighed(self) -> Array:
        """Rows of x, y and what the point counts for."""
        return np.c_[self.xy, np.ones(len(self)) if self.amounts is None else self.amounts]

    @cached_property
    def sites(self) -> Array:
        """A number for each point, which those at one location share."""
        if isinstance(self.xy, Withheld):
            return self.xy.sites
        return pd.factorize(self.xy[:, 0] + 1j * self.xy[:, 1])[0]

    @cached_property
    def multiplicity(self) -> Array:
        """For each point, how many share its location."""
        return self.at_location(None)

    @cached_property
    def rounding(self) -> tuple[float, float]:
        """The step to which x and y were rounded, or zero."""
        if isinstance(self.xy, Withheld):
            return 0.0, 0.0
        steps = []
        for values in self.xy[:_SAMPLED_POINTS].T:
            gaps = np.diff(np.unique(values))
            gaps = gaps[gaps > 1e-6 * self.window.area**0.5 / 100]
            if not 2 <= len(gaps) <= 0.9 * len(values):
                return 0.0, 0.0
            ratios = gaps / gaps.min()
            steps.append(float(gaps.min()) if np.abs(ratios - ratios.round()).max() < 1e-3 else 0.0)
        return steps[0], steps[1]

    def at_location(self, values: Array | None) -> Array:
        """For each point, the sum over those that share its location."""
        sites = self.sites
        return np.bincount(sites, values)[sites]

    @property
    def notes(self) -> Notes:
        """The window's notes, the pattern's own, and any on repeated locations."""
        shared = self.multiplicity[self.multiplicity > 1]
        repeats = len(shared) - round((1 / shared).sum())
        text = f"{share(repeats, len(self), 'points')} repeat a location, and were kept."
        repeated = (Note(text, "repeated_locations"),) if repeats else ()
        return self.window.notes + self.own_notes + repeated

    def facts(self) -> dict[str, str]:
        marks = "none" if self.marks is None else ", ".join(map(str, self.marks))
        return {"Points": f"{len(self):,}", "Marks": marks, **self.window.facts()}


def not_by_point(given: Any, argument: str, kind: str) -> PpqlError:
    return PpqlError(
        f"{argument} must name a mark or, for one PointPattern, have {kind} for each point, "
        f"not be a {type(given).__name__} of the shape {np.shape(given)}."
    )


def joined(parts: Sequence[PatternData], window: WindowData) -> PatternData:
    """The points that were taken from one pattern, together again."""
    first, sources = parts[0], [part.given for part in parts if part.given is not None]
    marks = None if first.marks is None else pd.concat([part.marks for part in parts])
    given = first.given and first.given._replace(
        xy=np.vstack([source.xy for source in sources]),
        rows=sources[0].rows.append([source.rows for source in sources[1:]]),
    )
    places: list[Any] = [part.xy for part in parts]
    xy: Any = Withheld.joined(places) if isinstance(first.xy, Withheld) else np.vstack(places)
    return replace(first, xy=xy, window=window, marks=marks, given=given)


class PointPattern(Wrapper[PatternData]):
    """Locations in a window, with any marks. Those outside are left out, with a warning.

    Parameters
    ----------
    xy
        Coordinates, one row for each point. A frame's columns go by their names, if those are
        the usual ones, such as ``lat`` and ``lon``.
    window
        The region that was surveyed.
    marks
        A data frame, a mapping of columns, or one column, with a row for each point. If ``xy``
        is a data frame, they are matched to it by their index.
    crs
        That of ``xy``. By default ``window.crs``, or the CRS that the window was given in,
        whichever they fit.

    Examples
    --------
    >>> import ppql
    >>> plot = ppql.Window.from_bounds(0, 0, 10, 10)
    >>> trees = ppql.PointPattern([[1, 2], [3, 4], [5, 6]], plot, {"sp": ["oak", "ash", "oak"]})
    >>> {name: len(part) for name, part in trees.split("sp").items()}
    {'ash': 1, 'oak': 2}
    """

    def __init__(
        self, xy: ArrayLike, window: Window, marks: Any = None, *, crs: Any = None
    ) -> None:
        coordinates, plot = coordinates_of(xy), unwrap(require_window(window))
        table = _marks(marks, len(coordinates), xy.index if isinstance(xy, pd.DataFrame) else None)
        points = locations.Locations(coordinates, table, "the points", proj.parse(crs))
        if len(coordinates):
            points = presences(locations.located(points))
            points, plot = locations.place(points, plot, is_layer=False)
        hold(self, PatternData(points.xy, plot, points.marks, points.notes, given=points.given))
        announce(plot.notes + points.notes, window.notes)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        window: Window,
        *,
        layer: str | int | None = None,
        where: str | None = None,
        x: str | None = None,
        y: str | None = None,
        crs: Any = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Self:
        """The points in a vector file or a table. Its other columns become marks.

        Rows that record an absence, as some of GBIF's do, are left out with a warning, unless
        ``where`` reads the column that says so.

        Parameters
        ----------
        path
            A GeoPackage, shapefile, GeoJSON, FlatGeobuf, GeoParquet, KML, GPX, CSV, TSV or xlsx
            file, or an R file with a data frame or a ``ppp``.
        window
            The region that was surveyed.
        layer
            The layer, sheet or R object, where more than one holds points.
        where
            An SQL condition on the columns, such as ``"sp = 'litu' AND dbh > 10"``.
        x, y
            The columns of coordinates, where they do not have the usual names.
        crs
            The CRS, in place of the one that the file states.
        encoding
            The encoding of the file's text, such as ``"cp1250"``, in place of a guess.
        decimal
            A table's decimal mark, ``"."`` or ``","``, where its numbers leave that in doubt.

        Returns
        -------
        PointPattern
            Those of the points that are in the window.

        Examples
        --------
        >>> import pandas as pd, ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 1, 1)
        >>> pd.DataFrame({"x": [0.2, 0.7], "y": 0.5, "dbh": [8, 31]}).to_csv("trees.csv")
        >>> len(ppql.PointPattern.from_file("trees.csv", plot, where="dbh > 10"))
        1
        """
        file = existing(path)
        records = locations.read_points(file, layer, encoding, decimal)
        frame, notes = select(records, where, file.name)
        if file.suffix.lower() in (".kml", ".kmz"):
            # A folder of KML may hold the plot's outline beside its points.
            is_shape = shapely.get_dimensions(frame.geometry.to_numpy()) > 0
            frame = frame if is_shape.all() else frame[~is_shape]
        readings = locations.from_frame(frame, x, y, crs, file.name, file.name)
        origin = described(
            path, layer=layer, where=where, x=x, y=y, crs=crs, encoding=encoding, decimal=decimal
        )
        return wrap(cls, _placed([presences(r, where) for r in readings], window, notes, origin))

    @classmethod
    def from_geopandas(cls, frame: gpd.GeoDataFrame | gpd.GeoSeries, window: Window) -> Self:
        """The points of a frame. Its other columns become marks.

        Parameters
        ----------
        frame
            A GeoDataFrame or GeoSeries of points or multipoints.
        window
            The region that was surveyed.

        Returns
        -------
        PointPattern
            Those of the points that are in the window, in its CRS.

        Examples
        --------
        >>> import geopandas, ppql
        >>> stems = geopandas.GeoSeries.from_xy([1, 2], [1, 5])
        >>> len(ppql.PointPattern.from_geopandas(stems, ppql.Window.from_bounds(0, 0, 9, 9)))
        2
        """
        if not isinstance(frame, gpd.GeoDataFrame | gpd.GeoSeries):
            raise PpqlError(
                f"Expected a GeoDataFrame, not a {type(frame).__name__}. For plain columns, use "
                'PointPattern(frame[["x", "y"]], window, frame).'
            )
        points = presences(locations.from_geometry(frame, None, "the points"))
        return wrap(cls, _placed([points], window))

    @property
    def xy(self) -> Array:
        """The coordinates, one row for each point; read-only."""
        return np.asarray(self._data.xy)

    @property
    def window(self) -> Window:
        """The region that was surveyed."""
        return wrap(Window, self._data.window)

    @property
    def marks(self) -> pd.DataFrame:
        """A copy of the marks, one row for each point."""
        marks = self._data.marks
        return pd.DataFrame(index=range(len(self))) if marks is None else marks.copy()

    @property
    def crs(self) -> CRS | None:
        """The window's CRS."""
        return self._data.window.crs

    @property
    def notes(self) -> Notes:
        """What was left out, assumed or repeated, the window's notes included."""
        return self._data.notes

    def __len__(self) -> int:
        return len(self._data.xy)

    def split(self, mark: str) -> dict[Hashable, "PointPattern"]:
        """One pattern for each class of a mark. Names that differ only in case are one class.

        Parameters
        ----------
        mark
            The mark's name.

        Returns
        -------
        dict
            A `PointPattern` for each value.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 9, 9)
        >>> list(ppql.PointPattern([[1, 1], [2, 5]], plot, {"sp": ["oak", "ash"]}).split("sp"))
        ['ash', 'oak']
        """
        marks = self.marks
        name = find_column(marks, mark, "The pattern")
        values, notes = read_values(marks[name], f"the mark {mark!r}", "classes")
        if values.isna().any():
            lost = share(int(values.isna().sum()), len(self), "points")
            text = f"{lost} have no {mark!r}, and are in no group. Fill it in."
            notes += (Caution(text, "missing_marks"),)
        announce(notes)
        notes = prefixed("Before the split", self._data.own_notes) + notes
        groups = values.groupby(values, observed=True).indices
        return {
            key: self._part(groups[key], notes, f"{mark} = {key}", name)
            for key in sorted(values.cat.categories.tolist())
        }

    def _part(self, rows: Array, notes: Notes, label: str, chosen_by: object) -> Self:
        part = self._data.take(rows)
        given = part.given and part.given._replace(where=f"{part.given.where}; {chosen_by}")
        origin = f"{part.origin}; {label}"
        return wrap(type(self), replace(part, own_notes=notes, origin=origin, given=given))

    def subset(self, where: Any) -> "PointPattern":
        """Some of the points, in the same window.

        Parameters
        ----------
        where
            An SQL condition on the marks, as for `from_file`; or True or False for each point.

        Returns
        -------
        PointPattern
            The points that meet it, with their marks.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 9, 9)
        >>> trees = ppql.PointPattern([[1, 1], [2, 5], [7, 3]], plot, {"dbh": [40, 150, 300]})
        >>> len(trees.subset("dbh > 100")), len(trees.subset(trees.xy[:, 0] > 5))
        (2, 1)
        """
        data, more = self._data, Notes()
        if isinstance(where, str):
            guesses = tuple(note for note in self.notes if note.kind == "encoding_guessed")
            kept, more = select(Records(self.marks, guesses), where, "the pattern")
            more = more[len(guesses) :]
            rows, label, chosen_by = kept.index.to_numpy(), where, where
        else:
            mask = data.aligned(where, "A mask", "True or False").infer_objects()
            if mask.dtype.kind != "b":
                raise PpqlError(
                    f"A mask must have True or False for each point, not {mask.iloc[0]!r}. Give a "
                    """condition, such as trees.marks["dbh"] > 100, or SQL: "dbh > 100"."""
                )
            rows, label, chosen_by = np.flatnonzero(mask.fillna(False)), "a subset", str(mask.name)
        announce(more)
        notes = prefixed("Before the subset", data.own_notes) + more
        return self._part(rows, notes, label, chosen_by)

    def to_geopandas(self) -> gpd.GeoDataFrame:
        """The points and their marks as a GeoDataFrame.

        Returns
        -------
        GeoDataFrame
            A row for each point, with its marks and its ``geometry``.

        Examples
        --------
        >>> import ppql
        >>> plot = ppql.Window.from_bounds(0, 0, 9, 9)
        >>> ppql.PointPattern([[1, 1]], plot, {"sp": ["oak"]}).to_geopandas().columns.tolist()
        ['sp', 'geometry']
        """
        geometry = gpd.points_from_xy(*self._data.xy.T)
        return gpd.GeoDataFrame(self.marks, geometry=geometry, crs=self.crs)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the points in their window, and return the axes.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.

        Returns
        -------
        Axes
            The axes that were drawn on.

        Examples
        --------
        >>> import ppql
        >>> ax = ppql.PointPattern([[1, 1], [2, 5]], ppql.Window.from_bounds(0, 0, 9, 9)).plot()
        """
        return drawing.points(self.window.plot(ax), self._data.xy)

    def __repr__(self) -> str:
        return f"<PointPattern: {len(self):,} points in {self.window!r}>"

    def _repr_html_(self) -> str:
        return drawing.card("PointPattern", self._data.facts(), self.notes, self.plot)


def require_pattern(pattern: object) -> PointPattern:
    if not isinstance(pattern, PointPattern):
        raise PpqlError(
            f"Expected a ppql.PointPattern, not a {type(pattern).__name__}. Make one with "
            "PointPattern.from_file, PointPattern.from_geopandas or PointPattern(xy, window)."
        )
    return pattern


def _placed(
    readings: list[locations.Locations], window: Window, notes: Notes = (), origin: str = IN_MEMORY
) -> PatternData:
    points, settled = locations.place_one(readings, unwrap(require_window(window)))
    notes += points.notes
    announce(settled.notes + notes, window.notes)
    return PatternData(points.xy, settled, points.marks, notes, origin, points.given)


def coordinates_of(xy: ArrayLike) -> Array:
    remedy = "Give one row of x and y for each point, as np.column_stack([x, y]) does."
    locations.require_few_enough(len(xy) if isinstance(xy, Sized) and np.iterable(xy) else 0)
    if isinstance(xy, pd.DataFrame) and xy.shape[1] == 2 and (pairs := coordinate_columns(xy)):
        xy = xy[list(pairs[0])]
    try:
        coordinates = np.array(xy.apply(plain) if isinstance(xy, pd.DataFrame) else xy, dtype=float)
    except (TypeError, ValueError) as error:
        raise PpqlError(f"xy is not an array of numbers: {error}. {remedy}") from error
    if coordinates.size and (coordinates.ndim != 2 or coordinates.shape[1] != 2):
        raise PpqlError(f"xy has the shape {coordinates.shape}. {remedy}")
    return coordinates.reshape(-1, 2)


def _marks(marks: Any, count: int, index: pd.Index | None) -> pd.DataFrame:
    """``index`` is that of the points, if they have one."""
    if marks is None:
        return pd.DataFrame(index=range(count) if index is None else index)
    if not isinstance(marks, pd.DataFrame | dict):
        marks = {getattr(marks, "name", None) or "mark": marks}
    if index is not None and isinstance(marks, pd.DataFrame):
        marks = marks.iloc[aligned(pd.Series(range(len(marks)), marks.index), index, "marks")]
    elif index is not None:
        marks = {
            name: aligned(column, index, f"the mark {name!r}") if np.ndim(column) else column
            for name, column in marks.items()
        }
    remedy = f"Give a data frame with one row for each of the {count:,} points."
    try:
        frame = pd.DataFrame(marks, copy=True)
    except (TypeError, ValueError) as error:
        raise PpqlError(f"marks is not a table: {error}. {remedy}") from error
    if len(frame) != count:
        raise PpqlError(f"marks has {len(frame):,} rows. {remedy}")
    is_shuffled = not frame.index.is_monotonic_increasing and set(frame.index) == set(range(count))
    if index is None and isinstance(marks, dict) and is_shuffled:
        raise PpqlError(
            "The index of the marks is that of the points in another order, so they could be "
            "matched by it or by position. Give the Series' .sort_index() or its .to_numpy()."
        )
    return frame
