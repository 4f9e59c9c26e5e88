"""Short descriptions of users' objects, for `repr`. Nothing here is collective."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

_MOST_ITEMS = 8


def describe(owner: object, *values: str, **named: Any) -> str:
    """An object as a call of its class."""
    parts = [*values, *(f"{name}={brief(value)}" for name, value in named.items())]
    return f"{type(owner).__name__}({', '.join(parts)})"


def describe_fields(owner: Any) -> str:
    """A dataclass, with the fields that are not at their defaults."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    values = {field: getattr(owner, field.name) for field in fields}
    return describe(owner, **{f.name: v for f, v in values.items() if v is not f.default})


def is_unset(value: Any) -> bool:
    """Whether a datum is None, the number zero, or an empty list."""
    if isinstance(value, tuple):
        return not value
    return value is None or (isinstance(value, numbers.Real) and value == 0)


def brief(value: Any) -> str:
    """A datum, without the details of UFL or of Python's functions."""
    if isinstance(value, np.ndarray | np.generic):
        return brief(value.tolist())
    if isinstance(value, list | tuple):
        items = [*map(brief, value[:_MOST_ITEMS]), *["..."] * (len(value) > _MOST_ITEMS)]
        return f"[{', '.join(items)}]"
    if isinstance(value, fem.Constant):
        return f"Constant({brief(value.value)})"
    if isinstance(value, fem.Function):
        return f"<Function {value.name}>"
    if isinstance(value, ufl.core.expr.Expr | ufl.Form):
        return "<UFL form>" if isinstance(value, ufl.Form) else "<UFL expression>"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    return repr(value)
