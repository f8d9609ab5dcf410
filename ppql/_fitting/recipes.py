"""A fit's options, and the recipe that they choose: its clustering, weights and fall-back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ppql._base.checks import fraction, one_of, positive
from ppql._base.notes import PpqlError
from ppql._base.types import Array
from ppql._design.blur import checked_blur
from ppql._design.mesh import PlotPoints
from ppql._design.model_frame import ModelFrame
from ppql._engine.cells import LINKS, Cells, Mean
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.penalty import Penalty, Smoother, Solution
from ppql._engine.scoring import EXACT, Composite, Levelled, Optimal, WeightFunction, constant_start
from ppql._fitting.clustering import Clustering, FirstFit, count_covariance
from ppql._fitting.pcf_course import mixture_search
from ppql._fitting.pcf_families import METHODS, estimate_clustering
from ppql._fitting.pcf_mixture import MixtureSearch
from ppql.pcf import Mixture, PairCorrelation, Poisson
from ppql.pcf._choice import MIXTURE, PAPERS, Candidates, KnownPcf, interpret
from ppql.pcf._in_time import MixtureInTime


@dataclass(frozen=True)
class Options:
    """``pcf`` is the families to choose among, or the function to hold."""

    method: str = "ql"
    pcf: Candidates | KnownPcf = ()
    pcf_method: str = "pairs"
    rmax: float | None = None
    link: str = "log"
    offset: str | None = None
    cell_pcf: str = "average"
    score: str = "counts"
    taper: float | None = None
    blur: float | dict[str, float] | None = None

    @property
    def asking_for_papers(self) -> list[str]:
        """The arguments, as given, that make ``pcf="auto"`` mean the paper's recipe."""
        given = {name: getattr(self, name) for name in ("pcf_method", "cell_pcf", "taper")}
        return [f"{name}={v!r}" for name, v in given.items() if v != getattr(Options, name)]

    def is_fit_for(self, periods: Sequence[int]) -> bool:
        """Whether the clustering can be one in these periods, and the estimator can use that."""
        if isinstance(self.pcf, MixtureInTime):
            is_in_time = self.pcf.course.numbers == tuple(periods)
        else:
            is_in_time = self.pcf == MIXTURE or isinstance(self.pcf, Poisson)
        return is_in_time and self.method != "wcl" and self.score == "counts"

    def require_fit_for_weights(self) -> None:
        if self.score == "points" or (isinstance(self.pcf, tuple) and self.pcf != MIXTURE):
            raise PpqlError(
                "With weights, the clustering must be the default mixture or be held, and the "
                "score must be of the counts. Leave out pcf=, pcf_method=, cell_pcf=, taper= and "
                "score=."
            )

    @classmethod
    def checked(cls, pcf: Any = "auto", **given: Any) -> "Options":
        for name in set(given) - set(cls.__dataclass_fields__):
            one_of("option", name, [*cls.__dataclass_fields__, "cell_size"])
        raw = cls(**given)
        options = cls(
            one_of("method", raw.method, ["ql", "wcl", "cl"]),
            interpret(pcf, PAPERS if raw.asking_for_papers else MIXTURE),
            one_of("pcf_method", raw.pcf_method, METHODS),
            None if raw.rmax is None else positive("rmax", raw.rmax),
            one_of("link", raw.link, LINKS),
            raw.offset,
            one_of("cell_pcf", raw.cell_pcf, ["average", "centre"]),
            one_of("score", raw.score, ["counts", "points"]),
            None if raw.taper is None else fraction("taper", raw.taper),
            checked_blur(raw.blur),
        )
        if not isinstance(raw.offset, str | None):
            raise PpqlError('offset must be the name of a covariate, as in offset="effort".')
        if options.score == "points" and not isinstance(options.pcf, tuple | PairCorrelation):
            raise PpqlError('score="points" needs a family from ppql.pcf. Use score="counts".')
        if options.pcf == MIXTURE and options.pcf_method != "pairs":
            raise PpqlError(
                f'pcf_method="{options.pcf_method}" estimates a peak and one scale, which a '
                'mixture has many of. Leave it out, or name a family, such as pcf="thomas".'
            )
        return options


