"""Keep what a run would otherwise compute again in every step."""

import functools
from collections.abc import Callable
from typing import Any, cast

import numpy as np

_MOST_KEPT = 16  # results of one function for one owner


def forget(owner: object, *names: str) -> None:
    """Drop what is `remembered` in an object whose mesh has moved, and some cached properties."""
    for name in ("_remembered", *names):
        vars(owner).pop(name, None)


def remembered_while_moving[F: Callable[..., Any]](function: F) -> F:
    """As `remembered`, for results that no motion of the mesh changes."""
    return remembered(function, "_remembered_while_moving")


def remembered[F: Callable[..., Any]](function: F, store: str = "_remembered") -> F:
    """Keep a function's last few results in its first argument. The others may be small arrays.

    The function must not be collective, and its callers must not change what it returns.
    """

    @functools.wraps(function)
    def wrapper(owner: object, *arguments: Any) -> Any:
        results = vars(owner).setdefault(store, {}).setdefault(function, {})
        key = tuple((a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a for a in arguments)
        if key not in results:
            if len(results) == _MOST_KEPT:
                del results[next(iter(results))]
            results[key] = result = function(owner, *arguments)
            if isinstance(result, np.ndarray):
                result.flags.writeable = False
        return results[key]

    return cast(F, wrapper)
