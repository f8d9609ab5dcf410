"""The points that have a response, with their other marks and the covariates where they stand."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError
from ppql._base.notes import Caution, Notes, calmed, listing, prefixed, share
from ppql._base.types import Array, CellSize
from ppql._base.wrapping import unwrap
from ppql._covariates.polygons import Polygons
from ppql._covariates.sources import Function
from ppql._covariates.surfaces import Surface
from ppql._design.columns import Design, build_design
from ppql._design.expression import Expression
from ppql._design.formula import Parsed, expressions, parse
from ppql._design.preparation import lay_out, plots_of
from ppql._design.setting import Setting, joined_column
from ppql._inference.terms import terms_of
from ppql._marks.response import Asked, Response, evaluated, expression_of, response_of
from ppql._quadrature.overlay import Column, factor, overlay
from ppql._quadrature.registration import register
from ppql._quadrature.resample import nearest
from ppql._quadrature.scheme_data import SchemeData
from ppql._rasters.raster import Raster

# The points that a fit needs beyond one for each coefficient.
_SPARE = 3
_MANY_CLASSES = 20
# Where a transform fails for a greater share of the points, the formula is at fault, not a record.
_FAULTY = 0.01


class AtPoints(Setting):
    """A design whose rows are points, which all count alike."""

    @classmethod
    def of(cls, design: Design) -> "AtPoints":
        return cls((), (), design, np.ones(len(design.data)))

    @cached_property
    def area(self) -> Array:
        return self.exposure


@dataclass(frozen=True, eq=False)
class Sample:
    """``schemes`` hold the points that are used. ``marks`` are the formula's other marks."""

    asked: Asked
    response: Response
    setting: AtPoints
    schemes: tuple[SchemeData, ...]
    marks: tuple[str, ...]
    notes: Notes

    @property
    def design(self) -> Design:
        return self.setting.design

    @property
    def size(self) -> int:
        return len(self.response.exposure)

    @property
    def mapped_columns(self) -> list[int]:
        """Those of the terms that have a covariate."""
        names = (name for name in self.design.data if name not in self.marks)
        terms = {term for name in names for term in terms_of(self.design, name)}
        return sorted(index for term in terms for index in self.design.terms[term])

    @property
    def wide_marks(self) -> list[str]:
        """Those with very many classes, as the species of a whole plot."""
        data = self.design.data[list(self.marks)].select_dtypes("category")
        return [str(name) for name in data if len(data[name].cat.categories) > _MANY_CLASSES]

    @property
    def formula(self) -> str:
        return f"{self.response.label} ~ " * (not self.asked.is_contrast) + self.design.formula


def sample_of(
    asked: Asked, terms: str, data: Any, covariates: Any, cell_size: CellSize | None
) -> Sample:
    names = _mark_names([unwrap(plot) for plot in plots_of(data)])
    parsed, schemes = lay_out(partial(_parsed, terms, names), data, covariates, cell_size, None)
    marks = pd.concat([_marks(scheme, names) for scheme in schemes], ignore_index=True)
    left = expression_of(asked.text, marks)
    exposure = expression_of(asked.exposure, marks) if asked.exposure else None
    own = tuple(name for name in parsed.variables if name not in schemes[0].mesh.columns)
    twins = [name for name in parsed.variables if name in names and name in schemes[0].mesh.values]
    text = f"{listing(twins)} names both a mark and a covariate. The latter was used. Rename one."
    note = Caution(text, "mark_shadowed")
    shadowed = (calmed(note) if asked.is_contrast else note,) * bool(twins)
    if not left.variables:
        raise PpqlError(f"{left.label!r} names no mark. Choose from {listing(names)}.")
    if set(left.variables) <= set(own):
        raise PpqlError(
            f"{left.label!r} stands on both sides of the formula. Drop it from the terms."
        )
    marks = marks[
        list(dict.fromkeys([*left.variables, *own, *(exposure.variables if exposure else ())]))
    ]
    parts = {
        name: [_as_column(marks[name])]
        if name in own
        else [_at_points(one, name) for one in schemes]
        for name in parsed.variables
    }
    frame = pd.DataFrame(
        {n: joined_column(n, part, parsed) for n, part in parts.items()}, marks.index
    )
    rows, notes = _complete(marks, frame.drop(columns=list(own)))
    values = evaluated(left, marks.loc[rows].infer_objects())
    rows, more = _finite({left.label: values} | _factors(parsed, frame.loc[rows]))
    times = _times(exposure, marks.loc[rows].infer_objects())
    response, is_kept, last = response_of(asked, left.label, values[rows], times)
    design = _design(parsed, frame.loc[rows[is_kept]].reset_index(drop=True))
    ends = np.cumsum([len(scheme.pattern) for scheme in schemes])[:-1]
    used = tuple(
        replace(scheme, pattern=scheme.pattern.take(kept), cell=scheme.cell[kept])
        for scheme, kept in zip(
            schemes, np.split(marks.index.isin(rows[is_kept]), ends), strict=True
        )
    )
    notes = _data_notes(schemes) + shadowed + notes + more + last + _text_as_classes(design, own)
    return Sample(asked, response, AtPoints.of(design), used, own, notes)


