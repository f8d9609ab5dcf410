"""A community in words, tables and a picture; and the pages of its fits, with their index."""

import base64
import hashlib
import math
import re
import string
import textwrap
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._analysis import species_tables
from ppql._analysis.partition import CLUSTERING, SHARED, groups_of
from ppql._analysis.pooling import FEWEST, PooledData, obstacle
from ppql._analysis.species import Groups
from ppql._analysis.species_tables import Overview
from ppql._base.notes import distance, in_words, rounded
from ppql._base.progress import waiting
from ppql._base.workers import Workers, run_each
from ppql._fitting.estimate import Estimate
from ppql._io import drawing
from ppql._report import figures, page, plots
from ppql._report.charts import Matrix
from ppql._report.description import Style
from ppql._report.summary import Text, laid_out, p_value, split_notes

_SLOPES, _TRAITS = "The community's slopes", "How the slopes change with the traits"
_PAIRS = "The clearest pairs"
_CAPTIONS = {
    _SLOPES: "A slope is the change in {scale} for one unit more of the term. The mean is that "
    "of all the {many}, and the spread is the standard deviation of their true slopes.",
    _TRAITS: "The change in the slope of a {one} for one unit more of the trait, or for "
    "being in that class.",
    _PAIRS: "How often the two are neighbours, as a multiple of what the covariates predict. Above "
    "1 they are found together, and below 1 apart.",
}
_SHARE = (
    " Counting responses that are too weak to be clear, about {share:.0%} do (95% interval "
    "{share_lower:.0%} to {share_upper:.0%})."
)
_MOST_PAIRS = 12
# The most rows in one panel of the index's picture, so that its headings stay in view.
_PANEL = 40
# Names of a column whose values are species.
_OF_SPECIES = re.compile(r"(?i)spp?([\W_]?code)?|.*(species|taxon|latin|mnemonic).*")


def _nouns(by: str) -> tuple[str, str]:
    """What one of the groups is called, and several."""
    return ("species", "species") if _OF_SPECIES.fullmatch(by) else ("group", "groups")


class _Words(NamedTuple):
    """What a slope changes, and what a group is where that is higher and lower."""

    scale: str
    more: str
    less: str


def _words(fits: Groups) -> _Words:
    if not (label := fits.label):
        return _Words("log density", "denser", "sparser")
    first: Any = next(iter(fits.fitted.values()))
    scale = page.describe(first).scale()[0]
    if len(classes := first.sample.response.classes) == 1:
        event = label if str(classes[0]) == "True" else classes[0]
        return _Words(scale, f"more often “{event}”", f"less often “{event}”")
    return _Words(scale, f"higher in {label}", f"lower in {label}")


def _with_interval(table: pd.DataFrame, *columns: str, form: str = "{:.3g}") -> list[str]:
    rows = table[list(columns or ("estimate", "lower", "upper"))].to_numpy()
    return [f"{form} ({form} to {form})".format(*r) if np.isfinite(r[0]) else "" for r in rows]


def _tested(table: pd.DataFrame, heading: str, names: pd.Series) -> pd.DataFrame:
    columns = {heading: _with_interval(table), "p": list(map(p_value, table["p_value"]))}
    return pd.DataFrame(columns, list(names))


def _pooled_tables(pooled: PooledData) -> dict[str, pd.DataFrame]:
    slopes = species_tables.community(pooled, 0.05)
    table = _tested(slopes, "Mean (95%)", slopes["term"])
    table["Spread (95%)"] = _with_interval(slopes, "spread", "spread_lower", "spread_upper")
    table["p of spread"] = list(map(p_value, slopes["spread_p_value"]))
    if not pooled.traits.columns:
        return {_SLOPES: table}
    changes = species_tables.of_traits(pooled, 0.05)
    names = changes["term"] + " by " + changes["trait"]
    return {_SLOPES: table, _TRAITS: _tested(changes, "Change (95%)", names)}


def summary(pooled: PooledData) -> Text:
    sizes, beyond = pooled.points.values(), ", beyond the traits" if pooled.traits.columns else ""
    many = _nouns(pooled.fits.by)[1]
    facts = {
        "Formula": next(iter(pooled.fits.estimates.values()), pooled.fits.model.design).formula,
        "Pooled": f"{len(sizes):,} {many}, of {min(sizes):,} to {max(sizes):,} points",
        "Spread": f"the standard deviation of their true slopes{beyond}",
    }
    shown = [f"{title}\n{table.to_string()}" for title, table in _pooled_tables(pooled).items()]
    return laid_out(facts, shown, pooled.notes)


