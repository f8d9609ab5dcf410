"""Each species' slopes, shrunk towards the community's.

A standardised slope is normal across the species, about a mean that may follow their traits. Its
spread is known only roughly, so the result is an average over the spreads that the data allow.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ppql._analysis.quadrats import quadrats_of, side_of
from ppql._analysis.separate import evidence_of, whole_model
from ppql._analysis.shrinkage import (
    Spread,
    averaged,
    by_scatter,
    shrunk_by,
    spreads_of,
    transformed,
)
from ppql._analysis.species import OWN_SELECTIONS, Groups
from ppql._analysis.traits import Traits, traits_of, with_abundance
from ppql._base.notes import Note, Notes, PpqlError, distance, listing, share
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.blur import by_group
from ppql._design.columns import Blur, Design
from ppql._design.formula import variables_of
from ppql._design.model_frame import ModelFrame
from ppql._engine.cells import LINKS, Cells
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.scoring import orthogonal_to
from ppql._fitting.clustering import Clustering, FirstFit, count_covariance
from ppql._fitting.estimate import Estimate
from ppql._fitting.hypotheses import ChiSquare, chi_square
from ppql._fitting.pcf_mixture import MixtureSearch
from ppql._fitting.regression import Coefficients
from ppql._fitting.tables import column_scales
from ppql.pcf import PairCorrelation

# With fewer locations for each coefficient, a species' own estimate is too far from normal.
_ENOUGH = 15
_LOOSE, _SHIFTS, _MOST_QUADRATS = 0.05, 400, 10_000
# Fewer groups than this say next to nothing of their spread.
FEWEST = 5
FEWEST_POINTS = 5
# The spread of the first rough shrinking, which gives rare species slopes to start from.
_ROUGH, _MOST_TURNS = 0.5, 20


class Slopes(NamedTuple):
    """The slopes that are pooled, which depend on no covariate's unit or origin.

    They are those of the formula's columns, each less what its lower terms explain, as a·b is less
    a and b. ``rows`` gives them from the engine's β, and ``to_formula`` turns them into the slopes
    of the formula's own columns, in units of ``scales``.
    """

    names: list[str]
    scales: Array
    rows: Array
    to_formula: Array

    @classmethod
    def of(cls, model: ModelFrame) -> "Slopes":
        design, shares = model.design, model.area / model.area.sum()
        kept = [at for at, name in enumerate(design.names) if name != "Intercept"]
        columns = design.columns
        columns = columns - (columns @ shares)[:, None]
        sizes, root = np.sqrt(columns**2 @ shares), np.sqrt(shares)
        mixing = np.eye(len(columns))
        for index, lower in _lower_columns(design).items():
            standard = columns[lower] / sizes[lower, None]
            explained = np.linalg.lstsq((standard * root).T, columns[index] * root)[0]
            mixing[index, lower] = -explained / sizes[lower]
        mixing = mixing[np.ix_(kept, kept)]
        mixing /= [[_unit(column, shares)] for column in mixing @ columns[kept]]
        scales = column_scales(model)[kept]
        to_formula = scales[:, None] * mixing.T
        rows = np.linalg.solve(to_formula, scales[:, None] * design.basis.T[kept])
        return cls([design.names[at] for at in kept], scales, rows, to_formula)

    def coefficients(self, cells: Cells, slopes: Array) -> Array:
        """β with these slopes, and the level that holds the count."""
        beta = np.linalg.lstsq(self.rows, slopes)[0]
        return cells.levelled(beta - cells.flattest * (beta @ cells.design).max())


def _lower_columns(design: Design) -> dict[int, list[int]]:
    """For each column, the simpler ones in the same covariates: z for z², and a and b for a·b."""
    uses = {str(term): variables_of(term, list(design.data)) for term in design.parsed.terms}
    classes = set(design.data.select_dtypes("category"))
    terms = [term for term in design.terms if term != "Intercept"]
    terms.sort(key=lambda term: (len(uses[term]), term.count("(")))
    lower = {}
    for number, term in enumerate(terms):
        simpler = [i for t in terms[:number] if uses[t] <= uses[term] for i in design.terms[t]]
        for place, index in enumerate(indices := design.terms[term]):
            # A polynomial's powers build on each other, but classes have no order.
            lower[index] = simpler + list(() if uses[term] & classes else indices[:place])
    return lower


def _unit(column: Array, shares: Array) -> float:
    """The step between a centred column's two values, or else its standard deviation."""
    step = np.ptp(column)
    is_step = (np.minimum(column - column.min(), column.max() - column) < 1e-6 * step).all()
    return float(step if is_step else np.sqrt(column**2 @ shares))


