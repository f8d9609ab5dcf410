"""Tests of a fit's terms."""

from collections.abc import Sequence

import numpy as np

from ppql._base.errors import PpqlError
from ppql._base.notes import listing
from ppql._fitting.estimate import ChiSquare, Estimate, chi_square


def wald_test(fitted: Estimate, terms: str | Sequence[str]) -> ChiSquare:
    """The test that all the coefficients of some terms are zero."""
    design = fitted.setting.design
    known = {name: (place,) for place, name in enumerate(design.names)} | dict(design.terms)
    wanted = [terms] if isinstance(terms, str) else list(terms)
    wanted = [name if name in known else str(name).strip("`") for name in wanted]
    if not wanted or not set(wanted) <= set(known):
        raise PpqlError(
            f"The fit has no term {listing(n for n in wanted if n not in known)}. Give one or a "
            f"list of {listing(known)}."
        )
    places = sorted({place for name in wanted for place in known[name]})
    values, covariance = fitted.natural()
    return chi_square(values[places], covariance[np.ix_(places, places)])
