"""Scalars that depend on one another or drive the flow: Newton's method, in pseudo-time.

Each step is one of backward Euler, linearised, with a *shift* of one over its length. The shift
rises where the linearisation fails, or where the step would lead to an unstable state, such as
conduction in a fluid that is heated from below. Otherwise it falls, until the steps are Newton's.

A step's equation is reduced to the scalars, as δc − T′δc = T(0). There T solves for the flow's
change and then for each scalar's, with its own solver. Finite differences give T′, so that the data
may hold the scalars in any way, and GMRES solves that equation.
"""

import math
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from wgstokes.problems.blocks import Request
from wgstokes.problems.steady import Steady
from wgstokes.solvers import snes
from wgstokes.solvers.failures import plain_errors
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.operators import Shell
from wgstokes.support.parallel import collect_garbage, total
from wgstokes.transport.driven import DrivenFlow, NoFlow
from wgstokes.transport.reaction import Reactions
from wgstokes.transport.scalar_state import ScalarState
from wgstokes.transport.wind import wind_of

_MOST_STEPS, _MOST_REFUSALS = 200, 18  # the second in a row
_TOLERANCE = 1e-8  # of each size, for the last step; what that leaves is `_OUTER` times less
_INNER, _OUTER, _MOST_ITERATIONS = 1e-5, 1e-3, 60  # the accuracy of T, and of GMRES; its limit
_NOTHING = 1e-80  # a scalar's size, in any units
_NUDGE = 1e-7  # of each size, for finite differences
# What a step leaves of its own nonlinear equation's residual: the share to aim at, and the most.
_AIM, _MOST_LEFT = 0.3, 0.9
# The factor on the shift after a refusal. After n steps without one, it may fall by `_FALL`ⁿ.
_RISE, _FALL = 3.0, 1.6
_LEAST_SHIFT = 1e-3  # of the slowest rate; below that it is zero, unless an operator is singular

_Reason = PETSc.SNES.ConvergedReason

type Scalars = list[np.ndarray]
"""An array (cells, modes) for each scalar."""


@dataclass(frozen=True)
class _Point:
    """The scalars and the flow's block vector, each with its residual."""

    c: Scalars
    residuals: Scalars
    x: np.ndarray
    forces: np.ndarray


