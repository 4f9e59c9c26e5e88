"""What can be learnt of a user's Python function, and of what it returns."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np


def components(tensor: Any) -> list:
    """The entries of a tensor that comes as rows, or as one list; each a number or an array."""
    size = len(tensor)
    if size < 4 and all(np.iterable(row) and len(list(row)) == size for row in tensor):
        return [entry for row in tensor for entry in row]
    return list(tensor)


def scaled(factor: float, values: Any) -> Any:
    """What a callable has returned, times a factor."""
    if isinstance(values, tuple | list):
        return [scaled(factor, part) for part in values]
    return factor * values


def first_parameter(function: Callable) -> str:
    """Its name, if it has one."""
    with suppress(TypeError, ValueError):
        return next(iter(inspect.signature(function).parameters), "")
    return ""


def takes_a_time(function: Callable) -> bool:
    """Whether a callable that has failed on points works on one number, or wants two arguments."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        if sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in parameters) == 2:
            return True
    with suppress(Exception):
        return bool(np.isfinite(function(0.0)).all())
    return False


def captured(value: object) -> dict[str, Any]:
    """The outside variables that a value uses, if it is a Python function."""
    if inspect.isfunction(value):
        with suppress(ValueError):  # a variable that is not bound yet
            visible = inspect.getclosurevars(value)
            return {**visible.globals, **visible.nonlocals}
    return {}