# With G fixed at the CL fit, QL's equation has spurious roots where log λ is far from that fit,
# and under a poor model it may have no others. WCL's equation has just one.
MAX_LOG_DRIFT = 2.0
# How near its root, in standard errors, the fit is from which the mixture is estimated, and the
# final one. The mixture itself is found to less than that, and a smoothness to less still.
_ROUGH, _ENOUGH, _ENOUGH_WITH_SMOOTHS = 0.5, 1e-3, 2e-2


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its points, their counts as the engine sees them, and how they are to be fitted."""

    model: ModelFrame
    plot_points: list[PlotPoints]
    cells: Cells
    options: Options
    recipe: "Recipe"

    @cached_property
    def smoother(self) -> Smoother:
        design = self.model.design
        return Smoother(design.basis.T, list(design.smooths.values()))

    def covariance(self, clustering: Clustering) -> CountCovariance:
        pcf, dispersion = clustering[:2]
        return count_covariance(self.model.regions, pcf, self.options.cell_pcf, dispersion)

    def bread(self, root: Solution, mean: Mean) -> Array:
        """(S + Q)⁻¹ of a root's weights, at this mean."""
        return root.penalty.inverse(self.cells.sensitivity(root.equation.weights, mean))

    def linearised(self, root: Solution) -> FirstFit:
        return linearised(self.cells, root.coefficients, root.equation.weights, root.penalty)

    def smoothed(self, pilot: Solution, covariance: CountCovariance, rounds: int = 2) -> Solution:
        """The CL fit, with the smoothness that suits this clustering."""
        if not self.smoother:
            return pilot
        start = pilot.coefficients
        root = self.smoother.root(self.cells, Composite(), start, covariance, rounds=rounds)
        # Points in a few cells say nothing of the smoothness, whose estimate may then be nil.
        return root if root.converged else pilot


def linearised(cells: Cells, coefficients: Array, weights: Array, penalty: Penalty) -> FirstFit:
    """μ, D and H at some coefficients."""
    mean = cells.mean(coefficients)
    gradient = cells.gradient(mean)
    return FirstFit(mean.value, gradient, penalty.influence(weights, gradient))


class FoundClustering(NamedTuple):
    """A clustering; and for an estimated mixture, QL's rough β and the search that found it."""

    clustering: Clustering
    guess: Array | None = None
    search: MixtureSearch | None = None


class Recipe:
    """The paper's estimator, under a clustering that is held. The other recipes depart from it."""

    name: ClassVar = "held"
    fall_back: ClassVar = "wcl"
    # Whether all of V follows β, with the level set by the count.
    is_levelled: ClassVar = False
    estimates_mixture: ClassVar = False
    # That of the products with C behind the errors.
    precision: ClassVar[type] = np.float64
    tests: ClassVar = "Wald's, with the clustering taken as known"
    tests_in_full: ClassVar = (
        "P-values and intervals are Wald's, with the clustering taken as known."
    )

    def describe(self, options: Options) -> str:
        return "the paper's, since pcf= holds the clustering"

    def clustering(self, problem: Problem, start: Solution) -> FoundClustering:
        assert not isinstance(problem.options.pcf, tuple)
        return FoundClustering(Clustering(problem.options.pcf))

    def weights(
        self, options: Options, covariance: CountCovariance, mean: Array, area: Array
    ) -> WeightFunction:
        """The method's weights. The paper's fix the clustering's part at the CL fit's ``mean``."""
        if options.method == "ql":
            return Optimal(covariance.solver(mean, options.taper))
        if options.method == "wcl":
            mass = covariance.local_mass(options.taper)
            return Composite(1 / (covariance.dispersion + mean / area * mass))
        return Composite()

    def root(
        self, problem: Problem, weights: WeightFunction, start: Array, covariance: CountCovariance
    ) -> Solution:
        max_drift = MAX_LOG_DRIFT if problem.options.method == "ql" else np.inf
        return problem.smoother.root(problem.cells, weights, start, covariance, max_drift)


