"""The steady state of the flow with a user's unknowns, and with any scalars beside them."""

from collections.abc import Sequence
from contextlib import suppress

from wgstokes.problems.carried import Carried, snapshot_of
from wgstokes.problems.flow_block import FlowBlock
from wgstokes.problems.monolithic import Monolithic
from wgstokes.problems.steady import Steady
from wgstokes.solvers.progress import showing_progress
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.transport import coupling
from wgstokes.transport.scalar_state import ScalarState


def solve_steady(carried: Sequence[Carried], steady: Steady) -> None:
    """Leave the solution in the functions; or raise, and change none. Collective."""
    state = steady.state
    blocks = [item.block() for item in carried]
    scalars = [item for item in carried if isinstance(item, ScalarState)]
    bring_back = snapshot_of(state, carried)
    for field in (field for scalar in scalars for field in scalar.equation().fields()):
        field.waveforms.set_time(None)
    try:
        if state.is_at_rest():  # where what is only carried would have no equation
            with suppress(ValueError, ConvergenceError):
                steady.solve()
        linear = steady.solver()
        flow = FlowBlock(state, linear)
        flow.discretise = lambda x: state.equations.discrete()
        comm = state.equations.discretisation.comm
        whole = Monolithic(comm, [flow, *blocks], state.equations.setting.options)
        go_to_start = snapshot_of(state, carried)

        def solve() -> None:
            go_to_start()
            whole.solve([None] * (1 + len(blocks)), linear.is_direct)

        try:
            with showing_progress(comm):
                linear.attempt(solve)
        finally:
            state.iterations = whole.iterations
            state.residuals = tuple(whole.residuals)
        for scalar in scalars:
            scalar.accept(scalar.system(), scalar.values())
        coupling.check_bounds(scalars)
    except BaseException:
        bring_back()
        raise
