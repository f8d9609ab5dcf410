"""The pictures that every fit has: a map, its coefficients, an effect, and residuals."""

import re
import textwrap

import numpy as np
import pandas as pd
from scipy import special

from ppql._analysis import residuals
from ppql._base.types import Array
from ppql._design.columns import Design
from ppql._fitting import tables
from ppql._geo import proj
from ppql._geo.privacy import Withheld
from ppql._prediction import effects
from ppql._report.charts import Classes, Curves, Intervals, Limits, Map, Plan
from ppql._report.description import Description

_OF_EFFECT = "95% for the effect"
# A band is cut off at this many times the highest of its curves.
CEILING = 3
# The letters in a line of an axis's label.
_LABEL = 28


def ends_of(table: pd.DataFrame) -> Array:
    return table[["estimate", "lower", "upper"]].to_numpy().T


def wrapped(label: str) -> str:
    return "\n".join(textwrap.wrap(label, _LABEL))


def surface(described: Description, kind: str, shown: int = -1) -> Plan:
    """One of the fit's maps. By default only that of the intensity has the points on it."""
    (mesh, values, label, centre), wanted = described.layer(kind, shown), described.style.points
    patterns = [described.fitted.schemes[plot].pattern for plot in described.mapper.shown_plots]
    points, window, grid = None, mesh.window, mesh.grid
    wanted = False if described.mapper.is_forecast else wanted
    label = f"{described.when}: {label}" if described.when else label
    is_usual = wanted is None and kind == "intensity" and not isinstance(patterns[0].xy, Withheld)
    if is_usual or wanted not in (None, False):
        points = np.vstack([proj.move(p.xy, p.window.crs, window.crs) for p in patterns])
    image = grid.image(mesh.cells, values)
    return Map(window.geometry, window.unit, image, grid.bounds, label, centre, points)


def standardising(described: Description) -> tuple[str, Array]:
    """The label of standardised effects, and what to multiply the coefficients by."""
    name, factor = described.scale()
    scales = tables.column_scales(described.fitted.model)
    return f"Change in {name}\nper SD, or per class", factor * scales


def _drawn(design: Design, most_classes: int | None) -> list[int]:
    """The plain slopes. A factor of too many classes is left to the table, unless it is all."""
    others = "Intercept", *design.smooths
    terms = [columns for term, columns in design.terms.items() if term not in others]
    few = [columns for columns in terms if len(columns) <= (most_classes or len(columns))]
    return [column for columns in few or terms for column in columns] or [0]


def coefficients(described: Description) -> Plan:
    """Beside the intervals that ignore spatial correlation."""
    fitted, (label, scales) = described.fitted, standardising(described)
    design, (count, width) = fitted.model.design, fitted.by_predictor.shape
    columns = [n for n in _drawn(design, described.most_classes) if n < design.width] or [0]
    if design.names[columns[0]] == "Intercept":
        label, scales = "Coefficient", np.ones(width)
    rows = np.add.outer(width * np.arange(count), columns).ravel()
    table = tables.every_coefficient(fitted, lines=False).iloc[rows]
    naive, arms = fitted.natural(described.naive()), special.ndtri([0.5, 0.025, 0.975])
    ends = {
        f"{described.legend()}, 95%": ends_of(table),
        f"{described.naive_legend}, 95%": naive.values[rows] + np.outer(arms, naive.errors[rows]),
    }
    series = {name: values * scales[rows % width] for name, values in ends.items()}
    names = [": ".join(map(str, name)) if count > 1 else name for name in table.index]
    names = [re.sub(r"\[(?:T\.)?(.*?)\]", r" [\1]", name) for name in names]
    is_open = np.isinf(table["upper"] - table["lower"])
    names = [f"{n} (a bound)" if bound else n for n, bound in zip(names, is_open, strict=True)]
    return Intervals(names, series, (label, ""))


def effect(described: Description, name: str, shown: int = -1) -> Plan:
    """The band leaves out the level's error, with which even a clear effect holds a flat line."""
    fitted, most = described.fitted, described.most_classes
    table = effects.effect(fitted, name, None, 0.05, True)
    attrs, typical = table.attrs, table.attrs["typical"]
    if classes := fitted.shown_classes:
        table, typical = table[table["class"] == classes[shown]], typical[classes[shown]]
    label, typical, ends = described.curve(typical, ends_of(table), shown)
    if isinstance(table["value"].dtype, pd.CategoricalDtype):
        counts = fitted.model.design.data[name].value_counts(sort=False).to_numpy()
        rows = np.sort(np.argsort(-counts, kind="stable")[:most])
        labels = label, name if len(rows) == len(counts) else f"{name}, the {most} commonest"
        names, line = list(table["value"].iloc[rows]), ("No effect", typical)
        return Intervals(names, {_OF_EFFECT: ends[:, rows]}, labels, zero=False, line=line)
    (middle, lower, upper), peak, span = ends, None, None
    if attrs["optimum"] is not None:
        peak = attrs["optimum"], attrs["optimum_lower"], attrs["optimum_upper"], middle.max()
    if lower.min() >= 0 and upper.max() > CEILING * middle.max() > 0:
        span = 0, CEILING * middle.max()
    x, labels = table["value"].to_numpy(), (name, wrapped(label))
    limits = Limits(_OF_EFFECT, lower, upper)
    return Curves(x, {"Fitted": middle}, limits, labels, peak=peak, rule=typical, span=span)


def residuals_along(described: Description, name: str, shown: int = -1) -> Plan:
    fitted = described.fitted
    table, what = residuals.residuals_along(fitted, name, 10, 0.05), described.summed(shown)
    table = table.loc[fitted.shown_classes[shown]] if fitted.shown_classes else table
    values, label = table["residual"].to_numpy(), f"Observed less\nexpected {what}"
    limits = Limits("95% band", table["lower"].to_numpy(), table["upper"].to_numpy())
    if isinstance(table.index, pd.CategoricalIndex):
        return Classes(list(table.index), values, limits, (label, name))
    return Curves(table.index.to_numpy(), {"Residual": values}, limits, (name, label), marked=True)