def _mark_names(plots: Sequence[Any]) -> list[str]:
    """Those that all the plots have."""
    frames = [getattr(plot, "pattern", plot).marks for plot in plots]
    each = [[] if frame is None else list(map(str, frame)) for frame in frames]
    return [name for name in each[0] if all(name in others for others in each)]


def _parsed(terms: str, marks: Sequence[str], covariates: Sequence[str]) -> Parsed:
    """Of a covariate and a mark of one name, the covariate is meant."""
    if "offset(" in terms or terms.strip() == ".":
        raise PpqlError(
            "A formula has no offset() and no dot. Name each term, and give a time as exposure=."
        )
    return parse(terms, list(dict.fromkeys([*covariates, *marks])))


def _marks(scheme: SchemeData, names: list[str]) -> pd.DataFrame:
    marks = scheme.pattern.marks
    if marks is None:
        return pd.DataFrame(index=range(len(scheme.pattern)))
    return marks.rename(columns=str)[names]


def _at_points(scheme: SchemeData, name: str) -> Column:
    """A raster gives the pixel under each point, or at its very edge, the value of the cell."""
    mesh, xy = scheme.mesh, scheme.pattern.xy
    source = mesh.sources.get(name)
    if name not in mesh.values:
        return xy[:, "xy".index(name)]
    if isinstance(source, Function | Polygons):
        return overlay(source, mesh.window, mesh.grid, mesh.cells[scheme.cell], xy)[0]
    if isinstance(source, Surface):
        return source.evaluate(xy)
    of_cells = mesh.values[name][scheme.cell]
    if not isinstance(source, Raster):
        return of_cells
    # As a cell does, a pixel holds its western and southern edges.
    step, far = 1e-6 * mesh.grid.dx, np.array(mesh.window.bounds[2:])
    pixels = nearest(register(source, mesh.window), xy + np.where(xy + step < far, step, -step))
    return pixels if source.classes is None else factor(pixels, source.classes)


def _as_column(values: pd.Series) -> Column:
    values = values.infer_objects()
    if values.dtype.kind in "iuf":
        return values.to_numpy(float, na_value=np.nan)
    return pd.Categorical(values)


def _times(exposure: Expression | None, marks: pd.DataFrame) -> Array:
    if exposure is None:
        return np.ones(len(marks))
    values, label = evaluated(exposure, marks), exposure.label
    if values.dtype.kind not in "iuf" or not ((values > 0) & (values < np.inf)).all():
        found = (
            f"it is zero or less for {share(int((values <= 0).sum()), len(values), 'points')}"
            if values.dtype.kind in "iuf"
            else f"it has {values.iloc[0]!r}"
        )
        raise PpqlError(
            f"The exposure {label!r} must be a number above zero, such as the years between two "
            f"censuses, but {found}. Correct or blank those."
        )
    return values.to_numpy(float)


