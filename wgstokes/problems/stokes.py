"""The Stokes problem."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from wgstokes.geometry.meshes import as_mesh_data
from wgstokes.geometry.spaces import spaces_on
from wgstokes.physics.advice import Advice
from wgstokes.physics.body_terms import TERMS
from wgstokes.physics.conditions import Condition, Region
from wgstokes.physics.coordinates import Coordinates, Cylindrical
from wgstokes.physics.field import Data, Field
from wgstokes.physics.regions import Regions
from wgstokes.physics.rheology import Law
from wgstokes.problems import adjoint, stability
from wgstokes.problems.carried import carried_in
from wgstokes.problems.equations import Equations, Setting
from wgstokes.problems.state import Derivation, HasState, State
from wgstokes.problems.steady import Steady
from wgstokes.results import errors, estimate, fields, forces, walls
from wgstokes.results.flow import Flow
from wgstokes.results.sections import Section, flux_and_pressure, section_area
from wgstokes.solvers.failures import solving
from wgstokes.support import limits
from wgstokes.support.arguments import as_points, one_of, positive_number, whole_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe, is_unset
from wgstokes.support.live_list import LiveList
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere

_FIXED = (
    "mesh",
    "degree",
    "facet_tags",
    "method",
    "quadrature_degree",
    "rtol",
    "petsc_options",
    "axisymmetric",
    "swirl",
    "u",
    "p",
    "V",
    "Q",
)


class StokesProblem(HasState, WarnsOfTypos):
    """−div(μ∇u) + σu + ∇p = f and div u = 0, with u in BDM_k and p in discontinuous P_{k-1}.

    Data are numbers, tuples, `Constant`s, `Function`s, UFL expressions, or callables of x as in
    `Function.interpolate`. They, `stress` and `bcs` are also attributes, which may be assigned.
    Every method is collective, with one result for all ranks.

    Args:
        mesh: Triangles or tetrahedra, straight or curved, alone or with their tags.
        degree: k, at least 1.
        viscosity: μ, or a shear law.
        density: ρ, which may vary. Only inertia and the terms below depend on it.
        f: The body force.
        bcs: One condition for each part of the boundary. By default, no slip everywhere.
        facet_tags: The tags that conditions refer to. By default, those of the `MeshData`.
        method: "direct", "iterative", or "auto" for the faster of them.
        stress: "gradient" for μ∇u, or "symmetric" for μ(∇u + ∇uᵀ). By default the first, or
            with a shear law or a free surface the second.
        resistance: σ, a number or a symmetric tensor.
        forchheimer: β, which adds ρβ|u|u.
        rotation: The angular velocity Ω of the frame about the origin: a number in 2D, a vector in
            3D. It adds 2ρΩ×u + ρΩ×(Ω×x); with a periodic condition, only the first part.
        axisymmetric: Whether a 2D mesh is the half-section of a body of revolution, with
            x = (r, z). Vectors are (u_r, u_z), and results are those of the whole body.
        swirl: Whether its vectors have a third component, u_θ.
        quadrature_degree: For the data. By default, k + 10.
        rtol: The error that the solvers may leave in u, relative to u, in a solve or in a whole
            run. The divergence stays at round-off. By default, far below the method's own error.
        petsc_options: They override the solver's preset.
        petsc_options_prefix: The solver's prefix. By default, one that is unique.

    Attributes:
        V, Q: The velocity and pressure spaces.
        u, p: The last solution. Each solve overwrites these same functions.
        terms: A list of UFL forms, linear in `v`, `grad(v)` and `q`, that are added to the left of
            (μ∇_w u, ∇_w v) − (p, div v) − (div u, q) + … = (f, v). They may hold `u`, `p`,
            `grad(u)` and any other function, and Newton's method differentiates them.
    """

    _CONVECTS = False

    @property
    def _assignable(self) -> tuple[str, ...]:
        return *self._data, "u", "p", "V", "Q"

    @property
    def _data(self) -> dict[str, Any]:
        """By name; there are none until it has been made."""
        return self._state.equations.given if "_state" in vars(self) else {}

    @solving()
    def __init__(
        self,
        mesh: Mesh | MeshData,
        *,
        degree: int = 2,
        viscosity: Data | Law = 1.0,
        density: Data = 1.0,
        f: Data | None = None,
        bcs: Sequence[Condition] | None = None,
        facet_tags: MeshTags | None = None,
        method: str = "auto",
        stress: str | None = None,
        resistance: Data = 0.0,
        forchheimer: Data = 0.0,
        rotation: Data = 0.0,
        axisymmetric: bool = False,
        swirl: bool = False,
        quadrature_degree: int | None = None,
        rtol: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        data = as_mesh_data(mesh)
        mesh, groups = data.mesh, data.physical_groups
        facet_tags = data.facet_tags if facet_tags is None else facet_tags
        degree = whole_number("degree", degree, limits.DEGREE)
        if quadrature_degree is not None:
            quadrature_degree = whole_number(
                "quadrature_degree", quadrature_degree, limits.QUADRATURE_DEGREE
            )

        method = one_of("method", method, ("auto", "direct", "iterative"))
        if rtol is not None and (rtol := positive_number("rtol", rtol)) >= 1:
            raise ValueError(f"rtol is a share of u, so it must be below 1, not {rtol:g}")
        options = Options(mesh.comm, petsc_options, petsc_options_prefix, rtol)
        if swirl and not axisymmetric:
            raise ValueError("swirl is that of a body of revolution; add axisymmetric=True")
        spaces = spaces_on(mesh, degree + bool(axisymmetric), quadrature_degree)
        coordinates = Cylindrical(spaces, swirl) if axisymmetric else Coordinates(spaces)
        self._regions = Regions(spaces, facet_tags, groups)
        setting = Setting(
            spaces, self._regions, method, options, self._CONVECTS, Advice(), coordinates
        )
        setting.advice.check_cells(spaces.cells)
        given: dict[str, Any] = {term.name: 0.0 for term in TERMS}
        given |= {"resistance": resistance, "forchheimer": forchheimer, "rotation": rotation}
        given |= {"viscosity": viscosity, "density": density, "f": f, "stress": stress, "bcs": bcs}
        given["terms"] = ()
        self.V = coordinates.u.function_space
        self.Q = spaces.Q
        state = State(Equations(setting, given))
        if state.revolved and swirl:
            from wgstokes.transport.swirl import Swirl

            state.swirl = Swirl(state, state.revolved)
        self._coordinates = coordinates
        self.u = coordinates.u
        self.p = state.p
        self._steady = Steady(state)
        self._state = state

    def __getattr__(self, name: str) -> Any:
        if name not in self._data:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name == "terms":
            return LiveList(self._data[name], functools.partial(self._state.assign, name))
        return self._data[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if "_state" not in vars(self) or name not in (*self._data, *_FIXED):
            super().__setattr__(name, value)
        elif name in self._data:
            vars(self).pop(name, None)
            self._state.assign(name, value)
        elif value is not vars(self).get(name, self.V.mesh):
            raise AttributeError(
                f"a problem's {name} cannot be replaced; "
                + ("change its values instead" if name in "up" else "create a new problem")
            )

    def __repr__(self) -> str:
        mesh = self.V.mesh
        cells = mesh.topology.index_map(mesh.topology.dim).size_global
        shown = {"degree": self._coordinates.degree}
        flags = {"axisymmetric": self._state.revolved, "swirl": self._state.swirl}
        shown |= {name: True for name, part in flags.items() if part}
        shown |= {name: value for name, value in self._data.items() if not is_unset(value)}
        return describe(self, f"<{cells:,} cells in {mesh.topology.dim}D>", **shown)

    @property
    def v(self) -> ufl.core.expr.Expr:
        """The velocity's test function, for `terms`."""
        return self._coordinates.v

    @property
    def q(self) -> ufl.Argument:
        """The pressure's test function, for `terms`."""
        return self._state.equations.setting.symbols.q

    def grad(self, w: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The weak gradient of `u` or of `v`, for use in UFL. That of `u` follows each solve."""
        revolved = self._state.revolved
        if w is self.u:
            gradient = self._state.update_gradient()
            return revolved.coordinates.grad_u() if revolved else gradient
        if revolved and w is self.v:
            return revolved.coordinates.grad_v()
        if isinstance(w, ufl.Argument) and not w.number() and w.ufl_function_space() == self.V:
            return self._state.equations.setting.symbols.grad_v
        raise ValueError(
            "grad takes the problem's own u or v; for any other function, use ufl.grad or "
            "wg.weak_gradient"
        )

    @solving()
    def solve(
        self, carry: Sequence[object] = (), *, initial: Data | None = None
    ) -> tuple[fem.Function, fem.Function]:
        """Solve with the data's current values, and return `u` and `p`.

        Args:
            carry: Scalars and unknowns, whose steady state is found together with the flow's.
            initial: The velocity to start from, which may be a `Function` on another mesh. By
                default, it is `u`.

        Raises:
            ValueError: If the data are not valid, or allow no solution.
            ConvergenceError: If the solver fails. `u` and `p` are then unchanged.
        """
        carried = carried_in(carry, self._state)
        self._state.use(in_time=False)
        with self._state.starting_from(initial):
            self._steady.solve_with(carried)
        return self.u, self.p

    @solving()
    def linearise(self, carry: Sequence[object] = ()) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Sparse matrices (J, M), with M dδ/dt + Jδ = 0 for a disturbance δ of the present flow.

        Each rank has its rows as `b` has them, then those of `carry`, and then those of circuits.
        """
        return stability.linearise(self._steady, carried_in(carry, self._state))

    @solving()
    def eigenmodes(
        self, count: int, near: complex = 0, carry: Sequence[object] = ()
    ) -> tuple[np.ndarray, list[tuple[fem.Function, fem.Function]]]:
        """The disturbances of the present flow that grow as e^{λt}, for the λ nearest to `near`.

        Returns:
            The complex λ, by falling real part; and for each, the real and the imaginary part of
            its velocity, whose norm is 1.

        Raises:
            ImportError: If SLEPc is missing.
        """
        count = whole_number("count", count, limits.EIGENMODES)
        return stability.eigenmodes(self._steady, carried_in(carry, self._state), count, near)

    @property
    def iterations(self) -> int:
        """The number of outer Krylov iterations in the last solve or step."""
        return self._state.iterations

    @property
    def residuals(self) -> tuple[float, ...]:
        """The residual of the last nonlinear solve, before each step and after the last."""
        return self._state.residuals

    @property
    @solving()
    def A(self) -> PETSc.Mat:
        """The block operator [[A, Bᵀ], [B, 0]] of the last solve, or else of the current data."""
        return self._steady.last().linear_problem()[0].A

    @property
    @solving()
    def b(self) -> PETSc.Vec:
        """The right-hand side for `A`: on each rank the velocity part, then the pressure part."""
        return self._steady.last().linear_problem()[1]

    @property
    @solving()
    def solver(self) -> PETSc.KSP:
        """The outer Krylov solver for `A`."""
        last = self._steady.last()
        return last.solver.krylov_for(last.linear_problem()[0]).ksp

    def force(self, on: Region) -> np.ndarray:
        """The force of the fluid on a part of the boundary, (d,)."""
        if self._state.revolved:
            axial = forces.axial_force(self._flow, self._regions.select(on))
            return np.array([0, axial, 0][: len(self.u)])
        centre = self._state.equations.setting.spaces.cells.centre
        return forces.resultants(self._flow, self._regions.select(on), centre)[: len(centre)]

    def torque(self, on: Region, about: Sequence[float] | None = None) -> float | np.ndarray:
        """The torque of the fluid about a point (the origin): a number in 2D, a vector in 3D.

        In a body of revolution it is the number about the axis.
        """
        if self._state.revolved:
            if about is not None:
                self._coordinates.refuse("torque about a point", "leave `about` out")
            sides = self._regions.select(on)
            return self._state.swirl.torque(sides) if self._state.swirl else 0.0
        d = self.V.mesh.geometry.dim
        point = np.zeros(d) if about is None else as_points("about", about, d).reshape(d)
        torque = forces.resultants(self._flow, self._regions.select(on), point)[d:]
        return float(torque[0]) if d == 2 else torque

    def flux(self, on: Region | Section) -> float:
        """The volume that leaves through a part of the boundary in unit time, or crosses a cut.

        Across interior facets it counts along the axis that their mean normal is nearest to.
        """
        if isinstance(on, Section):
            return flux_and_pressure(self._flow, on)[0]
        return forces.flux(self._flow, self._regions.one_way(self._regions.select(on, inside=True)))

    def mean_pressure(self, on: Region | Section) -> float:
        """The mean of p over a part of the boundary, or over a cut."""
        if isinstance(on, Section):
            return flux_and_pressure(self._flow, on)[1]
        return forces.mean_pressure(self._flow, self._regions.select(on, inside=True))

    def area(self, on: Region | Section | None = None) -> float:
        """That of what `flux` takes, or else of the walls without slip; in the plane, a length."""
        if isinstance(on, Section):
            return section_area(self._coordinates, on)
        if on is None:
            sides = self._state.equations.discretisation.boundary.without_slip()
        else:
            sides = self._regions.one_way(self._regions.select(on, inside=True))
        return forces.area(self._coordinates, sides)

    def circuit_state(self, on: Region) -> np.ndarray:
        """The states of the circuit at a port: (P_c,), (P_a, P_m), or a `Circuit`'s own y."""
        state = self._state
        discretisation = state.equations.discretisation
        sides = self._regions.select(on)
        for number, port in enumerate(discretisation.boundary.ports):
            rows = discretisation.circuits.rows_at(number)
            if rows and anywhere(
                discretisation.comm, discretisation.spaces.among(sides, port.sides)
            ):
                return (state.present_states() + state.shown_less_states())[rows]
        raise ValueError(f"{on!r} has no circuit; name a port of a Windkessel, Coronary or Circuit")

    def driving_force(self) -> np.ndarray:
        """The uniform body force that gives the `Periodic` conditions their flow rates, (d,)."""
        return self._flow.driving_force()

    def dissipation(self) -> float:
        """The power lost to viscosity, resistance and friction."""
        advice = "integrate the power that you mean in UFL"
        if self._state.swirl:
            self._coordinates.refuse("dissipation() with swirl", advice)
        self._flow.refuse_terms("dissipation()", advice)
        return self._flow.dissipation()

    def shear_rate(self) -> fem.Function:
        """γ̇ = √(2 D:D) for D = sym ∇_w u, interpolated in discontinuous P_{k+1}."""
        return self._field(fields.shear_rate)

    def wall_shear_stress(self, on: Region | None = None, smooth: bool = False) -> fem.Function:
        """The fluid's tangential force per unit area, as a function on a mesh of those facets.

        By default they are all that have no slip.
        With `smooth`, it is ∫τφ / ∫φ in continuous P_1, which hides the facets of a round wall.
        """
        wall = walls.wall_of(self._flow.spaces, self._state.equations.wall(on))
        if smooth:
            return self._state.derive(
                lambda flow: wall.continuous(wall.smooth_stress(flow), "wall_shear_stress")
            )
        return self._state.derive(wall.raw_stress)

    def weak_gradient(self) -> fem.Function:
        """∇_w u in discontinuous P_{k+1}; entry (i, j) stands for ∂u_i/∂x_j."""
        return self._field(fields.weak_gradient)

    def vorticity(self) -> fem.Function:
        """curl u, from the weak gradient: a scalar in 2D, a vector in 3D."""
        return self._field(fields.vorticity)

    def q_criterion(self) -> fem.Function:
        """(|Ω|² − |D|²)/2, for the parts of the weak gradient; it is positive in vortices."""
        return self._field(fields.q_criterion)

    @solving()
    def stream_function(self) -> fem.Function:
        """In 2D, the ψ with u = (∂ψ/∂y, −∂ψ/∂x) that is zero at the lowest leftmost vertex."""
        return self._state.derive(functools.partial(fields.stream_function, u=self._state.u))

    def errors(self, u_exact: Data, p_exact: Data) -> errors.Errors:
        """Norms of the error. In a closed domain, the pressures are compared at zero mean."""
        if revolved := self._state.revolved:
            self._state.update_gradient()
            return revolved.errors(u_exact, p_exact, self._flow.boundary.closed)
        cells = self._flow.spaces.cells
        u, p = Field(u_exact, "u_exact", cells, vector=True), Field(p_exact, "p_exact", cells)
        return errors.measure(self._flow, u, p)

    @solving()
    def estimate(self) -> fem.Function:
        """Each cell's share of the velocity's energy error, in DG0, for `wg.refine`.

        The root of the sum of their squares estimates `errors(...).energy`.
        """
        self._coordinates.refuse("estimate()", "refine by an indicator of your own")
        self._flow.refuse_terms("estimate()", "refine by an indicator of your own")
        return self._state.derive(estimate.estimate)

    @solving()
    def derivative(
        self, goal: ufl.Form | str, control: fem.Function | fem.Constant
    ) -> fem.Function | np.ndarray:
        """The derivative of a goal at the last steady solution, for at most one linear solve.

        Args:
            goal: A scalar UFL form in `u`, `p` and perhaps the control; or "dissipation".
            control: It stands in the problem's data, alone or in UFL expressions.

        Returns:
            For a `Function`, one that holds ∂goal/∂(each dof); for a `Constant`, an array.
        """
        self._coordinates.refuse("derivative()", "take differences of solves")
        return adjoint.derivative(self._state, goal, control)

    def _field(self, derivation: Derivation) -> fem.Function:
        if revolved := self._state.revolved:
            self._state.update_gradient()
            derivation = functools.partial(revolved.field, derivation.__name__)
        return self._state.derive(derivation)

    @property
    def _flow(self) -> Flow:
        return self._state.flow()
