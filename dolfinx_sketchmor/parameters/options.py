"""Checks of the scalar options that public calls take."""

import math
import os
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def require_integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """`value` as an int, if it is a whole number within the limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limits = f"of at least {least}" if math.isinf(most) else f"from {least} to {most}"
        raise ValueError(f"{name} is {value!r:.80}. Pass an integer {limits}.")
    return int(value)


def require_number(
    name: str, value: Any, *, positive: bool = False, below: float = math.inf
) -> float:
    """`value` as a float, if it is not negative and less than `below`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if (
        not is_number
        or not 0 <= value < min(below, sys.float_info.max)
        or (positive and value == 0)
    ):
        interval = f"{'(' if positive else '['}0, {below:g})"
        raise ValueError(f"{name} is {value!r:.80}. Pass a number in {interval}.")
    return float(value)


def require_choice(name: str, value: Any, choices: Collection[Any]) -> Any:
    """`value`, if it is one of `choices`."""
    value = value.item() if isinstance(value, np.generic) else value
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} is {value!r:.80}. Choose one of {', '.join(map(repr, choices))}.")
    return value


def require_path(name: str, value: Any) -> str:
    """`value` as text, if it names a file. `open` would take an integer for a descriptor."""
    path = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(path, str) or not path:
        raise ValueError(f"{name} is {value!r:.80}. Pass a path.")
    return path
