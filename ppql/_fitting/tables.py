"""A fit as tables: of its coefficients, and of its terms with their tests and sizes."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from ppql._base.blocks import blocks
from ppql._base.caching import once_for_each
from ppql._base.checks import deviate, fraction
from ppql._base.types import Array
from ppql._design.blur import linked
from ppql._design.columns import Blur, Design
from ppql._design.formula import variables_of
from ppql._design.model_frame import ModelFrame
from ppql._fitting.regression import Regression

COLUMNS = ["term", "estimate", "std_error", "z", "p_value", "lower", "upper"]


def coefficient_index(fitted: Regression) -> pd.Index:
    """The coefficients' names; with several predictors, under their classes."""
    names = fitted.labels
    if len(fitted.by_predictor) == 1:
        return pd.Index(names)
    return pd.MultiIndex.from_product([fitted.classes, names], names=[fitted.label, "term"])


def every_coefficient(fitted: Regression, alpha: float = 0.05, lines: bool = True) -> pd.DataFrame:
    rows = _every_row(fitted, alpha, lines)
    return shown(fitted, pd.DataFrame(rows, coefficient_index(fitted), COLUMNS[1:]))


def _every_row(fitted: Regression, alpha: float, lines: bool) -> Array:
    """One for each. A bend is tested only with its smooth; so is its line, unless ``lines``."""
    natural, is_tested = fitted.natural(), np.ones(len(fitted.df), bool)
    for bends in fitted.smooths:
        is_tested[bends], is_tested[bends[0] - 1] = False, lines
    z = fitted.deviates(is_tested)
    p_values = np.minimum(special.chdtrc(1, z**2) * fitted.selection_factor(), 1)
    columns = natural.values, natural.errors, z, p_values
    values = np.column_stack([*columns, fitted.intervals(fraction("alpha", alpha))])
    if fitted.further and fitted.further.names:
        estimate, error = fitted.further.values, fitted.further.errors
        z, arm = estimate / error, deviate(alpha) * error
        rows = estimate, error, z, special.chdtrc(1, z**2), estimate - arm, estimate + arm
        values = np.vstack([values, np.column_stack(rows)])
    return values


def shown(fitted: Regression, table: pd.DataFrame) -> pd.DataFrame:
    """Without the two columns that stand for the levels of very many classes."""
    design = fitted.model.design
    return table.drop(index=list(design.names[-2:])) if design.absorbed else table


def covariance(fitted: Regression) -> pd.DataFrame:
    index = coefficient_index(fitted)
    return shown(fitted, shown(fitted, pd.DataFrame(fitted.whole.covariance, index, index)).T).T


def tidy(fitted: Regression, alpha: float = 0.05) -> pd.DataFrame:
    """A row for each coefficient, but one for each smooth, which holds only its test."""
    design, rows = fitted.model.design, fitted.model.design.rows
    if fitted.further:
        rows |= {name: n for n, name in enumerate(fitted.further.names, design.width)}
    whole = _every_row(fitted, alpha, lines=False)
    listed = whole.reshape(len(fitted.by_predictor), -1, whole.shape[1])[:, list(rows.values())]
    for predictor, term in product(range(len(listed)), design.smooths):
        p_value = fitted.test(term, predictor).p_value
        z = abs(special.ndtri(p_value / 2))
        listed[predictor, list(rows).index(term)] = np.nan, np.nan, z, p_value, np.nan, np.nan
    columns = list(rows) * len(listed), *np.vstack(list(listed)).T
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    if fitted.classes:
        first = f"{fitted.label}_group" if fitted.label in COLUMNS else fitted.label
        table.insert(0, first, [name for name in fitted.classes for _ in rows])
    if fitted.label:
        table.attrs["p_value"] = fitted.joint_test().p_value
    return table


def smooths(fitted: Regression) -> pd.DataFrame:
    """A row for each smooth: its degrees of freedom, and its tests as flat and as straight."""
    rows = [
        (term, fitted.df_of(term), fitted.test(term).p_value, fitted.test(f"{term}[bends]").p_value)
        for term in fitted.model.design.smooths
    ]
    return pd.DataFrame(rows, columns=["term", "df", "p_value", "p_straight"])


def blur(fitted: Regression) -> pd.DataFrame:
    """A row for each covariate that is a map, and for each interaction of maps."""
    design = fitted.model.design
    mapped = fitted.schemes[0].mesh.values.keys() - design.marks
    ends = fitted.alternatives.blurs if fitted.alternatives else {}
    joint = [name for group in linked(design) for name in group if name not in design.data]
    names = pd.Index(
        [name for name in design.data if name in {*mapped, *design.reach}] + joint, name="covariate"
    )
    rows = [
        (design.reach.get(n, design.blur.get(n, Blur()).length), *ends.get(n, (np.nan,) * 2)[:2])
        for n in names
    ]
    return pd.DataFrame(rows, names, ["estimate", "lower", "upper"], float)