class Species:
    """One species' counts and clustering; and its slopes' ``estimate`` with its ``covariance``."""

    def __init__(
        self,
        fits: Groups,
        group: Hashable,
        slopes: Slopes,
        usual: Mapping[str, Blur],
        blurred: Callable[..., Array],
    ) -> None:
        model, schemes, fitted = fits.model, fits.schemes[group], fits.estimates.get(group)
        self._slopes, self._regions = slopes, model.regions
        self.clustering = fits.clustering.get(group)
        self._plot_points = fitted.plot_points if fitted else model.plot_points(schemes)
        counts = np.concatenate([points.counts for points in self._plot_points])
        exposure = model.exposure / model.mean_weight(schemes)
        self.points = sum(len(points.xy) for points in self._plot_points)
        own = fitted.model if fitted else model
        design, blur = own.design, _blur_of(own, fitted, usual)
        is_own = by_group(model.design, blur) == by_group(model.design, design.blur)
        matrix = _in_basis(model, design) if is_own else blurred(*sorted(blur.items()))
        self.cells = Cells(counts, exposure, matrix, LINKS["log"])
        self._covariance: CountCovariance | None = fitted.cautious_covariance if fitted else None
        enough = _ENOUGH * len(model.design.names)
        self.is_common = fitted is not None and fitted.locations >= enough and not fitted.empty
        self.is_common &= is_own
        if fitted and self.is_common:
            # A blur of its own gives it a basis of its own.
            rebased = np.linalg.solve(model.design.basis.T, design.basis.T)
            self._beta, covariance = transformed(fitted.coefficients, rebased)
            self.estimate = slopes.rows @ self._beta
            self.covariance = slopes.rows @ covariance @ slopes.rows.T

    def linearise(self, slopes: Array) -> None:
        """A rare species gives one step of QL from slopes that it may well have.

        The step is that of `Levelled`, in which the count moves no slope. A solve's targets less
        its residuals are V times its weights, so the sandwich needs no further product.
        """
        cells, rows, self.start = self.cells, self._slopes.rows, slopes
        self._beta = beta = self._slopes.coefficients(cells, slopes)
        mean = np.maximum(cells.mean(beta).value, 1e-300)
        if self._covariance is None:
            if self.clustering is None:
                first = FirstFit(mean, cells.design[:0], cells.design[:0])
                self.clustering = MixtureSearch(self._plot_points, "average", None).rough(first)
            pcf, dispersion = self.clustering[:2]
            self._covariance = count_covariance(self._regions, pcf, "average", dispersion)
        axes, root = orthogonal_to([cells.flattest], len(beta)), np.sqrt(mean)
        targets = np.vstack([axes, np.zeros_like(beta)]) @ cells.design * root
        targets[-1] = (cells.counts - mean) / root
        solved = self._covariance.iterative(mean, centred=True)(targets, _LOOSE)
        reached, missed = solved.solution @ targets.T, solved.solution @ solved.residual.T
        bread = rows @ axes.T @ np.linalg.pinv(reached[:-1, :-1])
        # The second term makes the score's error the product of the errors of two solves.
        self.estimate = rows @ beta + bread @ (reached[-1, :-1] + missed[:-1, -1])
        covariance = bread @ (reached - missed)[:-1, :-1] @ bread.T
        self.covariance = (covariance + covariance.T) / 2

    def whitened(self) -> Array:
        """M V⁻¹(Y − μ), whose product with a covariate is that covariate's score."""
        assert self._covariance is not None
        mean = np.maximum(self.cells.mean(self._beta).value, 1e-300)
        root, solve = np.sqrt(mean), self._covariance.iterative(mean, centred=True)
        return root * solve(((self.cells.counts - mean) / root)[None], _LOOSE).solution[0]


