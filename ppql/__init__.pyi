"""The public names, and the module of each."""

from . import pcf
from ._analysis.resampling import Bootstrap, ShiftTest
from ._api.each import Fits, Pooled, fit_each
from ._api.fit import Fit, compare, fit, select_backward, select_lasso
from ._api.loading import load
from ._api.marks import MarkFit, contrast, fit_marks
from ._api.survey import Survey
from ._base.notes import Note, PpqlError, PpqlWarning
from ._base.version import __version__
from ._covariates.polygons import per_area
from ._covariates.sample_maps import plot_variogram
from ._covariates.smooth import smooth
from ._covariates.spatstat import read_spatstat
from ._covariates.terrain import terrain
from ._design.covariate_maps import distance_to, krige
from ._design.neighbours import neighbours
from ._design.scheme import QuadratureScheme, build_quadrature
from ._fitting.hypotheses import ChiSquare
from ._fitting.k_function import k_inhom
from ._geo.pattern import PointPattern
from ._geo.read_raster import read_raster
from ._geo.window import Window
from ._prediction.simulation import simulate_field, simulate_pattern

__all__ = [
    "Bootstrap",
    "ChiSquare",
    "Fit",
    "Fits",
    "MarkFit",
    "Note",
    "PointPattern",
    "Pooled",
    "PpqlError",
    "PpqlWarning",
    "QuadratureScheme",
    "ShiftTest",
    "Survey",
    "Window",
    "__version__",
    "build_quadrature",
    "compare",
    "contrast",
    "distance_to",
    "fit",
    "fit_each",
    "fit_marks",
    "k_inhom",
    "krige",
    "load",
    "neighbours",
    "pcf",
    "per_area",
    "plot_variogram",
    "read_raster",
    "read_spatstat",
    "select_backward",
    "select_lasso",
    "simulate_field",
    "simulate_pattern",
    "smooth",
    "terrain",
]
