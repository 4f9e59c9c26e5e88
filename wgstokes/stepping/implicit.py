"""The part of a step in which unknowns are solved together, with the flow or after it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from wgstokes.problems.blocks import Request
from wgstokes.problems.flow_block import Discretise, FlowBlock
from wgstokes.problems.monolithic import Monolithic
from wgstokes.problems.state import Solution, State
from wgstokes.solvers.linear import LinearSolver
from wgstokes.stepping.fields import FieldSteps
from wgstokes.stepping.unknowns import UnknownSteps


class ImplicitGroup:
    """Scalars and unknowns for one Newton's method. Every method is collective.

    Attributes:
        members: Their histories.
        dt: The step that is being taken.
    """

    def __init__(self, state: State, members: Sequence[UnknownSteps]) -> None:
        self._state = state
        self.members = members
        self.dt = 0.0
        self._blocks = [member.unknown.block() for member in members]
        self._flow: FlowBlock | None = None
        self._whole: Monolithic | None = None

    def __bool__(self) -> bool:
        return bool(self.members)

    def solve(self) -> None:
        """Take their step in the present flow."""
        self._solve([], factorises=self._state.equations.setting.method != "iterative")

    def solve_with_flow(
        self, discretise: Discretise, guess: np.ndarray, linear: LinearSolver
    ) -> Solution:
        """Take their step and the flow's, and update all functions."""
        if not self._flow or self._flow.linear is not linear:
            self._flow = FlowBlock(self._state, linear)
            self._whole = None
        self._flow.discretise = discretise
        self._solve([Request(guess)], linear.is_direct)
        assert self._whole is not None
        linear.iterations = self._whole.iterations
        return self._flow.solution

    def _solve(self, of_flow: list[Request], factorises: bool) -> None:
        if not self._whole:
            setting = self._state.equations.setting
            blocks = [*filter(None, [self._flow]), *self._blocks]
            self._whole = Monolithic(setting.spaces.comm, blocks, setting.options)
        requests = [member.request(self.dt) for member in self.members]
        self._whole.solve(of_flow + requests, factorises)
        for member in self.members:
            if isinstance(member, FieldSteps):
                member.respond = partial(self._whole.respond, member.unknown)
