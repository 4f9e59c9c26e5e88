"""What a run carries, and its part in each step.

The flow is solved together with what its terms hold, and with the unknowns that its data hold. Its
data see other scalars as extrapolated to the end of a step, and so does the centrifugal force see a
swirl that the step resolves. The remaining unknowns, and then the scalars, are solved in the new
flow. Particles and statistics follow once the step is accepted.
"""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import NamedTuple

from wgstokes.io.snapshot import Record
from wgstokes.physics.field import Field
from wgstokes.problems.carried import Carried, carried_in, snapshot_of
from wgstokes.problems.state import State
from wgstokes.solvers.choice import may_split
from wgstokes.stepping.fields import FieldSteps
from wgstokes.stepping.implicit import ImplicitGroup
from wgstokes.stepping.scalars import ScalarSteps
from wgstokes.stepping.scheme import Step
from wgstokes.stepping.step_size import Estimate
from wgstokes.stepping.unknowns import UnknownSteps
from wgstokes.transport import coupling
from wgstokes.transport.scalar_state import FULL_ACCURACY, ScalarState
from wgstokes.transport.unknown import FieldState

# In a run that is large enough to be split, a scalar's solve reduces the error of its guess by this
# much. That guess is about five times BDF2's own error from the step, except at the start.
_ACCURACY, _AT_THE_START = 5e-3, 1e-4
# A swirl may be extrapolated up to this angle of its fastest wave in a step. Along a parabola that
# is stable up to three times this angle; along a line it would amplify every wave.
_RESOLVED_ANGLE, _PARABOLA = 0.5, 2


class _Groups(NamedTuple):
    with_flow: ImplicitGroup
    after_flow: ImplicitGroup