class Continuation:
    """One solve. Every method is collective."""

    def __init__(
        self, requests: dict[ScalarState, Request], steady: Steady | None, reactions: Reactions
    ) -> None:
        self._requests = requests
        self._unknowns = list(requests)
        self._state = self._unknowns[0].state
        self._cells = self._unknowns[0].space.spaces.cells
        self._flow = DrivenFlow(self._state, steady) if steady else NoFlow()
        self._reacting = [
            a
            for a in requests
            if a.equation().source.is_python
            or any(b.is_read_by([a.equation().source]) for b in requests)
        ]
        self._sizes = [1.0] * len(requests)
        # Each scalar's greatest size at the points so far; and in this step's estimates too.
        self._reached = np.zeros(len(requests))
        self._greatest = self._reached
        self._is_first = True
        self._all_reactions = reactions
        self._iterates = [reactions.iterates[unknown] for unknown in requests]
        self._reactions = [reactions.of[unknown] for unknown in requests]

    def solve(self) -> None:
        """Iterate to the solution, and leave it in the functions."""
        self._point = self._go_to([request.guess for request in self._requests.values()], None)
        self._check_levels(flow_is_final=isinstance(self._flow, NoFlow))
        self._history = list[float]()
        self._shift = 0.0
        self._fall = _FALL
        self._is_stuck = False
        x = PETSc.Vec().createWithArray(np.hstack(self._point.c).ravel(), comm=self._cells.comm)
        callbacks = self._set_residual, None, self._advance, self._test
        options = self._state.equations.setting.options
        if snes.iterate(x, *callbacks, options, _MOST_STEPS, "scalar_") > 0:
            return self._finish(self._point)
        advice = "there may be no steady state, so follow it with wg.TimeStepper"
        if any(request.rate for request in self._requests.values()):
            advice = "take shorter steps"
        names = " and ".join(unknown.name for unknown in self._unknowns)
        raise ConvergenceError(
            f"the iteration for {names} did not converge; {advice}", self._history
        )

    def _set_residual(self, _: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = -np.hstack(self._point.residuals).ravel()

    def _test(self, _: PETSc.Vec) -> int:
        if self._is_stuck:
            return _Reason.DIVERGED_LINE_SEARCH
        is_solved = self._history and self._history[-1] < _TOLERANCE
        return _Reason.CONVERGED_SNORM_RELATIVE if is_solved else _Reason.CONVERGED_ITERATING

    def _advance(self, x: PETSc.Vec, step: PETSc.Vec) -> None:
        """Take the first step that is not refused, as the shift rises."""
        point = self._point
        step.zeroEntries()
        for refusals in range(_MOST_REFUSALS):
            collect_garbage(self._cells.comm)
            self._rate = self._slowest_rate()
            if self._shift < _LEAST_SHIFT * self._rate:
                self._shift = _LEAST_SHIFT * self._rate * any(map(self._fault, self._unknowns))
            try:
                with plain_errors():
                    new, size, left = self._step(point, self._shift)
            except (ConvergenceError, ValueError):  # a trial may leave the range of the data
                if refusals == _MOST_REFUSALS - 1:
                    raise
                left = math.inf
            if left < _MOST_LEFT:
                step.array_w[:] = x.array_r - np.hstack(new.c).ravel()
                return self._accept(new, size, left)
            self._update_functions(point.c, point.x)
            self._shift = max(_RISE * self._shift, self._rate)
            self._fall = _FALL
        self._is_stuck = True

    def _accept(self, new: _Point, size: float, left: float) -> None:
        self._point = new
        self._reached = self._greatest
        self._is_first = False
        self._history.append(size * (1 + self._shift / self._rate))
        self._shift *= max(left / _AIM, 1 / self._fall)
        self._fall *= _FALL

    def _finish(self, point: _Point) -> None:
        self._flow.finish()
        self._check_levels(flow_is_final=True)
        systems = [u.system(request.rate, request.past) for u, request in self._requests.items()]
        for unknown, system, c in zip(self._unknowns, systems, point.c, strict=True):
            unknown.accept(system, c)

    def _fault(self, unknown: ScalarState) -> str:
        if self._requests[unknown].rate:
            return ""
        return unknown.equation().why_undetermined(unknown.system().operator)

    def _check_levels(self, flow_is_final: bool) -> None:
        """Raise for a scalar that nothing determines, unless its reaction or a later flow may."""
        for unknown in self._unknowns:
            hopeful = unknown in self._reacting or (
                unknown.equation().is_held and not flow_is_final
            )
            if not hopeful and (fault := self._fault(unknown)):
                raise ValueError(fault)

    def _slowest_rate(self) -> float:
        """About that at which the scalars cross the domain, or change in time."""
        cells = self._cells
        rates = []
        for unknown, request in self._requests.items():
            means = unknown.system(request.rate).operator.diffusion.means
            diffusivity = float(total(cells.comm, cells.volumes @ means)) / cells.whole_volume
            rates.append(request.rate + (math.pi / cells.length) ** 2 * diffusivity)
        return max(rates) + wind_of(self._state).speed / cells.length or 1.0

    def _update_functions(self, c: Scalars, x: np.ndarray | None = None) -> None:
        """Let the data see these scalars, and perhaps this flow."""
        for iterate, values in zip(self._iterates, c, strict=True):
            iterate.update_function(values)
        if x is not None:
            self._flow.update_function(x)

    def _residuals(self, c: Scalars) -> Scalars:
        tasks = zip(self._reactions, self._requests.values(), c, strict=True)
        return [
            r.system(request.rate, request.past).residual(values) for r, request, values in tasks
        ]

    def _go_to(self, c: Scalars, x: np.ndarray | None) -> _Point:
        self._update_functions(c)
        x, forces = self._flow.go_to(x)
        return _Point(c, self._residuals(c), x, forces)

    def _step(self, start: _Point, shift: float) -> tuple[_Point, float, float]:
        """The new point, the step's size, and the share of its residual that it has left."""
        # Operators without the reactions' slopes keep a sum of scalars exactly. So they get the
        # slopes only once GMRES has needed them, and never where only the start sets that sum.
        sloped = self._all_reactions.are_stiff and not any(map(self._fault, self._unknowns))
        self._stiffness = [reaction.stiffness() * sloped for reaction in self._reactions]
        tasks = zip(self._reactions, self._requests.values(), self._stiffness, strict=True)
        self._operators = [r.system(request.rate + shift + k).operator for r, request, k in tasks]
        self._flow.linearise(start.x, shift)
        self._speed = self._rate * self._cells.length
        first, moved = self._sweep(start, None, start.residuals, start.forces)
        self._greatest = self._reached
        self._grow_sizes(start.c, first)
        if self._is_first:
            self._follow_chain(start, first)
        if (change := self._solve_reduced(start, first)) is None:
            return start, math.inf, math.inf
        step = moved + self._flow.respond(self._push(start, change))
        new = self._go_to([a + b for a, b in zip(start.c, change, strict=True)], start.x + step)

        pairs = zip(self._unknowns, new.residuals, change, strict=True)
        residuals = [residual - shift * u.space.stored(c) for u, residual, c in pairs]
        missed, slipped = self._sweep(new, None, residuals, new.forces - self._flow.inertia(step))
        self._update_functions(new.c, new.x)
        speeds = [self._flow.speed(x) / self._speed for x in (moved, step, slipped)]
        left = max(self._norm(missed), speeds[2]) / max(self._norm(first), *speeds[:2], _TOLERANCE)
        # An estimate may be far too large, and against that any step would look like the last.
        self._greatest = self._reached
        self._grow_sizes(start.c, change)
        return new, max(self._norm(change), speeds[1]), left

    def _grow_sizes(self, c: Scalars, change: Scalars) -> bool:
        """Let each size cover a change, and say whether any has grown much.

        None ever falls, or a scalar whose solution is zero would never be near enough to that.
        """
        parts = zip(self._unknowns, c, change, strict=True)
        found = np.array([max(u.space.rms(a), u.space.rms(a + b)) for u, a, b in parts])
        found *= found > _NOTHING
        has_grown = bool((found > 10 * self._greatest).any())
        self._greatest = np.maximum(self._greatest, found)
        self._sizes = np.where(self._greatest > 0, self._greatest, 1.0).tolist()
        return has_grown

    def _follow_chain(self, point: _Point, change: Scalars) -> None:
        """Find the sizes of scalars that start from nothing, and that only the others will feed."""
        nothing = [0 * c for c in point.c]
        for _ in self._unknowns[1:]:
            change = self._sweep(point, change, nothing, self._push(point, change))[0]
            if not self._grow_sizes(point.c, change):
                return

    def _push(self, point: _Point, change: Scalars) -> np.ndarray:
        """The derivative of the flow's residual along a change of the scalars."""
        nudge = _NUDGE / (self._norm(change) or 1)
        self._update_functions(
            [c + nudge * part for c, part in zip(point.c, change, strict=True)], point.x
        )
        return (self._flow.residual(point.x) - point.forces) / nudge

    def _sweep(
        self, point: _Point, change: Scalars | None, residuals: Scalars, forces: np.ndarray
    ) -> tuple[Scalars, np.ndarray]:
        """T: the flow's response to forces, and the scalars' to that, a change, and residuals."""
        step = self._flow.respond(forces)
        change = change or [0 * c for c in point.c]
        if size := max(self._norm(change), self._flow.speed(step) / self._speed):
            nudge = _NUDGE / size
            nudged = [c + nudge * part for c, part in zip(point.c, change, strict=True)]
            self._update_functions(nudged, point.x + nudge * step)
            triples = zip(residuals, self._residuals(point.c), point.residuals, strict=True)
            residuals = [given + (after - before) / nudge for given, after, before in triples]
            for residual, u, k, part in zip(
                residuals, self._unknowns, self._stiffness, change, strict=True
            ):
                residual += u.space.weighted_mass(k, part)  # which the operator has taken over
        tasks = zip(self._unknowns, self._operators, residuals, strict=True)
        return [u.solver.solve(operator, r, _INNER) for u, operator, r in tasks], step

    def _solve_reduced(self, point: _Point, first: Scalars) -> Scalars | None:
        """The scalars' change; None if GMRES fails, or meets a mode that grows without waves."""
        comm = self._cells.comm
        nothing = [0 * c for c in point.c]

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            change = self._unpacked(x.array_r)
            image = self._sweep(point, change, nothing, self._push(point, change))[0]
            y.array_w[:] = x.array_r - self._packed(image)

        size = sum(c.size for c in first)
        matrix = Shell("WGCoupling", multiply).matrix(comm, size, size)
        ksp = PETSc.KSP().create(comm)
        x, b = matrix.createVecs()
        ksp.setOperators(matrix)
        ksp.pc.setType(PETSc.PC.Type.NONE)
        ksp.setGMRESRestart(_MOST_ITERATIONS + 1)
        ksp.setTolerances(_OUTER, 0.0, max_it=_MOST_ITERATIONS)
        ksp.setComputeEigenvalues(True)
        b.array_w[:] = self._packed(first)
        ksp.solve(b, x)
        self._all_reactions.are_stiff |= not ksp.is_converged
        values = ksp.computeEigenvalues() if ksp.its else np.zeros(0)
        unstable = ((values.real < 0) & (values.imag == 0)).any() and self._norm(first) > _TOLERANCE
        return self._unpacked(x.array_r) if ksp.is_converged and not unstable else None

    def _weights(self) -> Scalars:
        roots = np.sqrt(np.abs(self._cells.determinant) / self._cells.whole_volume)[:, None]
        return [roots / size for size in self._sizes]

    def _packed(self, c: Scalars) -> np.ndarray:
        return np.hstack([w * part for w, part in zip(self._weights(), c, strict=True)]).ravel()

    def _unpacked(self, array: np.ndarray) -> Scalars:
        ends = np.cumsum([unknown.space.shape[1] for unknown in self._unknowns])
        parts = np.split(array.reshape(-1, ends[-1]), ends[:-1], axis=1)
        return [part / w for w, part in zip(self._weights(), parts, strict=True)]

    def _norm(self, c: Scalars) -> float:
        packed = self._packed(c)
        return math.sqrt(total(self._cells.comm, packed @ packed))
