"""How values are written to a saved fit, and read from it: arrays, marks and pair correlations.

Each member is weighed before it takes any memory. A user's own pair correlation cannot be stored as
code, so its values are.
"""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.interpolate import CubicSpline

from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._design.layers import Column
from ppql._design.mesh import Mesh
from ppql._fitting.recipes import Options
from ppql.pcf import Family, PairCorrelation
from ppql.pcf._choice import BUILT_IN, KnownPcf
from ppql.pcf._in_time import Course, MixtureInTime
from ppql.pcf._mixture import Mixture

FORMAT, VERSION = "ppql fit", 8
# The most that each codec can shrink a page by. The sizes that a file states may be false.
_RATIOS = {"UNCOMPRESSED": 1, "SNAPPY": 22}
_ANY_RATIO, _BYTES_PER_VALUE = 10**6, 16
# In bytes, and in times the file's size. Saving packs even a run of zeros by less than this.
_FREE, _MOST_RATIO = 100 * 2**20, 300
# What Python takes for a number, a list or a dict.
_BYTES_PER_ITEM = 64
# What GEOS takes for each byte of the smallest polygons.
_BYTES_PER_WKB_BYTE = 40
_NAMES = {kind: name for name, kind in BUILT_IN.items()}
_TABLE_POINTS = 1000


@dataclass(frozen=True, eq=False)
class Tabulated(PairCorrelation):
    """c at some distances, from zero to the window's diagonal, and zero beyond."""

    label: str
    scale: float
    r: list[float] = field(repr=False)
    values: list[float] = field(repr=False)

    def __post_init__(self) -> None:
        pass

    @cached_property
    def _spline(self) -> Any:
        return CubicSpline(self.r, self.values)

    def excess(self, r: Array) -> Array:
        return np.where(r <= self.r[-1], self._spline(np.minimum(r, self.r[-1])), 0.0)

    def __str__(self) -> str:
        return self.label


