"""A list that stands for an attribute, so that a change of it is an assignment."""

from collections.abc import Callable, Iterable
from typing import Any

_CHANGES = "append extend insert remove pop clear reverse __setitem__ __delitem__ __iadd__"


class LiveList(list):
    """After each change it calls `assign` with its items. If that raises, it stays as it was."""

    def __init__(self, items: Iterable[Any], assign: Callable[[list], None]) -> None:
        super().__init__(items)
        self._assign = assign


def _assigning(name: str) -> Callable[..., Any]:
    def change(self: LiveList, *arguments: Any) -> Any:
        trial = list(self)
        result = getattr(trial, name)(*arguments)
        self._assign(trial)
        list.__setitem__(self, slice(None), trial)
        return self if result is trial else result

    return change


for _name in _CHANGES.split():
    setattr(LiveList, _name, _assigning(_name))
