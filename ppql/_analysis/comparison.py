"""Several models of one pattern, each as a hypothesis within the one model that holds them all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from ppql._base.notes import Caution, Notes, PpqlError, listing, share
from ppql._base.types import Array
from ppql._base.workers import one_blas_thread
from ppql._covariates.sources import COORDINATES, gather
from ppql._design.columns import Blur
from ppql._design.mesh import Mesh, in_common
from ppql._design.model_frame import ModelFrame, build_model_frame
from ppql._design.overlay import overlay_all
from ppql._design.scheme import SchemeData
from ppql._fitting.estimate import Estimate
from ppql._fitting.hypotheses import ChiSquare
from ppql._fitting.steps import estimate
from ppql._geo.privacy import Withheld

# A column is among some others if they leave less than this share of it.
_AMONG = 1e-5


@one_blas_thread()
def compare(fits: Mapping[Any, Estimate]) -> tuple[pd.DataFrame, Notes]:
    """The table, and what the comparison had to leave out."""
    for fitted in fits.values():
        fitted.require_points("compare")
    base = max(fits.values(), key=_breadth)
    _require_alike(fits, base)
    frames, schemes, lost = _on_common_cells(fits, base)
    columns = [_fixed_columns(*pair) for pair in zip(fits.values(), frames, strict=True)]
    full = _holding_all(columns, frames[0], schemes, base)
    axes = full.model.design.matrix / np.sqrt(len(full.model.area))
    rows = np.linalg.inv(full.model.design.basis).T
    results = []
    for (name, fitted), span in zip(fits.items(), columns, strict=True):
        absent = linalg.null_space(span @ axes.T, _AMONG).T
        test = full.test_contrasts(absent @ rows) if len(absent) else ChiSquare(0.0, 0, np.nan)
        df = len(axes) - len(absent)
        results.append((name, fitted.formula, df, test.statistic, test.p_value))
    table = pd.DataFrame(results, columns=["model", "formula", "df", "statistic", "p_value"])
    criterion = table["statistic"] + 2 * table["df"]
    delta = criterion - criterion.min()
    table = table.assign(criterion=criterion, delta=delta, weight=special.softmax(-delta / 2))
    table = table.sort_values("criterion", kind="stable", ignore_index=True)
    note = Caution(
        f"{share(int(lost.sum()), base.model.cell_count, 'cells')}, with "
        f"{share(base.points - full.points, base.points, 'points')}, lack a covariate of one of "
        "the models, and were left out for all. To keep them, fill the gaps.",
        "cells_left_out",
    )
    return table, (note,) if lost.any() else ()


def _breadth(fitted: Estimate) -> tuple[int, int, int, str]:
    """The fit of the most covariates lends its grid and its options."""
    design = fitted.model.design
    return len(design.data.columns), len(design.names), len(design.data), design.formula


def _require_alike(fits: Mapping[Any, Estimate], base: Estimate) -> None:
    base_name = next(name for name, fitted in fits.items() if fitted is base)
    for name, fitted in fits.items():
        pair = f"The fits {name!r} and {base_name!r}"
        if not _is_same_pattern(fitted, base):
            raise PpqlError(
                f"{pair} are of different points or windows, so neither is the better model. "
                "Compare fits of one pattern."
            )
        ours, theirs = (
            vars(fit.options) | {"weights": fit.weights, "periods": fit.model.numbers}
            for fit in (fitted, base)
        )
        for option in "link", "offset", "weights", "periods":
            if ours[option] != theirs[option]:
                raise PpqlError(
                    f"{pair} differ in their {option}, so no one model holds both. Give them the "
                    "same, or judge them by Fit.cross_validate with one block_size and rng."
                )


def _is_same_pattern(one: Estimate, other: Estimate) -> bool:
    areas = [sum(mesh.area.sum() for mesh in fitted.model.meshes) for fitted in (one, other)]
    if not np.isclose(areas[0], areas[1], 1e-4, 0):
        return False
    if saved := [fit for fit in (one, other) if isinstance(fit.schemes[0].pattern.xy, Withheld)]:
        coarsest = min(saved, key=lambda fit: fit.model.meshes[0].grid.size).model.meshes
        return len(one.schemes) == len(other.schemes) and all(
            np.array_equal(first.on(mesh.whole).counts, second.on(mesh.whole).counts)
            for mesh, first, second in zip(coarsest, one.schemes, other.schemes, strict=True)
        )
    ours, theirs = (
        np.sort(np.vstack([scheme.pattern.xy for scheme in fitted.schemes]), axis=0)
        for fitted in (one, other)
    )
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, 1e-6 * areas[0] ** 0.5)


def _on_common_cells(
    fits: Mapping[Any, Estimate], base: Estimate
) -> tuple[list[ModelFrame], list[SchemeData], Array]:
    """Each formula on the ground of ``base`` that has the covariates of all, cut as each is.

    With the points on those rows, and which of the cells lose any ground.
    """
    laid = [base.model.meshes, *(_meshes(name, fit, base) for name, fit in fits.items())]
    plots = [in_common(meshes, meshes[0].window.geometry) for meshes in zip(*laid, strict=True)]
    first, *others = ([mesh for mesh, _ in meshes] for meshes in zip(*plots, strict=True))
    used = tuple(rows[plot[0][1]] for rows, plot in zip(base.model.used, plots, strict=True))
    offset, before, periods = base.options.offset, used, base.model.periods
    models = list(zip((fit.model.design.parsed for fit in fits.values()), others, strict=True))
    for parsed, meshes in models:
        used = build_model_frame(parsed, meshes, offset, used, periods).used
    frames = [
        build_model_frame(parsed, meshes, offset, used, periods).blurred(blur)
        for (parsed, meshes), blur in zip(models, _blurs(list(fits.values())), strict=True)
    ]
    # Without the points' places, only a fit that was cut into the same pieces has their counts.
    known = [fit.schemes for fit in (base, *fits.values()) if len(fit.schemes) == len(first)]
    schemes = [
        next((scheme for scheme in plot if scheme.mesh.has_rows_of(mesh)), plot[0]).on(mesh)
        for mesh, *plot in zip(first, *known, strict=True)
    ]
    lost = [m.grouping.most(a & ~b) for m, a, b in zip(first, before, used, strict=True)]
    return frames, schemes, np.concatenate(lost)


def _blurs(fits: Sequence[Estimate]) -> Iterator[dict[str, Blur]]:
    """Each fit keeps those that it held. An estimated one is that of the broadest fit with one."""
    free = {fit: fit.alternatives.blurs if fit.alternatives else {} for fit in fits}
    ranked = sorted(fits, key=_breadth)
    shared = {n: fit.model.design.blur.get(n, Blur()) for fit in ranked for n in free[fit]}
    for fit in fits:
        yield {**fit.model.design.blur, **{name: shared[name] for name in free[fit]}}


def _meshes(name: Any, fitted: Estimate, base: Estimate) -> Sequence[Mesh]:
    """The fit's covariates on the grid of ``base``."""
    meshes, wanted = fitted.model.meshes, base.model.meshes
    if [mesh.grid for mesh in meshes] == [mesh.grid for mesh in wanted]:
        return meshes
    data, laid = fitted.model.design.data, []
    for plot, mesh in enumerate(wanted):
        known = meshes[min(plot, len(meshes) - 1)].sources
        given = {str(n): known[n] for n in data if n in known and n not in COORDINATES}
        if lost := [n for n in data if n not in given and n not in mesh.columns]:
            raise PpqlError(
                f"The saved fit {name!r} holds {listing(lost)} only on its own grid, and the "
                "other fits are on another. Fit it again, or give all the same cell_size."
            )
        sources, _ = gather(given, mesh.window, fitted.model.roles)
        added = overlay_all(mesh.window, mesh.window.geometry, mesh.grid, sources)
        (old, _), (new, _) = in_common([mesh, added], mesh.window.geometry)
        laid.append(replace(old, values={**old.values, **new.values}))
    return laid


def _fixed_columns(fitted: Estimate, model: ModelFrame) -> Array:
    """Orthonormal ones. A smooth keeps its broadest bends, as many as it effectively used."""
    design = model.design
    unused = [
        index
        for term, penalised in design.smooths.items()
        for index in penalised[len(fitted.used_indices(term)) - 1 :]
    ]
    return linalg.qr(np.delete(design.columns, unused, axis=0).T, mode="economic")[0].T


def _holding_all(
    columns: list[Array], model: ModelFrame, schemes: list[SchemeData], base: Estimate
) -> Estimate:
    """The fit of the least model that holds all these columns, which ``base`` may be already."""
    _, sizes, axes = np.linalg.svd(np.vstack(columns), full_matrices=False)
    axes = axes[sizes > _AMONG / 10]
    if axes.shape == base.model.design.matrix.shape and not base.model.design.smooths:
        return base
    design = model.design.of_columns(axes, [f"column {n}" for n in range(len(axes))])
    # These columns have no formula by which to find them at the points.
    options = replace(base.options, score="counts")
    return estimate(replace(model, design=design), schemes, options)
