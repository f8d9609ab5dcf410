"""The index of many fits: one page for the community, which works offline."""

import base64
import hashlib
from collections.abc import Mapping
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from ppql._base.notes import distance
from ppql._base.progress import waiting
from ppql._community.overview import Overview
from ppql._community.partition import CLUSTERING
from ppql._community.pooling import FEWEST
from ppql._draw import canvas, charts
from ppql._draw.plans import Matrix
from ppql._report import community, figures, page, summary
from ppql._report.style import Style

# The most rows in one panel of the picture, so that its headings stay in view.
_PANEL = 40


@waiting("Writing the index")
def render(
    whole: Overview, links: Mapping[Any, str], table: pd.DataFrame, command: str | None
) -> str:
    fits, by = whole.fits.estimates, table.columns[0]
    first, clear = next(iter(fits.values())), table[table["p_adjusted"] < 0.05]
    each = table.drop_duplicates(by)
    formula = first.selections[0].formula if first.selections else first.setting.design.formula
    is_community = each["converged"].sum() >= FEWEST
    extra = _by_group(whole) if is_community else {}
    rows = []
    for (name, fitted), own in zip(fits.items(), each.itertuples(), strict=True):
        terms, slopes = (clear[column][clear[by] == name] for column in ("term", "estimate"))
        rows.append(
            {
                "name": name,
                "link": links.get(name),
                "points": f"{fitted.points:,}",
                "more": ", ".join(terms[slopes > 0]),
                "fewer": ", ".join(terms[slopes < 0]),
                "curves": ", ".join(terms[slopes.isna()]),
                "joint": "" if np.isnan(own.joint_p_value) else summary.p_value(own.joint_p_value),
                "extra": [column.get(name, "") for column in extra.values()],
                "method": own.method.upper(),
                "warnings": own.warnings.replace("_", " "),
            }
        )
    suffix = f"; {by} = {next(iter(fits))}"
    record = {name: text.removesuffix(suffix) for name, text in page.record(first, command).items()}
    pooled = whole.pooled if is_community else None
    script = (resources.files("ppql._report") / "templates/table.js").read_text("utf-8")
    return (
        page.templates()
        .get_template("index.html")
        .render(
            title=f"One fit for each {by}",
            by=by,
            formula=formula,
            is_selected=whole.fits.is_selected,
            findings=list(community.findings(whole)) if is_community else [],
            tables=community.shown_tables(whole) if is_community else {},
            obstacle=is_community and whole.obstacle,
            is_pooled=bool(pooled),
            notes=summary.split_notes(whole.fits.notes + (pooled.notes if pooled else ())),
            rows=rows,
            extra=list(extra),
            has_smooths=any(fitted.smoothing for fitted in fits.values()),
            clear=clear[by].nunique(),
            joint=(each["joint_p_value"] < 0.05).sum(),
            failures=whole.fits.failures,
            panels=_panels(
                community.matrix(pooled) if pooled else figures.groups(fits, table, Style())
            ),
            record=record | {"Formula": formula},
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
    )


def _by_group(whole: Overview) -> dict[str, dict[Any, str]]:
    """Further columns for the table of fits."""
    own, unit = whole.tables["clumping"], whole.fits.setting.meshes[0].window.unit
    parts = {f"Clumping within {distance(own['distance'].iloc[0], unit)}": (own, "{:.1f}")}
    if (shares := whole.tables.get("partition")) is not None:
        parts["Clustering's share"] = shares[shares["part"] == CLUSTERING], "{:.0%}"
    return {
        heading: dict(zip(own.iloc[:, 0], community.with_interval(own, form=form), strict=True))
        for heading, (own, form) in parts.items()
    }


def _panels(plan: Matrix) -> list[str]:
    count, columns = plan.values.shape
    step = -(-count // -(-count // _PANEL))
    size = min(9, 1.5 + 0.35 * columns), max(3.2, 1.2 + 0.2 * step)
    starts = range(0, count, step)
    drawings = (partial(charts.matrix, plan=plan, rows=slice(at, at + step)) for at in starts)
    return [canvas.picture(draw, size) for draw in drawings]
