"""The estimating equation of a mark, and its covariance, given the points' locations.

Each class has its own weights F, which are the design itself where its marks are not correlated.
The estimates are then a GLM's. For many classes, the sandwich is after Hessellund, Xu, Guan and
Waagepetersen (2022).
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ppql._base.blocks import blocks
from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._engine.cells import Cells
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.families import Rows, Working, between
from ppql._engine.penalty import Penalty, Smoother
from ppql._engine.scoring import EXACT, Equation, sandwich
from ppql._fitting.blur_search import TOLERANCE, Linearised
from ppql._fitting.hypotheses import hausman
from ppql._fitting.mark_estimate import Pair
from ppql._fitting.mark_field import Binning, Correlation
from ppql._fitting.mark_sample import Sample
from ppql._fitting.tables import terms_of
from ppql.pcf import Mixture, Poisson

# A point keeps the common dispersion if it is one of so few that set a coefficient.
_LEANING = 20
# The change in the predictor at which the sensitivity is worked out again.
_STALE = 0.3
# Less than this gives the predictor a standard error of over 100,000.
_NO_INFORMATION = 1e-10
# Two classes keep apart if neighbours share more of their variance than this nugget leaves.
_APART = 0.65
# A species' dispersion is shrunk to the common one, which counts for so many points.
_PRIOR_POINTS = 10


class NoRootOfQL(PpqlError):
    pass


class MarkEquation:
    """The estimating equation, with weights that stay fixed between two estimates of C."""

    # The coefficients that are fitted beside β.
    absorbed_df = 0

    def __init__(self, sample: Sample, values: Array) -> None:
        self.sample, self.values, self.bins = (
            sample,
            values,
            Binning(sample.schemes, sample.model.numbers),
        )
        self.design, response = sample.design.matrix, sample.response
        self.family, self.size = response.family, response.size
        width, count = len(self.design), len(values)
        # The classes' scores, less their mean, treat the reference like any other class.
        self._combined = np.kron((np.eye(count) - (count > 1) / count)[-self.size :], np.eye(width))
        self.weights = self.plain = Rows.plain(self.design, np.ones(count))
        self._kept: tuple[Array, Array] | None = None
        # The standard deviation of each point's species, over the common one.
        self.spread = np.ones(sample.size)
        self.smoother = Smoother(np.kron(np.eye(self.size), sample.design.basis.T), sample.smooths)
        stacked = self.design
        if self.size > 1:
            stacked = sparse.block_diag([sparse.coo_array(self.design)] * self.size, "csr")
        self._cells = Cells(values, response.exposure, stacked, self.family)

    def given(self, beta: Array) -> tuple[Array, Array, Array]:
        """The family's arguments."""
        return self.values, beta.reshape(self.size, -1) @ self.design, self.sample.response.exposure

    def __call__(self, cells: Cells, coefficients: Array, tolerance: float) -> Equation:
        """The sensitivity only steers the steps, so it is kept while the predictor hardly moves."""
        given = self.given(coefficients)
        working = self.family.working(*given)
        score = self._combined @ self.weights.mapped(np.matmul, working.residual)
        if self._kept is None or self.family.stride(given[1], given[1] - self._kept[0]) > _STALE:
            self._kept = given[1], self.sensitivity(self.weights, working)
        return Equation(self.design, score, self._kept[1], self._kept[1])

    def sensitivity(self, weights: Rows, working: Working) -> Array:
        whole = self._combined @ between(weights, self.plain, working)
        return whole[:, -len(whole) :]

    def root(self, start: Array, precision: float) -> tuple[Array, Array, Penalty]:
        """The coefficients, and the sensitivity and penalty there."""
        beta, equation, converged, penalty = self.smoother.root(
            self._cells, self, start, None, precision=precision
        )
        sensitivity = equation.sensitivity - penalty.matrix
        if converged and precision == EXACT:
            sensitivity = self.sensitivity(self.weights, self.family.working(*self.given(beta)))
        # On the way to infinity, the steps may stop only because the score is lost in rounding.
        if not converged or linalg.svdvals(sensitivity + penalty.matrix).min() < _NO_INFORMATION:
            raise (NoRootOfQL if self.weights.shares.size else PpqlError)(
                "The fit has no finite estimate: the terms part some of the marks completely, as "
                "where all the points beyond some value are of one class. Drop terms, or merge "
                "rare classes."
            )
        return beta, sensitivity, penalty

    def dispersion(self, beta: Array, df: float) -> float:
        """Pearson's, with a factor that gives a normal deviate the variance of Student's t."""
        if not self.family.has_dispersion:
            return 1.0
        residual, weight, _ = self.family.working(*self.given(beta))
        spare = max(self.sample.size - df - self.absorbed_df - 2, 1)
        pearson = float((residual**2 / np.maximum(weight, 1e-300)).sum() / spare)
        if pearson < 1e-20:
            raise PpqlError(
                f"The terms give {self.sample.response.label!r} exactly, so there is no error to "
                "estimate. Drop the term that it was worked out from."
            )
        return pearson

    def weigh(
        self,
        beta: Array,
        correlations: Mapping[Pair, Correlation],
        dispersion: float,
        tolerance: float,
    ) -> None:
        """Give each class the optimal weights against all the others."""
        self.weights, self._kept = Rows.plain(self.design, self.plain.scales / dispersion), None
        is_correlated = any(each.is_evident for each in correlations.values())
        if not is_correlated or method_for(self.sample, correlations) == "cl":
            return
        working, (rows, shares) = self.family.working(*self.given(beta)), self._solved
        scales, changes = self.weights.scales, np.zeros((len(self.values), *rows.shape))
        sizes = self.values.sum(axis=1) if len(self.values) > 1 else np.ones(1)
        for number, weight in enumerate(working.weight - working.coupling**2):
            others = {
                sum(pair) - number: each for pair, each in correlations.items() if number in pair
            }
            total = sum(sizes[other] for other in others)
            parts = [
                part._replace(variance=part.variance * sizes[other] / total)
                for other, each in others.items()
                if isinstance(each.pcf, Mixture)
                for part in each.pcf.components
            ]
            if parts:
                nugget = float(np.mean([each.nugget for each in others.values()]))
                pcf = (
                    Mixture.from_components(parts)
                    if len(others) > 1
                    else next(iter(others.values())).pcf
                )
                covariance = self.bins.covariance(pcf, nugget)
                scales[number] = 1 / nugget
                changes[number] = self._change(weight, covariance, tolerance)
        self.weights = Rows(self.design, scales, shares, changes)

    def _change(self, weight: Array, covariance: CountCovariance, tolerance: float) -> Array:
        """From the GLM's weights to the optimal ones. The level keeps the former."""
        rows = self._solved[0]
        if not self._plain_columns:
            solved = self.bins.whitened(rows, weight, covariance, tolerance)
            return solved - rows / covariance.dispersion
        with_level = np.vstack([np.ones_like(weight), rows])
        solved = self.bins.whitened(with_level, weight, covariance, tolerance)
        totals = solved @ weight
        solved[1:] -= np.outer(totals[1:] / totals[0], solved[0])
        return solved[1:] - rows / covariance.dispersion

    @cached_property
    def _plain_columns(self) -> list[int]:
        """Those that keep a GLM's weights: the level, so that the fit has the marks' own mean.

        So does a mark of very many classes, which then needs no solves.
        """
        design = self.sample.design
        terms = [t for name in self.sample.wide_marks for t in terms_of(design, name, alone=True)]
        plain = [at for term in ("Intercept", *terms) for at in design.terms.get(term, ())]
        has_level = plain and ("Intercept" in design.terms or design.holds_constant(plain))
        return plain if has_level else []

    @cached_property
    def _solved(self) -> tuple[Array, Array]:
        """The other columns, centred and orthonormal, and their shares in the design's rows."""
        plain, columns = self._plain_columns, np.linalg.inv(self.sample.design.basis)
        if not plain:
            return self.design, np.eye(len(columns))
        # A size goes with the species, so it is taken within them, lest it share in their error.
        span = linalg.orth(columns[plain].T)
        of_marks = np.delete(range(len(columns)), [*plain, *self.sample.mapped_columns])
        columns[of_marks] -= columns[of_marks] @ span @ span.T
        level, others = self.design.mean(axis=1), np.delete(columns, plain, axis=0)
        axes = np.linalg.qr(np.vstack([level, others]).T)[0].T[1:]
        shares = np.linalg.inv(np.vstack([axes, columns[plain]]))[:, : len(axes)]
        return axes @ self.design, shares

    def correlations(
        self, beta: Array, dispersion: float, df: float, last: Mapping[Pair, Correlation]
    ) -> dict[Pair, Correlation]:
        correlations = {}
        for pair, working in self.family.pairs(*self.given(beta)):
            if self.sample.species and self.family.has_dispersion:
                codes, (residual,), (weight,) = self.sample.species.classes.codes, *working[:2]
                squares = np.bincount(codes, residual**2 / weight.clip(1e-300)) / dispersion
                ratios = (squares + _PRIOR_POINTS) / (np.bincount(codes) + _PRIOR_POINTS)
                self.spread = np.sqrt(ratios)[codes]
                working = working._replace(residual=working.residual / self.spread)
            rows, start = self.weights.of_class(pair[1]), last[pair].clustering if last else None
            correlations[pair] = Correlation(
                self.bins, working, dispersion, rows, df / self.size + self.absorbed_df, start
            )
        return correlations

    def alone(
        self, beta: Array, correlations: Mapping[Pair, Correlation], dispersion: float
    ) -> Array:
        """The score's covariance from the nugget.

        An estimated dispersion may differ from point to point. So each point's own square
        stands for it, but less so the more that the fit leans on that point.
        """
        working = self.family.working(*self.given(beta))
        nugget = np.mean([c.nugget if c.is_evident else dispersion for c in correlations.values()])
        if self.family.has_dispersion:
            leverage = np.einsum("ij,ij->j", self.design, self.design) / self.sample.size
            is_as_seen = self.values == self.sample.response.values
            trust = np.maximum(1 - _LEANING * leverage, 0) * is_as_seen
            weight = working.weight * (1 + trust * (correlations[0, 0].squares - 1))
            working = working._replace(weight=weight * self.spread**2)
        whole = between(self.weights, self.weights, working)
        return nugget * self._combined @ whole @ self._combined.T

    def disagreement(
        self, beta: Array, sensitivity: Array, information: Array, correlation: Correlation
    ) -> float:
        """Hausman's p-value, that QL and the GLM give the covariates the same effects."""
        (residual,), (weight,), _ = self.family.working(*self.given(beta))
        rows = self.sample.design.basis.T[self.sample.mapped_columns]
        plain = rows @ np.linalg.inv(information) @ self.design
        bread, (_, (scale,), shares, (change,)) = rows @ np.linalg.inv(sensitivity), self.weights
        difference = plain - scale * bread @ self.design - bread @ shares @ change
        covariance = self.bins.of_points(correlation.pcf, correlation.nugget)
        of_glm = sandwich(plain, weight, covariance)
        return hausman(plain @ residual, difference, weight, covariance, of_glm).p_value

    def linearised(
        self, beta: Array, bread: Array, correlation: Correlation, cautious: CountCovariance
    ) -> Linearised:
        """For one predictor. F is never formed, since a mark of many classes makes it vast."""
        (residual,), (weight,), _ = self.family.working(*self.given(beta))
        (_, (scale,), shares, (change,)), design = self.weights, self.design
        covariance = self.bins.covariance(correlation.pcf, correlation.nugget)
        return Linearised(
            residual=residual,
            slope=weight,
            weight=weight,
            covariance=cautious,
            taken=lambda rows: (scale * rows @ design.T + rows @ change.T @ shares.T) @ bread.T,
            influence=lambda rows: scale * rows @ bread @ design + rows @ bread @ shares @ change,
            weights=lambda columns: (
                scale * columns
                if self.sample.has_neighbours
                else self.bins.whitened(columns, weight, covariance, TOLERANCE)
            ),
        )

    def noise(self, beta: Array, alone: Array, mixtures: Mapping[Pair, Mixture | Poisson]) -> Array:
        """The score's covariance. Of several classes' random parts, only differences count."""
        working, weights = self.family.working(*self.given(beta)), self.weights
        evident = {pair: pcf for pair, pcf in mixtures.items() if isinstance(pcf, Mixture)}
        loads, added = {}, np.zeros((self._combined.shape[1],) * 2)
        for number in {number for pair in evident for number in pair}:
            slopes = -working.coupling * working.coupling[number]
            slopes[number] += working.weight[number]
            loads[number] = weights.mapped(self.bins.loads, slopes * self.spread)
        single = {number: rows.astype(np.float32) for number, rows in loads.items()}
        for pcf, partners in _by_shape(evident).items():
            covariance = self.bins.covariance(pcf, 1)
            for first, shares in partners.items():
                for rows in blocks(*loads[first].shape):
                    mixed: Any = sum(share * single[other][rows] for other, share in shares.items())
                    added[:, rows] += loads[first] @ covariance.correlate(mixed).T
        added = self._combined @ (added + added.T) @ self._combined.T / 2
        values, axes = linalg.eigh(added, alone)
        return alone + (alone @ axes * values.clip(0)) @ (alone @ axes).T


