"""The tables that set every species side by side, and all of them for one plot."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ppql._analysis import associations, clumping, partition, pooling
from ppql._analysis.pooling import PooledData
from ppql._analysis.responding import precision_of, share_responding
from ppql._analysis.species import OWN_SELECTIONS, Groups
from ppql._base.checks import deviate, one_of
from ppql._base.notes import Caution, Note, PpqlError, listing
from ppql._base.progress import waiting
from ppql._base.types import Array
from ppql._fitting import tables
from ppql._fitting.hypotheses import (
    ChiSquare,
    chi_square,
    constraints,
    has_equations,
    indices_of,
    spelt_as,
)
from ppql._fitting.regression import Regression

TABLES = "tests", "pooled", "community", "trait_effects", "partition", "clumping", "associations"
_OF_FIT = "points", "converged", "method", "joint_p_value", "warnings"
_COLUMNS = *tables.COLUMNS, "p_adjusted", *_OF_FIT
# The warnings of a species' own fit that pooling answers.
_MENDED = "few_points", "fell_back", "empty_class", "patch_or_effect"


def _first_column(by: str, others: Sequence[str]) -> str:
    return f"{by}_group" if by in others else by


def _warning_kinds(notes: Iterable[Note]) -> str:
    return ", ".join(dict.fromkeys(note.kind for note in notes if isinstance(note, Caution)))


def stacked(by: str, parts: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Each group's rows, after a column that names it."""
    table = pd.concat(parts.values(), ignore_index=True)
    table.attrs = {}
    groups = [group for group, part in parts.items() for _ in range(len(part))]
    table.insert(0, _first_column(by, list(table)), pd.Series(groups))
    return table


def benjamini_hochberg(p: Array) -> Array:
    """As in scipy.stats, which takes half a second to import."""
    order = np.argsort(p)[::-1]
    return np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))[np.argsort(order)]


def _holm(p: Array) -> Array:
    order = np.argsort(p)
    adjusted = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def with_adjusted(
    table: pd.DataFrame, adjust: str, tested: Array | bool = True, unlisted: int = 0
) -> pd.DataFrame:
    """With ``p_adjusted`` over the ``tested`` rows and any ``unlisted`` tests, as one family."""
    function = _holm if one_of("adjust", adjust, ("fdr", "holm")) == "holm" else benjamini_hochberg
    p = table["p_value"].to_numpy(float)
    tested, adjusted = tested & ~np.isnan(p), np.full(len(p), np.nan)
    adjusted[tested] = function(np.append(np.ones(unlisted), p[tested]))[unlisted:]
    table["p_adjusted"] = adjusted
    return table


@waiting("Testing")
def tidy(fits: Groups, alpha: float = 0.05, adjust: str = "fdr") -> pd.DataFrame:
    """Every group's coefficients, each beside the facts of its fit."""
    by, parts = _first_column(fits.by, _COLUMNS), {}
    for group, fit in fits.estimates.items():
        facts = fit.points, True, fit.method, fit.joint_test().p_value, _warning_kinds(fit.notes)
        parts[group] = tables.tidy(fit, alpha).assign(**dict(zip(_OF_FIT, facts, strict=True)))
    table = (stacked(by, parts) if parts else pd.DataFrame()).reindex(columns=[by, *_COLUMNS])
    # A group whose selection kept no term was tested too.
    unlisted = sum(not fit.terms for fit in fits.estimates.values() if fit.unselected)
    return with_adjusted(table, adjust, (table["term"] != "Intercept").to_numpy(bool), unlisted)