class LostFunction:
    """Stands for a g(u, v), which a file cannot hold."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, u: Array, v: Array) -> Array:
        raise PpqlError("A saved fit does not hold its function g(u, v). Fit again to use it.")


def _is_plain(kind: type, parameters: Any) -> bool:
    plain = int | float | str | tuple
    return kind in _NAMES and all(isinstance(value, plain) for value in parameters.values())


def encode_pcf(pcf: KnownPcf, meshes: Sequence[Mesh]) -> dict[str, Any]:
    if not isinstance(pcf, PairCorrelation):
        return {"family": "function", "name": getattr(pcf, "__name__", type(pcf).__name__)}
    if isinstance(pcf, MixtureInTime):
        fading = [(rho, encode_pcf(mixture, meshes)) for rho, mixture in pcf.course.fading]
        return encode_pcf(pcf.lasting, meshes) | {"course": pcf.course._replace(fading=fading)}  # type: ignore[arg-type]
    if _is_plain(type(pcf), pcf.parameters):
        return {"family": _NAMES[type(pcf)], **pcf.parameters}
    boxes = np.array([mesh.grid.bounds for mesh in meshes])
    longest = 2 * float(np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T).max())
    scale = float(getattr(pcf, "scale", min(pcf.taper_distance(0.5), longest) or longest))
    if isinstance(pcf, Tabulated):
        r = np.array(pcf.r)
    else:
        end = np.arcsinh(1000 * longest / scale)
        r = scale / 1000 * np.sinh(np.linspace(0, end, _TABLE_POINTS))
    return {"family": "table", "label": str(pcf), "scale": scale, "r": r, "values": pcf.excess(r)}


def decode_pcf(entry: dict[str, Any]) -> KnownPcf:
    if "course" in entry:
        numbers, shares, fading, levels, multiplies = entry["course"]
        course = Course(
            tuple(map(int, numbers)),
            tuple(map(float, shares)),
            tuple((float(rho), Mixture(**_parameters(mixture))) for rho, mixture in fading),
            tuple((float(rho), float(variance)) for rho, variance in levels),
            bool(multiplies),
        )
        return MixtureInTime.of(Mixture(**_parameters(entry)), course)
    kinds: dict[str, Any] = {**BUILT_IN, "table": Tabulated, "function": LostFunction}
    return kinds[entry["family"]](**_parameters(entry))


def encode_options(options: Options) -> dict[str, Any]:
    """Its ``pcf`` is the families that were tried, or None if a refit must hold the fitted one."""
    pcf, families = options.pcf, None
    if isinstance(pcf, tuple) and all(_is_plain(family.kind, family.fixed) for family in pcf):
        families = [{"family": _NAMES[family.kind], **family.fixed} for family in pcf]
    return asdict(replace(options, pcf=())) | {"pcf": families}


def decode_options(fit: dict[str, Any]) -> Options:
    families, pcf = fit["options"]["pcf"], fit["clustering"]["pcf"]
    tried = tuple(Family(BUILT_IN[entry["family"]], _parameters(entry)) for entry in families or ())
    pcf = decode_pcf(pcf) if families is None else tried
    return Options.checked(**fit["options"] | {"pcf": pcf})


def _parameters(entry: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entry.items() if name not in ("family", "course")}


def _to_parquet(marks: pd.DataFrame) -> bytes:
    """A column that Parquet cannot give back, such as intervals or mixed types, is kept as text."""
    columns: dict[str, pd.Series] = {}
    for label, column in marks.items():
        name = _text(label)
        while name in columns:
            name += "_"
        column.attrs = {}
        columns[name] = column
    if whole := _surviving(columns):
        return whole
    kept = {
        name: column if _surviving({name: column}) else _as_text(column)
        for name, column in columns.items()
    }
    return pd.DataFrame(kept).to_parquet()


def _surviving(columns: dict[str, pd.Series]) -> bytes | None:
    """Their file, if it gives them back."""
    try:
        content = pd.DataFrame(columns).to_parquet()
        pd.read_parquet(io.BytesIO(content))
    except Exception:
        return None
    return None if any(mark.dtype.name == "geometry" for mark in columns.values()) else content


def _as_text(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [_text(level) for level in column.cat.categories]
        if len(set(names)) == len(names):
            return column.cat.rename_categories(names)
    texts = zip(column.tolist(), column.isna(), strict=True)
    return pd.Series([None if blank else _text(v) for v, blank in texts], column.index, object)


def _text(value: object) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def _spelt_out(array: Any) -> int:
    """The bytes of the text that an Arrow array's codes stand for."""
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if types.is_struct(array.type):
        return sum(map(_spelt_out, array.flatten()))
    return _spelt_out(array.values) if types.is_nested(array.type) else 0


