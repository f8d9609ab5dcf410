"""A community in words, tables and a picture."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ppql._base.notes import distance, rounded
from ppql._community import tables
from ppql._community.overview import Overview
from ppql._community.partition import CLUSTERING, SHARED
from ppql._community.pooling import PooledData
from ppql._draw.plans import Matrix
from ppql._report.summary import Text, laid_out, p_value

_MOST_PAIRS = 12


def with_interval(table: pd.DataFrame, *columns: str, form: str = "{:.3g}") -> list[str]:
    ends = table[list(columns or ("estimate", "lower", "upper"))].to_numpy()
    return [f"{form} ({form} to {form})".format(*own) * bool(np.isfinite(own[0])) for own in ends]


def pooled_tables(found: PooledData) -> dict[str, pd.DataFrame]:
    own = tables.community(found, 0.05)
    columns = {
        "Mean (95%)": with_interval(own),
        "p": list(map(p_value, own["p_value"])),
        "Spread (95%)": with_interval(own, "spread", "spread_lower", "spread_upper"),
        "p of spread": list(map(p_value, own["spread_p_value"])),
    }
    shown = {"The community's slopes": pd.DataFrame(columns, list(own["term"]))}
    if found.traits.columns:
        own = tables.of_traits(found, 0.05)
        columns = {"Change (95%)": with_interval(own), "p": list(map(p_value, own["p_value"]))}
        rows = list(own["term"] + " by " + own["trait"])
        shown["How the slopes change with the traits"] = pd.DataFrame(columns, rows)
    return shown


def summary(found: PooledData) -> Text:
    sizes = found.points.values()
    facts = {
        "Formula": found.fits.setting.design.formula,
        "Pooled": f"{len(sizes):,} by {found.fits.by}, of {min(sizes):,} to {max(sizes):,} points",
        "Spread": "the standard deviation of their true slopes"
        + ", beyond the traits" * bool(found.traits.columns),
    }
    shown = [f"{title}\n{table.to_string()}" for title, table in pooled_tables(found).items()]
    return laid_out(facts, shown, found.notes)


def matrix(found: PooledData) -> Matrix:
    """In the order of a dendrogram of the slopes."""
    from scipy.cluster import hierarchy

    slopes = found.species.values
    order = hierarchy.leaves_list(hierarchy.linkage(slopes, "ward", optimal_ordering=True))
    index = pd.Index(list(found.points), name=found.fits.by, tupleize_cols=False)
    marked = tables.pooled(found, 0.05, "fdr")["p_adjusted"].to_numpy().reshape(slopes.shape) < 0.05
    points = [f"{found.points[group]:,}" for group in index[order]]
    frame = pd.DataFrame(slopes, index, found.slopes.names).iloc[order]
    label = "Change in log intensity\nper SD, or per class"
    return Matrix(frame, marked[order], np.ones(len(order), bool), points, "Points", label)


def findings(whole: Overview) -> Iterator[str]:
    found, unit = whole.tables, whole.fits.setting.meshes[0].window.unit
    for name, own in found["tests"].groupby("terms", sort=False) if "tests" in found else ():
        rest = ", given the rest" * (found["tests"]["terms"].nunique() > 1)
        subject = {"covariates": "the covariates", "other": "the other terms"}.get(name, name)
        yield (
            f"Response to {subject}{rest}: clear in {(own['p_adjusted'] < 0.05).sum():,} of "
            f"{len(own):,} fits. The share that respond, clearly or not, is put at "
            f"{tables.share_responding(own):.0%}."
        )
    if "community" in found:
        yield from _of_slopes(found)
    if "partition" in found:
        sums = found["partition"].groupby("part", sort=False)["variance"].sum()
        shares = (sums / sums.sum()).dropna()
        words = {SHARED: "what they share", CLUSTERING: "clustering that they leave"}
        parts = ", ".join(f"{words.get(str(n), n)} {own:.0%}" for n, own in shares.items())
        grain = distance(found["partition"].attrs["grain"], unit)
        yield from [
            f"Between squares of {grain}, all the fits' variance in density is: {parts}."
        ] * bool(parts)
    own = found["clumping"]
    near = distance(own["distance"].iloc[0], unit)
    yield (
        f"The median fit has {rounded(own['estimate'].median(), 2)} times as many neighbours "
        f"within {near} as it predicts. The 95% interval is above 1 in "
        f"{(own['lower'] > 1).sum():,} of {len(own):,}."
    )
    if "associations" in found:
        pairs = found["associations"]
        clear = pairs.loc[pairs["p_adjusted"] < 0.05, "estimate"]
        yield (
            f"Of {len(pairs):,} pairs, attraction within {near} is clear in {(clear > 1).sum():,}, "
            f"and avoidance in {(clear < 1).sum():,}, beyond what the covariates explain."
        )


def _of_slopes(found: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    own = found["community"]

    def clear(column: str, sign: int = 0) -> str:
        adjusted = tables.with_adjusted(own.assign(p_value=own[column]), "fdr")["p_adjusted"]
        return ", ".join(own["term"][(adjusted < 0.05) & (sign * own["estimate"] >= 0)])

    sides = [
        f"{word} with {terms}"
        for word, sign in (("more", 1), ("fewer", -1))
        if (terms := clear("p_value", sign))
    ]
    yield (
        f"On average there are {', and '.join(sides)}."
        if sides
        else "No slope is clear on average."
    )
    differ = clear("spread_p_value")
    yield f"Terms whose slopes clearly differ across the community: {differ or 'none'}."
    if "trait_effects" in found:
        terms = clear("traits_p_value")
        yield f"Terms whose slopes clearly follow the traits: {terms or 'none'}."


def shown_tables(whole: Overview) -> dict[str, pd.DataFrame]:
    shown = pooled_tables(whole.pooled) if whole.pooled else {}
    if (pairs := whole.tables.get("associations")) is not None:
        clear = pairs[pairs["p_adjusted"] < 0.05].nsmallest(_MOST_PAIRS, "p_value")
        columns = {
            "Neighbours over expected (95%)": with_interval(clear, form="{:.2f}"),
            "Adjusted p": list(map(p_value, clear["p_adjusted"])),
        }
        names = [f"{a} and {b}" for a, b in zip(clear["first"], clear["second"], strict=True)]
        shown |= {"The clearest pairs": pd.DataFrame(columns, names)} if names else {}
    return shown
