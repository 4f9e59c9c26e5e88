"""What a problem and its steppers know of the things that the flow carries."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from dolfinx import fem

from wgstokes.io.snapshot import Record
from wgstokes.problems.blocks import Block
from wgstokes.problems.state import State
from wgstokes.support.parallel import anywhere

if TYPE_CHECKING:
    from wgstokes.problems.steady import Steady


class Carried:
    """The state behind a scalar, particles or statistics. Every method is collective.

    The user's object keeps it in its attribute `_carried`.

    Attributes:
        label: Its kind and its name, for messages and checkpoints.
    """

    label: str

    def belongs_to(self, state: State) -> bool:
        """Whether it was made for this problem."""
        raise NotImplementedError

    def join(self, state: State) -> None:
        """Be carried by a problem that it `belongs_to`."""

    def set_time(self, t: float) -> None:
        """Note the time of the run that carries it."""

    def prepare(self, t: float) -> None:
        """Look at the flow before a step from t."""

    def advance(self, start: float, end: float) -> None:
        """Follow a step that the flow has taken."""

    def record(self) -> Record:
        """All that a restart needs."""
        raise NotImplementedError

    def restore(self, record: Record) -> None:
        """Go back to a record."""
        raise NotImplementedError

    def owns(self, record: Record) -> bool:
        """Whether a checkpoint's record is its own."""
        return record.label == self.label

    def check(self, record: Record) -> None:
        """Raise if a record does not fit."""

    def solve_with_flow(self, carried: Sequence["Carried"], steady: "Steady") -> None:
        """Find the steady state of the flow and all that it carries, of which this is first."""
        self.block()

    def block(self) -> Block:
        """Its part in a system that is solved as a whole."""
        raise TypeError(f"{self.label} has no steady state; carry it in a TimeStepper")

    def snapshot(self) -> Callable[[], None]:
        """A function that brings its present values back, after trial ones."""
        return lambda: None


class Reader(Protocol):
    """A datum or some forms."""

    def holds(self, array: np.ndarray) -> bool:
        """Whether it plainly has a function with this array. A Python function may hide one."""


class CarriedUnknown(Carried):
    """One that has an equation, and a function that other equations may hold."""

    function: fem.Function

    def is_read_by(self, readers: Sequence[Reader]) -> bool:
        """Whether any of them holds its function."""
        is_held = any(reader.holds(self.function.x.array) for reader in readers)
        return anywhere(self.function.function_space.mesh.comm, is_held)


def snapshot_of(state: State, carried: Sequence[Carried]) -> Callable[[], None]:
    """A function that brings back the present flow, and what it carries."""
    parts = [state.snapshot(), *(item.snapshot() for item in carried)]

    def bring_back() -> None:
        for part in parts:
            part()

    return bring_back


def carried_in(carry: object, state: State, frozen: bool = False) -> list[Carried]:
    """The states behind the argument `carry`; and any swirl, unless the flow is `frozen`."""
    if not isinstance(carry, list | tuple) or not all(
        isinstance(getattr(item, "_carried", None), Carried) for item in carry
    ):
        raise TypeError(
            "carry must be a list of scalars, unknowns, particles or statistics, such as [heat]"
        )
    found: list[Carried] = [item._carried for item in carry]
    for carried in found:
        if not carried.belongs_to(state):
            raise ValueError(f"{carried.label} belongs to another problem; create it for this one")
        functions = [other.function for other in found if isinstance(other, CarriedUnknown)]
        shares = sum(function is getattr(carried, "function", None) for function in functions) > 1
        if found.count(carried) > 1 or shares:
            raise ValueError(f"{carried.label} is carried twice; list it once")
        carried.join(state)
    state.adopt_edits()
    return found if frozen or not state.swirl else [state.swirl, *found]
