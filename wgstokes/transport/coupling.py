"""Solve for several scalars, and perhaps the flow: in turn where that is exact, else together."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

from wgstokes.problems.steady import Steady
from wgstokes.solvers.progress import showing_progress
from wgstokes.transport.continuation import Continuation, Goal
from wgstokes.transport.unknown import FULL_ACCURACY, Unknown


@dataclass(frozen=True)
class Order:
    """Scalars so that each comes after those that its data hold, unless they form a `cycle`."""

    unknowns: list[Unknown]
    cycle: bool


def order_of(unknowns: Sequence[Unknown]) -> Order:
    """Find out which scalars depend on which. Collective."""
    needs = {a: [b for b in unknowns if b.is_read_by(a.equation().fields())] for a in unknowns}
    try:
        return Order(list(TopologicalSorter(needs).static_order()), False)
    except CycleError:
        return Order(list(unknowns), True)


def solve_steady(unknowns: Sequence[Unknown], flow: Steady | None) -> None:
    """Bring scalars to their steady state, with the flow if that is given. Collective."""
    state = unknowns[0].state
    snapshots = [state.snapshot(), *(unknown.snapshot() for unknown in unknowns)]
    fields = [field for unknown in unknowns for field in unknown.equation().fields()]
    for field in fields + (state.equations.fields() if flow else []):
        field.waveforms.set_time(None)
    goals = {unknown: Goal(unknown.values()) for unknown in unknowns}
    try:
        with showing_progress(unknowns[0].space.comm):
            if flow and any(unknown.is_read_by(state.equations.fields()) for unknown in unknowns):
                Continuation(goals, flow).solve()
                return
            if flow:
                flow.solve()
            solve(order_of(unknowns), goals, FULL_ACCURACY)
    except BaseException:
        for bring_back in snapshots:
            bring_back()
        raise


def solve(order: Order, goals: dict[Unknown, Goal], accuracy: float) -> None:
    """Solve in the present flow, and show the results. Collective."""
    if order.cycle:
        Continuation(goals, None).solve()
        return
    for unknown in order.unknowns:
        goal = goals[unknown]
        balance = unknown.balance(goal.rate, goal.past)
        if not goal.rate and (fault := unknown.equation().why_undetermined(balance.operator)):
            raise ValueError(fault)
        unknown.accept(balance, unknown.solve(balance, goal.guess, accuracy))