def _in_basis(model: ModelFrame, design: Design) -> Array:
    """The columns under some blur, in the basis that all the species share."""
    return design.matrix if design is model.design else model.design.basis @ design.columns


def usual_blur(fits: Groups) -> dict[str, Blur]:
    """The community's, for each covariate that has one: the median over the points that tell."""
    told, usual = defaultdict[str, list[tuple[Blur, float]]](list), {}
    for fitted in fits.estimates.values():
        blurs = fitted.model.design.blur
        for name, (_, upper, _) in _ends(fitted).items():
            if name in blurs or upper < np.inf:
                told[name].append((blurs.get(name, Blur()), fitted.locations))
    for name, pairs in told.items():
        ranked, points = zip(*sorted(pairs), strict=True)
        middle = ranked[np.searchsorted(np.cumsum(points), sum(points) / 2)]
        if middle.size and sum(blur.size > 0 for blur in ranked) > 1:
            usual[name] = middle
    return usual


def _ends(fitted: Estimate | None) -> Mapping[str, tuple[float, float, float]]:
    return fitted.alternatives.blurs if fitted and fitted.alternatives else {}


def _blur_of(
    model: ModelFrame, fitted: Estimate | None, usual: Mapping[str, Blur]
) -> dict[str, Blur]:
    """A species' own blurs, or the community's where those are wider and it does not rule them out.

    Otherwise one that is too rare to show all of its blur would have flatter slopes than the rest.
    """
    blurs, ends = dict(model.design.blur), _ends(fitted)
    for name, blur in usual.items():
        if name not in ends or blur.length <= ends[name][1]:
            blurs[name] = max(blurs.get(name, Blur()), blur, key=lambda one: one.size)
    return blurs


def shared_errors(model: ModelFrame, slopes: Slopes, species: Sequence[Species]) -> Array:
    """Errors that the species' slopes might have had together: species × slope × shift.

    Species share their patches, so a covariate that falls on one's by chance falls on others' too.
    Shifting the covariates against all the residuals at once shows how much. Each species' errors
    are then given its own covariance.
    """
    whitened, rng = [one.whitened() for one in species], np.random.default_rng(0)
    columns = np.linalg.lstsq(slopes.rows.T, model.design.matrix)[0]
    scores = np.zeros((len(species), len(columns), _SHIFTS))
    for plot, quadrats in enumerate(quadrats_of(model, side_of(model) / 64, _MOST_QUADRATS)):
        span, area = model.span(plot), model.regions[plot].area
        centred = columns[:, span] - np.average(columns[:, span], 1, area)[:, None]
        images = np.array([quadrats.spread(row * area) for row in centred]) / quadrats.area.max()
        maps = quadrats.transform(images)
        shifts = rng.choice(np.flatnonzero(quadrats.shift_scales), _SHIFTS)
        for number, residuals in enumerate(whitened):
            still = quadrats.transform(quadrats.spread(residuals[span]))
            scores[number] += quadrats.shifted_sums(still, maps)[:, shifts]
    scores -= scores.mean(axis=-1, keepdims=True)
    covariances = np.array([one.covariance for one in species])
    return _with_covariances(covariances @ scores, covariances, rng)


def _with_covariances(errors: Array, covariances: Array, rng: Any = 0) -> Array:
    # On a few cells, no shift may move a score. The errors are then independent.
    roots = _power(covariances, 0.5)
    errors = errors + 1e-6 * roots @ np.random.default_rng(rng).standard_normal(errors.shape)
    return roots @ _power(errors @ errors.mT / _SHIFTS, -0.5) @ errors


def _power(matrices: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[..., -1:] + 1e-300)
    return axes * values[..., None, :] ** power @ axes.mT


