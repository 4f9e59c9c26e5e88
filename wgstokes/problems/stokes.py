"""The Stokes problem."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.spaces import Spaces, broken_function
from wgstokes.physics.boundary import Boundary
from wgstokes.physics.conditions import Condition, Region
from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import sample
from wgstokes.physics.regions import Regions
from wgstokes.preconditioner.triangular import Structure
from wgstokes.problems.equations import Model, SolverCache
from wgstokes.results import errors, fields, forces
from wgstokes.results.flow import Flow
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.options import Options
from wgstokes.support.arguments import as_points, is_symmetric, one_of, whole_number
from wgstokes.support.parallel import one_blas_thread
from wgstokes.system.block_system import RightSide
from wgstokes.system.discretisation import Discretisation


class StokesProblem:
    """−div(μ∇u) + σu + ∇p = f and div u = 0, with u in BDM_k and p in discontinuous P_{k-1}.

    Data are numbers, tuples, `Constant`s, `Function`s, UFL expressions, or callables of x as in
    `Function.interpolate`. Every method is collective, and returns the same on all ranks.

    Args:
        mesh: Triangles or tetrahedra, straight or curved, alone or with their tags.
        degree: k, at least 1.
        viscosity: μ.
        f: The body force.
        bcs: One condition for each part of the boundary. By default, no slip everywhere.
        facet_tags: The tags that conditions refer to. By default, those of the `MeshData`.
        method: "direct", "iterative", or "auto" for the faster of them.
        stress: "gradient" for μ∇u, or "symmetric" for μ(∇u + ∇uᵀ).
        resistance: σ.
        quadrature_degree: For the data. By default, k + 10.
        petsc_options: They override the solver's preset.
        petsc_options_prefix: The solver's prefix. By default, one that is unique.

    Attributes:
        V, Q: The velocity and pressure spaces.
        u, p: The last solution. Each solve overwrites these same functions.
        iterations: The number of outer Krylov iterations in the last solve.
    """

    _TASK = "stokes"

    @one_blas_thread()
    def __init__(
        self,
        mesh: Mesh | MeshData,
        *,
        degree: int = 2,
        viscosity: Data = 1.0,
        f: Data | None = None,
        bcs: Sequence[Condition] | None = None,
        facet_tags: MeshTags | None = None,
        method: str = "auto",
        stress: str = "gradient",
        resistance: Data = 0.0,
        quadrature_degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        groups: Mapping[str, tuple[int, int]] = {}
        if isinstance(mesh, MeshData):
            facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
            mesh, groups = mesh.mesh, mesh.physical_groups
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a Mesh or come from read_mesh, not {type(mesh).__name__}"
            )
        degree = whole_number("degree", degree)
        if quadrature_degree is not None:
            quadrature_degree = whole_number("quadrature_degree", quadrature_degree)

        cells = Cells(mesh)
        spaces = Spaces(cells, fem.functionspace(mesh, ("BDM", degree)), quadrature_degree)
        if (pieces := spaces.facets.count_pieces()) != 1:
            raise ValueError(
                f"the mesh{getattr(facet_tags, 'origin', '')} has {pieces} disconnected pieces; "
                "solve on each alone (read_mesh(..., cells=...)), or merge its duplicate nodes"
            )
        self._regions = Regions(spaces, facet_tags, groups)
        discretisation = Discretisation(spaces, Boundary(spaces, self._regions, bcs))
        options = Options(mesh.comm, petsc_options, petsc_options_prefix)
        self._model = model = Model(
            discretisation,
            Field(0 if f is None else f, "f", cells, vector=True),
            Field(viscosity, "viscosity", cells),
            Field(resistance, "resistance", cells),
            is_symmetric(stress),
            one_of("method", method, ("auto", "direct", "iterative")),
            options,
            Structure(discretisation, options.names()),
        )
        for field in (model.viscosity, model.resistance):
            if field.is_fixed:
                sample(spaces, field, zero_allowed=field is model.resistance)
        self._cache = SolverCache(model, self._TASK)
        self._last: tuple[LinearSolver, RightSide] | None = None
        self._solved: Flow | None = None

        self.V, self.Q = spaces.V, spaces.Q
        self.u, self.p = (
            fem.Function(self.V, name="velocity"),
            fem.Function(self.Q, name="pressure"),
        )
        self.iterations = 0

    @one_blas_thread()
    def solve(self) -> tuple[fem.Function, fem.Function]:
        """Solve with the data's current values, and return `u` and `p`.

        Raises:
            ValueError: If the data are not valid, or allow no solution.
            ConvergenceError: If the solver fails. `u` and `p` are then unchanged.
        """
        self._cache.attempt(self._solve)
        return self.u, self.p

    @property
    def A(self) -> PETSc.Mat:
        """The block operator [[A, Bᵀ], [B, 0]] of the last solve, or else of the current data."""
        return (self._last or self._prepare())[0].system.A

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side for `A`: on each rank the velocity part, then the pressure part."""
        return (self._last or self._prepare())[1].b

    @property
    def solver(self) -> PETSc.KSP:
        """The outer Krylov solver for `A`."""
        return (self._last or self._prepare())[0].ksp

    def force(self, on: Region) -> np.ndarray:
        """The force of the fluid on a part of the boundary, (d,)."""
        centre = self._model.discretisation.spaces.cells.centre
        return forces.resultants(self._flow, self._regions.select(on), centre)[: len(centre)]

    def torque(self, on: Region, about: Sequence[float] | None = None) -> float | np.ndarray:
        """The torque of the fluid about a point (the origin): a number in 2D, a vector in 3D."""
        d = self.V.mesh.geometry.dim
        point = np.zeros(d) if about is None else as_points("about", about, d).reshape(d)
        torque = forces.resultants(self._flow, self._regions.select(on), point)[d:]
        return float(torque[0]) if d == 2 else torque

    def flux(self, on: Region) -> float:
        """The volume that leaves through a part of the boundary in unit time."""
        return forces.flux(self._flow, self._regions.select(on))

    def wall_shear_stress(self, on: Region) -> fem.Function:
        """The fluid's tangential force per unit area, as a function on a mesh of those facets."""
        return fields.wall_shear_stress(self._flow, self._regions.select(on))

    def weak_gradient(self) -> fem.Function:
        """∇_w u in discontinuous P_{k+1}; entry (i, j) stands for ∂u_i/∂x_j."""
        spaces = self._flow.spaces
        values = self._flow.gradient(spaces.cells.all)
        return broken_function(spaces.gradient_space, values, "weak_gradient")

    def vorticity(self) -> fem.Function:
        """curl u, from the weak gradient: a scalar in 2D, a vector in 3D."""
        return fields.vorticity(self._flow)

    def stream_function(self) -> fem.Function:
        """In 2D, the ψ with u = (∂ψ/∂y, −∂ψ/∂x) that is zero at the lowest leftmost vertex."""
        return fields.stream_function(self._flow)

    def errors(self, u_exact: Data, p_exact: Data) -> errors.Errors:
        """Norms of the error. In a closed domain, the pressures are compared at zero mean."""
        cells = self._flow.spaces.cells
        u, p = Field(u_exact, "u_exact", cells, vector=True), Field(p_exact, "p_exact", cells)
        return errors.measure(self._flow, u, p)

    @property
    def _flow(self) -> Flow:
        if self._solved is None:
            raise RuntimeError("there is no solution yet; call solve(), or take a time step, first")
        return self._solved

    def _solve(self) -> None:
        solver, right_side = self._prepare()
        x = self._stored() if self._solved else self._model.discretisation.vector()
        try:
            solver.solve(right_side, x, [x.copy()] if self._solved else [])
        finally:
            self.iterations = solver.iterations
        self._accept(solver, right_side, x)

    def _prepare(self) -> tuple[LinearSolver, RightSide]:
        """The solver and the right-hand side for the data's current values."""
        material, loads = self._model.material(), self._model.loads()
        self._last = None
        solver = self._cache.solver_for(material)
        self._last = solver, solver.system.right_side(loads)
        return self._last

    def _accept(self, solver: LinearSolver, right_side: RightSide, x: PETSc.Vec) -> None:
        """Make x the solution."""
        self._store(x)
        self._last = solver, right_side
        self._solved = Flow(solver.system, right_side, self.u, self.p)

    def _store(self, x: PETSc.Vec) -> None:
        parts = self._model.discretisation.split(x.array_r)
        for function, owned in zip((self.u, self.p), parts, strict=True):
            function.x.array[: len(owned)] = owned
            function.x.scatter_forward()

    def _stored(self) -> PETSc.Vec:
        """`u` and `p` as a new block vector."""
        discretisation = self._model.discretisation
        velocities, pressures = discretisation.sizes
        return discretisation.vector(self.u.x.array[:velocities], self.p.x.array[:pressures])
