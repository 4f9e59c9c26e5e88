"""Checks of users' plain arguments."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

_LIBRARY = f"{Path(__file__).parent.parent}/", contextlib.__file__.removesuffix(".py")


def warn(message: str) -> None:
    """Warn at the user's line."""
    warnings.warn(message, skip_file_prefixes=_LIBRARY)


def whole_number(name: str, value: object, most: int, least: int = 1) -> int:
    """The value, if it is an integer within those limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, not {value}")
    return int(value)


def is_finite(value: SupportsFloat) -> bool:
    """Whether a number is finite as a float, which a huge integer is not."""
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def real_number(name: str, value: object) -> float:
    """The value, if it is a finite number."""
    if not isinstance(value, SupportsFloat):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not is_finite(value):
        raise ValueError(f"{name} must be finite, not {value!s:.60}")
    return float(value)


def positive_number(name: str, value: object) -> float:
    """The value, if it is a finite number above zero."""
    if (number := real_number(name, value)) <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def as_points(name: str, value: ArrayLike, dim: int) -> np.ndarray:
    """One point (dim,) or several (n, dim). In 2D, a third coordinate of zero is dropped."""
    points = np.asarray(value, dtype=float)
    if points.shape[-1:] == (3,) and not points[..., dim:].any():
        points = points[..., :dim]
    if points.ndim not in (1, 2) or points.shape[-1] != dim:
        raise ValueError(f"{name} must have shape ({dim},) or (n, {dim}), not {points.shape}")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} contains NaN or infinity; coordinates must be finite")
    return points


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    """The value, if it is among the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def is_symmetric(stress: str) -> bool:
    """Whether the keyword `stress` asks for the symmetric form."""
    return one_of("stress", stress, ("gradient", "symmetric")) == "symmetric"
