"""Each picture of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ppql._base.types import Array
from ppql._draw import charts, maps
from ppql._draw.canvas import literal
from ppql._fitting.estimate import Estimate
from ppql._inference import residuals, scales, tables
from ppql._prediction.mosaic import scheme_of
from ppql._prediction.surfaces import on_fitted_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _unit(fitted: Estimate) -> str:
    return fitted.setting.meshes[0].window.unit


def _map(
    fitted: Estimate, ax: "Axes | None", values: Array, label: str, centre: float | None = None
) -> "Axes":
    mesh = scheme_of(fitted).mesh
    ax = maps.window(ax, mesh.window.geometry, mesh.window.unit)
    maps.surface(ax, mesh.grid.image(mesh.cells, values), mesh.grid.bounds, label, centre)
    return ax


def intensity(fitted: Estimate, ax: "Axes | None") -> "Axes":
    _, surfaces = on_fitted_cells(fitted, 0.05, clusters=False)
    ax = _map(fitted, ax, surfaces["intensity"], f"Intensity (points per {_unit(fitted)}²)")
    return maps.points(ax, scheme_of(fitted).pattern.xy)


def uncertainty(fitted: Estimate, ax: "Axes | None") -> "Axes":
    _, surfaces = on_fitted_cells(fitted, 0.05, clusters=False)
    relative = 100 * surfaces["se"] / np.maximum(surfaces["intensity"], 1e-300)
    return _map(fitted, ax, relative, "Standard error (% of intensity)")


def cluster(fitted: Estimate, ax: "Axes | None") -> "Axes":
    _, surfaces = on_fitted_cells(fitted, 0.05, clusters=True)
    return _map(fitted, ax, surfaces["cluster"], "Local density over fitted intensity", 1)


def residual_map(fitted: Estimate, ax: "Axes | None") -> "Axes":
    smoothed = residuals.residual_maps(fitted, None)[1]["smoothed"]
    return _map(fitted, ax, smoothed, f"Residual (points per {_unit(fitted)}²)", 0)


def _effect_label(fitted: Estimate) -> str:
    scale = "log intensity" if fitted.options.link == "log" else f"points per {_unit(fitted)}²"
    return f"Change in {scale}\nper standard deviation, or per class"


def _slopes(fitted: Estimate) -> list[int]:
    names = fitted.setting.design.names
    return [place for place, name in enumerate(names) if name != "Intercept"] or [0]


def _ends(table: pd.DataFrame) -> Array:
    return table[["estimate", "lower", "upper"]].to_numpy().T


def by_scale(fitted: Estimate, ax: "Axes | None", name: str) -> "Axes":
    table, own = scales.by_scale(fitted, name, 0.05), scales.effect_of(fitted, name)
    places = own.places if own else []
    is_single, design = len(places) == 1, fitted.setting.design
    overall = fitted.natural().values[places[0]] if is_single else 1
    label = f"Slope of {design.names[places[0]]}" if is_single else f"Multiple of {name}'s effect"
    bands = [term.removeprefix(f"{name}, ") for term in table["term"]]
    test = f"95%; p = {table.attrs['p_value']:.2g} for no difference"
    ax = charts.intervals(
        ax, bands, {test: _ends(table)}, literal(label, 70), line=("Fit", overall)
    )
    ax.set_ylabel("Scale of the detail")
    return ax


def coefficients(fitted: Estimate, ax: "Axes | None") -> "Axes":
    spreads, shown = tables.column_scales(fitted), _slopes(fitted)
    naive, errors = tables.estimates_and_errors(fitted, fitted.poisson)
    ends = {
        f"{fitted.method.upper()}, 95%": _ends(tables.tidy(fitted)),
        "Naive Poisson, 95%": naive + np.outer([0, -1, 1], special.ndtri(0.975) * errors),
    }
    series = {name: (rows * spreads)[:, shown] for name, rows in ends.items()}
    names = [fitted.setting.design.names[place] for place in shown]
    label = "Coefficient" if names == ["Intercept"] else _effect_label(fitted)
    return charts.intervals(ax, names, series, label)


def effect(fitted: Estimate, ax: "Axes | None", name: str) -> "Axes":
    curve = tables.effect(fitted, name)
    middle, lower, upper = ends = curve[["intensity", "lower", "upper"]].to_numpy().T
    label = f"Intensity (points per {_unit(fitted)}²)"
    if isinstance(curve.index, pd.CategoricalIndex):
        ax = charts.intervals(ax, list(curve.index), {"Fitted, 95%": ends}, label, zero=False)
        charts.name_rows(ax, name)
        return ax
    return charts.band(
        ax, curve.index.to_numpy(), {"Fitted": middle}, ("95% band", lower, upper), (name, label)
    )


def residuals_along(fitted: Estimate, ax: "Axes | None", name: str) -> "Axes":
    table = residuals.residuals_along(fitted, name, 10, 0.05)
    values, label = table["residual"].to_numpy(), "Observed less expected points"
    limits = "95% band", table["lower"].to_numpy(), table["upper"].to_numpy()
    if isinstance(table.index, pd.CategoricalIndex):
        ax = charts.classes_in_band(ax, list(table.index), values, limits, label)
        charts.name_rows(ax, name)
        return ax
    ax = charts.band(ax, table.index.to_numpy(), {"Residual": values}, limits, (name, label))
    ax.lines[0].set_marker("o")
    return ax


def second_order(fitted: Estimate, ax: "Axes | None", envelope: xr.Dataset, name: str) -> "Axes":
    """g, or K less its Poisson value, which would otherwise hide all else."""
    unit = "plot units" if _unit(fitted) == "unit" else _unit(fitted)
    r = envelope["r" if name == "g" else "radius"].to_numpy()
    parts = (envelope[name + part].to_numpy() for part in ("", "_fitted", "_lower", "_upper"))
    observed, model, lower, upper = (part - (name == "k") * np.pi * r**2 for part in parts)
    level = f"{1 - envelope.attrs['alpha']:.0%} envelope, p = {envelope.attrs['pvalue']:.2g}"
    labels = f"Distance r ({unit})", "g(r)" if name == "g" else f"K(r) − πr² ({_unit(fitted)}²)"
    ax = charts.band(ax, r, {"Observed": observed, "Fitted": model}, (level, lower, upper), labels)
    ax.axhline(name == "g", color="black", linewidth=0.6)
    # Under strong clustering a few simulations reach far higher than anything of interest.
    ceiling = 3 * max(observed.max(), model.max())
    if 0 < ceiling < upper.max() and model.max() > 2 * np.abs(lower.min()):
        ax.set_ylim(min(lower.min(), 0), ceiling)
    return ax


def groups(fits: Mapping[Any, Estimate], table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Standardised effects, a row for each group. ``table`` has the groups in its first column."""
    first = next(iter(fits.values()))
    shown, shape = _slopes(first), (len(fits), -1)
    index = pd.Index(list(fits), name=table.columns[0], tupleize_cols=False)
    values = table["estimate"].to_numpy().reshape(shape) * tables.column_scales(first)
    values[[not fitted.converged for fitted in fits.values()]] = np.nan
    marked = table["p_adjusted"].to_numpy().reshape(shape) < 0.05
    frames = (
        pd.DataFrame(part, index, first.setting.design.names).iloc[:, shown]
        for part in (values, marked)
    )
    return charts.matrix(ax, next(frames), next(frames), _effect_label(first))
