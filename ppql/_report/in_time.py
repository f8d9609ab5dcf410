"""What a fit in time adds to any description: its periods, its clustering, and its course."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ppql._base.checks import deviate
from ppql._base.notes import PpqlError, in_words, rounded
from ppql._base.types import Array
from ppql._engine.gaussians import Gaussians
from ppql._engine.lattice import lattice_of
from ppql._fitting.regression import Regression
from ppql._report.charts import Curves, Limits, Plan
from ppql.pcf._in_time import MixtureInTime

_MOST_RUNS = 8
# A part is named if it has this share of the variance.
_NOTABLE = 0.005


def periods_in_words(fitted: Regression) -> str:
    periods = fitted.model.periods
    assert periods
    calendar, count = periods.calendar, len(periods.numbers)
    runs = calendar.runs(periods.numbers)
    first, last = calendar.name(periods.numbers[0]), calendar.name(periods.numbers[-1])
    listed = in_words(runs) if len(runs) <= _MOST_RUNS else f"{first} to {last}, with gaps"
    unit = " days" if calendar.kind == "dates" else ""
    length = f" of {calendar.period:g}{unit}" if periods.noun == "period" and periods.mark else ""
    return f"{count:,} {periods.noun}{'s' * (count > 1)}{length} ({listed})"


def facts(fitted: Regression) -> dict[str, str]:
    if not (periods := fitted.model.periods):
        return {}
    is_used = {"time", periods.mark} & {*fitted.model.design.data}
    unit = "; time is in years" if is_used and periods.calendar.kind == "dates" else ""
    return {"Periods": periods_in_words(fitted) + unit}


def clustering_in_words(fitted: Regression, pcf: MixtureInTime) -> str:
    """Each part's share of the variance of one cell in one period, and how long patches last."""
    periods, mesh, course = fitted.model.periods, fitted.schemes[0].mesh, pcf.course
    assert periods
    noun, lattice = periods.noun, lattice_of(mesh.grid, mesh.grouping.cells)
    in_cell = [Gaussians.of(mixture, lattice).in_cell.sum() for _, mixture in pcf.terms()]
    centred = (course.centred(course.between([(rho, 1)])) for rho, _ in course.fading)
    fading = [
        v * matrix.diagonal() @ course.shares
        for v, matrix in zip(in_cell[1:], centred, strict=True)
    ]
    level = _spread(pcf)
    whole = in_cell[0] + sum(fading) + level
    if whole < 1e-6:
        return "no clustering is evident"
    parts = [f"{in_cell[0] / whole:.0%} of a cell's unexplained variance is in patches that last"]
    for (rho, _), variance in zip(course.fading, fading, strict=True):
        if variance >= _NOTABLE * whole:
            how = _lifetime(rho, noun, np.ptp(course.numbers))
            parts.append(f"{variance / whole:.0%} in patches {how}")
    size = rounded(float(level) ** 0.5 * fitted.unit, 2)
    spread = f"{np.sqrt(level):.0%}" if course.multiplies else f"{size} on the link's scale"
    parts.append(f"{level / whole:.0%} in good and bad {noun}s, whose SD is {spread}")
    return f"{', '.join(parts[:-1])}, and {parts[-1]}"


def _spread(pcf: object) -> float:
    """The variance of the periods' levels about their own mean."""
    return pcf.course.spread if isinstance(pcf, MixtureInTime) else 0.0


def _lifetime(rho: float, noun: str, span: int) -> str:
    if not rho:
        return f"of one {noun}"
    if (half := np.log(0.5) / np.log(rho)) > span / 2:
        return f"that take over {span // 2} {noun}s to fade by half"
    count = rounded(half, 1 + (half >= 10))
    return f"that fade by half in about {count} {noun}{'' if count == '1' else 's'}"


def methods(fitted: Regression, pcf: object) -> Iterator[str]:
    if not fitted.model.periods:
        return
    yield f"Time was cut into {periods_in_words(fitted)}."
    if isinstance(pcf, MixtureInTime):
        yield (
            "The covariance had patches that last, patches that fade exponentially, and a level "
            "that the whole window shares in each period. The patches were non-negative mixtures "
            "of Gaussians, estimated by the likelihood of periodograms (Whittle 1954): of the "
            "pooled residuals, and of contrasts between periods. The levels' variance and "
            "autocorrelation were averaged over their restricted likelihood."
        )
        yield f"We found that {clustering_in_words(fitted, pcf)}."


def of_totals(pcf: object, expected: Array, dispersion: float) -> tuple[Array, Array]:
    """The band in which a period's total should lie, as a gamma variable."""
    shape = 1 / (_spread(pcf) + dispersion / np.maximum(expected, 1e-9))
    lower, upper = (expected * special.gammaincinv(shape, p) / shape for p in (0.025, 0.975))
    return lower, upper


def of_means(pcf: object, noise: Array) -> Array:
    """Half the width of that for a period's mean mark, on the scale of the link."""
    return deviate(0.05) * np.sqrt(_spread(pcf) + noise)


def course(
    fitted: Regression, seen: Array, expected: Array, band: tuple[Array, Array], label: str
) -> Plan:
    periods = fitted.model.periods
    assert periods
    times = np.array([periods.variables(number)["time"] for number in periods.numbers])
    if periods.calendar.period == "year":
        times = np.floor(times)
    along = "Year" if periods.calendar.kind == "dates" else periods.mark or "Period"
    limits = Limits(f"95% of {periods.noun}s", *band)
    return Curves(times, {"Observed": seen, "Fitted": expected}, limits, (along, label))


def step_of(fitted: Regression, term: str) -> str:
    """The words for one more of a term that is the time itself; otherwise none."""
    if not (periods := fitted.model.periods) or term not in ("time", periods.mark):
        return ""
    is_years = periods.calendar.kind == "dates" or periods.mark.casefold() == "year"
    return "year later" if is_years else f"unit more {periods.mark}"


def usual_period(fitted: Regression) -> int | None:
    """The place of the last that is not all but empty, as a winter may be."""
    counts = np.array([len(scheme.cell) for scheme in fitted.schemes])
    return int(np.flatnonzero(counts >= counts.mean() / 4)[-1]) if fitted.model.periods else None


def require_periods(fitted: Regression) -> None:
    if not fitted.model.periods:
        raise PpqlError("Only a fit in time has a course. Fit with time=.")
