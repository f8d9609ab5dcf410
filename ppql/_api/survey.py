"""Counts, or presence and absence, without the exact places of the points."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.notes import Notes, PpqlError, announce
from ppql._base.wrapping import Wrapper, hold, unwrap, wrap
from ppql._design.joining import Source
from ppql._design.surveys import SurveyData, placed, with_areas, with_column
from ppql._fitting.survey_response import with_response
from ppql._geo import locations
from ppql._geo.pattern import PointPattern
from ppql._geo.window import IN_MEMORY, Window, require_window
from ppql._io.files import described, existing
from ppql._io.where import select


class Survey(Wrapper[SurveyData]):
    """A count, or a yes or no, for each of some polygons or sites. `fit` takes it as its data.

    Parameters
    ----------
    data
        A file of any form that points may have, a layer of polygons, or a data frame.
    response
        The column with the counts, or with yes and no; or a condition, such as ``"density > 0"``.
        A count such as ``"<5"`` or ``"1-4"`` is taken to lie in that range. A blank is ground that
        was not surveyed.
    area
        That which was searched at a site, in the square of the window's unit: a number or a column.
        A column whose name ends in ``ha``, ``m2`` or ``km2`` is in that unit. Without it, the
        intensity is per site.
    time
        The column with each row's date or number. The fit is then in time.
    window
        The ground to be mapped. By default it is all the polygons, or the sites' convex hull.
    layer, where, x, y, crs, encoding, decimal
        As for `PointPattern.from_file`.

    Examples
    --------
    >>> import geopandas, ppql, shapely
    >>> halves = [shapely.box(0, 0, 1, 4), shapely.box(1, 0, 4, 4)]
    >>> ppql.Survey(geopandas.GeoDataFrame({"cases": [12, "<5"]}, geometry=halves), "cases")
    <Survey: counts of 'cases' in 2 polygons>
    """

    def __init__(
        self,
        data: Any,
        response: str,
        *,
        area: Any = None,
        time: Any = None,
        window: Window | None = None,
        layer: str | int | None = None,
        where: str | None = None,
        x: str | None = None,
        y: str | None = None,
        crs: Any = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> None:
        frame, notes, name, origin = data, Notes(), None, IN_MEMORY
        if isinstance(data, str | os.PathLike):
            file = existing(data)
            records = locations.read_points(file, layer, encoding, decimal, any_shape=True)
            (frame, notes), name = select(records, where, file.name), file.name
            origin = described(data, layer=layer, where=where, x=x, y=y, crs=crs)
        elif not isinstance(data, pd.DataFrame) or layer or where or encoding or decimal:
            raise PpqlError(
                "A Survey takes a file or a data frame, and layer=, where=, encoding= and decimal= "
                f"only with a file. This is a {type(data).__name__}."
            )
        if not isinstance(response, str) or not len(frame):
            raise PpqlError("A Survey needs some rows, and a response that names their column.")
        if area is not None:
            frame, area = with_column(frame, area, "area")
        if time is not None:
            frame, time = with_column(frame, time, "time")
        plot = None if window is None else unwrap(require_window(window))
        survey = placed(frame, plot, x, y, crs, name)
        survey = replace(survey, time=time, notes=notes + survey.notes, origin=origin)
        hold(self, with_response(survey if area is None else with_areas(survey, area), response))
        announce(self.notes, window.notes if window else ())

    @property
    def window(self) -> Window:
        """The ground to be mapped."""
        return wrap(Window, self._data.window)

    @property
    def notes(self) -> Notes:
        """What was left out or assumed, the window's notes included."""
        return self._data.window.notes + self._data.notes

    def __len__(self) -> int:
        return len(self._data)

    def __repr__(self) -> str:
        survey = self._data
        kind = "presence" if np.isinf(survey.high).all() else "counts"
        where = f"{'at' if survey.are_sites else 'in'} {len(survey):,} {survey.noun}"
        return f"<Survey: {kind} of {survey.label!r} {where}>"


def sources_of(data: Any, effort: Any) -> list[Source]:
    """None, for patterns or schemes that are fitted as points."""
    given: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    if effort is None and not any(isinstance(one, Survey) for one in given):
        return []
    if not isinstance(effort, str | None):
        raise PpqlError('effort must be the right side of a formula, as in effort="road + town".')
    if not given or not all(isinstance(one, Survey | PointPattern) for one in given):
        raise PpqlError(
            "Beside a Survey, or with effort=, give PointPatterns and their covariates."
        )
    return [unwrap(one) for one in given]
