"""What a fit to surveys has in place of points: its sources, and the clustering of their sums."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppql._base.checks import one_of
from ppql._base.notes import amount, distance, in_words
from ppql._engine.sums import relative
from ppql._fitting.survey_estimate import SurveyEstimate
from ppql._prediction.predicting import on_cells
from ppql._report import in_time, point_words
from ppql._report.charts import Plan
from ppql._report.description import Layer
from ppql._report.methods import on_smooths
from ppql._report.points import PointsDescription
from ppql.pcf import Poisson
from ppql.pcf._in_time import MixtureInTime

_OF_SHARES = {
    "local": "Each polygon's count, shared out within it by the covariates and the patches.",
    "smoothed": "The smoothed intensity, which is what to expect of a new pattern.",
}
_OF_PRESENCE = "The chance of presence at a site, from the covariates and the sites nearby."


@dataclass(frozen=True, eq=False)
class SurveyDescription(PointsDescription):
    fitted: SurveyEstimate

    maps, charts = (*PointsDescription.maps, "smoothed", "presence"), ("lasso",)

    def words(self) -> dict[str, str]:
        scores = (
            "Gain is the log score per unit over an even map. AUC is the chance that a unit with "
            "points outranks one without."
        )
        return super().words() | {"scores": scores, "clustering": ""}

    def gain(self, gain: float) -> str:
        return f"it makes each unit's result {np.exp(gain):.2f} times as likely"

    def origins(self, plot: int) -> list[str]:
        return [about.origin for about in self.fitted.units.sources]

    def options(self) -> dict[str, Any]:
        effort = self.fitted.units.effort
        return super().options() | ({"effort": effort} if effort else {})

    def _sources(self, noun: str) -> list[str]:
        units, texts = self.fitted.units, []
        for number, about in enumerate(units.sources):
            is_in = units.source == number
            total, where = (
                f"{self.fitted.seen_and_expected[0] @ is_in:,.0f}",
                f"{is_in.sum():,} {about.noun}",
            )
            if about.noun == "records":
                texts.append(f"{total} records")
            elif np.isinf(units.high[is_in]).all():
                texts.append(f"presence ({about.label}) at {total} of {where}")
            else:
                texts.append(f"counts ({about.label}) of {total} {noun} in {where}")
        return texts

    def _clustering(self) -> str:
        fitted, pcf = self.fitted, self.fitted.clustering.pcf
        if fitted.clustering.rmax is None:
            return f"{'none (Poisson)' if isinstance(pcf, Poisson) else pcf}, held fixed"
        finest = distance(fitted.finest, fitted.model.meshes[0].window.unit)
        if isinstance(pcf, MixtureInTime):
            found = in_time.clustering_in_words(fitted, pcf)
        elif any(note.kind == "no_clustering" for note in fitted.notes):
            found = "none that is clear"
        else:
            spread = np.sqrt(
                np.median(
                    relative(fitted.sums.tallies, fitted.excess)[
                        fitted.units.source == fitted.units.reference
                    ]
                )
            )
            found = f"patches vary a typical unit's mean by {spread:.0%}"
        return f"{found}; scales under {finest} cannot be told apart"

    def facts(self) -> dict[str, str]:
        fitted, sources = self.fitted, self._sources("points")
        if len(sources) > 1:
            sources = [f"source {number}, {text}" for number, text in enumerate(sources)]
        lines = point_words.facts(fitted) | {
            "Points": "; ".join(sources),
            "Clustering": self._clustering(),
        }
        held = [f"the level of source {fitted.units.reference}"] * (len(sources) > 1)
        held += [f"the effort, {fitted.units.effort}, at its mean"] * bool(fitted.units.effort)
        del lines["CIC"]
        return lines | ({"Maps": f"have {in_words(held)}"} if held else {})

    def methods(self) -> list[str]:
        return [*self._model(), *on_smooths(self.fitted), *point_words.inference(self.fitted)]

    def _model(self) -> Iterator[str]:
        fitted, model, units = self.fitted, self.fitted.model, self.fitted.units
        mesh, shape = model.meshes[0], "log-additive" if fitted.smoothing else "log-linear"
        form = f"{shape} in {in_words(fitted.terms)}" if fitted.terms else "constant"
        form += f", times the offset {model.offset}" if model.offset else ""
        yield (
            f"We modelled {in_words(self._sources(self.style.noun))} as sums over one point "
            f"process, whose intensity is {form}. It was integrated over each unit on cells of "
            f"{amount(mesh.grid.dx)} × {distance(mesh.grid.dy, mesh.window.unit, 4)}."
        )
        if len(units.sources) > 1:
            yield "The sources shared their slopes and patches, and each had its own level."
        if units.effort:
            yield f"The records were thinned by an effort that is log-linear in {units.effort}."
        if np.isinf(units.high).any():
            yield "The chance of presence was that of any point, averaged over log-normal patches."
        if any(note.kind == "suppressed_counts" for note in fitted.notes):
            yield "Suppressed counts were treated as censored."
        if model.periods:
            yield f"Time was cut into {in_time.periods_in_words(fitted)}."
        yield "The coefficients were estimated by {} ({}).".format(
            *point_words.ESTIMATORS[fitted.method]
        )
        if fitted.clustering.rmax is None:
            yield f"The clustering was {self._clustering()}."
        else:
            yield (
                "The pair correlation was estimated from the sums as a non-negative mixture of "
                f"Gaussians, by restricted likelihood. It showed that {self._clustering()}."
            ).replace("that none that is clear", "no clear clustering")

    def captions(self) -> dict[str, str]:
        variables = self.mapper.variables
        more = _OF_SHARES if "smoothed" in variables else {}
        return (
            super().captions()
            | more
            | ({"presence": _OF_PRESENCE} if "presence" in variables else {})
        )

    def layer(self, kind: str, shown: int) -> Layer:
        if kind in PointsDescription.maps:
            return super().layer(kind, shown)
        one_of("kind", kind, [*PointsDescription.maps, *{kind} & {*self.mapper.variables}])
        name, area = (
            kind.replace("presence", "local_presence"),
            point_words.area_unit(self.fitted, self.style.units),
        )
        mesh, maps, _ = on_cells(self.mapper, self.request, [name])
        if kind == "presence":
            return Layer(mesh, maps[name], "Chance of presence")
        return Layer(
            mesh, area.size * maps[name], f"Smoothed intensity\n({self.summed()} per {area.name})"
        )

    def checks(self) -> Iterator[tuple[str, Plan | None]]:
        yield from ()