def column_covariance(model: ModelFrame) -> Array:
    """That of the design's rows over the area."""
    if model.design.stand_in:
        return model.design.stand_in.covariance
    matrix, shares = model.design.matrix, model.area / model.area.sum()
    middle, covariance = matrix @ shares, np.zeros((len(matrix),) * 2)
    for part in blocks(*matrix.shape[::-1]):
        centred = matrix[:, part] - middle[:, None]
        covariance += centred * shares[part] @ centred.T
    return covariance


@once_for_each
def column_scales(model: ModelFrame) -> Array:
    """Each column's standard deviation over the area; or one for an indicator."""
    if model.design.stand_in:
        return model.design.stand_in.scales
    columns, sharp = np.linalg.inv(model.design.basis), model.design.sharp
    scales = np.sqrt(np.abs(np.vecdot(columns @ column_covariance(model), columns)))
    matrix, columns = sharp.matrix, np.linalg.inv(sharp.basis)
    is_binary, is_ever_one = np.ones(len(columns), bool), np.zeros(len(columns), bool)
    for part in blocks(*matrix.shape[::-1]):
        raw = columns @ matrix[:, part]
        is_binary &= (np.abs(np.abs(raw - 0.5) - 0.5) < 1e-6).all(axis=1)
        is_ever_one |= raw.max(axis=1) > 0.5
    scales[is_binary & is_ever_one] = 1
    scales.flags.writeable = False
    return scales


@once_for_each
def _variables(design: Design) -> dict[str, set[str]]:
    """The covariates of each term but the intercept."""
    by_term = {str(term): variables_of(term, list(design.data)) for term in design.parsed.terms}
    return {term: names for term, names in by_term.items() if term in design.terms}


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


def terms(fitted: Regression) -> pd.DataFrame:
    """A row for each term but the intercept."""
    model, design, rows = fitted.model, fitted.model.design, []
    level = np.average(fitted.by_predictor[0] @ design.matrix, weights=model.area)
    covariance, slopes = _apart(model, fitted.by_predictor * fitted.unit / fitted.link.unit(level))
    used = {term: fitted.used_indices(term) for term in fitted.terms}
    for term in used:
        columns = list(design.terms[term])
        others = [index for other in used if other != term for index in used[other]]
        among = covariance[np.ix_(columns, columns)]
        squares = np.vecdot(slopes[:, columns] @ among, slopes[:, columns])
        statistic, count, p_value = fitted.test(term)
        df = fitted.df_of(term) if term in design.smooths else count
        vif = _inflation(covariance, used[term], others)
        rows.append((term, statistic, df, p_value, vif, np.sqrt(abs(squares.mean()))))
    table = pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value", "vif", "importance"])
    table.attrs["p_value"] = fitted.joint_test().p_value
    return table


def _apart(model: ModelFrame, coefficients: Array) -> tuple[Array, Array]:
    """The columns' covariance over the area, and their coefficients, with lower terms taken out.

    A square or an interaction gives up to its lower terms whatever they can explain of it.
    Otherwise its size would depend on where each covariate has its zero.
    """
    design = model.design
    whitened = column_covariance(model)
    columns = np.linalg.inv(design.basis)
    for term, others in lower_terms(design).items():
        lower = [index for other in others for index in design.terms[other]]
        indices, below = list(design.terms[term]), columns[lower]
        if lower:
            below /= np.linalg.norm(below, axis=1)[:, None]
            shares = np.linalg.pinv(below @ whitened @ below.T, 1e-13) @ below @ whitened
            columns[indices] -= columns[indices] @ shares.T @ below
    columns /= np.linalg.norm(columns, axis=1)[:, None]
    return columns @ whitened @ columns.T, np.linalg.solve(columns.T, coefficients.T).T


def _inflation(covariance: Array, columns: list[int], others: list[int]) -> float:
    """The geometric mean of 1/(1 − ρ²) over the canonical correlations of two sets of columns."""

    def whitened(indices: list[int]) -> Array:
        spread = np.sqrt(np.maximum(np.diag(covariance)[indices], 1e-300))
        correlation = covariance[np.ix_(indices, indices)] / np.outer(spread, spread)
        values, vectors = np.linalg.eigh(correlation)
        kept = values > 1e-10
        return vectors[:, kept] / spread[:, None] / np.sqrt(values[kept])

    if not others:
        return 1.0
    ours = whitened(columns)
    cross = ours.T @ covariance[np.ix_(columns, others)] @ whitened(others)
    left = np.maximum(1 - np.linalg.svd(cross, compute_uv=False) ** 2, 1e-15)
    return float(np.exp(-np.log(left).sum() / max(ours.shape[1], 1)))
