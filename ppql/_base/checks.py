"""Checks of plain arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from ppql._base.errors import PpqlError
from ppql._base.notes import listing


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """The value, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise PpqlError(f"{name}={value!r} is not known. Choose from {listing(choices)}.")
    return value


def positive(name: str, value: Any) -> float:
    """The value as a float, if it is finite and above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise PpqlError(f"{name} must be a number above zero, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """The value as a float, if it lies strictly between zero and one."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise PpqlError(f"{name} must lie between 0 and 1, as 0.01 or 0.05 do, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """The value as an int, if it is a whole number of at least ``least``."""
    if not isinstance(value, Integral) or int(value) < least:
        raise PpqlError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