class Families(Recipe):
    """The paper's estimator, under the best of some families."""

    name = "families"

    def describe(self, options: Options) -> str:
        if options.pcf == PAPERS and (causes := " and ".join(options.asking_for_papers)):
            return f"the paper's, in place of the default, because of {causes}"
        return "the paper's, as for any family but the mixture"

    def clustering(self, problem: Problem, start: Solution) -> FoundClustering:
        """A pilot may be too stiff, so smooths take a second round."""
        options = problem.options

        def best(fit: Solution) -> Clustering:
            assert isinstance(options.pcf, tuple)
            asked = options.pcf, options.pcf_method, options.rmax
            return estimate_clustering(problem.plot_points, problem.linearised(fit), *asked)

        clustering = best(start)
        if problem.smoother:
            clustering = best(problem.smoothed(start, problem.covariance(clustering)))
        return FoundClustering(clustering)


class HeldMixture(Recipe):
    """The default estimator, under a mixture that is held."""

    name = "held_mixture"
    # With large patches WCL gives most weight to nearly empty cells, where one stray point rules.
    fall_back = "cl"
    is_levelled = True
    tests = f"{Recipe.tests}, so without the default's allowance for its error"

    def describe(self, options: Options) -> str:
        return f"the default's estimator, but pcf= holds the mixture and blur{_untapered(options)}"

    def weights(
        self, options: Options, covariance: CountCovariance, mean: Array, area: Array
    ) -> WeightFunction:
        if options.method != "ql":
            return super().weights(options, covariance, mean, area)
        # A taper would only slow it: the band would span the lattice, and change at every step.
        return Levelled(covariance)

    def root(
        self, problem: Problem, weights: WeightFunction, start: Array, covariance: CountCovariance
    ) -> Solution:
        if problem.options.method != "ql":
            return super().root(problem, weights, start, covariance)
        cells, enough = problem.cells, _ENOUGH_WITH_SMOOTHS if problem.smoother else _ENOUGH
        precision = enough if self.estimates_mixture else EXACT
        root = problem.smoother.root(cells, weights, start, covariance, precision=precision)
        return root._replace(coefficients=cells.levelled(root.coefficients))


class Default(HeldMixture):
    """A mixture is estimated from QL's own residuals, and the errors allow for its error."""

    name = "default"
    estimates_mixture = True
    precision = np.float32
    tests = "Wald's; the errors allow for the error of the estimated clustering"
    tests_in_full = (
        "They also allow for the error of the estimated clustering, and for patches that the "
        "fitted effects may have absorbed. P-values and intervals are Wald's, from those errors."
    )

    def describe(self, options: Options) -> str:
        text = "the default, with a mixture of cluster sizes estimated from the data"
        return text + _untapered(options)

    def clustering(self, problem: Problem, start: Solution) -> FoundClustering:
        cells, options = problem.cells, problem.options
        plots = problem.plot_points, problem.model.numbers
        search = mixture_search(*plots, options.cell_pcf, options.rmax)
        pilot = search.rough(problem.linearised(start))
        if options.method == "ql":
            covariance = problem.covariance(pilot)
            rough = partial(problem.smoother.root, cells, precision=_ROUGH, rounds=1)
            root = rough(Levelled(covariance), start.coefficients, covariance)
            if not root.converged:
                # One large patch can make CL so steep that QL cannot find its way from there.
                root = rough(Levelled(covariance), constant_start(cells), covariance)
            if root.converged:
                # The level's error is wide, so a rough root may be far from holding the count.
                # That would misplace the periodogram's floor, and with it the smallest clumps.
                root = root._replace(coefficients=cells.levelled(root.coefficients))
                return FoundClustering(
                    search.final(problem.linearised(root)), root.coefficients, search
                )
        elif problem.smoother:
            start = problem.smoothed(start, problem.covariance(pilot))
        return FoundClustering(search.final(problem.linearised(start)), None, search)


def _untapered(options: Options) -> str:
    is_unused = options.taper and options.method == "ql"
    return "; taper= does not apply to a mixture" if is_unused else ""


RECIPES = {kind.name: kind() for kind in (Recipe, Families, HeldMixture, Default)}


def recipe_for(options: Options) -> Recipe:
    """The one place where the options choose a recipe."""
    if isinstance(options.pcf, tuple):
        return RECIPES[Default.name if options.pcf == MIXTURE else Families.name]
    return RECIPES[HeldMixture.name if isinstance(options.pcf, Mixture) else Recipe.name]