class CoupledUnknowns:
    """The scalars, unknowns, particles and statistics of a run. Every method is collective."""

    def __init__(self, carry: object, state: State, frozen: bool, convection: str) -> None:
        self._frozen = frozen
        carried = carried_in(carry, state, frozen)
        self._state = state
        setting = state.equations.setting
        self._carried = list(map(_with_history, carried))
        self._stepped = [c for c in self._carried if isinstance(c, UnknownSteps)]
        self._fields = [c for c in self._carried if isinstance(c, FieldSteps)]
        self._lagging_swirl = [steps for steps in self._fields if steps.unknown is state.swirl]
        if convection == "implicit":  # and then so is the centrifugal force
            self._lagging_swirl = []
        self._frequency = 0.0
        none = ImplicitGroup(state, [])
        self._groups = self._for_long_steps = self._for_short_steps = _Groups(none, none)
        self._scalars = [c for c in self._carried if isinstance(c, ScalarSteps)]
        self._is_large = may_split(setting.method, setting.spaces, setting.options)
        self._equations: list[object] = []
        self._dt = 0.0

    def __bool__(self) -> bool:
        return bool(self._carried)

    def fields(self) -> list[Field]:
        """The scalars' data."""
        return [field for scalar in self._scalars for field in scalar.unknown.equation().fields()]

    def set_time(self, t: float) -> None:
        """That of their data."""
        for field in self.fields():
            field.waveforms.set_time(t)

    def note_time(self, t: float) -> None:
        """Tell them the time that the run has reached."""
        for carried in self._carried:
            carried.set_time(t)

    def snapshot(self) -> Callable[[], None]:
        """A function that undoes `predict` and `attempt`."""
        if not self._carried:
            return lambda: None
        return snapshot_of(self._state, [steps.unknown for steps in self._stepped])

    def prepare(self, t: float) -> None:
        """Get ready for a step from t."""
        moves = self._state.equations.discretisation.boundary.moves and not self._frozen
        if moves and self._fields:
            raise ValueError(
                "an Unknown cannot be carried on a mesh that moves, as its forms know nothing of "
                "that; use wg.Scalar, or boundaries that stay"
            )
        for carried in self._carried:
            carried.prepare(t)
        unknowns = [scalar.unknown for scalar in self._scalars]
        equations = [self._state.equations, *(unknown.equation() for unknown in unknowns)]
        if equations != self._equations:
            self._equations, self._dependences = equations, coupling.Dependences(unknowns)
            flow = self._state.equations.fields()
            # A Python function may begin to read a scalar at any time.
            unsure = any(field.is_python for field in flow)
            self._driving = [s for s in self._stepped if unsure or s.unknown.is_read_by(flow)]
            self._for_long_steps = self._form_groups(extrapolated=[])
            self._for_short_steps = self._form_groups(extrapolated=self._lagging_swirl)
        if self._lagging_swirl:
            self._frequency = self._state.swirl.frequency()

    def _form_groups(self, extrapolated: Sequence[UnknownSteps]) -> _Groups:
        equations = self._state.equations
        terms = list(filter(None, [equations.user_terms]))
        acting = [steps for steps in self._stepped if steps.unknown.is_read_by(terms)]
        acting += [steps for steps in self._fields if steps.unknown.is_read_by(equations.fields())]
        acting = [steps for steps in acting if steps not in extrapolated]
        first = self._with_all_that_is_read([] if self._frozen else acting)
        rest = self._with_all_that_is_read([steps for steps in self._fields if steps not in first])
        rest = [steps for steps in rest if steps not in first]
        return _Groups(ImplicitGroup(self._state, first), ImplicitGroup(self._state, rest))

    def _with_all_that_is_read(self, some: Sequence[UnknownSteps]) -> list[UnknownSteps]:
        for _ in self._stepped if some else ():
            readers = [reader for steps in some for reader in steps.unknown.readers()]
            some = [s for s in self._stepped if s in some or s.unknown.is_read_by(readers)]
        return list(some)

    def with_flow(self, dt: float) -> ImplicitGroup:
        """Begin an attempt at a step, and return those that are solved together with the flow."""
        is_short = self._frequency * dt <= _RESOLVED_ANGLE
        self._groups = self._for_short_steps if is_short else self._for_long_steps
        return self._groups.with_flow

    def predict(self, dt: float) -> None:
        """Put extrapolations by dt in the functions that the flow's data hold."""
        self._groups.with_flow.dt = dt
        for steps in self._driving:
            steps.predict(dt)
        for swirl in self._lagging_swirl:
            swirl.predict(dt, _PARABOLA)

    def attempt(self, dt: float, step: Step | None) -> None:
        """Take the step of all that the flow's has left, in the flow at its end."""
        after_flow = self._groups.after_flow
        self._dt = after_flow.dt = dt
        if self._stepped and step:
            self._state.store(step.level.x, step.level.circuit_states, step.solution)
        if after_flow:
            after_flow.solve()
        if self._scalars:
            self._attempt_scalars(dt)

    def _attempt_scalars(self, dt: float) -> None:
        """Those of a group start from its solution, and here come within their bounds."""
        members = [steps for group in self._groups for steps in group.members]
        solved = {s.unknown: s.unknown.values() for s in self._scalars if s in members}
        starting = any(scalar.is_starting for scalar in self._scalars)
        accuracy = (_AT_THE_START if starting else _ACCURACY) if self._is_large else FULL_ACCURACY
        # BDF2 overshoots in steps beyond the time of a reaction, where backward Euler does not. All
        # that react with one another take the same formula, or their balance would be lost.
        euler: set[ScalarState] = set()
        while True:
            requests = {s.unknown: s.request(dt, s.unknown in euler) for s in self._scalars}
            requests |= {u: requests[u]._replace(guess=c) for u, c in solved.items()}
            coupling.solve(self._dependences, requests, accuracy)
            straying = {u for u in requests if u.reaches_far or u.why_out_of_bounds()}
            if straying <= euler:
                break
            euler |= self._dependences.linked_to(straying)
        coupling.check_bounds([u for u in requests if u in straying])

    def errors(self) -> list[Estimate]:
        """Those of the last attempt, in an order that a restart keeps."""
        in_order = sorted(self._stepped, key=lambda steps: steps.label)
        return [error for steps in in_order for error in steps.errors(self._dt)]

    def accept(self, start: float, end: float, afresh: bool) -> None:
        """Keep the last attempt, and let the rest follow. After a jump, start `afresh`."""
        for steps in self._stepped:
            steps.accept(self._dt, afresh)
        for carried in self._carried:
            carried.advance(start, end)
        self.note_time(end)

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


def _with_history(carried: Carried) -> Carried:
    if isinstance(carried, ScalarState):
        return ScalarSteps(carried)
    return FieldSteps(carried) if isinstance(carried, FieldState) else carried
