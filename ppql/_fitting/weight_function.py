"""The weight function that a fit used: in each cell, and by Nyström's formula anywhere."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.types import Array
from ppql._design.at_points import design_at, kernels
from ppql._engine.weights import Equation, Optimal
from ppql._fitting.estimate import Estimate
from ppql._lattice.pieces import InPieces
from ppql.pcf import PairCorrelation


def _function(fitted: Estimate) -> Any:
    first_mean = fitted.cells.mean(fitted.poisson.values).value
    options = replace(fitted.options, method=fitted.method)
    return fitted.recipe.weights(options, fitted.covariance, first_mean, fitted.setting.area)


def fitted_equation(fitted: Estimate, tolerance: float = 1e-8) -> Equation:
    """F and its derivatives at the estimate, in the design's basis and without any penalty."""
    cells = replace(fitted.cells, counts=fitted.solved_counts)
    return _function(fitted)(cells, fitted.coefficients.values, tolerance)


def weights_at(fitted: Estimate, xy: Array) -> Array:
    """f at locations in the window, with a row for each of the formula's columns."""
    setting = fitted.setting
    is_whole = fitted.plot is None and setting.is_split
    plots = range(len(setting.meshes)) if is_whole else [fitted.the_plot]
    inside = np.array([setting.meshes[plot].window.covers(xy) for plot in plots])
    if not inside.any(axis=0).all():
        raise PpqlError("Some of these locations are outside the window. Give only those inside.")
    values = np.empty((len(setting.design.names), len(xy)))
    for plot, own in zip(plots, inside, strict=True):
        if own.any():
            values[:, own] = _in_plot(fitted, plot, xy[own])
    return values


def _in_plot(fitted: Estimate, plot: int, xy: Array) -> Array:
    setting, cells = fitted.setting, fitted.cells
    region, span, pcf = setting.regions[plot], setting.span(plot), fitted.clustering.pcf
    if not isinstance(pcf, PairCorrelation):
        raise PpqlError("The weight function between cells needs a family from ppql.pcf.")
    cell, beta = region.locate(xy), fitted.coefficients.values
    design = design_at(setting, plot, xy, cell)
    values = design * cells.link.mean(1.0, beta @ design).slope
    if fitted.method == "ql":
        # The paper's G stays at the CL fit, so each μ is the geometric mean of that and the last.
        is_papers = not fitted.recipe.is_levelled
        anchor, taper = (fitted.poisson.values, fitted.options.taper) if is_papers else (beta, None)
        now, then = (cells.mean(b).value for b in (beta, anchor))
        optimal = Optimal(fitted.covariance.solver(then, taper))
        now, then = now[span], then[span]
        scaled = optimal(cells, beta, 1e-8).weights[:, span] * np.sqrt(now * then)
        own, is_cut = fitted.covariance.blocks[plot], region.grouping.is_shared()[cell]
        taken, whole = np.empty_like(values), np.flatnonzero(~is_cut)
        if isinstance(own, InPieces):
            taken[:, is_cut], scaled = own.apply(scaled)[:, cell[is_cut]], own.to_cells(scaled)
        for some, block in kernels(region, pcf, fitted.options.cell_pcf, xy[whole]):
            taken[:, whole[some]] = scaled @ block.T
        values -= taken * np.sqrt(then / now)[cell]
        values /= fitted.clustering.dispersion
    elif fitted.method == "wcl":
        values *= _function(fitted).damping[span][cell]
    return np.linalg.solve(setting.design.basis, values)
