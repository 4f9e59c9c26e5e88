"""A problem's data, and a solver that is kept in step with them."""

from dataclasses import dataclass

from petsc4py import PETSc

from wgstokes.data import Field
from wgstokes.discretisation import Discretisation
from wgstokes.loads import Loads, read_loads
from wgstokes.material import Material, sample
from wgstokes.parallel import anywhere
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.options import Options
from wgstokes.system import BlockSystem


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

    def material(self) -> Material:
        """The coefficients."""
        spaces = self.discretisation.spaces
        return Material(
            sample(spaces, self.viscosity),
            sample(spaces, self.resistance, zero_allowed=True),
            self.discretisation.boundary.friction(),
            self.symmetric,
        )

    def loads(self) -> Loads:
        """The right-hand side's data."""
        return read_loads(self.discretisation, self.f)


class SolverCache:
    """Sets a solver up again only when the material has changed."""

    def __init__(self, model: Model, direct: bool, options: Options | None = None) -> None:
        self._discretisation, self._direct = model.discretisation, direct
        self._options = options or model.options
        self._solver: LinearSolver | None = None

    def solver_for(self, material: Material) -> LinearSolver:
        """A solver that is ready for this material. Collective."""
        comm = self._discretisation.comm
        if self._solver is None or anywhere(comm, material.differs(self._solver.system.material)):
            self._solver = None
            PETSc.garbage_cleanup(comm)
            system = BlockSystem(self._discretisation, material, self._direct)
            self._solver = LinearSolver(system, self._options)
        return self._solver