def tests(fits: Groups, terms: str | Sequence[str], adjust: str) -> pd.DataFrame:
    design = fits.model.design
    terms = [
        term
        for name in spelt_as([*design.names, *design.terms], terms)
        for term in (name not in design.terms and tables.terms_of(design, name)) or [name]
    ]
    indices = [] if has_equations(design, terms) else indices_of(design, terms)
    if fits.is_selected:
        raise PpqlError(OWN_SELECTIONS)
    columns = ["points", "statistic", "df", "p_value"]
    parts = {
        group: pd.DataFrame([(fit.points, *_test(fit, terms, fits.is_shared))], columns=columns)
        for group, fit in fits.fitted.items()
    }
    table = with_adjusted(stacked(fits.by, parts), adjust)
    # Simes's test that no group responds.
    overall = float(pd.Series(benjamini_hochberg(table["p_value"].dropna().to_numpy())).min())
    precisions = np.array(
        [
            precision_of(fit, indices)
            if indices and fit.labels == list(design.names)
            else fit.points
            for fit in fits.fitted.values()
        ]
    )
    clear = (table["p_adjusted"].dropna() < 0.05).mean()
    share = share_responding(table["p_value"].to_numpy(), table["df"].to_numpy(), precisions, clear)
    table.attrs = {"p_value": overall, **share._asdict()}
    return table


def _test(fitted: Regression, terms: Sequence[str], is_sure: bool) -> ChiSquare:
    """A group with a frame of its own may lack a class that the others have."""
    with suppress(*(() if is_sure else (PpqlError,))):
        return fitted.test(terms)
    return ChiSquare(np.nan, 0, np.nan)


def test_of_means(pool: PooledData, terms: str | Sequence[str]) -> ChiSquare:
    design, names = pool.fits.model.design, pool.slopes.names
    asked = spelt_as([*design.names, *design.terms], terms)
    if has_equations(design, asked):
        rows, values = constraints(asked, names)
    else:
        rows = np.eye(len(design.names))[[i for i in indices_of(design, asked) if i], 1:]
        values = np.zeros(len(rows))
    if not len(rows):
        raise PpqlError(f"Intercepts are not pooled. Test some of {listing(names)}.")
    rows = np.pad(rows / pool.slopes.scales, [(0, 0), (0, len(pool.community.values) - len(names))])
    return pool.test(rows, values)


def pooled(pool: PooledData, alpha: float, adjust: str) -> pd.DataFrame:
    parts, scales = {}, pool.slopes.scales
    for (group, points), values, covariance in zip(pool.points.items(), *pool.species, strict=True):
        errors, fitted = np.sqrt(np.diag(covariance)), pool.fits.estimates.get(group)
        z, arms = values / errors, deviate(alpha) * errors
        columns = values / scales, errors / scales, z, 2 * special.ndtr(-abs(z))
        ends = (values - arms) / scales, (values + arms) / scales
        kinds = _warning_kinds(n for n in (fitted.notes if fitted else ()) if n.kind not in _MENDED)
        about = points, True, "pooled", chi_square(values, covariance).p_value, kinds
        cells = pool.slopes.names, *columns, *ends, np.nan, *about
        parts[group] = pd.DataFrame(dict(zip(_COLUMNS, cells, strict=True)))
    return with_adjusted(stacked(pool.fits.by, parts), adjust)


def _coefficients(pool: PooledData, column: int, alpha: float) -> pd.DataFrame:
    """Those of one column of the traits, with Student's t."""
    size, (values, covariance) = len(pool.slopes.names), pool.community
    rows = slice(column * size, (column + 1) * size)
    scales = pool.slopes.scales
    values, errors = values[rows] / scales, np.sqrt(np.diag(covariance))[rows] / scales
    arms = -special.stdtrit(pool.df[rows], alpha / 2) * errors
    p_values = 2 * special.stdtr(pool.df[rows], -abs(values / errors))
    table = pd.DataFrame({"term": pool.slopes.names, "estimate": values, "std_error": errors})
    return table.assign(p_value=p_values, lower=values - arms, upper=values + arms)


def _of_traits(pool: PooledData, columns: Sequence[int]) -> Array:
    """For each slope, the p-value of F's test of some columns of the traits."""
    size, each = len(pool.slopes.names), np.eye(len(pool.df))
    rows = (each[np.multiply(columns, size) + slope] for slope in range(size))
    return np.array([pool.test(one).p_value for one in rows])


