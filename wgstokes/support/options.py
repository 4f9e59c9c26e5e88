"""PETSc options: presets that the user's own override."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

_problem_numbers = itertools.count()
_LIMITS = ("_max_it", "_rtol", "_atol", "_type")


def _readable(name: str, value: Any) -> Any:
    """A tolerance or a limit as a number; one on iterations, such as 2e9, as PETSc's integer."""
    if value is None or not name.endswith(("_max_it", "_rtol", "_atol")):
        return value
    try:
        if not float(value) >= 0:
            raise ValueError
        return int(min(float(value), 2**31 - 1)) if name.endswith("_max_it") else float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} in petsc_options must be zero or more, not {value!r}") from None


class Options:
    """A user's PETSc options, under a prefix that is theirs or else unique.

    Attributes:
        customised: Whether they choose a solver or a limit, whose failure the user wants to see.
        rtol: The problem's own, if it has one.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        given: Mapping[str, Any] | None,
        prefix: str | None,
        rtol: float | None = None,
    ) -> None:
        self.rtol = rtol
        if not isinstance(given, Mapping | None) or not isinstance(prefix, str | None):
            raise TypeError("petsc_options must be a dict, and petsc_options_prefix a string")
        self.prefix = (
            comm.bcast(f"wgstokes_{next(_problem_numbers)}_") if prefix is None else prefix
        )
        self._given = {
            name.lstrip("-"): _readable(name, value) for name, value in (given or {}).items()
        }
        self.customised = any(name.endswith(_LIMITS) for name in self._given)

    def with_defaults(self, defaults: Mapping[str, Any]) -> "Options":
        """These options, with further values where the user has none."""
        options = copy.copy(self)
        options._given = {name: v for name, v in defaults.items() if self.get(name) is None}
        options._given |= self._given
        return options

    def get(self, name: str) -> Any:
        """The user's value for an option, from the dict or the command line, or None."""
        database = PETSc.Options(self.prefix)
        if name in self._given or name not in database:
            return self._given.get(name)
        return database[name]

    def names(self) -> list[str]:
        """The names of the user's options, from the dict or the command line."""
        return [*self._given, *PETSc.Options(self.prefix).getAll()]

    @contextmanager
    def applied(self, preset: Mapping[str, Any]) -> Iterator[None]:
        """Hold the preset and the user's options in PETSc's database while a solver is set up."""
        database = PETSc.Options(self.prefix)
        values = {name: value for name, value in preset.items() if name not in database}
        values |= self._given
        before = {name: database[name] for name in values if name in database}
        for name, value in values.items():
            database[name] = value
        try:
            yield
        finally:
            for name in values:
                del database[name]
            for name, value in before.items():
                database[name] = value