def matrix(pooled: PooledData) -> Matrix:
    """In the order of a dendrogram of the slopes."""
    from scipy.cluster import hierarchy

    slopes = pooled.species.values
    order = hierarchy.leaves_list(hierarchy.linkage(slopes, "ward", optimal_ordering=True))
    index = pd.Index(list(pooled.points), name=pooled.fits.by, tupleize_cols=False)
    adjusted = species_tables.pooled(pooled, 0.05, "fdr")["p_adjusted"].to_numpy()
    marked = adjusted.reshape(slopes.shape) < 0.05
    points = [f"{pooled.points[group]:,}" for group in index[order]]
    frame = pd.DataFrame(slopes, index, pooled.slopes.names).iloc[order]
    scale = _words(pooled.fits).scale.replace("density", "intensity")
    label = f"Change in {scale}\nper SD, or per class"
    return Matrix(frame, marked[order], np.ones(len(order), bool), points, "Points", label)


def matrix_of_fits(fits: Mapping[Any, Estimate], table: pd.DataFrame, style: Style) -> Matrix:
    """Standardised effects, a row for each group. ``table`` has the groups in its first column."""
    index = pd.Index(list(fits), name=table.columns[0], tupleize_cols=False)
    each, spreads, effects = table.drop_duplicates(index.name), {}, []
    for fitted in fits.values():
        if fitted.model not in spreads:
            label, spreads[fitted.model] = figures.standardising(page.describe(fitted, style))
        values = fitted.natural().values * spreads[fitted.model]
        effects.append({name: values[at] for name, at in fitted.model.design.rows.items()})
    if any(fitted.smooths for fitted in fits.values()):
        label = label.replace(", or per class", " (a smooth's trend)")
    # After a selection, each group has its own terms.
    frame = pd.DataFrame(effects, index)
    frame = frame.drop(columns="Intercept", errors="ignore") if frame.shape[1] > 1 else frame
    clear = set(table.loc[table["p_adjusted"] < 0.05, [index.name, "term"]].itertuples(False, None))
    marked = np.array([[(group, term) in clear for term in frame] for group in fits])
    joint, (keys, heading) = each["joint_p_value"].to_numpy(), _keyed(each)
    remarks = [
        ("–" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}")
        + ("" if method == "ql" else f" {method.upper()}")
        + f" {letters}".rstrip()
        for p, method, letters in zip(joint, each["method"], keys, strict=True)
    ]
    return Matrix(frame, marked, ~(joint >= 0.05), remarks, heading, label)


def _keyed(each: pd.DataFrame) -> tuple[list[str], str]:
    """A letter for each kind of warning of each fit, and the heading that explains them."""
    kinds_of: list[list[str]] = [kinds.split(", ") if kinds else [] for kinds in each["warnings"]]
    letters = dict(zip(sorted(set().union(*kinds_of)), string.ascii_letters, strict=False))
    key = [f"{letter}:\N{NO-BREAK SPACE}{kind}" for kind, letter in letters.items()]
    heading = ["Joint p, and warnings" if key else "Joint p", *textwrap.wrap(", ".join(key), 48)]
    keys = ["".join(sorted(letters[kind] for kind in kinds)) for kinds in kinds_of]
    return keys, "\n".join(heading)


def findings(overview: Overview) -> Iterator[str]:
    """A sentence or two on each of the community's tables."""
    tables, model = overview.tables, overview.fits.model
    (one, many), unit = _nouns(overview.fits.by), model.meshes[0].window.unit
    names = {"covariates": "the covariates"}
    if others := groups_of(model.design, overview.groups).get("other"):
        names["other"] = in_words(others) if len(others) < 3 else "the other terms"
    if "tests" in tables:
        yield from _responses(tables["tests"], names, one, many)
    if "community" in tables:
        yield from _slopes(tables["community"], one, many, _words(overview.fits))
    if "partition" in tables:
        yield from _variation(tables["partition"], names, unit, many)
    if (clumping := tables.get("clumping")) is None:
        return
    near = distance(clumping["distance"].iloc[0], unit)
    yield (
        f"In the median {one}, an individual has {rounded(clumping['estimate'].median(), 2)} times "
        f"as many neighbours of its own {one} within {near} as the covariates predict. Such "
        f"clumping is clear in {_how_many(clumping['lower'] > 1, one, many)}."
    )
    if (pairs := tables.get("associations")) is not None:
        is_clear, nouns = pairs["p_adjusted"] < 0.05, (f"pair of {many}", f"pairs of {many}")
        together, apart = is_clear & (pairs["estimate"] > 1), is_clear & (pairs["estimate"] < 1)
        yield (
            f"In {_how_many(together, *nouns)}, the two are clearly neighbours (within {near}) "
            f"more often than the covariates predict; in {apart.sum() or 'none'}, less often."
        )


