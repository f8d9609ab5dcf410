"""What summaries, pictures and pages need of a fit, whatever its kind.

The tables, findings, charts and page are made once, from a `Description`. A new kind of data needs
only its own subclass, with its words and its maps, and its line in `page.describe`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ppql._base.notes import PpqlError, distance, rounded
from ppql._base.types import Array
from ppql._design.mesh import Mesh
from ppql._fitting import tables
from ppql._fitting.regression import Coefficients, Regression
from ppql._prediction.in_time import Moment, Moments
from ppql._prediction.mapper import Mapper
from ppql._prediction.predicting import MapRequest, mapper_of
from ppql._report import in_time
from ppql._report.charts import Plan


class Style(NamedTuple):
    """What a user may set in a picture. None leaves each choice to the picture."""

    points: bool | Mapping[str, Any] | None = None
    cmap: Any = None
    color: Any = None
    units: Any = None
    noun: str = "points"
    window: Any = None
    plot: int | None = None
    of: Any = None
    time: Any = None

    def checked(self) -> "Style":
        import matplotlib
        from matplotlib.colors import Colormap, is_color_like

        if not isinstance(self.points, bool | Mapping | None):
            raise PpqlError(
                "points must be True, False or arguments of matplotlib's scatter, such as "
                f"{{'s': 2, 'color': 'white'}}, not {self.points!r}."
            )
        if not (isinstance(self.cmap, Colormap | None) or str(self.cmap) in matplotlib.colormaps):
            raise PpqlError(f'cmap={self.cmap!r} is not a colormap of matplotlib, as "viridis" is.')
        if not (self.color is None or is_color_like(self.color)):
            raise PpqlError(f'color={self.color!r} is not a colour of matplotlib, as "black" is.')
        return self


class Layer(NamedTuple):
    """A map's values over the cells of a mesh. With a ``centre``, its colours diverge from that."""

    mesh: Mesh
    values: Array
    label: str
    centre: float | None = None