def _design(parsed: Parsed, frame: pd.DataFrame) -> Design:
    """The design's own errors speak of cells."""
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    try:
        design = build_design(parsed, frame)
    except PpqlError as error:
        text = str(error).replace("Lower cell_size, or drop", "Drop").replace(" cells", " points")
        raise PpqlError(text.replace("over the window", "among the points")) from error
    if len(frame) < len(design.names) - len(design.penalised_columns) + _SPARE:
        raise PpqlError(
            f"Only {len(frame)} points are left to fit {len(design.names)} coefficients. Check "
            "where=, or drop terms."
        )
    return design


def _text_as_classes(design: Design, marks: Sequence[str]) -> Notes:
    factors = design.data[list(marks)].select_dtypes("category")
    levels = {str(name): own.cat.categories for name, own in factors.items()}
    return tuple(
        Caution(
            f"The mark {name!r} is text, so each of its {len(own):,} values is a class, but most "
            "are numbers. For a quantity, mend any words in it, and convert it with pd.to_numeric.",
            "numbers_as_text",
        )
        for name, own in levels.items()
        if len(own) > _MANY_CLASSES
        and name in design.terms
        and not pd.api.types.is_numeric_dtype(own)
        and pd.to_numeric(own, errors="coerce").notna().mean() > 0.9
    )


def _data_notes(schemes: Sequence[SchemeData]) -> Notes:
    if len(schemes) == 1 or schemes[0].mesh.window.is_part:
        notes = dict.fromkeys(note for scheme in schemes for note in scheme.notes)
        return tuple(note for note in notes if note.kind != "window_split")
    return sum((prefixed(f"Plot {n}", scheme.notes) for n, scheme in enumerate(schemes)), ())


def _factors(parsed: Parsed, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """Those that are one number or class for each point."""
    found = {}
    for own in expressions(parsed.terms):
        if not own.smooths:
            with suppress(PpqlError):
                found[own.label] = evaluated(own, frame)
    return found


def _finite(columns: Mapping[str, pd.Series]) -> tuple[pd.Index, Notes]:
    """The points for which all are finite."""
    frame = pd.DataFrame(columns)
    is_odd = ~np.isfinite(frame.select_dtypes("floating").astype(float))
    is_out = is_odd.any(axis=1).astype(bool)
    names = " or ".join(map(repr, is_odd.columns[is_odd.any().astype(bool)]))
    found = f"{names} is not finite for {share(int(is_out.sum()), len(frame), 'points')}"
    remedy = "Correct those marks, or use a transform that is defined for all, as log1p is at zero."
    if is_out.sum() > max(_FAULTY * len(frame), 1):
        raise PpqlError(f"{found}. {remedy}")
    note = Caution(f"{found}, which were left out. {remedy}", "missing_marks")
    return frame.index[~is_out], (note,) * bool(is_out.any())


def _complete(marks: pd.DataFrame, covariates: pd.DataFrame) -> tuple[pd.Index, Notes]:
    """The points that have all that the model needs."""
    is_blank, is_off = marks.isna() | marks.isin([""]), covariates.isna()
    if not len(rows := marks.index[~(is_blank.any(axis=1) | is_off.any(axis=1))]):
        raise PpqlError(
            f"No point has a value of all of {listing([*marks, *covariates])}. Check those "
            "columns, and that the covariates cover the points."
        )
    (blank, columns), (off, maps) = (
        (
            share(int(own.any(axis=1).sum()), len(own), "points"),
            [name for name in own if own[name].any()],
        )
        for own in (is_blank, is_off)
    )
    unmarked = Caution(
        f"{blank} have no {' or no '.join(map(repr, columns))}, and were left out. Fill it in, or "
        "read only the points that have it, with where=.",
        "missing_marks",
    )
    uncovered = Caution(
        f"{off} lack a value of {listing(maps)}, and were left out. To keep them, fill the gaps, "
        "or use a covariate that covers the window.",
        "cells_left_out",
    )
    return rows, (unmarked,) * bool(columns) + (uncovered,) * bool(maps)
