"""Vector layers: GeoPackage, shapefile, GeoJSON, FlatGeobuf, GeoParquet."""

import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import pandas as pd
import pyogrio

from ppql._base.errors import PpqlError
from ppql._base.limits import POINTS
from ppql._base.notes import Note, Notes, listing
from ppql._files.delimited import guessed_encoding

PARQUET = ".parquet", ".geoparquet", ".pq"
_ZIPPED = ".shp", ".gpkg", ".geojson", ".fgb"
SUFFIXES = (*_ZIPPED, *PARQUET, ".json", ".zip", ".gdb", ".kml", ".gml")


class _Layer(NamedTuple):
    source: str
    name: str
    geometry: str


def read_layer(
    path: Path, layer: str | int | None, wanted: tuple[str, ...], encoding: str | None = None
) -> tuple[pd.DataFrame, Notes]:
    """One layer: the named one, or the only one with a ``wanted`` kind of geometry."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Measured \(M\)")
            if path.suffix.lower() in PARQUET:
                return _read_parquet(path), ()
            layers = _layers(path)
            chosen = _choose(layers, layer, wanted, path)
            frame, notes = _read(chosen, path, encoding)
    except PpqlError:
        raise
    except Exception as error:
        cause = str(error).split(";")[0].rstrip(".")
        raise PpqlError(
            f"Could not read {path.name} as a vector layer: {cause}. Check that it opens in a GIS; "
            "a shapefile needs its .shx and .dbf beside it."
        ) from error
    is_guess = layer is None and len(layers) > 1
    guess = Note(f"Of the layers in {path.name}, {chosen.name!r} was read.", "layer_chosen")
    return frame, notes + (guess,) * is_guess


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(path)
    _check_size(metadata.num_rows, path)
    return gpd.read_parquet(path) if b"geo" in (metadata.metadata or {}) else pd.read_parquet(path)


def _layers(path: Path) -> list[_Layer]:
    sources = [str(path.resolve())]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if "__MACOSX" not in name]
        inside = [name for name in members if name.lower().endswith(_ZIPPED)]
        sources = [f"/vsizip/{{{sources[0]}}}/{name}" for name in inside] or sources
    return [
        _Layer(source, str(name), str(kind))
        for source in sources
        for name, kind in pyogrio.list_layers(source)
    ]


def _choose(
    layers: list[_Layer], layer: str | int | None, wanted: tuple[str, ...], path: Path
) -> _Layer:
    if layer is None:
        kinds = ([e for e in layers if kind in e.geometry] for kind in (*wanted, "Unknown"))
        found = next(filter(None, kinds), layers)
    elif isinstance(layer, int):
        found = layers[layer : layer + 1]
    else:
        found = [entry for entry in layers if entry.name == layer]
    if len(found) == 1:
        return found[0]
    problem = "does not have just one such layer" if layer is None else f"has no layer {layer!r}"
    raise PpqlError(
        f"{path.name} {problem}. Its layers are {listing(entry.name for entry in layers)}. "
        "Choose one with layer=."
    )


def _check_size(rows: int, path: Path) -> None:
    POINTS.check(rows, f"Reading {path.name}", "Export the part that you need to its own file.")


def _read(layer: _Layer, path: Path, encoding: str | None) -> tuple[pd.DataFrame, Notes]:
    info = pyogrio.read_info(layer.source, layer=layer.name, encoding=encoding)
    _check_size(info["features"], path)
    frame = pyogrio.read_dataframe(
        layer.source, layer=layer.name, encoding=encoding, force_2d=True, on_invalid="fix"
    )
    if info["driver"] != "ESRI Shapefile" or encoding:
        return frame, ()
    has_accents = not "".join(frame.columns).isascii()
    for name in frame:
        if pd.api.types.is_string_dtype(frame[name].dropna()):
            values = frame[name].dropna().unique()
            mended = {value: _mended(value) for value in values if not value.isascii()}
            frame[name], has_accents = frame[name].replace(mended), has_accents or bool(mended)
    is_guess = has_accents and info["encoding"] != "UTF-8"
    return frame.rename(columns=_mended), (guessed_encoding(path),) * is_guess


def _mended(text: str) -> str:
    """Text from a shapefile that does not state its encoding, and so was read as Latin-1."""
    for encoding in "utf-8", "cp1252":
        try:
            return text.encode("latin-1").decode(encoding)
        except UnicodeError:
            continue
    return text