@dataclass(frozen=True, eq=False)
class Description(ABC):
    """The words for one fit, and the pictures that only its kind has."""

    fitted: Regression
    style: Style = field(default_factory=Style)

    # The kinds of map, with the usual one first; and those of charts that not every fit has.
    maps: ClassVar[tuple[str, ...]]
    charts: ClassVar[tuple[str, ...]] = ()
    # The model that ignores spatial correlation, as a column's heading and as a legend have it.
    naive_heading: ClassVar[str]
    naive_legend: ClassVar[str]
    # A chart shows no more classes of one factor than this.
    most_classes: ClassVar[int | None] = None

    @cached_property
    def mapper(self) -> Mapper:
        return self.moment.mapper

    @cached_property
    def moment(self) -> Moment:
        """What maps are of. In time, that is by default the last period that was watched."""
        if self.style.time is None:
            return Moment(mapper_of(self.fitted, self.style.plot), None)
        moments = Moments(self.fitted, self.style.time, self.style.plot)
        if len(names := moments.names) > 1:
            raise PpqlError(
                f"A plot is of one period, such as time={names[0]!r}, not {len(names)}."
            )
        mapper, given = next(iter(moments))
        return Moment(mapper.holding(given), given)

    @property
    def request(self) -> MapRequest:
        return MapRequest(self.moment.covariates, self.style.window)

    @property
    def when(self) -> str:
        """The name of the period that maps are of, if any."""
        periods, number = self.fitted.model.periods, self.mapper.period
        return periods.calendar.name(number) if periods and number is not None else ""

    def by_plot(self) -> dict[str, Self]:
        """One for each plot, under the words that end its captions."""
        if self.mapper.plot is not None or len(self.fitted.schemes) == 1:
            return {"": self}
        styles = (self.style._replace(plot=plot) for plot in range(len(self.fitted.schemes)))
        return {f" Plot {style.plot}.": replace(self, style=style) for style in styles}

    @cached_property
    def blurs(self) -> dict[str, str]:
        """The length of each covariate that has a blur, with its interval."""
        unit, texts = self.fitted.schemes[0].mesh.window.unit, {}
        table = tables.blur(self.fitted).query("estimate > 0")
        for name, length, lower, upper in table.itertuples():
            end = f"to {rounded(upper, 2)}" if upper < np.inf else "or more"
            interval = "held" if np.isnan(lower) else f"{rounded(lower, 2)} {end}"
            interval = "the data allow any" if (lower, upper) == (0, np.inf) else interval
            texts[name] = f"{distance(length, unit, 2)} ({interval})"
        return texts

    @property
    def is_blur_estimated(self) -> bool:
        """That of some map. The reach of neighbours is searched in the same way."""
        others = self.fitted.alternatives
        return bool(others and others.blurs.keys() - self.fitted.model.design.reach.keys())

    @property
    def all_blurs(self) -> str:
        reach = self.fitted.model.design.reach
        return ", ".join(f"{n} by {text}" for n, text in self.blurs.items() if n not in reach)

    @property
    def all_reaches(self) -> str:
        return ", ".join(f"{name} {self.blurs[name]}" for name in self.fitted.model.design.reach)

    @property
    def converged(self) -> bool:
        return True

    @abstractmethod
    def words(self) -> dict[str, str]:
        """The phrases that templates/report.html takes from ``words``."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """What was fitted, to what, and how well."""

    def all_facts(self) -> dict[str, str]:
        blur = self.all_blurs
        if self.is_blur_estimated:
            blur = (
                f"{blur or 'none is evident'}. Tests and intervals allow for any that the data do "
                "not rule out: a test's z may differ from the estimate over its error, and an "
                "interval may be longer on the side away from zero"
            )
        facts = list(self.facts().items())
        after = 1 + [name for name, _ in facts].index("Points")
        facts[after:after] = in_time.facts(self.fitted).items()
        return dict(facts) | {
            n: t for n, t in {"Reach": self.all_reaches, "Blur": blur}.items() if t
        }

    @abstractmethod
    def methods(self) -> list[str]:
        """The sentences of a paper's paragraph."""

    @abstractmethod
    def options(self) -> dict[str, Any]:
        """Those that would repeat the fit."""

    def origins(self, plot: int) -> list[str]:
        """Where a plot's data were read from."""
        return [self.fitted.schemes[plot].pattern.origin]

    def choices(self) -> dict[str, pd.DataFrame]:
        """Tables of what was chosen on the way, as text under their titles."""
        return {}

    @abstractmethod
    def naive(self) -> Coefficients:
        """With the errors that ignore spatial correlation."""

    @abstractmethod
    def change(self, ends: Array) -> str:
        """A change in the predictor, given with the ends of its interval, in plain words."""

    @abstractmethod
    def without_terms(self) -> str:
        """The finding of a model that has no covariate."""

    def overall(self) -> list[str]:
        """Findings that are of no one covariate."""
        return []

    @abstractmethod
    def gain(self, gain: float) -> str:
        """What a score on held-out blocks means."""

    @abstractmethod
    def scale(self) -> tuple[str, float]:
        """The name of the predictor's scale, and the factor that converts to it."""

    @abstractmethod
    def summed(self, shown: int) -> str:
        """What a residual is a sum of."""

    def legend(self) -> str:
        """That of the estimates in a chart."""
        return self.fitted.method.upper()

    @abstractmethod
    def curve(self, typical: float, relative: Array, shown: int) -> tuple[str, float, Array]:
        """An effect in the user's unit: its label, its typical value, and its rows of values."""

    @abstractmethod
    def layer(self, kind: str, shown: int) -> Layer:
        """One of the ``maps``, of one class if there are several."""

    @abstractmethod
    def course(self) -> Plan:
        """What was seen and expected in each period."""

    @abstractmethod
    def captions(self) -> dict[str, str]:
        """Those of the maps that the page shows."""

    def checks(self) -> Iterator[tuple[str, Plan | None]]:
        """Captions and charts for the page, beside those of the residuals."""
        yield from ()
