"""The region that was surveyed."""

from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import rasterio.features
import shapely
import xarray as xr
from pyproj import CRS

from ppql._base.errors import PpqlError
from ppql._base.limits import CELLS
from ppql._base.notes import Caution, Notes, amount, announce
from ppql._base.types import Array, Bounds, PathLike
from ppql._data import crs as crs_
from ppql._data.outline import outline
from ppql._data.raster import as_raster
from ppql._draw import maps, notebook
from ppql._files.paths import described, existing
from ppql._files.vector import read_layer
from ppql._files.where import select

if TYPE_CHECKING:
    import geopandas as gpd
    from matplotlib.axes import Axes


class Window:
    """The region in which every point was recorded. It may have holes and several parts.

    A window in degrees, or in a projection that distorts area by over 1% there, moves to a local
    metric CRS; `geometry` and `crs` are then in that one.

    Parameters
    ----------
    geometry
        A shapely polygon or multipolygon, or a closed line.
    crs
        Anything that pyproj reads, such as ``"EPSG:26917"``. None means plot coordinates.

    Examples
    --------
    >>> Window(shapely.box(0, 0, 400, 640).difference(shapely.box(100, 100, 200, 200))).area
    246000.0
    """

    _crs: CRS | None
    _origin = "in memory"
    _plot_unit = "unit"

    def __init__(self, geometry: Any, crs: Any = None) -> None:
        if not isinstance(geometry, shapely.Geometry):
            raise PpqlError(
                f"Window takes a shapely polygon, not a {type(geometry).__name__}. See "
                "Window.from_file, from_geopandas, from_bounds and from_raster."
            )
        self._settle(geometry, crs_.parse(crs), (), "The window")
        announce(self._notes)

    def _settle(self, geometries: Any, crs: CRS | None, notes: Notes, subject: str) -> None:
        given, mended = outline(geometries, subject)
        self._given, self._given_crs = given, crs
        self._crs, moved = crs_.working(crs, given) if crs else (None, ())
        self._geometry = crs_.move_geometry(given, crs, self._crs) if moved else given
        if moved and not self._geometry.is_valid:
            self._geometry, _ = outline(self._geometry, subject)
        self._notes = notes + mended + moved
        if not (crs and crs.is_geographic) and crs_.looks_like_degrees(given.bounds):
            self._notes += (
                Caution(
                    f"{subject} spans {crs_.extent(given.bounds)}, which looks like degrees read "
                    'as lengths. If it is longitude and latitude, pass crs="EPSG:4326".',
                    "looks_like_degrees",
                ),
            )

    @classmethod
    def _quietly(
        cls, geometries: Any, crs: CRS | None, notes: Notes = (), subject: str = "The window"
    ) -> Self:
        window = cls.__new__(cls)
        window._settle(geometries, crs, notes, subject)
        return window

    @classmethod
    def from_bounds(
        cls, minx: float, miny: float, maxx: float, maxy: float, crs: Any = None
    ) -> Self:
        """A rectangle.

        Parameters
        ----------
        minx, miny, maxx, maxy
            Its edges.
        crs
            Their CRS. None means plot coordinates.
        """
        is_finite = all(isinstance(v, Real) and np.isfinite(v) for v in (minx, miny, maxx, maxy))
        if not (is_finite and minx < maxx and miny < maxy):
            raise PpqlError(
                f"The bounds {minx}, {miny}, {maxx}, {maxy} enclose no area. Give numbers in the "
                "order minx, miny, maxx, maxy."
            )
        return cls(shapely.box(minx, miny, maxx, maxy), crs)

    @classmethod
    def from_file(
        cls,
        path: PathLike,
        *,
        layer: str | int | None = None,
        where: str | None = None,
        crs: Any = None,
    ) -> Self:
        """The union of the polygons in a vector file.

        Parameters
        ----------
        path
            A GeoPackage, shapefile (zipped or not), GeoJSON, FlatGeobuf or GeoParquet file.
        layer
            The layer, where more than one holds polygons.
        where
            An SQL condition on the attributes, such as ``"plot = 'north'"``.
        crs
            The CRS, in place of the one that the file states. ``"none"`` means plot coordinates.
        """
        file = existing(path)
        frame, notes = read_layer(file, layer, ("Polygon", "Line"))
        frame, doubts = select(frame, where, file.name)
        window = cls._from_frame(frame, crs, notes + doubts, f"The window in {file.name}")
        window._origin = described(path, layer=layer, where=where, crs=crs)
        return window

    @classmethod
    def from_geopandas(cls, frame: "gpd.GeoDataFrame | gpd.GeoSeries") -> Self:
        """The union of a frame's polygons.

        Parameters
        ----------
        frame
            A GeoDataFrame or GeoSeries.
        """
        return cls._from_frame(frame, None, (), "The window")

    @classmethod
    def _from_frame(cls, frame: Any, given: Any, notes: Notes, subject: str) -> Self:
        if not hasattr(frame, "total_bounds"):
            raise PpqlError(
                f"{subject} has no geometry. Give a layer of polygons, or use Window.from_bounds."
            )
        crs, doubts = crs_.declared(frame.crs, given, frame.total_bounds, subject)
        window = cls._quietly(frame.geometry.to_numpy().copy(), crs, notes + doubts, subject)
        announce(window.notes)
        return window

    @classmethod
    def from_raster(cls, array: xr.DataArray) -> Self:
        """The pixels of a raster that have a value; of a boolean raster, those that are true.

        Parameters
        ----------
        array
            A raster, as `read_raster` gives.
        """
        raster = as_raster(array, "The window's raster")
        rows, columns = raster.shape
        CELLS.check(rows * columns, "A window from this raster", "Use Window.from_bounds.")
        values, notes = raster.read(slice(0, rows), slice(0, columns))
        inside = values == 1 if array.dtype == bool else ~np.isnan(values)
        shapes = rasterio.features.shapes(inside.view(np.uint8), inside, transform=raster.transform)
        polygons = np.array([shapely.geometry.shape(shape) for shape, _ in shapes], dtype=object)
        window = cls._quietly(polygons, raster.crs, raster.notes + notes, "The window's raster")
        announce(window.notes)
        return window

    @property
    def geometry(self) -> Any:
        """The shapely polygon or multipolygon."""
        return self._geometry

    @property
    def crs(self) -> CRS | None:
        """The CRS in which the work is done, or None for plot coordinates."""
        return self._crs

    @property
    def area(self) -> float:
        """The area, in the CRS's units."""
        return float(self._geometry.area)

    @property
    def bounds(self) -> Bounds:
        """minx, miny, maxx, maxy."""
        return self._geometry.bounds

    @property
    def notes(self) -> Notes:
        """What was mended, moved or assumed."""
        return self._notes

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the outline, and return the axes.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.
        """
        return maps.window(ax, self._geometry, self._unit, filled=True)

    @property
    def _unit(self) -> str:
        return crs_.unit(self._crs) if self._crs else self._plot_unit

    @property
    def _whereabouts(self) -> str:
        return f"{crs_.extent(self._given.bounds)} in {crs_.label(self._given_crs)}"

    def _covers(self, xy: Array) -> Array:
        """Which locations are inside or on the edge, allowing for rounding."""
        minx, miny, maxx, maxy = bounds = self.bounds
        slack = 1e-10 * max(maxx - minx, maxy - miny) + 8 * np.spacing(max(map(abs, bounds)))
        x, y = xy.T
        near = (x >= minx - slack) & (x <= maxx + slack) & (y >= miny - slack) & (y <= maxy + slack)
        if self.area >= (maxx - minx) * (maxy - miny):
            return near
        shapely.prepare(self._geometry)
        inside = shapely.intersects_xy(self._geometry, x, y)
        doubtful = near & ~inside
        inside[doubtful] = shapely.dwithin(self._geometry, shapely.points(xy[doubtful]), slack)
        return inside

    def _facts(self) -> dict[str, str]:
        return {
            "Area": f"{amount(self.area)} {self._unit}²",
            "Extent": crs_.extent(self.bounds),
            "CRS": crs_.label(self._crs),
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Window):
            return NotImplemented
        return crs_.same(self._crs, other._crs) and self._geometry.equals(other._geometry)

    def __hash__(self) -> int:
        return hash(self.bounds)

    def __repr__(self) -> str:
        return f"<Window: {'; '.join(self._facts().values())}>"

    def _repr_html_(self) -> str:
        return notebook.card("Window", self._facts(), self._notes, self.plot)