def _how_many(is_so: pd.Series, one: str, many: str) -> str:
    count, total = is_so.sum(), len(is_so)
    if total == 1:
        return f"{'the only' if count else 'no'} {one}"
    start = "all" if count == total else f"{count:,} of the" if count else "none of the"
    return f"{start} {total:,} {many}"


def _responses(tests: pd.DataFrame, names: Mapping[str, str], one: str, many: str) -> Iterator[str]:
    rest = ", with the other terms held fixed" if tests["terms"].nunique() > 1 else ""
    for name, rows in tests.groupby("terms", sort=False):
        is_clear, overall = rows["p_adjusted"] < 0.05, tests.attrs[name]
        subject = _how_many(is_clear, one, many)
        verb = "respond" if is_clear.sum() > 1 else "responds"
        text = f"{subject.capitalize()} {verb} clearly to {names.get(str(name), name)}{rest}."
        if not is_clear.all() and overall["share_lower"] > 0:
            text += _SHARE.format(**overall)
        yield text


def _slopes(slopes: pd.DataFrame, one: str, many: str, words: _Words) -> Iterator[str]:
    def clear(column: str) -> pd.DataFrame:
        return slopes[species_tables.benjamini_hochberg(slopes[column].fillna(1).to_numpy()) < 0.05]

    means = clear("p_value")
    sides = {words.more: means[means["estimate"] > 0], words.less: means[means["estimate"] < 0]}
    phrases = [
        f"{side} {in_words(list(map(_where_higher, rows['term'])))}"
        for side, rows in sides.items()
        if len(rows)
    ]
    if phrases:
        yield f"The average {one} is {', and '.join(phrases)}."
    else:
        yield f"The average {one} responds clearly to no single term."
    if terms := in_words(list(clear("spread_p_value")["term"])):
        beyond = ", beyond what their traits explain" if "traits_p_value" in slopes else ""
        yield f"The {many} clearly differ in how they respond to {terms}{beyond}."
    else:
        yield f"The {many} do not clearly differ in how they respond to any term."
    if "traits_p_value" in slopes:
        terms = in_words(list(clear("traits_p_value")["term"]))
        verb = "clearly help" if terms else "do not clearly help"
        yield f"The traits of a {one} {verb} to predict how it responds to {terms or 'any term'}."


def _where_higher(term: str) -> str:
    """The ground on which a column of the design is high."""
    if match := re.fullmatch(r"(?:C\()?([^\[\](),]+)[^\[]*\[T\.([^\[\]]*)\]", term):
        return f"where {match[1]} is “{match[2]}”"
    return f"where {term} is higher"


def _variation(parts: pd.DataFrame, names: dict[str, str], unit: str, many: str) -> Iterator[str]:
    sums = parts.groupby("part", sort=False)["variance"].sum()
    if not sums.sum() > 0:
        return
    shares, grain = sums / sums.sum(), distance(parts.attrs["grain"], unit)
    explained = [
        f"{share:.0%} goes with {names.get(str(name), name)}"
        for name, share in shares.drop([SHARED, CLUSTERING], errors="ignore").items()
    ]
    if (shared := shares.get(SHARED, 0)) >= 0.005:
        explained.append(f"{shared:.0%} with more than one of these")
    text = (
        f"Of the variance in log density between squares of {grain}, "
        f"summed over the {many}, {in_words(explained)}. Clustering that the covariates do not "
        f"explain makes up {shares[CLUSTERING]:.0%}."
    )
    if shared <= -0.005:
        text += " The shares sum to over 100%, since the covariates' effects partly cancel."
    yield text


def _shown_tables(overview: Overview) -> dict[str, pd.DataFrame]:
    shown = _pooled_tables(overview.pooled) if overview.pooled else {}
    if (pairs := overview.tables.get("associations")) is not None:
        clear = pairs[pairs["p_adjusted"] < 0.05].nsmallest(_MOST_PAIRS, "p_value")
        columns = {
            "Neighbours over expected (95%)": _with_interval(clear, form="{:.2f}"),
            "Adjusted p": list(map(p_value, clear["p_adjusted"])),
        }
        names = [f"{a} and {b}" for a, b in zip(clear["first"], clear["second"], strict=True)]
        shown |= {_PAIRS: pd.DataFrame(columns, names)} if names else {}
    return shown


def write_reports(
    fits: Groups,
    folder: Path,
    n_jobs: Workers,
    progress: bool | None,
    scores: Mapping[Hashable, pd.DataFrame],
    options: Mapping[str, Any],
) -> None:
    """Into a scratch folder, with these options of `page.report`. Those already there are kept."""
    paths = {group: folder / link for group, link in _links(fits).items()}
    missing = [group for group, path in paths.items() if not path.exists()]
    wanted = [(fits.estimates[group], str(group), scores.get(group)) for group in missing]
    task = partial(_report, options)
    for number, html in run_each(task, wanted, n_jobs=n_jobs, progress=progress, label="Reports"):
        page.write(html, paths[missing[number]])


