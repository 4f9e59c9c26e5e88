"""A problem's data, and a solver that is kept in step with them."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from wgstokes.physics.field import Field
from wgstokes.physics.material import Material, sample
from wgstokes.preconditioner.triangular import Structure
from wgstokes.solvers.choice import is_direct, may_fall_back
from wgstokes.solvers.linear import ConvergenceError, LinearSolver
from wgstokes.solvers.options import Options
from wgstokes.support.parallel import anywhere, collect_garbage
from wgstokes.system.block_system import BlockSystem, RightSide
from wgstokes.system.discretisation import Discretisation
from wgstokes.system.loads import Loads, read_loads


@dataclass(frozen=True)
class Model:
    """What the user asked for. The methods read the data's current values, and are collective."""

    discretisation: Discretisation
    f: Field
    viscosity: Field
    resistance: Field
    symmetric: bool
    method: str
    options: Options
    structure: Structure

    def material(self) -> Material:
        """The coefficients."""
        spaces = self.discretisation.spaces
        return Material(
            self.viscosity.remember("values", lambda: sample(spaces, self.viscosity)),
            self.resistance.remember("values", lambda: sample(spaces, self.resistance, True)),
            self.discretisation.boundary.friction(),
            self.symmetric,
        )

    def loads(self) -> Loads:
        """The right-hand side's data."""
        return read_loads(self.discretisation, self.f)


class SolverCache:
    """Chooses a solver for a task, and sets it up again only when it no longer serves."""

    def __init__(self, model: Model, task: str) -> None:
        self._discretisation, self._options = model.discretisation, model.options
        self._structure = model.structure
        self._choice = model.method, model.discretisation.spaces, model.options
        self._direct = is_direct(*self._choice, task)
        self._solver: LinearSolver | None = None

    def attempt[T](self, solve: Callable[[], T]) -> T:
        """Run a solve. If it fails and "auto" may, run it again, and all later ones, directly."""
        try:
            return solve()
        except ConvergenceError:
            if self._direct or not may_fall_back(*self._choice):
                raise
        self._direct, self._solver = True, None
        return solve()

    def solve(
        self, material: Material, loads: Loads, guess: PETSc.Vec
    ) -> tuple[LinearSolver, RightSide, PETSc.Vec]:
        """Solve one linear problem; return the solver, the right-hand side and the solution."""

        def once() -> tuple[LinearSolver, RightSide, PETSc.Vec]:
            solver, x = self.solver_for(material), guess.copy()
            right_side = solver.system.right_side(loads)
            solver.solve(right_side, x)
            return solver, right_side, x

        return self.attempt(once)

    def solver_for(self, material: Material) -> LinearSolver:
        """A solver that is ready for this material. Collective."""
        comm = self._discretisation.comm
        solver = self._solver
        if solver is None or anywhere(comm, material.differs(solver.system.material)):
            system = BlockSystem(self._discretisation, material, self._direct)
            if solver is None or not solver.adopt(system):
                solver = self._solver = None
                collect_garbage(comm)  # before the next one takes its memory
                solver = self._solver = LinearSolver(system, self._options, self._structure)
        collect_garbage(comm)  # the vectors of earlier solves
        return solver
