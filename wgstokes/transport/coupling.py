"""Solve for several scalars, and perhaps the flow: in turn where that is exact, else together.

UFL says which data hold which scalars. A Python function does not, so it is read again after a
solve in turn. If its values have changed, the solve is repeated together.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter

from wgstokes.physics.field import Field
from wgstokes.problems.blocks import Request
from wgstokes.problems.carried import snapshot_of
from wgstokes.problems.steady import Steady
from wgstokes.solvers.progress import showing_progress
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.parallel import anywhere
from wgstokes.transport.continuation import Continuation
from wgstokes.transport.reaction import Reactions
from wgstokes.transport.scalar_state import FULL_ACCURACY, ScalarState
from wgstokes.transport.sink import Sink, sink_of

_MOST_GROWTH = 0.5  # a scalar's growth rate over that of its time step, for a definite operator


class Dependences:
    """Which scalars' data hold which. Making one is collective.

    Attributes:
        order: Each scalar after those that it needs; None if they form a cycle.
        sinks: The sources that are linear in their own scalars, which makes no cycle.
    """

    def __init__(self, unknowns: Sequence[ScalarState]) -> None:
        self._needs = {
            a: [b for b in unknowns if b.is_read_by(a.equation().fields())] for a in unknowns
        }
        self.sinks = {unknown: sink_of(unknown) for unknown in unknowns}
        for unknown, sink in self.sinks.items():
            if sink:
                self._needs[unknown].remove(unknown)
        try:
            self.order: list[ScalarState] | None = list(
                TopologicalSorter(self._needs).static_order()
            )
        except CycleError:
            self.order = None

    @functools.cached_property
    def reactions(self) -> Reactions:
        """For a solve together."""
        return Reactions(list(self._needs))

    def linked_to(self, some: set[ScalarState]) -> set[ScalarState]:
        """Some scalars, with all that they may react with, directly or through others."""
        groups = [
            set(self._needs if a.equation().source.is_python else [a, *needs])
            for a, needs in self._needs.items()
        ]
        for _ in groups:
            some = some.union(*(group for group in groups if group & some))
        return some


def solve(dependences: Dependences, requests: dict[ScalarState, Request], accuracy: float) -> None:
    """Solve in the present flow, and update the functions. Collective."""
    if dependences.order is not None:
        solved = all(
            _solve_alone(unknown, requests[unknown], dependences.sinks[unknown], accuracy)
            for unknown in dependences.order
        )
        if solved and not _have_changed(_fields_of(requests)):
            return
        dependences.order = None
    Continuation(requests, None, dependences.reactions).solve()


def solve_steady(unknowns: Sequence[ScalarState], flow: Steady | None) -> None:
    """Bring scalars to their steady state, with the flow if that is given. Collective."""
    state = unknowns[0].state
    bring_back = snapshot_of(state, unknowns)

    of_flow = state.equations.fields() if flow else []
    for field in _fields_of(unknowns):
        field.waveforms.set_time(None)
    try:
        with showing_progress(unknowns[0].space.comm):
            _solve_steady(unknowns, flow, of_flow, bring_back)
        check_bounds(unknowns)
    except BaseException:
        bring_back()
        raise


def check_bounds(unknowns: Iterable[ScalarState]) -> None:
    """Raise if the data have driven a scalar out of its bounds. Collective."""
    for unknown in unknowns:
        if complaint := unknown.why_out_of_bounds():
            raise ValueError(complaint)


def _solve_steady(
    unknowns: Sequence[ScalarState],
    flow: Steady | None,
    of_flow: list[Field],
    bring_back: Callable[[], None],
) -> None:
    requests = {unknown: Request(unknown.values()) for unknown in unknowns}
    if flow and any(unknown.is_read_by(flow.state.equations.readers()) for unknown in unknowns):
        Continuation(requests, flow, Reactions(unknowns)).solve()
        return
    failure = None
    fields = _fields_of(unknowns) + of_flow
    try:
        if flow:
            flow.solve()
            _have_changed(of_flow)  # what they take from u does not count
        solve(Dependences(unknowns), requests, FULL_ACCURACY)
        if not _have_changed(of_flow):
            return
    except (ValueError, ConvergenceError) as error:  # perhaps for want of a hidden dependence
        if not any(field.is_python for field in fields):
            raise
        failure = error
    bring_back()
    try:
        Continuation(requests, flow, Reactions(unknowns)).solve()
    except (ValueError, ConvergenceError) as error:
        raise failure or error from None
    if failure and not _depend_on(unknowns, requests, fields):
        raise failure


def _depend_on(
    unknowns: Sequence[ScalarState], requests: dict[ScalarState, Request], fields: list[Field]
) -> bool:
    """Whether Python functions give other values for the solution than for the first guess."""
    solutions = [unknown.snapshot() for unknown in unknowns]
    _have_changed(fields)
    for unknown in unknowns:
        unknown.update_function(requests[unknown].guess)
    found = _have_changed(fields)
    for bring_back in solutions:
        bring_back()
    return found


def _solve_alone(
    unknown: ScalarState, request: Request, sink: Sink | None, accuracy: float
) -> bool:
    """Solve a linear equation, unless the scalar feeds itself so fast that it may be unstable."""
    losses = sink.rate() if sink else 0.0
    if sink and anywhere(unknown.space.comm, losses < -_MOST_GROWTH * request.rate):
        return False
    system = unknown.system(request.rate, request.past, sink.rest if sink else None, losses=losses)
    if not request.rate and (fault := unknown.equation().why_undetermined(system.operator)):
        raise ValueError(fault)
    c = unknown.solve(system, request.guess, accuracy)
    # Those that follow see the limited values, so its decay must take what it would take of those.
    unknown.accept(system, c, system.conserved() if unknown.equation().bounds else None)
    return True


def _fields_of(unknowns: Iterable[ScalarState]) -> list[Field]:
    return [field for unknown in unknowns for field in unknown.equation().fields()]


def _have_changed(fields: list[Field]) -> bool:
    """Whether any has, since it was last read. This reads them all."""
    return sum(field.has_changed() for field in fields) > 0
