"""A warning for an assignment that changes nothing, such as a misspelt one."""

import difflib
import inspect
from typing import Any

from wgstokes.support.arguments import warn


class WarnsOfTypos:
    """A base for users' objects. It only warns, as a program may keep attributes of its own."""

    @property
    def _assignable(self) -> tuple[str, ...]:
        """The public attributes that are no properties."""
        return ()

    def __setattr__(self, name: str, value: Any) -> None:
        is_known = name in self._assignable or name in vars(self) or hasattr(type(self), name)
        if not is_known and not name.startswith("_") and (complaint := self._complaint(name)):
            warn(complaint)
        super().__setattr__(name, value)

    def _complaint(self, name: str) -> str:
        """Nothing, for what seems to be an attribute of a user's own subclass."""
        ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("wgstokes."))
        start = f"assigning {name!r} has no effect on a {ours.__name__}"
        properties = [key for key, member in vars(ours).items() if getattr(member, "fset", None)]
        known = [*self._assignable, *properties]
        near = difflib.get_close_matches(name, known, 1, cutoff=0.75)
        if type(self) is not ours and not near:
            return ""
        if name in inspect.signature(ours).parameters:
            return f"{start}; give it when you create one"
        if near:
            return f"{start}; did you mean {near[0]!r}?"
        return f"{start}; begin the names of your own attributes with an underscore"
