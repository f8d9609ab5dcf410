"""What only a fit of points has: maps of intensity, its clustering, and a selection of terms."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from ppql._analysis.cross_validation import baseline
from ppql._analysis.envelope import envelope, has_envelope
from ppql._analysis.residuals import residual_maps
from ppql._analysis.selection import path_table
from ppql._base.notes import Caution, PpqlError, announce, rounded
from ppql._base.types import Array
from ppql._fitting import scales
from ppql._fitting.estimate import Estimate
from ppql._fitting.regression import Coefficients
from ppql._io import drawing
from ppql._prediction.intensity_maps import LOCAL_ENDS, PLAIN
from ppql._prediction.predicting import on_cells
from ppql._report import in_time, plots, point_words
from ppql._report.charts import Curves, Intervals, Limits, Plan
from ppql._report.description import Description, Layer
from ppql._report.figures import CEILING, ends_of
from ppql._report.findings import as_difference, as_ratio
from ppql._report.point_words import area_unit, pcf_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAPS = {
    "intensity": "The fitted intensity.",
    "uncertainty": "The uncertainty of the fitted intensity.",
    "local": "The local intensity, which uses the points as well as the covariates.",
    "local_uncertainty": "The uncertainty of the local intensity.",
    "cluster": "Clustering that the covariates leave unexplained; 1 is as expected.",
    "residuals": "Smoothed residuals: red has more than fitted, blue less.",
}
# The variables of a prediction that a map needs, if not the plain ones.
_NEEDS = {"local": ("local_intensity",), "local_uncertainty": LOCAL_ENDS, "cluster": ("cluster",)}
_SIMULATIONS = 99
_ENVELOPES = {
    "g": f"The pair correlation, and the envelope of {_SIMULATIONS} patterns simulated from "
    "the fit.",
    "k": "The K function. If the observed curve leaves the envelope, the clustering is of another "
    "shape. The fitted one may lie higher: the trend takes up some clustering.",
}
# Only old saved fits hold the first.
_OF_SCALES = "fine_detail", "reversed_effect"
_CHART = 3.6, 2.7
# The table of the lasso's path ends this many models after the chosen one.
_RIVALS = 4


@dataclass(frozen=True, eq=False)
class PointsDescription(Description):
    fitted: Estimate

    maps = tuple(_MAPS)
    charts: ClassVar[tuple[str, ...]] = "by_scale", "g", "k", "lasso"
    naive_heading, naive_legend = "Poisson s.e.", "Naive Poisson"

    @property
    def converged(self) -> bool:
        return self.fitted.converged

    def words(self) -> dict[str, str]:
        weights = self.fitted.weights
        return {
            "title": f"Where the {self.style.noun} are" + (f", by {weights}" if weights else ""),
            "clustering": point_words.clustering_in_words(self.fitted),
            "importance": "the window: 0.1 is about ±10%",
            "scores": f"Gain is the log score per point over {baseline(self.fitted)}, given the "
            "fold's count. AUC is the chance that a point outranks a random location.",
        } | _selection(self.fitted)

    def facts(self) -> dict[str, str]:
        return point_words.facts(self.fitted)

    def methods(self) -> list[str]:
        return point_words.methods(self.fitted, self.style.noun)

    def options(self) -> dict[str, Any]:
        options, weights = self.fitted.options, self.fitted.weights
        pcf = options.pcf
        families = ", ".join(map(str, pcf)) if isinstance(pcf, tuple) else pcf_name(pcf)
        given = asdict(replace(options, pcf=())) | {"pcf": families}
        return given | ({"weights": weights} if weights else {})

    def choices(self) -> dict[str, pd.DataFrame]:
        fitted, tables = self.fitted, {}
        if len(fitted.clustering.comparison) > 1 and not fitted.recipe.estimates_mixture:
            families = comparison(fitted).set_index("fitted").rename_axis(None)[["loss"]]
            tables["Families of clustering, best first"] = families.map("{:.4g}".format)
        if fitted.lasso:
            tables["The lasso's path, from the fewest terms"] = _path_as_text(fitted)
        if fitted.steps:
            dropped = steps(fitted).set_index("dropped").rename_axis(None)
            tables["Terms dropped, in order"] = dropped.map("{:.4g}".format)
        return tables

    def naive(self) -> Coefficients:
        return self.fitted.poisson

    def summed(self, shown: int = -1) -> str:
        return self.fitted.weights or self.style.noun

    def _density(self) -> tuple[str, float]:
        """The name of the unit of intensity, and the factor that converts to it."""
        unit = area_unit(self.fitted, self.style.units)
        each = f" and {periods.noun}" if (periods := self.fitted.model.periods) else ""
        return f"{self.summed()} per {unit.name}{each}", unit.size

    def change(self, ends: Array) -> str:
        if self.fitted.link.is_multiplicative:
            many = "much" if self.fitted.weights else "many"
            return as_ratio(ends, f"as {many} {self.summed()}")
        unit, factor = self._density()
        return as_difference(factor * ends, unit)

    def without_terms(self) -> str:
        fitted, (unit, factor) = self.fitted, self._density()
        level = factor * fitted.mean_weight * fitted.mean.sum() / fitted.model.area.sum()
        return f"With no covariate, the fitted intensity averages {rounded(level)} {unit}."

    def gain(self, gain: float) -> str:
        return f"it makes the locations of the {self.style.noun} {np.exp(gain):.2f} times as likely"

    def scale(self) -> tuple[str, float]:
        return ("log intensity", 1.0) if self.fitted.link.is_multiplicative else self._density()

    def curve(self, typical: float, relative: Array, shown: int) -> tuple[str, float, Array]:
        unit, factor = self._density()
        return f"Intensity\n({unit})", factor * typical, factor * typical * relative

    def course(self) -> Plan:
        fitted, (pcf, dispersion) = self.fitted, self.fitted.clustering[:2]
        starts = [fitted.model.span(plot).start for plot in range(len(fitted.schemes))]
        seen, expected = np.add.reduceat(fitted.in_rows, starts, axis=1)
        lower, upper = in_time.of_totals(pcf, expected, dispersion)
        seen, expected, lower, upper = fitted.mean_weight * np.array([seen, expected, lower, upper])
        return in_time.course(fitted, seen, expected, (lower, upper), self.summed().capitalize())

    def captions(self) -> dict[str, str]:
        return _MAPS

    def layer(self, kind: str, shown: int) -> Layer:
        # A map's label names its period, and has no room to say that again.
        area, mapper = area_unit(self.fitted, self.style.units), self.mapper
        unit, factor = f"{self.summed()} per {area.name}", area.size
        if kind == "residuals":
            smoothed = residual_maps(mapper, None)["smoothed"]
            return Layer(mapper.home.whole, factor * smoothed, f"Residual\n({unit})", 0)
        mesh, maps, notes = on_cells(mapper, self.request, _NEEDS.get(kind, PLAIN))
        announce(notes, self.fitted.notes)
        match kind:
            case "intensity":
                return Layer(mesh, factor * maps["intensity"], f"Intensity\n({unit})")
            case "uncertainty":
                percent = 100 * maps["se"] / np.maximum(maps["intensity"], 1e-300)
                return Layer(mesh, percent, "Standard error\n(% of intensity)")
            case "cluster":
                return Layer(mesh, maps["cluster"], "Local density over\nfitted intensity", 1)
            case "local":
                return Layer(mesh, factor * maps["local_intensity"], f"Local intensity\n({unit})")
        width = factor * (maps["local_upper"] - maps["local_lower"])
        return Layer(mesh, width, f"Width of 95% interval\n({unit})")

    def checks(self) -> Iterator[tuple[str, Plan | None]]:
        for tag, view in self.by_plot().items():
            fitted: Any = view.mapper.fitted
            if has_envelope(fitted):
                curves = usual_envelope(fitted, False)
                for name, caption in _ENVELOPES.items():
                    yield caption + tag, second_order(fitted, curves, name)
        cautions = [n for n in self.fitted.notes if isinstance(n, Caution) and n.kind in _OF_SCALES]
        for name in dict.fromkeys(name for note in cautions for name in note.about):
            try:
                plan = by_scale(self.fitted, name)
            except PpqlError as error:
                yield f"There is no picture of the slope of {name} by scale. {error}", None
            else:
                yield f"The slope of {name} at each scale. All should be alike.", plan


def usual_envelope(fitted: Estimate, progress: bool | None) -> xr.Dataset:
    fitted.require_simulable("draw an envelope for")
    return envelope(fitted, _SIMULATIONS, 0.05, None, 0, 1, progress)


def by_scale(fitted: Estimate, name: str) -> Plan:
    table, design = scales.by_scale(fitted, name, 0.05), fitted.model.design
    indices = scales.columns_of(design, name)
    is_single = len(indices) == 1
    overall = fitted.natural().values[indices[0]] if is_single else 1
    label = f"Slope of {design.names[indices[0]]}" if is_single else f"Multiple of {name}'s effect"
    bands = [term.removeprefix(f"{name}, ") for term in table["term"]]
    series = {f"95%; all alike: p = {table.attrs['p_value']:.2g}": ends_of(table)}
    return Intervals(bands, series, (label, "Scale of the detail"), line=("Fit", overall))


def second_order(fitted: Estimate, curves: xr.Dataset, name: str) -> Plan:
    """g, or K less its Poisson value, which would otherwise hide all else."""
    unit = fitted.model.meshes[0].window.unit
    r = curves["r" if name == "g" else "radius"].to_numpy()
    parts = (curves[name + part].to_numpy() for part in ("", "_fitted", "_lower", "_upper"))
    observed, model, lower, upper = parts if name == "g" else (k - np.pi * r**2 for k in parts)
    level = f"{1 - curves.attrs['alpha']:.0%} envelope, p = {curves.attrs['p_value']:.2g}"
    along = f"Distance r ({'plot units' if unit == 'unit' else unit})"
    labels = along, "g(r)" if name == "g" else f"K(r) − πr² ({unit}²)"
    lines = {"Observed": observed, "Fitted": model}
    # Under strong clustering a few simulations reach far higher than anything of interest.
    ceiling, span = CEILING * max(observed.max(), model.max()), None
    if 0 < ceiling < upper.max() and model.max() > 2 * np.abs(lower.min()):
        span = min(lower.min(), 0), ceiling
    poisson = 1.0 if name == "g" else 0.0
    return Curves(r, lines, Limits(level, lower, upper), labels, rule=poisson, span=span)


def comparison(fitted: Estimate) -> pd.DataFrame:
    return pd.DataFrame(fitted.clustering.comparison, columns=["family", "fitted", "loss"])


def steps(fitted: Estimate) -> pd.DataFrame:
    return pd.DataFrame(fitted.steps, columns=["dropped", "statistic", "df", "p_value"])


def _path_as_text(fitted: Estimate) -> pd.DataFrame:
    table = path_table(fitted)
    table = table[: int(np.argmax(table["chosen"])) + 1 + _RIVALS]
    name = str(fitted.lasso and fitted.lasso.criterion)
    added = [f"+ {terms}" if terms else "" for terms in table["added"]]
    dropped = [f"− {terms}" if terms else "" for terms in table["dropped"]]
    changes = [" ".join(pair).strip() or "None" for pair in zip(added, dropped, strict=True)]
    columns = {
        "Penalty": table["penalty"].map(rounded),
        "df": table["df"].map("{:.3g}".format),
        name.upper(): table["criterion"].map("{:.1f}".format),
        "": np.where(table["chosen"], "chosen", ""),
    }
    return pd.DataFrame(columns).set_axis(changes)


def _selection(fitted: Estimate) -> dict[str, str]:
    """Nothing, if no selection was made."""
    if not fitted.selections:
        return {}
    kept = ", ".join(term for term in fitted.model.design.terms if term != "Intercept") or "no term"
    rules = ("the lasso" if rule.path else "backward selection" for rule in fitted.selections)
    text = f"Of {fitted.selections[0].formula}, {' and then '.join(rules)} kept {kept}."
    draw = partial(lasso_path, fitted, color=None)
    chart = drawing.picture(draw, _CHART) if _has_lasso_curves(fitted) else ""
    return {"selection": text, "lasso": chart}


def _has_lasso_curves(fitted: Estimate) -> bool:
    """Without an intercept, a path starts with its first term, which may be at no penalty."""
    path = fitted.lasso and fitted.lasso.path
    return bool(path and (path.penalty > 0).any())


def lasso_path(fitted: Estimate, ax: "Axes | None", color: Any) -> "Axes":
    if not (path := fitted.lasso and fitted.lasso.path):
        raise PpqlError("This fit has no lasso path. Use the result of ppql.select_lasso(fit).")
    if not _has_lasso_curves(fitted):
        raise PpqlError("No term outlasts the lasso's least penalty. See the table .lasso_path.")
    shown, kept = path.penalty > 0, path.kept[path.chosen]
    chosen = path.penalty[shown & (path.kept == kept).all(axis=1)]
    sizes = pd.DataFrame(path.sizes[shown], path.penalty[shown], path.terms)
    return plots.lasso(drawing.axes(ax), sizes, kept, chosen, color)
