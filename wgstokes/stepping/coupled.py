"""What a run carries, and its part in each step.

The flow's data see the scalars as extrapolated to the end of a step. The scalars are then solved in
the new flow, and their errors count. Particles and statistics follow once the step is accepted.
"""

from collections.abc import Callable
from os import PathLike

from wgstokes.io.snapshot import Record
from wgstokes.physics.field import Field
from wgstokes.problems.carried import Carried, carried_in
from wgstokes.problems.state import State
from wgstokes.solvers.choice import may_split
from wgstokes.stepping.scalars import ScalarSteps
from wgstokes.stepping.scheme import Step
from wgstokes.stepping.step_size import Estimate
from wgstokes.transport import coupling
from wgstokes.transport.unknown import FULL_ACCURACY, Unknown

# In a run that is large enough to be split, a scalar's solve reduces the error of its guess by this
# much. That guess is about five times BDF2's own error from the step, except at the start.
_ACCURACY, _AT_THE_START = 5e-3, 1e-4


class CoupledUnknowns:
    """The scalars, particles and statistics of a run. Every method is collective."""

    def __init__(self, carry: object, state: State) -> None:
        carried = carried_in(carry, state)
        self._state = state
        setting = state.equations.setting
        self._carried = [ScalarSteps(c) if isinstance(c, Unknown) else c for c in carried]
        self._scalars = [c for c in self._carried if isinstance(c, ScalarSteps)]
        self._is_large = may_split(setting.method, setting.spaces, setting.options)
        self._equations: list[object] = []
        self._dt = 0.0

    def __bool__(self) -> bool:
        return bool(self._carried)

    def fields(self) -> list[Field]:
        """The scalars' data."""
        return [field for scalar in self._scalars for field in scalar.unknown.equation().fields()]

    def snapshot(self) -> Callable[[], None]:
        """A function that undoes `predict` and `attempt`."""
        parts = [scalar.unknown.snapshot() for scalar in self._scalars]
        parts += [self._state.snapshot()] if self._carried else []

        def bring_back() -> None:
            for part in parts:
                part()

        return bring_back

    def prepare(self, t: float) -> None:
        """Get ready for a step from t."""
        for carried in self._carried:
            carried.prepare(t)
        unknowns = [scalar.unknown for scalar in self._scalars]
        equations = [self._state.equations, *(unknown.equation() for unknown in unknowns)]
        if equations != self._equations:
            self._equations, self._dependences = equations, coupling.Dependences(unknowns)
            flow = self._state.equations.fields()
            # A Python function may begin to read a scalar at any time.
            unsure = any(field.is_python for field in flow)
            self._driving = [s for s in self._scalars if unsure or s.unknown.is_read_by(flow)]

    def predict(self, dt: float) -> None:
        """Put the scalars, as extrapolated by dt, in the functions that the flow's data hold."""
        for scalar in self._driving:
            scalar.predict(dt)

    def attempt(self, dt: float, step: Step | None) -> None:
        """Take the scalars' step, in the flow at its end."""
        if not self._scalars:
            return
        if step:
            self._state.store(step.level.x, step.level.capacitors, step.solution)
        starting = any(scalar.is_starting for scalar in self._scalars)
        self._dt = dt
        accuracy = (_AT_THE_START if starting else _ACCURACY) if self._is_large else FULL_ACCURACY
        # BDF2 overshoots in steps beyond the time of a reaction, where backward Euler does not. All
        # that react with one another take the same formula, or their balance would be lost.
        euler: set[Unknown] = set()
        while True:
            requests = {s.unknown: s.request(dt, s.unknown in euler) for s in self._scalars}
            coupling.solve(self._dependences, requests, accuracy)
            straying = {u for u in requests if u.reaches_far or u.why_out_of_bounds()}
            if straying <= euler:
                break
            euler |= self._dependences.linked_to(straying)
        coupling.check_bounds([u for u in requests if u in straying])

    def errors(self) -> list[Estimate]:
        """Those of the last attempt, in an order that a restart keeps."""
        return [s.error(self._dt) for s in sorted(self._scalars, key=lambda scalar: scalar.label)]

    def accept(self, start: float, end: float, afresh: bool) -> None:
        """Keep the last attempt, and let the rest follow. After a jump, start `afresh`."""
        for scalar in self._scalars:
            scalar.accept(self._dt, afresh)
        for carried in self._carried:
            carried.advance(start, end)

    def records(self) -> list[Record]:
        """For a checkpoint."""
        return [carried.record() for carried in self._carried]

    def matched(
        self, records: list[Record], path: str | PathLike[str]
    ) -> list[tuple[Carried, Record]]:
        """Each of those that a checkpoint holds, with its record. Twins go by their order."""
        left = list(records)
        pairs = []
        for carried in self._carried:
            if own := [number for number, record in enumerate(left) if carried.owns(record)]:
                pairs.append((carried, left.pop(own[0])))
                carried.check(pairs[-1][1])
        if left:
            self._state.equations.setting.advice.warn(
                f"{path} also holds {', '.join(record.label for record in left)}, which this run "
                "leaves behind; to keep it, create it as before and list it in carry"
            )
        return pairs
