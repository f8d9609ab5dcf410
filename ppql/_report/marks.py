"""What only a regression of marks has: the words for its response, and maps of its mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppql._analysis import relabelling
from ppql._analysis.residuals import residual_maps
from ppql._base.notes import PpqlError, announce, distance, in_words, listing, rounded
from ppql._base.types import Array
from ppql._fitting.mark_estimate import MarkEstimate
from ppql._fitting.regression import Coefficients
from ppql._prediction.mark_maps import held_in_words
from ppql._prediction.predicting import Maps, on_cells
from ppql._report import in_time
from ppql._report.charts import Plan
from ppql._report.description import Description, Layer
from ppql._report.figures import wrapped
from ppql._report.findings import as_difference, as_ratio
from ppql._report.methods import on_smooths
from ppql._report.summary import p_value
from ppql.pcf._in_time import MixtureInTime

_UNLIKE = "neighbours are not clearly alike"
_METHODS = {"ql": "quasi-likelihood (QL)", "cl": "a GLM's estimates (CL)"}


@dataclass(frozen=True, eq=False)
class MarksDescription(Description):
    fitted: MarkEstimate

    maps = "map", "uncertainty", "risk", "differs", "residuals"
    naive_heading, naive_legend = "Naive s.e.", "Naive errors"
    most_classes = 12

    def words(self) -> dict[str, str]:
        fitted = self.fitted
        return {
            "title": f"What goes with {fitted.label}",
            "clustering": _correlation(fitted) if fitted.patterns else "",
            "importance": f"the points, as a change in the {self.scale()[0]}",
            "scores": "Gain is half the fall in deviance per point, from that of a constant. For "
            "yes or no, AUC is the chance that a case outranks a point that is not one.",
        }

    def facts(self) -> dict[str, str]:
        fitted, sample, response = self.fitted, self.fitted.sample, self.fitted.sample.response
        family, method = response.family, _METHODS[fitted.method]
        odds = f"the log odds of each {response.label} against the reference"
        facts = {
            "Formula": sample.formula,
            "Method": f"{method}; {family.name} family, {family.link_name} link",
            "Response": _subject(fitted) if response.size == 1 else odds,
            "Points": f"{sample.size:,} used",
        }
        if response.classes:
            counts = response.values[-response.size :].sum(axis=1)
            rest, sizes = sample.size - counts.sum(), zip(response.classes, counts, strict=True)
            facts["Reference"] = f"{listing(response.reference)} ({rest:,.0f} points)"
            classes = ", ".join(f"{str(name)!r} ({count:,.0f})" for name, count in sizes)
            facts["Classes" if response.size > 1 else "Class"] = classes
        elif family.is_multiplicative:
            facts["Dispersion"] = rounded(fitted.dispersion)
        else:
            facts["Residual SD"] = rounded(np.sqrt(fitted.dispersion) * response.unit)
        if fitted.patterns:
            facts["Correlation"] = f"allowed for; {_correlation(fitted)}"
        else:
            apart = "the classes form no clear patches" if response.classes else _UNLIKE
            facts["Correlation"] = f"{apart}, given the terms, so the estimates are a GLM's"
        if not np.isnan(joint := fitted.joint_test().p_value):
            facts["Test of all terms"] = f"p {p_value(joint, '= ')}"
        if test := relabelling.if_testable(fitted):
            facts["Test of even risk"] = (
                f"p = {test.p_value:.3f}, from {test.relabellings} random relabellings; of any "
                f"covariate or patch{_held(fitted)}"
            )
        return facts

    def overall(self) -> list[str]:
        if not (test := relabelling.if_testable(self.fitted)):
            return []
        verb = "clearly varies" if test.p_value <= 0.05 else "does not clearly vary"
        return [
            f"The chance of {_outcome(self.fitted)} {verb} from place to place"
            f"{_held(self.fitted)} (p = {test.p_value:.3f}, by random labelling)."
        ]

    def methods(self) -> list[str]:
        fitted, noun = self.fitted, self.style.noun
        sample, response = fitted.sample, fitted.sample.response
        family, plots = response.family, 1 if fitted.model.periods else len(sample.schemes)
        terms = in_words([t for t in sample.design.terms if t != "Intercept"]) or "a constant"
        where = f" in {plots} plots, which were taken as independent" if plots > 1 else ""
        sentences = [
            f"We regressed {response.label} on {terms} for {sample.size:,} {noun}{where}, "
            f"given their locations, with the {family.name} family and the {family.link_name} link."
        ]
        if response.classes and response.classes != (True,):
            sentences.append(f"The reference was {in_words(list(map(str, response.reference)))}.")
        if sample.request.exposure:
            sentences.append(f"The response was taken{_per(fitted)}.")
        if set(sample.design.data) - set(sample.marks):
            sentences.append(f"Covariates were taken where the {noun} stood.")
        sentences += in_time.methods(fitted, next((c.pcf for c in fitted.patterns.values()), None))
        if len(fitted.model.numbers) < 2:
            sentences.append(
                "The residuals' spatial covariance was estimated as a non-negative mixture of "
                "Gaussians, by the likelihood of their periodogram (Whittle 1954)."
            )
            sentences += [f"It showed that {_correlation(fitted)}."] if fitted.patterns else []
        if fitted.patterns:
            source = " (Hessellund et al. 2022)" if response.size > 1 else ""
            sentences += [
                "The coefficients were estimated by quasi-likelihood under that covariance."
                if fitted.method == "ql"
                else "The estimates are those of a generalised linear model.",
                f"Standard errors are from a sandwich{source} that also allows for the error of "
                "the estimated covariance, and for patches that the fitted effects may have "
                "absorbed.",
            ]
        else:
            errors = "The errors allow for what it did show."
            sentences.append(
                "It showed no clear correlation, so the estimates are those of a generalised "
                f"linear model. {errors if fitted.is_widened else 'So are the errors.'}"
            )
        sentences += on_smooths(fitted)
        if fitted.bounded.notes:
            sentences.append("A class in which an outcome never occurred was given half a case.")
        if not fitted.alternatives:
            sentences.append("P-values and intervals are Wald's.")
        if test := relabelling.if_testable(fitted):
            sentences.append(
                f"Whether the risk varies in space at all was tested by {test.relabellings} random "
                f"relabellings of the {noun}{_held(fitted)}."
            )
        return sentences

    def options(self) -> dict[str, Any]:
        names = "family", "exposure", "reference", "method", "blur"
        return {name: getattr(self.fitted.sample.request, name) for name in names}

    def naive(self) -> Coefficients:
        return Coefficients(self.fitted.coefficients.values, self.fitted.naive)

    def summed(self, shown: int) -> str:
        classes = self.fitted.shown_classes
        return str(classes[shown]) if classes else _outcome(self.fitted)

    def change(self, ends: Array) -> str:
        what = _outcome(self.fitted) + _per(self.fitted)
        if self.fitted.link.is_multiplicative:
            return as_ratio(ends, f"the {self.scale()[0].removeprefix('log ')} of {what}")
        return as_difference(ends, f"in {what}")

    def without_terms(self) -> str:
        return "The model has no terms. See its map."

    def gain(self, gain: float) -> str:
        if self.fitted.sample.response.family.has_dispersion:
            return f"it explains {2 * gain:.1%} of the deviance"
        return f"it makes the marks that were seen {np.exp(gain):.2f} times as likely"

    def scale(self) -> tuple[str, float]:
        return self.fitted.sample.response.family.scale_name, 1.0

    def legend(self) -> str:
        response = self.fitted.sample.response
        if response.classes in ((), (True,)):
            return super().legend()
        subject = response.classes[0] if response.size == 1 else "Each"
        return f"{subject} against {response.baseline}"

    def _label(self, shown: int) -> str:
        classes = self.fitted.shown_classes
        return wrapped(f"Probability of {classes[shown]}" if classes else _subject(self.fitted))

    def curve(self, typical: float, relative: Array, shown: int) -> tuple[str, float, Array]:
        family = self.fitted.sample.response.family
        with np.errstate(divide="ignore"):
            effects = np.log(relative) if family.is_multiplicative else relative
            level = family.inverse(np.array(typical))
        return self._label(shown), typical, family.rate(level + effects)

    def course(self) -> Plan:
        fitted, response = self.fitted, self.fitted.sample.response
        family, predictor = response.family, fitted.by_predictor @ fitted.model.design.matrix
        weight = family.working(response.values, predictor, response.exposure).weight[0]
        rows = [response.values[0], family.expected(predictor, response.exposure)[0], weight]
        count = np.array([len(scheme.cell) for scheme in fitted.schemes])
        seen, expected, weight = np.add.reduceat(rows, count.cumsum() - count, axis=1)
        pcf, nugget = fitted.priors[0, 0][:2]
        # The band is of the mean itself, so the level acts on it through the link's slope.
        slope = weight / count if family.has_risk else expected / count
        slope = slope if family.is_multiplicative else np.ones(len(count))
        margin = in_time.of_means(pcf, nugget / weight) * slope
        middle, least = expected / count, 0 if family.is_multiplicative else -np.inf
        ends = np.clip([middle - margin, middle + margin], least, 1 if family.has_risk else np.inf)
        seen, middle, lower, upper = response.unit * np.array([seen / count, middle, *ends])
        label = wrapped(f"{'Share' if family.has_risk else 'Mean'} of {_outcome(fitted)}")
        return in_time.course(fitted, seen, middle, (lower, upper), label)

    def captions(self) -> dict[str, str]:
        held = f", with {held_in_words(marks)}" if (marks := self.mapper.held_marks) else ""
        captions = {
            "map": f"From the terms and from the marks nearby{held}.",
            "uncertainty": "The uncertainty of that map.",
            "risk": "The relative risk: 0 is that of all the points, 1 twice it, −1 half.",
            "differs": "The same, where its 95% interval leaves out 0, as it may by chance.",
        }
        count = 1 if self.fitted.shown_classes else 4 if "differs" in self.mapper.variables else 2
        return {} if self.fitted.model.design.is_bound else dict(list(captions.items())[:count])

    @cached_property
    def _maps(self) -> Maps:
        maps = on_cells(self.mapper, self.request)
        announce(maps.notes, self.fitted.notes)
        return maps

    def layer(self, kind: str, shown: int) -> Layer:
        if kind == "residuals":
            smoothed, what = residual_maps(self.mapper, None)["smoothed"], self.summed(shown)
            return Layer(self.mapper.home.whole, smoothed[shown], f"Mean residual\n({what})", 0)
        mesh, maps = self._maps.mesh, {n: rows[shown] for n, rows in self._maps.surfaces.items()}
        if kind == "map":
            return Layer(mesh, maps["local_estimate"], self._label(shown))
        if kind == "uncertainty":
            return Layer(mesh, maps["local_upper"] - maps["local_lower"], "Width of 95% interval")
        if "differs" not in maps:
            raise PpqlError('Only a yes-or-no mark or a class has a relative risk. Use "map".')
        risk, label = np.log2(maps["relative_risk"]), "Relative risk (log2)"
        if kind == "differs":
            risk, label = np.where(maps["differs"] == 0, 0, risk), f"{label},\nwhere it is clear"
        return Layer(mesh, risk, label, 0.0)


def _outcome(fitted: MarkEstimate) -> str:
    response = fitted.sample.response
    is_class = response.size == 1 and response.classes and response.classes[0] not in (True, 1)
    return f"{response.label} = {response.classes[0]}" if is_class else response.label


def _held(fitted: MarkEstimate) -> str:
    return f", with {in_words(fitted.sample.marks)} held" if fitted.sample.marks else ""


def _per(fitted: MarkEstimate) -> str:
    name = fitted.sample.request.exposure
    return f" per unit of {'time' if name[0].isdigit() else name}" if name else ""


def _subject(fitted: MarkEstimate) -> str:
    """What the mean is of."""
    return f"{fitted.sample.response.family.rate_name} of {_outcome(fitted)}{_per(fitted)}"


def _correlation(fitted: MarkEstimate) -> str:
    """The evident correlation's scales; or for many classes, how many pairs have any."""
    count = len(fitted.sample.response.values)
    if count == 1 and isinstance(pcf := fitted.patterns[0, 0].pcf, MixtureInTime):
        return in_time.clustering_in_words(fitted, pcf)
    if count > 1:
        pairs = count * (count - 1) // 2
        return f"{len(fitted.patterns)} of {pairs} pairs of classes lie in patches of their own"
    unit = fitted.sample.schemes[0].mesh.window.unit
    reach = distance(max(fitted.patterns[0, 0].sizes), unit, 1)
    return f"neighbours are alike, over about {reach}{' plot units' if unit == 'unit' else ''}"
