"""R's data files, as nested Python values, without R."""

import warnings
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
    return Classed(str(attrs["class"][0]), {str(name): part for name, part in value.items()})


def _date(value: Any, attrs: Any) -> Any:
    return pd.to_datetime(numbers(value), unit="D")


def read_r_file(path: Path) -> Any:
    """The object of an .rds file, or the objects of an .rda file by name."""
    import rdata

    classes: dict[Any, Any] = dict.fromkeys(("ppp", "owin", "im", "data.frame"), _classed)
    classes |= {"factor": _factor, "ordered": _factor, "Date": _date}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            parsed = rdata.parser.parse_file(path, extension=path.suffix.lower())
            return rdata.conversion.convert(parsed, classes)
    except Exception as error:
        raise PpqlError(
            f"Could not read {path.name} as an R data file: {error or type(error).__name__}. Save "
            "the one object again with saveRDS()."
        ) from error