def label_of(value: object) -> int | float | str:
    """A class as JSON can hold it."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, int | float | str) else str(value)


class Archive:
    """A file that is being written. Each method adds members, and returns their entry."""

    def __init__(self, file: zipfile.ZipFile, has_points: bool) -> None:
        self._file, self.has_points = file, has_points
        # Within a folder, a member that was written in another is not written again.
        self.folder, self._written = "", dict[bytes, str]()

    def add(self, name: str, content: bytes) -> str:
        name = self.folder + name
        if (
            self.folder
            and (first := self._written.setdefault(hashlib.sha256(content).digest(), name)) != name
        ):
            return first
        # A fixed date makes the same fit give the same bytes.
        self._file.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
        return name

    def array(self, name: str, values: Array) -> str:
        stream = io.BytesIO()
        np.save(stream, values, allow_pickle=False)
        return self.add(f"{name}.npy", stream.getvalue())

    def arrays(self, folder: str, **arrays: Array) -> dict[str, Any]:
        return {key: self.array(f"{folder}/{key}", array) for key, array in arrays.items()}

    def marks(self, folder: str, marks: pd.DataFrame) -> str:
        return self.add(f"{folder}/marks.parquet", _to_parquet(marks.copy()))

    def column(self, name: str, values: Column) -> dict[str, Any]:
        if not isinstance(values, pd.Categorical):
            return {"values": self.array(name, values)}
        levels = list(map(label_of, values.categories.tolist()))
        return {"values": self.array(name, values.codes), "levels": levels}

    def columns(self, name: str, columns: Mapping[str, Column]) -> dict[str, Any]:
        return {key: self.column(f"{name}{n}", columns[key]) for n, key in enumerate(columns)}


class TooLargeError(Exception):
    """The file unpacks to more than its size can account for."""


class Unpacker:
    """Unless it is trusted, a file may take memory only in proportion to its own ``size``."""

    def __init__(self, archive: zipfile.ZipFile, size: int, is_trusted: bool) -> None:
        self._archive, self.is_trusted = archive, is_trusted
        self._left = math.inf if is_trusted else _FREE + _MOST_RATIO * size

    def take(self, size: float) -> None:
        """Allow for so many bytes."""
        if size > self._left:
            raise TooLargeError
        self._left -= size

    def _content(self, name: str) -> bytes:
        member = self._archive.getinfo(name)
        # Only with these does zipfile stop at the size that it is asked for.
        is_bounded = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        self.take(member.file_size if is_bounded else _FREE + 10**6 * member.compress_size)
        with self._archive.open(member) as file:
            return file.read(member.file_size)

    def document(self, name: str) -> Any:
        content = self._content(name)
        self.take(len(content) + _BYTES_PER_ITEM * sum(map(content.count, b",:[{")))
        return json.loads(content)

    def array(self, name: str) -> Array:
        content = self._content(name)
        stream = io.BytesIO(content)
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        # A side of zero must not hide another of any length.
        extent = math.prod(max(side, 1) for side in shape) * dtype.itemsize
        if dtype.kind not in "biuf" or extent > len(content):
            raise ValueError(f"its {name} cannot be right")
        return np.load(io.BytesIO(content), allow_pickle=False)

    def column(self, entry: dict[str, Any]) -> Column:
        values = self.array(entry["values"])
        return pd.Categorical.from_codes(values, entry["levels"]) if "levels" in entry else values

    def columns(self, entries: dict[str, Any]) -> dict[str, Column]:
        return {name: self.column(entry) for name, entry in entries.items()}

    def shapes(self, name: str) -> Array:
        """The polygons of one multipolygon."""
        content = self._content(name)
        self.take(_BYTES_PER_WKB_BYTE * len(content))
        return shapely.get_parts(shapely.from_wkb(content))

    def marks(self, name: str, points: int) -> pd.DataFrame:
        """Those of so many points."""
        from pyarrow import parquet

        content = self._content(name)
        layout = parquet.read_metadata(io.BytesIO(content))
        groups = [layout.row_group(n) for n in range(layout.num_row_groups)]
        if sum(group.num_rows for group in groups) != points:
            raise ValueError("its marks cannot be right")
        columns = [layout.schema.column(n) for n in range(layout.num_columns)]
        for group in groups:
            for chunk, column in zip(map(group.column, range(len(columns))), columns, strict=True):
                ratio = _RATIOS.get(chunk.compression, _ANY_RATIO)
                values = max(chunk.num_values, group.num_rows, 0)
                self.take(abs(chunk.total_compressed_size) * ratio)
                self.take(values * (_BYTES_PER_VALUE + abs(column.length)))
        # One long text may stand for every row, so it is first read as a code for each.
        texts = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
        coded = parquet.ParquetFile(io.BytesIO(content), read_dictionary=texts)
        for number in range(len(groups)):
            for column in coded.read_row_group(number, texts).columns:
                self.take(sum(map(_spelt_out, column.chunks)))
        return pd.read_parquet(io.BytesIO(content))