def _report(options: Mapping[str, Any], item: tuple[Estimate, str, pd.DataFrame | None]) -> str:
    return page.report(*item, progress=False, **options)


def _links(fits: Groups) -> dict[Hashable, str]:
    names = fits.file_names
    return {group: f"{names[group]}/report.html" for group in fits.fitted}


@waiting("Writing the index")
def write_index(
    overview: Overview, folder: Path, has_links: bool, command: str | None = None
) -> None:
    """One page for all the fits, which works offline."""
    fits, table = overview.fits.fitted, species_tables.tidy(overview.fits)
    by, links = table.columns[0], _links(overview.fits) if has_links else {}
    first, clear = next(iter(fits.values())), table[table["p_adjusted"] < 0.05]
    each = table.drop_duplicates(by)
    formula = first.selections[0].formula if overview.fits.is_selected else first.formula
    has_smooths = any(fitted.smooths for fitted in fits.values())
    said = _words(overview.fits)
    one, many = _nouns(overview.fits.by)
    is_community = len(fits) >= FEWEST
    extra = _by_group(overview) if is_community and "clumping" in overview.tables else {}
    rows = []
    for (name, fitted), facts in zip(fits.items(), each.itertuples(), strict=True):
        terms, slopes = (clear[column][clear[by] == name] for column in ("term", "estimate"))
        words = {
            "Method": facts.method.upper(),
            f"{said.more[0].upper()}{said.more[1:]} with more": ", ".join(terms[slopes > 0]),
            f"{said.less[0].upper()}{said.less[1:]} with more": ", ".join(terms[slopes < 0]),
            **({"Clear curves": ", ".join(terms[slopes.isna()])} if has_smooths else {}),
            "Warnings": facts.warnings.replace("_", " "),
        }
        joint = "" if np.isnan(facts.joint_p_value) else p_value(facts.joint_p_value)
        numbers = {heading: column.get(name, "") for heading, column in extra.items()}
        cells = {"Points": f"{fitted.points:,}", "Joint p": joint} | words | numbers
        rows.append({"name": name, "link": links.get(name), "cells": cells})
    record = page.record(page.describe(first), command) | {"Formula": formula}
    suffix = f"; {by} = {next(iter(fits))}"
    pooled = overview.pooled if is_community else None
    script = (resources.files("ppql._report") / "templates/table.js").read_text("utf-8")
    plan = matrix(pooled) if pooled else matrix_of_fits(fits, table, Style())
    html = page.template("index.html").render(
        title=f"One fit for each {one if one == many else by}",
        one=one,
        many=many,
        by=by,
        formula=formula,
        is_selected=overview.fits.is_selected,
        findings=list(findings(overview)) if is_community else [],
        has_clumping=bool(extra),
        tables=_shown_tables(overview) if is_community else {},
        obstacle=is_community and obstacle(overview.fits),
        is_pooled=bool(pooled),
        is_shared=overview.fits.is_shared,
        said=said,
        notes=split_notes(overview.fits.notes + (pooled.notes if pooled else ())),
        rows=rows,
        words=list(words),
        captions={
            title: text.format(one=one, many=many, scale=said.scale)
            for title, text in _CAPTIONS.items()
        },
        clear=clear[by].nunique(),
        joint=(each["joint_p_value"] < 0.05).sum(),
        failures=overview.fits.failures,
        panels=_panels(plan),
        record={name: text.removesuffix(suffix) for name, text in record.items()},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    page.write(html, folder / "index.html")


def _by_group(overview: Overview) -> dict[str, dict[Any, str]]:
    """Further columns for the table of fits."""
    clumping, unit = overview.tables["clumping"], overview.fits.model.meshes[0].window.unit
    near = distance(clumping["distance"].iloc[0], unit)
    parts = {f"Clumping within {near}": (clumping, "{:.1f}")}
    if (shares := overview.tables.get("partition")) is not None:
        parts["Clustering's share"] = shares[shares["part"] == CLUSTERING], "{:.0%}"
    return {
        heading: dict(zip(table.iloc[:, 0], _with_interval(table, form=form), strict=True))
        for heading, (table, form) in parts.items()
    }


def _panels(plan: Matrix) -> list[str]:
    count, columns = plan.values.shape
    step = math.ceil(count / math.ceil(count / _PANEL))
    size = min(9, 1.5 + 0.35 * columns), max(3.2, 1.2 + 0.2 * step)
    starts = range(0, count, step)
    drawings = (partial(plots.matrix, plan=plan, rows=slice(at, at + step)) for at in starts)
    return [drawing.picture(draw, size) for draw in drawings]
