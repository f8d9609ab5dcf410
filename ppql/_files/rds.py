"""R's data files, as nested Python values, without R."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppql._base.errors import PpqlError


class Classed(NamedTuple):
    """An R list with a class attribute."""

    kind: str
    fields: dict[str, Any]


class Factor(NamedTuple):
    """Codes from 1, NaN where missing, in any shape."""

    codes: Any
    levels: list[str]

    def categorical(self) -> pd.Categorical:
        return pd.Categorical.from_codes(np.nan_to_num(self.codes).astype(int) - 1, self.levels)


def numbers(values: Any) -> Any:
    """An R vector or matrix as floats, with NaN for NA."""
    return np.ma.filled(np.ma.asarray(getattr(values, "values", values), dtype=float), np.nan)


def _factor(value: Any, attrs: Any) -> Factor:
    return Factor(numbers(value), [str(level) for level in attrs["levels"]])


def _classed(value: Any, attrs: Any) -> Classed:
    parts = value.items() if isinstance(value, dict) else enumerate(value, 1)
    fields = {str(name): part for name, part in parts}
    return Classed(
        str(attrs["class"][0]),
        fields | {"rejects": attrs["rejects"]} if "rejects" in attrs else fields,
    )


def _date(value: Any, attrs: Any) -> Any:
    return pd.to_datetime(numbers(value), unit="D")


def _drop_functions(root: Any, kinds: Any) -> None:
    """Make each function NULL. They hold no data, and rdata fails on most."""
    todo = [root]
    while todo:
        node = todo.pop()
        if node.info.type in (kinds.CLO, kinds.ENV):
            node.info = replace(node.info, type=kinds.NILVALUE, object=False)
            node.value = node.attributes = node.tag = None
        elif node.info.type in (kinds.LIST, kinds.VEC):
            todo += node.value
        todo += filter(None, [node.attributes])


def read_r_file(path: Path) -> Any:
    """The object of an .rds file, or the objects of an .rda file by name."""
    import rdata

    classes: dict[Any, Any] = dict.fromkeys(("ppp", "owin", "im", "data.frame"), _classed)
    classes |= {"factor": _factor, "ordered": _factor, "Date": _date}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
            _drop_functions(parsed.object, rdata.parser.RObjectType)
            return rdata.conversion.convert(parsed, classes)
    except Exception as error:
        raise PpqlError(
            f"Could not read {path.name} as an R data file: {str(error) or type(error).__name__}. "
            "Save the one object again with saveRDS()."
        ) from error
