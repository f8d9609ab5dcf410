"""The statistics that every fit's tests use: Wald's, Hausman's, and that of a smooth.

For a smooth, the scores of the line and of each bend, given those before it, are independent normal
deviates under the hypothesis. The statistic sums their squares, as Neyman's smooth test does. The
line and the first bend count in full, and each further bend half as much as the last.
"""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pandas.api.types import is_list_like
from scipy import optimize, special

from ppql._base.notes import PpqlError, listing
from ppql._base.types import Array
from ppql._design.columns import Design
from ppql._engine.count_covariance import CountCovariance
from ppql._engine.scoring import sandwich

# Where QL and CL nearly coincide, their gap is of second order and its variance tiny. This share
# of CL's own variance is added, so that only a gap that matters beside the errors counts.
_FLOOR = 0.05


class ChiSquare(NamedTuple):
    """A test's ``statistic``, its degrees of freedom ``df``, and its ``p_value``."""

    statistic: float
    df: int
    p_value: float


def precision_of(covariance: Array) -> Array:
    """An inverse whose rank depends on no unit. It is NaN if a variance is zero or unknown."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    if not (np.isfinite(covariance).all() and spread.all()):
        return np.full(covariance.shape, np.nan)
    scales = np.outer(spread, spread)
    return (
        np.linalg.pinv(covariance / scales) if len(spread) > 1 else np.sign(covariance)
    ) / scales


def chi_square(gap: Array, covariance: Array) -> ChiSquare:
    """The test that a normal vector has mean zero."""
    statistic = float(gap @ precision_of(covariance) @ gap)
    return ChiSquare(statistic, len(gap), float(special.chdtrc(len(gap), statistic)))


def updated_statistics(gaps: Array, covariance: Array, added: Array, removed: Array) -> Array:
    """Each row's χ² under covariance + a aᵀ − r rᵀ, by Sherman and Morrison's formula."""
    vectors = np.stack([gaps, added, removed], axis=1)
    products = vectors @ precision_of(covariance) @ vectors.mT
    for at, sign in (1, 1), (2, -1):
        row = products[:, [at]]
        pivot = sign + row[..., [at]]
        products -= row.mT * row / np.where(pivot == 0, np.nan, pivot)
    return products[:, 0, 0]


def hausman(
    gap: Array,
    influence: Array,
    weight: Array,
    covariance: CountCovariance,
    of_cl: Array,
    bias: Array | float = 0.0,
    kind: type = np.float64,
) -> ChiSquare:
    """The test that QL and CL estimate the same, as they do if the model holds.

    Their ``gap`` follows the responses by its ``influence``. ``of_cl`` is CL's own covariance.
    """
    return chi_square(gap, sandwich(influence, weight, covariance, kind) + _FLOOR * of_cl + bias)


def tail(statistic: float, shares: Array) -> float:
    """P(Σ shares·Z² > statistic), by Barndorff-Nielsen's saddlepoint formula if shares differ.

    That is within a few percent of the p-value, however small.
    """
    if np.ptp(shares) == 0 or not 1e-9 < statistic < np.inf:
        return float(special.chdtrc(len(shares), statistic / shares.max()))

    def slope(t: float) -> float:
        return (shares / (1 - 2 * t * shares)).sum() - statistic

    highest = 0.5 / shares.max() - 0.25 / max(statistic, shares.max())
    t = optimize.brentq(slope, -len(shares) / statistic, highest, xtol=1e-14)
    spread = np.sqrt(2 * ((shares / (1 - 2 * t * shares)) ** 2).sum())
    if abs(t * spread) < 1e-3:
        return float(special.ndtr(-t * spread - 8 * (shares**3).sum() / (6 * spread**3)))
    root = np.sign(t) * np.sqrt(2 * t * statistic + np.log1p(-2 * t * shares).sum())
    return float(special.ndtr(-root - np.log(t * spread / root) / root))


class Ranking(NamedTuple):
    """Some coefficients in the order in which they are tested, and how much each counts."""

    indices: list[int]
    shares: Array

    def tested(self, statistic: float) -> ChiSquare:
        """The degrees of freedom are the statistic's mean under the hypothesis, rounded."""
        df = max(1, int(self.shares.sum() + 0.5))
        return ChiSquare(statistic, df, tail(statistic, self.shares))


