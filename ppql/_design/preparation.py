"""From what a user passes to `fit` to a setting and its schemes."""

from collections.abc import Sequence
from typing import Any

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._base.types import CellSize
from ppql._base.wrapping import unwrap
from ppql._data.covariates import COORDINATES, Covariates, named
from ppql._data.pattern import PointPattern
from ppql._design.formula import parse
from ppql._design.setting import Setting, build_setting
from ppql._quadrature.mesh import build_mesh
from ppql._quadrature.scheme import QuadratureScheme
from ppql._quadrature.scheme_data import SchemeData, count_points


def prepare(
    formula: str,
    data: Any,
    covariates: Covariates | None,
    cell_size: CellSize | None,
    offset: str | None,
) -> tuple[Setting, list[SchemeData]]:
    """Only the covariates that the model uses are read, and only they decide the grid."""
    plots = list(data) if isinstance(data, list | tuple) else [data]
    given = named(covariates)
    if plots and all(isinstance(plot, QuadratureScheme) for plot in plots):
        if given or cell_size is not None:
            raise PpqlError(
                "A scheme has its own covariates and grid. Pass covariates and cell_size to "
                "build_quadrature, or fit the pattern itself."
            )
        schemes = [unwrap(plot) for plot in plots]
        names = [n for n in schemes[0].mesh.columns if all(n in s.mesh.columns for s in schemes)]
        parsed = parse(formula, _with_offset(names, offset))
    elif plots and all(isinstance(plot, PointPattern) for plot in plots):
        parsed = parse(formula, _with_offset([*given, *COORDINATES], offset))
        wanted = [*parsed.variables, *filter(None, [offset])]
        meshes = [build_mesh(p.window, given, cell_size, wanted, parsed.factors) for p in plots]
        schemes = [count_points(unwrap(p), mesh) for p, mesh in zip(plots, meshes, strict=True)]
    else:
        raise PpqlError(
            f"The data must be a PointPattern, a QuadratureScheme or a list of either, not a "
            f"{type(data).__name__}. Make a pattern with PointPattern.from_file or from_geopandas."
        )
    return build_setting(parsed, [scheme.mesh for scheme in schemes], offset), schemes


def _with_offset(names: Sequence[str], offset: str | None) -> Sequence[str]:
    if offset is not None and offset not in names:
        raise PpqlError(f"offset={offset!r} is not a covariate. Choose from {listing(names)}.")
    return names
