"""A fit as users get it: the estimate, with every reason to doubt it."""

from collections.abc import Sequence
from dataclasses import replace

from ppql._base.parallel import one_blas_thread
from ppql._design.setting import Setting
from ppql._fitting.estimate import Estimate
from ppql._fitting.options import Options
from ppql._fitting.steps import estimate
from ppql._inference.doubts import cautions
from ppql._inference.terms import collinearity
from ppql._quadrature.scheme_data import SchemeData


@one_blas_thread()
def checked_estimate(setting: Setting, schemes: Sequence[SchemeData], options: Options) -> Estimate:
    """Fit the points of the schemes. Nothing warns here: the notes carry all."""
    fitted = estimate(setting, schemes, options)
    notes = fitted.notes + collinearity(setting) + cautions(fitted)
    return replace(fitted, notes=notes).knowing(vars(fitted))
