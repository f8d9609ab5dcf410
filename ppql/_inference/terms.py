"""Each term as a whole: its test, what it shares with the others, and the size of its effect."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ppql._base.caching import once_for_each
from ppql._base.notes import Note, Notes, listing
from ppql._base.types import Array
from ppql._design.columns import Design
from ppql._design.formula import variables_of
from ppql._design.setting import Setting
from ppql._fitting.estimate import ChiSquare, Estimate
from ppql._inference.hypotheses import Hypotheses

COLUMNS = "term", "statistic", "df", "p_value", "vif", "importance"
# Others explain this share of a collinear covariate's variance, which doubles its error.
_SHARED = 0.75
_SAMPLED_CELLS = 49_999


@once_for_each
def _variables(design: Design) -> dict[str, set[str]]:
    """The covariates of each term but the intercept."""
    found = {str(term): variables_of(term, list(design.data)) for term in design.parsed.terms}
    return {term: own for term, own in found.items() if term in design.terms}


def terms_of(design: Design, name: str, alone: bool = False) -> list[str]:
    """The terms that hold a covariate; or those that hold it ``alone``."""
    pairs = _variables(design).items()
    return [term for term, names in pairs if name in names and not (alone and len(names) > 1)]


def lower_terms(design: Design) -> dict[str, list[str]]:
    """Those that each term builds on: in only some of its covariates, or earlier in the same."""
    uses = list(_variables(design).items())
    return {
        term: [
            other
            for earlier, (other, theirs) in enumerate(uses)
            if theirs < names or (theirs == names and earlier < number)
        ]
        for number, (term, names) in enumerate(uses)
    }


def joint_test(fitted: Estimate) -> ChiSquare:
    """The test that no term has an effect."""
    design = fitted.setting.design
    terms = [term for term in design.terms if term != "Intercept"]
    return Hypotheses(fitted).of_terms(terms) if terms else ChiSquare(np.nan, 0, np.nan)


def terms(fitted: Estimate) -> pd.DataFrame:
    """A row for each term but the intercept."""
    setting, beta = fitted.setting, fitted.coefficients.values
    level = fitted.link.unit(np.average(beta @ setting.design.matrix, weights=setting.area))
    return term_rows(setting, beta[None] / level, fitted.df[None], Hypotheses(fitted).of_terms)


def term_rows(
    setting: Setting, coefficients: Array, df: Array, test: Callable[[str], ChiSquare]
) -> pd.DataFrame:
    """``coefficients`` and their effective ``df`` have a row for each predictor."""
    design, rows = setting.design, []
    covariance, slopes = _apart(setting, coefficients)
    names = [term for term in design.terms if term != "Intercept"]
    sizes = {term: df[:, list(design.terms[term])].sum() for term in names}
    # Of a smooth's columns, the broadest, as many as it effectively uses.
    used = {
        term: list(design.terms[term][: round(np.nan_to_num(size / len(df), nan=1))])
        for term, size in sizes.items()
    }
    for term in names:
        own = list(design.terms[term])
        others = [index for other in names if other != term for index in used[other]]
        squares = np.vecdot(slopes[:, own] @ covariance[np.ix_(own, own)], slopes[:, own])
        statistic, count, p_value = test(term)
        shown = float(sizes[term]) if term in design.smooths else count
        vif = _inflation(covariance, used[term], others)
        rows.append((term, statistic, shown, p_value, vif, np.sqrt(abs(squares.mean()))))
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _apart(setting: Setting, coefficients: Array) -> tuple[Array, Array]:
    """The columns' covariance over the area, and their coefficients, with lower terms taken out.

    A square or an interaction gives up to its lower terms whatever they can explain of it.
    Otherwise its size would depend on where each covariate has its zero.
    """
    design = setting.design
    whitened = np.atleast_2d(np.cov(design.matrix, aweights=setting.area, ddof=0))
    columns = np.linalg.inv(design.basis)
    for term, others in lower_terms(design).items():
        lower = [index for other in others for index in design.terms[other]]
        own, below = list(design.terms[term]), columns[lower]
        if lower:
            below /= np.linalg.norm(below, axis=1)[:, None]
            shares = np.linalg.pinv(below @ whitened @ below.T, 1e-13) @ below @ whitened
            columns[own] -= columns[own] @ shares.T @ below
    columns /= np.linalg.norm(columns, axis=1)[:, None]
    return columns @ whitened @ columns.T, np.linalg.solve(columns.T, coefficients.T).T


def _inflation(covariance: Array, own: list[int], others: list[int]) -> float:
    """The geometric mean of 1/(1 − ρ²) over the canonical correlations of two sets of columns."""

    def whitened(indices: list[int]) -> Array:
        spread = np.sqrt(np.maximum(np.diag(covariance)[indices], 1e-300))
        values, vectors = np.linalg.eigh(
            covariance[np.ix_(indices, indices)] / np.outer(spread, spread)
        )
        kept = values > 1e-10
        return vectors[:, kept] / spread[:, None] / np.sqrt(values[kept])

    if not others:
        return 1.0
    ours = whitened(own)
    cross = ours.T @ covariance[np.ix_(own, others)] @ whitened(others)
    left = np.maximum(1 - np.linalg.svd(cross, compute_uv=False) ** 2, 1e-15)
    return float(np.exp(-np.log(left).sum() / max(ours.shape[1], 1)))


def collinearity(setting: Setting, skipped: Collection[str] = ()) -> Notes:
    """A note on each group of covariates that all but determine one of their number."""
    design = setting.design
    names = [name for name in design.data if terms_of(design, name, True) and name not in skipped]
    if len(names) < 2:
        return ()
    cells = len(setting.area)
    some = np.linspace(0, cells - 1, min(cells, _SAMPLED_CELLS)).astype(int)
    blocks = [_columns(design.data[name], some) for name in names]
    owner = np.repeat(range(len(names)), [len(block) for block in blocks])
    covariance = np.cov(np.vstack(blocks), aweights=setting.area[some])
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / np.outer(spread, spread)
    # The least eigenvalue bounds the share that the others leave of any one.
    if np.linalg.eigvalsh(correlation)[0] > 1 - _SHARED:
        return ()
    links, shares = np.zeros((len(names), len(names)), bool), np.zeros(len(names))
    for number in (number for number, block in enumerate(blocks) if len(block) == 1):
        partners, shares[number] = _explaining(correlation, owner, number)
        links[number, partners] = True
    if not links.any():
        return ()
    count, group = connected_components(links, directed=False)
    members = (np.flatnonzero(group == label) for label in range(count))
    return tuple(_note(names, own, shares, correlation, owner) for own in members if len(own) > 1)


def _columns(values: pd.Series, some: Array) -> Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return (
            values.cat.codes.to_numpy()[some] == np.arange(1, len(values.cat.categories))[:, None]
        )
    return values.to_numpy(float)[None, some]


def _explaining(correlation: Array, owner: Array, target: int) -> tuple[list[int], float]:
    """A few covariates that explain the target, with their share of its variance; or none."""

    def share(chosen: list[int]) -> float:
        rows = np.isin(owner, chosen)
        cross = correlation[rows][:, owner == target][:, 0]
        return float(cross @ np.linalg.lstsq(correlation[np.ix_(rows, rows)], cross)[0])

    rest, chosen = [other for other in range(owner.max() + 1) if other != target], list[int]()
    if share(rest) < _SHARED:
        return [], 0.0
    while not chosen or share(chosen) < _SHARED:
        chosen.append(max(rest, key=lambda other: share([*chosen, other])))
        rest.remove(chosen[-1])
    return chosen, share(chosen)


def _note(names: list[str], group: Array, shares: Array, correlation: Array, owner: Array) -> Note:
    columns = np.flatnonzero(np.isin(owner, group) & (np.bincount(owner)[owner] == 1))
    pairs = np.triu(correlation[np.ix_(columns, columns)], 1)
    closest = np.unravel_index(np.abs(pairs).argmax(), pairs.shape)
    if pairs[closest] ** 2 >= _SHARED:
        first, second = (names[owner[columns[index]]] for index in closest)
        size = f"{first!r} and {second!r} correlate at {pairs[closest]:.2f}"
    else:
        worst = group[shares[group].argmax()]
        size = f"the others explain {shares[worst]:.0%} of {names[worst]!r}"
    return Note(
        f"The covariates {listing(names[number] for number in group)} are collinear: {size}. Their "
        "effects are hard to tell apart, so each may look unclear where the group is not. Test "
        "them together with fit.test, or keep one of them.",
        "collinear",
    )
