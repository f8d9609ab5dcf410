"""The functions that a formula may call, and what to write for those of R."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from ppql._design.smooths import smooth

# What a saved fit may call without trust. None of these reads or writes a file, or calls back.
PLAIN = re.compile(
    r"C|I|abs|bs|cc|center|cr|cs|exp|exp10|exp2|log|log10|log2|ns|poly|s|scale|standardize"
    r"|Treatment|Poly|Sum|Helmert|Diff|contr\.(treatment|SAS|sum|poly|helmert|diff)"
    r"|np\.(abs|clip|cos|deg2rad|exp|hypot|log|log10|log1p|log2|maximum|minimum|pi|radians|sin"
    r"|sqrt|square|tan|tanh|where|max|mean|median|min|percentile|quantile|std)"
)

_FROM_R = {
    "TRUE": "True",
    "T": "True",
    "FALSE": "False",
    "F": "False",
    "c": "a list, such as [1, 2]",
    "factor": "C({})",
    "relevel": "C({}, Treatment('the reference class'))",
    "ifelse": "np.where({}, ...)",
    "pmin": "np.minimum({}, ...)",
    "pmax": "np.maximum({}, ...)",
    "sd": "np.std({}, ddof=1)",
    "cut": "C(np.digitize({}, [the breaks]))",
    "offset": 'the formula without it, and pass offset="name", of a covariate that is not logged',
    "polynom": "poly({}, degree) for each covariate, joined by *",
    "te": "ns({}, df=3) for each covariate, joined by *",
}


def respelling(name: str, argument: str | None) -> str | None:
    """What to write for a name that is not known. ``argument`` is its first, if it is called."""
    if name in _FROM_R and (argument is None) == name.isupper():
        return _FROM_R[name].format(argument)
    if argument is None:
        return "np.pi" if name == "pi" else None
    return f"np.{name}({argument})" if hasattr(np, name) else None


def _beside_an_intercept(spline: Callable[..., Any]) -> Callable[..., Any]:
    """A basis that sums to one gives up a column to the intercept, as classes do."""

    @stateful_transform
    def basis(values: Any, *args: Any, _state: Any, **options: Any) -> Any:
        columns = spline(values, *args, _state=_state, **options)
        return FactorValues(columns, spans_intercept=_state["constraints"] is None, drop_field=1)

    return basis


@stateful_transform
def _natural_spline(values: Any, df: int = 1, knots: Any = None, *, _state: Any) -> Any:
    """The curves of R's ns: ``df`` columns, with knots at quantiles of the values."""
    if "inner" not in _state:
        inner = np.unique(np.quantile(values, np.linspace(0, 1, df + 1)))[1:-1]
        _state["inner"] = inner if knots is None else np.ravel(knots)
    if not len(_state["inner"]):
        return values
    return TRANSFORMS["cr"](values, knots=_state["inner"], constraints="center", _state=_state)


FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name != "Q"},
    **{name: _beside_an_intercept(TRANSFORMS[name]) for name in ("cc", "cr", "cs")},
    "abs": abs,
    # formulaic's own raises its argument to the tenth power.
    "exp10": lambda values: 10.0**values,
    "ns": _natural_spline,
    "s": smooth,
}
