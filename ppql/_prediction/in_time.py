"""Results of a fit in time: one for each period that is asked for, joined along a time axis."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd
import xarray as xr

from ppql._base.checks import MATRIX_ENTRIES, positive
from ppql._base.notes import Notes, PpqlError, advice, with_new_kinds
from ppql._base.types import PathLike
from ppql._covariates.sources import named
from ppql._design.changing import changing
from ppql._design.periods import Periods
from ppql._fitting.regression import Regression
from ppql._prediction.mapper import Mapper
from ppql._prediction.predicting import MapRequest, mapper_of, predict, write

Result = TypeVar("Result")


class Moment(NamedTuple):
    """A fit in one period, and the covariates that are then new to it."""

    mapper: Mapper
    covariates: Any


class Moments:
    """Those at a ``time``, by default each that was watched. A fit without time has just one."""

    def __init__(
        self,
        fitted: Regression,
        time: Any = None,
        plot: int | None = None,
        covariates: Any = None,
        area: Any = None,
    ) -> None:
        self._fitted, self._plot, self._given = fitted, plot, covariates
        self._area = None if area is None else positive("area", area)
        self.periods, self.numbers = fitted.model.periods, list(fitted.model.numbers)
        if time is not None:
            if not self.periods:
                raise PpqlError("This fit has no time. Leave out time=, or fit with time=.")
            if plot is not None:
                raise PpqlError("plot= and time= each choose a period. Leave one of them out.")
            self.numbers = self.periods.calendar.numbers_in(time, "time=")
        elif plot is not None or getattr(fitted, "plot", None) is not None:
            self.periods, self.numbers = None, []

    @property
    def names(self) -> list[str]:
        return [self.periods.calendar.name(n) for n in self.numbers] if self.periods else []

    def __iter__(self) -> Iterator[Moment]:
        if not (periods := self.periods):
            yield Moment(mapper_of(self._fitted, self._plot).in_area(self._area), self._given)
            return
        given, model = named(self._given), self._fitted.model
        timed = {
            name: one
            for name, value in given.items()
            if _may_change(name, value, periods)
            and (one := changing(name, value, periods.calendar))
        }
        for one in timed.values():
            one.require(self.numbers, "Extend it, or give a time= that it covers.")
        needed = [n for n in periods.changing if n in (*model.design.data, model.offset)]
        own = self._own(periods, [name for name in needed if name not in given])
        for number in self.numbers:
            mapper = mapper_of(self._fitted, period=number).in_area(self._area)
            sources = timed | (own if mapper.is_forecast else {})
            values = {n: one.at(number, mapper.home, model.roles) for n, one in sources.items()}
            yield Moment(mapper, given | values)

    def _own(self, periods: Periods, names: Sequence[str]) -> dict[str, Any]:
        """The fit's own covariates that change, if they reach the periods that it did not see."""
        if not (ahead := [number for number in self.numbers if number not in periods.numbers]):
            return {}
        if len(periods.numbers) < 2:
            raise PpqlError(
                "This fit saw one period, which tells nothing of how periods differ. To forecast, "
                "fit more of them, or shorter ones."
            )
        remedy = f"Give its values for that time with {advice('--covariate', 'covariates=')}."
        for name in names:
            if not periods.changing[name]:
                runs = periods.calendar.in_words(ahead)
                raise PpqlError(f"This fit does not have {name!r} for {runs}. {remedy}")
            periods.changing[name].require(ahead, remedy)
        return {name: periods.changing[name] for name in names}

    def each(
        self, work: Callable[[Mapper, Any], tuple[Result, Notes]]
    ) -> tuple[list[Result], Notes]:
        """With the notes of the first period that has each kind."""
        results, notes = list[Result](), Notes()
        for moment in self:
            result, more = work(*moment)
            if not results and isinstance(result, xr.Dataset):
                size = len(self.numbers) * sum(layer.size for layer in result.values())
                remedy = "Give a shorter time=, or write one variable with to_geotiff."
                MATRIX_ENTRIES.check(size, f"Mapping {len(self.numbers):,} periods", remedy)
            results.append(result)
            notes = with_new_kinds(notes, more)
        return results, notes

    def maps(self, work: Callable[[Mapper, Any], tuple[Any, Notes]]) -> tuple[Any, Notes]:
        """Rasters, with the dimension ``time`` first."""
        maps, notes = self.each(work)
        if not self.periods:
            return maps[0], notes
        labels = self.periods.calendar.labels(self.numbers)
        stack = xr.concat(maps, labels, coords="minimal", compat="override", join="override")
        return stack, notes

    def predict(self, request: MapRequest) -> tuple[xr.Dataset, Notes]:
        return self.maps(lambda mapper, given: predict(mapper, request._replace(covariates=given)))

    def write(self, request: MapRequest, path: PathLike, variable: Any, of: Any = None) -> Notes:
        return write(self, request, path, variable, of, self.names)

    def table(self, work: Callable[[Mapper, Any], tuple[pd.DataFrame, Notes]]) -> tuple[Any, Notes]:
        """Each period's rows in turn, with the column ``time`` first."""
        tables, notes = self.each(work)
        if not self.periods:
            return tables[0], notes
        table = pd.concat(tables, ignore_index=tables[0].index.equals(pd.RangeIndex(1)))
        labels = self.periods.calendar.labels(self.numbers)
        table = table.rename(columns={"time": "time_given"})
        table.insert(0, "time", labels.repeat(list(map(len, tables))))
        table.attrs = dict(tables[0].attrs)
        return table, notes


def _may_change(name: str, value: Any, periods: Periods) -> bool:
    """A Series may as well have a value for each site."""
    if not isinstance(value, pd.Series):
        return True
    return name in periods.even or isinstance(value.index, pd.DatetimeIndex | pd.PeriodIndex)