@dataclass(frozen=True, eq=False)
class PooledData:
    """All slopes are standardised. ``community`` runs through the slopes for each trait column."""

    fits: Groups
    slopes: Slopes
    traits: Traits
    points: dict[Hashable, int]
    species: Coefficients
    community: Coefficients
    spreads: list[Spread]
    notes: Notes
    # The degrees of freedom of each of the community's coefficients.
    df: Array

    def test(self, rows: Array, values: Array | float = 0.0) -> ChiSquare:
        """Of some combinations of the community's coefficients, with the p-value of F."""
        means, covariance = self.community.mapped(rows)
        (statistic, count, _), df = (
            chi_square(means - values, covariance),
            self.df[rows.any(0)].min(),
        )
        # A covariance from the groups' own scatter needs Hotelling's correction.
        spare = df if self.fits.is_shared else max(df - count + 1, 1)
        p_value = special.fdtrc(count, spare, statistic * spare / df / count)
        return ChiSquare(statistic, count, float(p_value))


def obstacle(fits: Groups) -> str | None:
    """Why these fits cannot be pooled, if so."""
    design = fits.model.design
    if fits.is_selected:
        return OWN_SELECTIONS
    points = [fit for fit in fits.estimates.values() if isinstance(fit, Estimate)]
    if not all(isinstance(fit.clustering.pcf, PairCorrelation) for fit in points):
        return "Pooling needs clustering that is alike everywhere, not a g(u, v). Leave out pcf."
    if fits.model.periods:
        return "Species share their good and bad periods, which pooling omits. Fit without time=."
    if design.smooths:
        return f"Smooths cannot be pooled. For {listing(design.smooths)}, use poly(z, 2)."
    if not fits.is_shared and len(fits.estimates) < FEWEST:
        return f"Pooling needs {FEWEST} fits or more, and this has {len(fits.estimates)}."
    if (
        any(fit.options.link != "log" for fit in points)
        or fits.options.link != "log"
        or "Intercept" not in design.names
        or len(design.names) < 2
    ):
        return "Pooling needs the log link, an intercept and at least one slope. Fit those."
    if (count := len(fits.with_at_least(FEWEST_POINTS))) < FEWEST:
        return (
            f"Pooling needs {FEWEST} groups of {FEWEST_POINTS} points or more, and this has "
            f"{count}. Compare them with contrast."
        )
    return None


@one_blas_thread()
def pool(fits: Groups, table: Any, trait_formula: str | None) -> PooledData:
    """A species that lacks a trait is shrunk as it would be without traits, and moves no other."""
    if reason := obstacle(fits):
        raise PpqlError(reason)
    model = fits.model
    groups = fits.with_at_least(FEWEST_POINTS) if fits.is_shared else list(fits.estimates)
    table = with_abundance(table, fits.by, {g: fits.count(g) for g in groups}, trait_formula)
    traits = traits_of(table, fits.by, groups, trait_formula)
    if fits.is_shared:
        slopes = Slopes.of(model)
        species = list(_started(fits, slopes).values())
        _linearise_again(species, traits)
        evidence = (*_stacked(species), shared_errors(model, slopes, species))
        points = [one.points for one in species]
    else:
        known = fits.answers or separately(fits)
        slopes = Slopes(
            list(model.design.names[1:]), known["scales"], np.empty(0), known["to_formula"]
        )
        signs = np.random.default_rng(0).choice([-1, 1], (known["scores"].shape[-1], _SHIFTS))
        errors = _with_covariances(known["scores"] @ signs, known["covariances"])
        evidence = known["estimates"], known["covariances"], errors
        points = [fitted.points for fitted in fits.estimates.values()]
    estimates, covariances, errors = (part[traits.is_known] for part in evidence)
    shrunk, community = averaged(estimates, covariances, errors, traits.matrix)
    if not traits.is_known.all():
        with_traits, shrunk = shrunk, averaged(*evidence, np.ones((len(groups), 1))).species
        shrunk.values[traits.is_known], shrunk.covariance[traits.is_known] = with_traits
    notes, back = traits.notes, slopes.to_formula
    to_formula = np.kron(np.eye(traits.matrix.shape[1]), back)
    community, df = transformed(community, to_formula), -np.diff(traits.matrix.shape)
    if not fits.is_shared:
        community, df = by_scatter(estimates, covariances, errors, traits.matrix, to_formula)
    if rare := [group for group in fits.schemes if group not in groups]:
        lack = f"under {FEWEST_POINTS} points" if fits.is_shared else "no fit"
        text = f"{share(len(rare), len(fits.schemes), 'groups')} have {lack}"
        notes += (Note(f"{text}, and were not pooled: {listing(rare)}.", "not_pooled"),)
    if fits.is_shared and (usual := usual_blur(fits)):
        unit = model.meshes[0].window.unit
        text = ", ".join(f"{name} by {distance(b.length, unit, 2)}" for name, b in usual.items())
        text = f"Each group takes at least the usual blur, unless its points rule it out: {text}."
        notes += (Note(text, "usual_blur"),)
    return PooledData(
        fits=fits,
        slopes=slopes,
        traits=traits,
        points=dict(zip(groups, points, strict=True)),
        species=transformed(shrunk, back),
        community=community,
        df=np.broadcast_to(df, len(to_formula)),
        spreads=spreads_of(estimates @ back.T, back @ errors, traits.matrix),
        notes=notes,
    )


