"""Second-order time stepping."""

import math
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from tqdm import tqdm

from wgstokes import forms
from wgstokes.io import checkpoint
from wgstokes.lift.local_form import LocalForm
from wgstokes.physics.field import Data, Field
from wgstokes.problems.equations import SolverCache
from wgstokes.problems.navier_stokes import NavierStokesProblem
from wgstokes.problems.stokes import StokesProblem
from wgstokes.solvers.linear import ConvergenceError, LinearSolver
from wgstokes.support.arguments import real_number
from wgstokes.support.parallel import anywhere, collect_garbage, one_blas_thread, total
from wgstokes.system.block_system import RightSide
from wgstokes.system.convection import Convection
from wgstokes.system.loads import body_force

_momentum = LocalForm(lambda s: forms.mass(s.u, ufl.TestFunction(s.V)))

_TIGHTER = {"ksp_rtol": 1e-11}  # since the errors of many steps add up


class TimeStepper:
    """Adds ∂u/∂t to a problem, and advances its `u` and `p` by steps of one size.

    The scheme is BDF2 with extrapolated convection, so the operator is set up once. For a
    `StokesProblem` any step is stable. With convection, keep `courant` below about 1.

    Args:
        problem: The equations and conditions. Its `force`, `flux` and so on follow the steps.
        dt: The step.
        initial: The velocity at the start, which is projected on the divergence-free velocities
            that meet the conditions. By default, the problem's `u`: zero, or its last solution.
        start: The time at the start.
        time: A `Constant` for data to depend on. It is set before they are read.

    Attributes:
        steps: The number of steps taken.
    """

    @one_blas_thread()
    def __init__(
        self,
        problem: StokesProblem,
        dt: float,
        *,
        initial: Data | None = None,
        start: float = 0.0,
        time: fem.Constant | None = None,
    ) -> None:
        if not isinstance(problem, StokesProblem):
            raise TypeError("problem must be a StokesProblem or a NavierStokesProblem")
        if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar dolfinx.fem.Constant")
        self._dt, self._start = real_number("dt", dt), real_number("start", start)
        if self._dt <= 0:
            raise ValueError(f"dt must be positive, not {dt}")
        self._problem, self._time, self.steps = problem, time, 0
        self._model = model = replace(
            problem._model, options=problem._model.options.with_defaults(_TIGHTER)
        )
        self._discretisation, self._spaces = model.discretisation, model.discretisation.spaces
        self._cache = SolverCache(model, "stepping")
        self._previous: PETSc.Vec | None = None
        self._surprises: list[float] = []
        self._set_time(self.t)
        self._project(initial)

    @property
    def dt(self) -> float:
        """The step."""
        return self._dt

    @property
    def t(self) -> float:
        """The time of the problem's `u` and `p`."""
        return self._start + self.steps * self._dt

    @property
    def courant(self) -> float:
        """(k + 1)²/2 times the largest share of its height that a cell's flow crosses in a step."""
        spaces, integrals = self._spaces, self._discretisation.velocity_integrals
        u = np.einsum("cai,ci->ca", integrals, self._problem.u.x.array[spaces.velocity_dofs])
        rates = np.einsum("cfa,ca->cf", spaces.cells.barycentric_gradients, u)
        rate = (np.abs(rates) / spaces.cells.volumes[:, None]).max(initial=0)
        return spaces.comm.allreduce(rate, MPI.MAX) * self._dt * (spaces.degree + 1) ** 2 / 2

    @one_blas_thread()
    def step(self) -> tuple[fem.Function, fem.Function]:
        """Take one step with the data's current values, and return `u` and `p`.

        Raises:
            ConvergenceError: If the solver fails or the run blows up. The state is then unchanged.
        """
        problem, now = self._problem, self._problem._stored()
        try:
            previous = self._previous
            if previous is None:
                # Backward Euler over two thirds of a step has BDF2's operator. Its slope gives
                # a state one step back that is accurate enough for second order.
                _, _, ahead = self._advance(self.t + 2 * self._dt / 3, now, now)
                previous = now - 1.5 * (ahead - now)
            solver, right_side, x = self._advance(self.t + self._dt, now, previous)
            if isinstance(problem, NavierStokesProblem):
                self._check_stability(x, now, previous)
        except BaseException:
            self._set_time(self.t)
            raise
        problem._accept(solver, right_side, x)
        problem.iterations = solver.iterations
        self._previous, self.steps = now, self.steps + 1
        return problem.u, problem.p

    def run(self, until: float) -> Iterator[float]:
        """Step until that time is reached, and yield the time after each step.

        A progress bar is shown if standard error is a terminal.
        """
        count = math.ceil((real_number("until", until) - self.t) / self._dt - 1e-6)
        for _ in tqdm(range(count), unit="step", disable=self._spaces.comm.rank > 0 or None):
            self.step()
            yield self.t

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. It replaces an earlier one only when it is whole."""
        problem, previous = self._problem, None
        if self._previous is not None:
            previous = fem.Function(problem.V)
            owned, _ = self._discretisation.split(self._previous.array_r)
            previous.x.array[:] = self._discretisation.velocity.spread(owned)
        state = checkpoint.State(problem.u, problem.p, previous, self._start, self._dt, self.steps)
        checkpoint.save(path, self._spaces, state)

    def restore(self, path: str | PathLike[str]) -> None:
        """Continue from a checkpoint of the same mesh and degree, on any number of ranks."""
        state, problem = checkpoint.load(path, self._spaces), self._problem
        problem.u.x.array[:], problem.p.x.array[:] = state.u.x.array, state.p.x.array
        problem._solved, self._previous, self._surprises = None, None, []
        collect_garbage(self._spaces.comm)
        self.steps, self._start = state.steps, state.start + state.steps * (state.dt - self._dt)
        if state.previous is not None:
            now = problem._stored()
            before = now.copy()
            size = self._discretisation.velocity.size
            before.array_w[:size] = state.previous.x.array[:size]
            self._previous = now + (self._dt / state.dt) * (before - now)
        self._set_time(self.t)

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t

    def _inertia(self, x: PETSc.Vec) -> np.ndarray:
        """(u, v) over this rank's cells, for the velocity u in x and each local dof."""
        spaces, layout = self._spaces, self._discretisation.velocity
        u = layout.spread(x.array_r[: layout.size])
        work = np.zeros_like(u)
        moments = _momentum.on_cells(spaces, spaces.cells.all, u=u[spaces.velocity_dofs])
        spaces.add_to_velocity(work, spaces.cells.all, moments)
        return work

    def _advance(
        self, t: float, now: PETSc.Vec, previous: PETSc.Vec
    ) -> tuple[LinearSolver, RightSide, PETSc.Vec]:
        """Solve (3u − 4 now + previous) / 2dt + ... = f, with the data at time t."""
        self._set_time(t)
        loads, x = self._model.loads(), 2 * now - previous
        work = loads.work + self._inertia(4 * now - previous) / (2 * self._dt)
        if isinstance(self._problem, NavierStokesProblem):
            u, _ = self._discretisation.split(x.array_r)
            work -= Convection(self._discretisation, u, loads).forces()
        material = self._model.material().with_more_resistance(1.5 / self._dt)
        return self._cache.solve(material, replace(loads, work=work), x)

    def _project(self, initial: Data | None) -> None:
        """Make the problem's velocity the L² projection of `initial` on the admissible ones."""
        problem, spaces = self._problem, self._spaces
        if initial is None:
            work = self._inertia(problem._stored())
        else:
            work = body_force(spaces, Field(initial, "initial", spaces.cells, vector=True))
        loads, x = replace(self._model.loads(), work=work), self._discretisation.vector()
        if anywhere(spaces.comm, work.any() or loads.normal.any()):
            material, ones = self._model.material(), np.ones((spaces.cells.count, 1))
            material = replace(
                material, viscosity=0 * ones, resistance=ones, friction=0 * material.friction
            )
            _, _, x = SolverCache(self._model, "stokes").solve(material, loads, x)
            self._discretisation.split(x.array_w)[1][:] = 0  # a multiplier, not the pressure
        problem._store(x)
        problem._solved = None

    def _check_stability(self, x: PETSc.Vec, now: PETSc.Vec, previous: PETSc.Vec) -> None:
        """Raise if x strays from the extrapolated state wildly, or by more at every step."""
        layout = self._discretisation.velocity

        def norm(vector: PETSc.Vec) -> float:
            moments = layout.collect(self._inertia(vector))
            return math.sqrt(abs(total(layout.comm, moments @ vector.array_r[: layout.size])))

        surprise, size = norm(x - 2 * now + previous), norm(now)
        surprises = [*self._surprises[-3:], surprise]
        growing = len(surprises) == 4 and bool((np.diff(surprises) > 0).all())
        if surprise > (0.1 if growing else 3) * size and (courant := self.courant) > 1:
            raise ConvergenceError(
                f"the run is blowing up after t = {self.t:.6g}: convection is explicit, and the "
                f"Courant number is {courant:.3g}; start again with a dt that keeps it below 1",
                surprises,
            )
        self._surprises = surprises