def ranked(smooths: Collection[Sequence[int]], indices: Sequence[int]) -> Ranking:
    """``smooths`` has the indices of each one's bends."""
    bends = {index: 0.5**number for group in smooths for number, index in enumerate(group)}
    shares = np.array([bends.get(index, 1.0) for index in range(max(indices) + 1)])
    is_penalised = bends.__contains__
    order = sorted(indices, key=lambda index: (is_penalised(index), -shares[index], index))
    return Ranking(order, shares[order])


def in_turn(covariance: Array) -> Array:
    """The combinations of some estimates that test each, given those before it and no others."""
    size = np.sqrt(np.abs(np.diag(covariance)))
    values, axes = np.linalg.eigh(covariance / np.outer(size, size))
    root = axes.T / np.sqrt(np.maximum(values, 1e-13))[:, None]
    return np.linalg.qr(root, mode="r") / size


def spelt_as(known: Collection[str], terms: Any) -> list[str]:
    """One or more names, each as it is known if it differs only in backticks or spaces."""
    squeezed = {name.replace(" ", ""): name for name in known}
    names = [str(name) for name in (terms if is_list_like(terms) else [terms])]
    names = [name if name in known else name.strip("`") for name in names]
    return [name if name in known else squeezed.get(name.replace(" ", ""), name) for name in names]


def indices_of(design: Design, terms: Any) -> list[int]:
    """The coefficients of one or more terms, each of which may be a single coefficient's name."""
    known = {name: (index,) for index, name in enumerate(design.names)} | dict(design.terms)
    known |= {f"{term}[bends]": tuple(penalised) for term, penalised in design.smooths.items()}
    wanted = spelt_as(known, terms)
    if (unknown := [name for name in wanted if name not in known]) or not wanted:
        cause = f"The fit has no term {listing(unknown)}" if unknown else "No term was named"
        choices = listing(design.rows | dict(design.terms))
        raise PpqlError(f"{cause}. Give one or a list of {choices}.")
    return sorted({index for name in wanted for index in known[name]})


def has_equations(design: Design, texts: Sequence[str]) -> bool:
    return any(_is_equation(text, [*design.names, *design.terms]) for text in texts)


def _is_equation(text: str, known: Collection[str]) -> bool:
    """Whether it has an equals sign outside any brackets, and is not just a name."""
    bare = text
    while bare != (bare := re.sub(r"\([^()]*\)|\[[^\[\]]*\]|`[^`]*`", "", bare)):
        pass
    return "=" in bare and spelt_as(known, text)[0] not in known


def constraints(texts: Sequence[str], names: Sequence[str]) -> tuple[Array, Array]:
    """Independent rows over some coefficients, and the values that equations give those.

    >>> constraints(["log(a) = 2 * b"], ["log(a)", "b"])
    (array([[ 1., -2.]]), array([0.]))
    """
    from formulaic.utils.constraints import LinearConstraints

    places = {re.sub(r"[\s`]", "", name): f"b{place}_" for place, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    equations = list[str]()
    for text in texts:
        squeezed = re.sub(r"[\s`]", "", text)
        squeezed = re.sub(
            rf"(?<![\w.])({longest_first})(?![\w(])", lambda m: places[m[0]], squeezed
        )
        for part in squeezed.replace("==", "=").split(","):
            equations += [
                f"({a})-({b})" for a, b in pairwise(part.split("=") if "=" in part else [part, "0"])
            ]
    try:
        found = LinearConstraints.from_spec(equations, [f"b{n}_" for n in range(len(names))])
        rows, values = found.constraint_matrix.astype(float), found.constraint_values.astype(float)
    except Exception:
        rows = values = np.zeros((1, 1))
    if np.linalg.matrix_rank(rows) < len(rows):
        raise PpqlError(
            f"{listing(texts)} is not a set of independent linear equations in the coefficients, "
            f'such as "a = b" or "a + 2*b = 1". The coefficients are {listing(names)}.'
        )
    return rows, values