@one_blas_thread()
def separately(fits: Groups) -> dict[str, Array]:
    """What pooling needs of groups with frames of their own. It owes nothing to any trait."""
    whole = whole_model(fits)
    if whole.design.names != fits.model.design.names:
        raise PpqlError(
            "A class lies only in groups that were not fitted. Merge it, or drop its points."
        )
    slopes = Slopes.of(whole)
    first, ones = (
        evidence_of(fits, whole.design, slopes.rows, None),
        np.ones((len(fits.estimates), 1)),
    )
    unit = next(iter(fits.estimates.values())).unit
    start = shrunk_by(
        np.full(len(slopes.names), _ROUGH * unit), *first[:2], None, ones
    ).community.values
    found = evidence_of(fits, whole.design, slopes.rows, start) if fits.label else first
    return found._asdict() | {"scales": slopes.scales, "to_formula": slopes.to_formula}


def _stacked(species: list[Species]) -> tuple[Array, Array]:
    return np.array([s.estimate for s in species]), np.array([s.covariance for s in species])


def _started(fits: Groups, slopes: Slopes) -> dict[Hashable, Species]:
    """Those that are pooled. A rare one starts at the mean of the common ones' slopes."""
    groups, usual = fits.with_at_least(FEWEST_POINTS), usual_blur(fits)
    blurred = cache(lambda *blurs: _in_basis(fits.model, fits.model.blurred(dict(blurs)).design))
    species = {group: Species(fits, group, slopes, usual, blurred) for group in groups}
    start = np.zeros(len(slopes.names))
    if common := [one for one in species.values() if one.is_common]:
        ones = np.ones((len(common), 1))
        start = shrunk_by(start + _ROUGH, *_stacked(common), None, ones).community.values
    for one in species.values():
        if not one.is_common:
            one.linearise(start)
    return species


@one_blas_thread()
def clustering_of_rare(fits: Groups) -> dict[Hashable, Clustering]:
    """That of the groups that are pooled without a fit of their own. No trait bears on it."""
    species = {} if obstacle(fits) else _started(fits, Slopes.of(fits.model))
    return {group: one.clustering for group, one in species.items() if one.clustering}


def _linearise_again(species: list[Species], traits: Traits) -> None:
    """Each rare species at its own slopes, roughly shrunk.

    One that stands in a single patch has a score that is far from linear, and a step may overshoot
    by a hundredfold. So steps are short, and ever shorter, until the slopes stay where they are.
    """
    spread = np.full(len(species[0].estimate), _ROUGH)
    # For a start alone, a trait that is not known may as well be average.
    matrix = np.tile(traits.matrix.mean(axis=0), (len(species), 1))
    matrix[traits.is_known] = traits.matrix
    for turn in range(_MOST_TURNS):
        shrunk, is_settled = (
            shrunk_by(spread, *_stacked(species), None, matrix).species.values,
            True,
        )
        for one, slopes in zip(species, shrunk, strict=True):
            size = 0 if one.is_common else np.abs(slopes - one.start).max()
            if size > (_ROUGH if turn else 0):
                one.linearise(one.start + (slopes - one.start) * min(1, 1 / (turn + 1) / size))
                is_settled = False
        if is_settled:
            break
