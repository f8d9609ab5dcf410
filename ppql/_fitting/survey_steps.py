"""The steps of a fit to sums: CL, the clustering, QL, the errors, and whether the sources agree."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import linalg

from ppql._base.notes import Caution, Note, Notes, PpqlError, advice, listing, with_new_kinds
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._design.blur import held_lengths, linked
from ppql._design.columns import Design
from ppql._design.model_frame import ModelFrame
from ppql._design.reach import maps_to_search
from ppql._design.scheme import SchemeData
from ppql._design.units import Units
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.penalty import Smoother, Solution
from ppql._engine.scoring import EXACT, orthogonal_to, sandwich
from ppql._engine.sums import Linear, SummedWeights, chance_of_presence, relative
from ppql._fitting.allowance import Allowance, for_observed, to_probe
from ppql._fitting.blur_search import TOLERANCE, Linearised, usual_blur, with_blur
from ppql._fitting.cautions import checked_estimate
from ppql._fitting.clustering import Clustering
from ppql._fitting.estimate import Smoothing
from ppql._fitting.hypotheses import chi_square
from ppql._fitting.mark_response import COUNTED
from ppql._fitting.pcf_spectrum import FEWEST_ACROSS
from ppql._fitting.pcf_sums import OfSums, SumsSearch, blobs_of, revisited
from ppql._fitting.recipes import Options, recipe_for
from ppql._fitting.regression import Coefficients, Further, Information
from ppql._fitting.survey_estimate import SurveyEstimate, sizes_of, sums_of
from ppql._fitting.tables import terms_of
from ppql._geo.privacy import Withheld, shareable
from ppql.pcf import PairCorrelation, Poisson
from ppql.pcf._choice import MIXTURE

# How near its root, in standard errors, a fit is from which the mixture is estimated, and the last.
_ROUGH, _ENOUGH = 0.3, 1e-3
# The link of a yes or no follows the mixture, until its variance moves by less than this share.
_SETTLED, _MOST_ROUNDS = 0.1, 6
# The most that a presence's unknown density adds to the error of the log level.
_WIDEST = 1.5
_UNITS_PER_COEFFICIENT, _MOST_POINTS = 8, 5_000_000
# The level at which sources disagree. Counts are rates if they grow with under this power of the
# exposure, and by so many errors less than in proportion.
_ALARM, _FLAT, _CLEAR = 0.01, 0.4, 5.0
_FELL_BACK = Caution(
    "QL found no estimate, so these are the Poisson fit's, with errors that allow for the "
    'clustering. Drop terms, or ask for method="cl".',
    "fell_back",
)


def require_options(options: Options, periods: Sequence[int]) -> None:
    is_known = options.pcf == MIXTURE or isinstance(options.pcf, PairCorrelation)
    is_plain = options.link == "log" and options.method != "wcl" and options.score == "counts"
    if not (is_known and is_plain and not options.asking_for_papers) or (
        len(periods) > 1 and not options.is_fit_for(periods)
    ):
        raise PpqlError(
            "A Survey, or effort=, takes the log link, and a clustering that is the default or is "
            'held. Leave out link=, pcf=, pcf_method=, cell_pcf=, taper=, score= and method="wcl".'
        )


@one_blas_thread()
def survey_estimate(
    model: ModelFrame, schemes: Sequence[SchemeData], options: Options, units: Units
) -> SurveyEstimate:
    """At the best blur, with every sign that it should not be trusted."""
    require_options(options, model.numbers)
    if options.pcf == MIXTURE and (counts := _on_lattice(model, units)) is not None:
        return _as_points(model, schemes[0], options, units, counts)
    steps: list[_Steps] = []

    def fit(design: Design) -> tuple[SurveyEstimate, Callable[[], Linearised]]:
        steps.append(last := _Steps(model.with_design(design), schemes, options, units))
        return last.fitted, last.linearised

    held = held_lengths(model.design, options.blur)
    if not (options.method == "ql" and options.pcf == MIXTURE):
        held = dict.fromkeys(linked(model.design), 0.0) | held
    fitted = with_blur(fit, maps_to_search(model), held, usual_blur(schemes[:1], by_rounding=False))
    last = next(one for one in steps if one.fitted.model is fitted.model)
    return replace(fitted, notes=(*fitted.notes, *last.cautions())).knowing(vars(fitted))


def _on_lattice(model: ModelFrame, units: Units) -> Array | None:
    """The count in each row, if the units are just those rows, and enough for a periodogram."""
    exposure, region = units.exposure, model.regions[0]
    is_fine = max(region.grid.dx, region.grid.dy) <= np.sqrt(region.area.sum()) / FEWEST_ACROSS
    is_plain = len(model.meshes) == len(units.sources) == 1 and not len(units.further)
    if not (
        is_fine and is_plain and (units.high < units.low).all() and len(units) == len(model.area)
    ):
        return None
    is_whole = np.allclose(exposure.max(axis=0).toarray(), model.exposure, 1e-4, 0)
    is_whole &= np.allclose(exposure.max(axis=1).toarray(), exposure.sum(axis=1), 1e-4, 0)
    if not is_whole or units.values.sum() > _MOST_POINTS:
        return None
    return units.values[exposure.argmax(axis=0)].astype(int)


def _as_points(
    model: ModelFrame, scheme: SchemeData, options: Options, units: Units, counts: Array
) -> SurveyEstimate:
    """Counts in the cells are all that a fit of the points uses, so it is that very fit."""
    mesh, rows = scheme.mesh, np.flatnonzero(model.used[0]).repeat(counts)
    places: Any = Withheld(mesh.centroids[rows], (mesh.grid.dx, mesh.grid.dy), np.arange(len(rows)))
    points = SchemeData(replace(scheme.pattern, xy=places), mesh, rows)
    fitted = checked_estimate(model, [points], options)
    size, notes = len(model.design.names), shareable(fitted.notes) + units.notes
    fields: Any = fitted.__getstate__() | {"schemes": (scheme,), "notes": notes, "agreement": None}
    return SurveyEstimate(
        **fields | {"clustering": fitted.clustering._replace(sizes=())},
        units=units,
        further=Further((), np.empty(0), np.empty(0), np.empty(0)),
        information=fitted.information
        if fitted.smoothing
        else Information(*np.zeros((2, size, size))),
    )


@one_blas_thread()
def as_blurred(fitted: SurveyEstimate, model: ModelFrame, units: Units) -> SurveyEstimate:
    """Another fit with the same options, on these columns as they are."""
    return _Steps(model, fitted.schemes, fitted.asked, units).fitted


def ground_notes(schemes: Sequence[SchemeData]) -> Notes:
    of_maps = reduce(with_new_kinds, (scheme.mesh.notes for scheme in schemes))
    return tuple(dict.fromkeys(schemes[0].pattern.notes + of_maps))


class _Steps:
    """One fit, at one blur."""

    def __init__(
        self, model: ModelFrame, schemes: Sequence[SchemeData], options: Options, units: Units
    ) -> None:
        self._model, self._units, self._sums = model, units, sums_of(model, units)
        design, size = model.design, len(model.design.names)
        rows = linalg.block_diag(design.basis.T, np.diag(1 / sizes_of(units)))
        self._smoother = Smoother(rows, list(design.smooths.values()))
        start = self._start()
        self._blobs = blobs_of(model, self._sums.expected(start)[1])
        self._search: SumsSearch | None = None
        self._felt = self._feeling(Poisson())
        first = self._smoother.pilot(self._sums.for_strides, start, self._weights(False))
        if not first.converged:
            raise PpqlError(
                f"The fit did not converge: one of {listing(list(design.terms)[1:])} all but "
                "separates the counts from the empty ground, as a class does that has no points, "
                "or fills little of any unit. Drop terms, or merge classes."
            )
        self._units = units = self._with_revisits(first)
        self._sums = sums_of(model, units)
        clustering, root = self._clustering(options, first)
        is_ql = options.method == "ql" and not isinstance(clustering.pcf, Poisson)
        root = self._root(root, is_ql, _ENOUGH if self._search and is_ql else EXACT)
        if fell_back := is_ql and not root.converged:
            root = self._root(first, False, EXACT)
        root = root if root.converged else first
        self._linear = self._sums.at(root.coefficients, self._felt.excess)
        bread, weights = root.penalty.inverse(self._sensitivity(root)), root.equation.weights
        self._influence, df = bread @ weights, root.penalty.df(bread)
        self._covariance = self._cautious = self._felt.covariance(self._linear)
        plain = self._sandwich(self._covariance) + root.penalty.bias(bread)
        bias = root.penalty.cautious(design.smooths.values(), df).bias(bread)
        variance, allowance = plain - root.penalty.bias(bread) + bias, None
        if self._search:
            probe, share = self._probe(root, variance, df.sum())
            pcf = self._search.cautious(probe, self._felt.excess, root.penalty.matrix, share)
            allowance = Allowance(pcf, variance[:size, :size])
            felt = self._feeling(allowance.pcf)
            # The variance of a yes or no is known, whatever the clustering.
            felt.own = felt.own - (felt.excess - self._felt.excess) * np.isinf(units.high)
            self._cautious = felt.covariance(self._linear)
            variance = self._sandwich(self._cautious) + bias
            # Within a district a steeper slope leans on the best ground, which makes it seem surer.
            change = self._linear.exposure * self._linear.slope
            secant = weights * change @ (self._linear.design + probe.design).T / 2
            moved = root.penalty.inverse(secant) @ np.linalg.pinv(bread)
            variance = _larger(variance, moved @ variance @ moved.T)
            variance = for_observed(variance, *root.equation[2:4])
        variance = variance + self._doubt_of_level()
        whole = np.linalg.inv(bread[:size, :size])
        natural = rows @ variance @ rows.T
        poisson = np.linalg.pinv(first.equation.sensitivity)
        noise = (variance - bias)[:size, :size]
        self.fitted = SurveyEstimate(
            model=model,
            schemes=tuple(schemes),
            options=replace(options, method="cl") if fell_back else options,
            recipe=recipe_for(options),
            clustering=clustering,
            coefficients=Coefficients(root.coefficients[:size], variance[:size, :size]),
            poisson=Coefficients(first.coefficients[:size], poisson[:size, :size]),
            agreement=None,
            cic=np.nan,
            notes=ground_notes(schemes)
            + units.notes
            + clustering.notes
            + (_FELL_BACK,) * fell_back,
            fell_back=fell_back,
            smoothing=(
                Smoothing(root.penalty.ridge[:size], root.penalty.variance[:size], df[:size])
                if self._smoother
                else None
            ),
            allowance=allowance,
            units=units,
            further=Further(
                units.names,
                (rows @ root.coefficients)[size:],
                np.sqrt(np.abs(np.diag(natural)))[size:],
                np.sqrt(np.abs(np.diag(rows @ poisson @ rows.T)))[size:],
                natural[size:],
            ),
            information=Information(
                whole - root.penalty.matrix[:size, :size], whole @ noise @ whole.T
            ),
        )

    def _start(self) -> Array:
        """Each source's own constant. No term may be one that the units cannot tell apart."""
        sums, units, design = self._sums, self._units, self._model.design
        start = np.zeros(len(design.names) + len(units.names))
        columns = sums.at(start, np.zeros(len(units))).design
        free = np.vstack(
            [np.linalg.inv(design.basis) @ columns[: len(design.names)], units.further]
        )
        names = np.delete([*design.names, *units.names], design.penalised_columns)
        free = np.delete(free, design.penalised_columns, axis=0)
        if len(units) <= len(names):
            raise PpqlError(f"There are {len(names)} coefficients, but only {len(units)} units.")
        centred = free - free.mean(axis=1, keepdims=True) * (names != "Intercept")[:, None]
        left = np.abs(np.diag(np.linalg.qr(centred.T, mode="r")))
        is_void = left <= 1e-7 * np.linalg.norm(centred, axis=1) + 1e-11 * np.linalg.norm(
            free, axis=1
        )
        if is_void.any():
            raise PpqlError(
                f"The term {listing(names[is_void])} is constant, or follows from the others, on "
                "the ground that was surveyed, so its effect is unknown. Drop it; or if it bears "
                "on both habitat and effort, add a Survey."
            )
        counts = np.bincount(
            units.source, units.values + units.high.clip(0, 9) * ~np.isinf(units.high) / 2
        )
        if not counts.all():
            raise PpqlError(f"Source {counts.argmin()} has no points left. Check its covariates.")
        levels = np.log(counts / np.bincount(units.source, units.exposure.sum(axis=1)))
        start[: len(design.names)] = levels[units.reference] * sums.ground.flattest
        others = np.delete(levels, units.reference) - levels[units.reference]
        start[len(design.names) :][: len(others)] = others
        return start

    def _with_revisits(self, first: Solution) -> Units:
        """Visits to one place count for less, by the correlation of their residuals."""
        units, places = self._units, revisited(self._model, self._units, self._blobs)
        visits = places.groupby(places).transform("size").to_numpy()
        if not (visits > 1).any():
            return units
        linear = self._sums.at(first.coefficients, self._felt.excess)
        pearson = (linear.residual * np.sqrt(units.dispersion / linear.exposure.clip(1e-12)))[
            places.index
        ]
        products = np.sum(np.bincount(places, pearson) ** 2) - pearson @ pearson
        dispersion = units.dispersion.astype(float)
        dispersion[places.index] = 1 + (visits - 1) * np.clip(
            products / ((visits - 1) @ pearson**2), 1e-6, 1
        )
        return replace(units, dispersion=dispersion)

    def _feeling(self, pcf: object) -> OfSums:
        return OfSums(self._model, self._units, self._blobs, pcf)

    def _weights(self, is_ql: bool) -> SummedWeights:
        return SummedWeights(
            self._sums, self._felt.excess, self._felt.covariance if is_ql else None
        )

    def _root(self, last: Solution, is_ql: bool, precision: float) -> Solution:
        cells, rounds = self._sums.for_strides, 1 if precision == _ROUGH else 2
        weights = self._weights(is_ql)
        return self._smoother.root(
            cells, weights, last.coefficients, None, np.inf, precision, rounds
        )

    def _clustering(self, options: Options, root: Solution) -> tuple[Clustering, Solution]:
        """The mixture and a rough fit under it, each in turn."""
        if options.pcf != MIXTURE:
            assert isinstance(options.pcf, PairCorrelation)
            self._felt = self._feeling(options.pcf)
            return Clustering(options.pcf), root
        self._search = search = SumsSearch(self._model, self._units, self._blobs, options.rmax)
        is_linked = self._units.high >= self._units.low
        for turn in range(_MOST_ROUNDS):
            before = self._felt.excess
            linear = self._sums.at(root.coefficients, before)
            # The first contrasts are chosen blind, so they are taken twice.
            for _ in range(1 if turn else 2):
                clustering = search.estimate(linear, before, root.penalty.matrix)
            self._blobs = blobs_of(self._model, linear.shares)
            self._felt = self._feeling(clustering.pcf)
            change = np.abs(self._felt.excess - before) / (1 + before)
            if turn and not (is_linked.any() and change[is_linked].mean() > _SETTLED):
                break
            rough = self._root(root, not isinstance(clustering.pcf, Poisson), _ROUGH)
            root = rough if rough.converged else root
        if clustering.notes and self._units.is_record.any() and np.isinf(self._units.high).any():
            # Chance pairs of records would bend the link of presence, and with it the level.
            self._felt = self._feeling(Poisson())
            return clustering._replace(pcf=Poisson()), root
        return clustering, root

    def _doubt_of_level(self) -> Array | float:
        """Presence does not show how dense the patches are. Gamma ones would need more points."""
        units, level, tallies = self._units, self._sums.direction, self._sums.tallies
        is_in = (units.source == units.reference) & tallies.is_yes_or_no
        if level is None or not is_in.any():
            return 0.0
        mean, excess = self._linear.expected[is_in], relative(tallies, self._felt.excess)[is_in]
        excess = excess.clip(1e-9)
        absent = np.log(np.maximum(1 - chance_of_presence(mean, excess, True), 1e-9))
        needed = np.expm1(np.minimum(-absent * excess, 30)) / excess
        shift = level.copy()
        shift[len(self._model.design.names) :][: len(units.sources) - 1] = -1
        return np.outer(shift, shift) * min(np.log(needed.sum() / mean.sum()) / 2, _WIDEST) ** 2

    def _sensitivity(self, root: Solution) -> Array:
        return self._linear.sensitivity(root.equation.weights, self._linear.mean(root.coefficients))

    def _sandwich(self, covariance: CountCovariance) -> Array:
        return sandwich(self._influence, self._linear.exposure, covariance)

    def _probe(self, root: Solution, plain: Array, df: float) -> tuple[Linear, float]:
        """The sums at the weakest effects that the data allow, and the share that those lack."""
        size, beta, level = len(self._model.design.names), root.coefficients, self._sums.direction
        levels = np.eye(len(beta))[size : size + len(self._units.sources) - 1]
        fixed = [*levels, *([] if level is None else [level])]
        slopes, share = orthogonal_to(fixed, len(beta)), 0.0
        if len(slopes):
            share = to_probe(slopes @ beta, slopes @ plain @ slopes.T, df - len(fixed))[0]
        beta = beta - share * (slopes @ beta) @ slopes
        for _ in range(3 if level is not None and len(slopes) else 0):
            # Each source keeps its total.
            there = self._sums.at(beta, self._felt.excess)
            rows = np.array(fixed) @ there.design * there.slope
            step = np.linalg.solve(rows * there.exposure @ rows.T, rows @ there.residual)
            beta = beta + step.clip(-2, 2) @ fixed
        return self._sums.at(beta, self._felt.excess), share

    def _optimal(self, columns: Array, tolerance: float = TOLERANCE) -> Array:
        """The weights for new columns over the units, which no coefficient of the fit moves."""
        linear, root = self._linear, np.sqrt(self._linear.exposure.clip(1e-300))
        solve = self._covariance.iterative(root**2, linear.direction is not None)
        return solve(columns * (root * linear.slope), tolerance).solution / root

    def _free(self, weights: Array, coefficients: slice = slice(None)) -> Array:
        linear = self._linear
        taken = weights * (linear.exposure * linear.slope) @ linear.design[coefficients].T
        return weights - taken @ self._influence[coefficients]

    def linearised(self) -> Linearised:
        linear, size = self._linear, len(self._model.design.names)
        influence = self._influence[:size]
        return Linearised(
            residual=linear.residual,
            slope=linear.exposure * linear.slope,
            weight=linear.exposure,
            covariance=self._cautious,
            taken=lambda rows: rows @ influence.T,
            influence=lambda rows: rows @ influence,
            weights=lambda columns: self._free(self._optimal(columns), slice(size, None)),
            summed=partial(_summed, linear),
        )

    def _added(self, columns: Array) -> Coefficients:
        """The slopes of more columns, by one step from the fit."""
        linear, change = self._linear, self._linear.exposure * self._linear.slope
        columns = columns - (columns * change) @ self._influence.T @ linear.design
        weights = self._free(self._optimal(columns, 0.05))
        influence = np.linalg.pinv(weights * change @ columns.T) @ weights
        return Coefficients(
            influence @ linear.residual, sandwich(influence, linear.exposure, self._cautious)
        )

    def cautions(self) -> Iterator[Note]:
        fitted, units = self.fitted, self._units
        self._require_counts()
        size = round(fitted.df.sum()) + len(units.names)
        is_yes_or_no = np.isinf(units.high)
        rarer = min(units.values[is_yes_or_no].sum(), (1 - units.values[is_yes_or_no]).sum())
        telling = fitted.locations - is_yes_or_no.sum() + rarer
        if min(telling, fitted.points) < _UNITS_PER_COEFFICIENT * size:
            text = f"There are few units or points for {size} coefficients, so the intervals are"
            yield Caution(f"{text} rough. Use fewer terms.", "few_points")
        if not fitted.has_areas:
            yield Note(
                "The sites have no area, so the intensity is the number expected at one site, and "
                f"has no total. For a density, give {advice('--area', 'the Survey area=')}.",
                "no_area",
            )
        yield from self._disagreements()

    def _require_counts(self) -> None:
        """Counts grow with their ground and its offset, but rates do not."""
        units = self._units
        for number, about in enumerate(units.sources):
            is_in = (units.source == number) & ~np.isinf(units.high)
            if about.noun == "records" or COUNTED.search(about.label) or is_in.sum() < 10:
                continue
            sizes = np.log(units.exposure.sum(axis=1))
            if sizes[is_in].std() < 0.1:
                continue
            added = self._added(((sizes - sizes[is_in].mean()) * is_in)[None])
            if added.values[0] < min(_FLAT - 1, -_CLEAR * added.errors[0]):
                size = f"the offset {self._model.offset!r}" if self._model.offset else "the area"
                raise PpqlError(
                    f"{about.label!r} hardly grows with {size} of its {about.noun}, as a rate or a "
                    "density would not. Give the counts themselves, with any population as the "
                    f"offset; or if these are counts, name the column 'count'."
                )

    def _disagreements(self) -> Iterator[Caution]:
        units, design = self._units, self._model.design
        columns = np.linalg.inv(design.basis) @ self._linear.design[: len(design.names)]
        others = [number for number in range(len(units.sources)) if number != units.reference]
        terms = [
            term for term in self.fitted.terms if term not in (units.effort or "").split(" + ")
        ]
        for number, term in ((number, term) for number in others for term in terms):
            own = columns[self.fitted.used_indices(term)][:, units.source == number]
            if not len(own) or not own.std(axis=1).all():
                continue
            added = np.zeros((len(own), len(units)))
            added[:, units.source == number] = (own - own.mean(1)[:, None]) / own.std(1)[:, None]
            p_value = chi_square(*self._added(added)).p_value
            if p_value < _ALARM / (len(others) * len(terms)):
                remedy = "Fit each source by itself, to see how they differ."
                if units.is_record.any():
                    remedy = (
                        "If records were sought more on some ground, add what explains that to "
                        f"effort=; with {term} itself there, only the surveys tell of its effect."
                    )
                yield Caution(
                    f"Source {number} disagrees with the rest about the effect of {term} "
                    f"(p = {p_value:.1g}), and the fit lies between them. {remedy}",
                    "sources_disagree",
                    [name for name in design.data if term in terms_of(design, name)],
                )


def _summed(linear: Linear, rows: Array) -> Array:
    return np.array([linear.shares @ row for row in rows])


def _larger(first: Array, second: Array) -> Array:
    """The covariance that is the larger of two in each direction."""
    values, axes = np.linalg.eigh(first)
    root = axes * np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, second).T))
    return (root @ axes) * ratios.clip(1) @ (root @ axes).T