def community(pool: PooledData, alpha: float) -> pd.DataFrame:
    ends = np.array([spread.with_ends(alpha) for spread in pool.spreads]).T / pool.slopes.scales
    table = _coefficients(pool, 0, alpha)
    table[["spread", "spread_lower", "spread_upper"]] = ends.T
    table["spread_p_value"] = [spread.p_value for spread in pool.spreads]
    if count := len(pool.traits.columns):
        table["traits_p_value"] = _of_traits(pool, range(1, count + 1))
    return table


def of_traits(pool: PooledData, alpha: float) -> pd.DataFrame:
    if not pool.traits.columns:
        raise PpqlError("No traits were given. Pass them to pool, as a table with a row a species.")
    parts = {
        pool.traits.columns[column - 1]: _coefficients(pool, column, alpha).assign(
            joint_p_value=_of_traits(pool, columns)
        )
        for columns in pool.traits.indices.values()
        for column in columns
    }
    return stacked("trait", parts)


def clumping_of(fits: Groups, distances: Any, alpha: float) -> pd.DataFrame:
    fits.require_shared("clumping")
    chosen = clumping.checked_distances(fits.model, distances)
    parts = {group: clumping.clumping(fit, chosen, alpha) for group, fit in fits.fitted.items()}
    return stacked(fits.by, parts)


def partition_of(fits: Groups, groups: Any, grain: float | None, alpha: float) -> pd.DataFrame:
    fits.require_shared("partition")
    parts = partition.partitions(fits.model, fits.fitted.values(), groups, grain, alpha)
    table = stacked(fits.by, dict(zip(fits.fitted, parts, strict=True)))
    table.attrs = parts[0].attrs
    return table


def with_answers(fits: Groups) -> Groups:
    """With all that `Overview` needs of the points' exact places, at the usual distances."""
    if not fits.is_shared and not pooling.obstacle(fits):
        return replace(fits, answers=fits.answers or pooling.separately(fits))
    if fits.model.periods or not fits.is_shared:
        return fits
    estimates = {
        group: replace(fitted, answers=fitted.answers | clumping.usual_crowding(fitted))
        for group, fitted in fits.fitted.items()
    }
    answers, clustering = associations.usual_pairs(fits), pooling.clustering_of_rare(fits)
    return replace(fits, estimates=estimates, clustering=clustering, answers=answers)


@dataclass(frozen=True, eq=False)
class Overview:
    """What the index and the command line give. A table that cannot be had is left out."""

    fits: Groups
    groups: Mapping[str, Any] | None = None
    traits: Any = None
    distance: float | None = None
    trait_formula: str | None = None

    @cached_property
    def pooled(self) -> pooling.PooledData | None:
        """Traits cannot go unused."""
        if pooling.obstacle(self.fits) and self.traits is None and not self.trait_formula:
            return None
        return pooling.pool(self.fits, self.traits, self.trait_formula)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        fits, by_name = self.fits, {}
        named = partition.groups_of(fits.model.design, self.groups)
        # Without an intercept, a term's test is partly that of the level.
        is_testable = named and "Intercept" in fits.model.design.terms
        if is_testable and not fits.is_selected:
            parts = {name: tests(fits, terms, "fdr") for name, terms in named.items() if terms}
            by_name["tests"] = stacked("terms", parts)
            by_name["tests"].attrs = {name: part.attrs for name, part in parts.items()}
        if self.pooled:
            by_name["pooled"] = pooled(self.pooled, 0.05, "fdr")
            by_name["community"] = community(self.pooled, 0.05)
            if self.pooled.traits.columns:
                by_name["trait_effects"] = of_traits(self.pooled, 0.05)
        if fits.model.periods or not fits.is_shared:
            return by_name
        if named and fits.options.link == "log":
            by_name["partition"] = partition_of(fits, self.groups, None, 0.05)
        near = clumping.usual_distances(fits.model)[0] if self.distance is None else self.distance
        by_name["clumping"] = clumping_of(fits, near, 0.05)
        if len(fits.fitted) > 1:
            by_name["associations"] = with_adjusted(associations.of_all(fits, near, 0.05), "fdr")
        return by_name