def _by_shape(mixtures: Mapping[Pair, Mixture]) -> dict[Mixture, dict[int, dict[int, float]]]:
    """For each shape and class, its covariance with later classes, as multiples of the shape.

    Pairs have much the same shapes, so many classes need far fewer convolutions than pairs.
    """
    if (0, 0) in mixtures:
        return {mixtures[0, 0]: {0: {0: 1.0}}}
    shapes: dict[Mixture, dict[int, dict[int, float]]] = {}
    for (first, second), pcf in mixtures.items():
        for part in pcf.components:
            shape = Mixture.from_components([part._replace(variance=1.0)])
            shapes.setdefault(shape, {}).setdefault(first, {})[second] = -part.variance
    return shapes


def method_for(sample: Sample, correlations: Mapping[Pair, Correlation]) -> str:
    """QL's weights depend on where the other points are, which must then say nothing of a mark.

    Classes that grow in clumps of their own break that, and their slopes would be flattened. So
    does a density of neighbours. QL contrasts it between the nearest points, which differ in little
    but their species, and the size of its own that each leaves out.
    """
    if sample.has_neighbours:
        return sample.request.method or "cl"
    if sample.request.method or not sample.response.classes:
        return sample.request.method or "ql"
    is_apart = any(c.nugget < _APART for c in correlations.values())
    return "cl" if is_apart or sample.response.size > 1 else "ql"
