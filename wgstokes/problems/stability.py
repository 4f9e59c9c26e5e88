"""The linear stability of a flow, with what it carries: M dδ/dt + Jδ = 0."""

import numbers
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from wgstokes.physics.field import Field
from wgstokes.problems.blocks import Block, Jacobian
from wgstokes.problems.carried import Carried
from wgstokes.problems.flow_block import FlowBlock
from wgstokes.problems.state import State
from wgstokes.problems.steady import Steady
from wgstokes.solvers.eigenvalues import nearest_modes
from wgstokes.support.operators import as_one_matrix, small_matrix, zero_matrix
from wgstokes.support.parallel import anywhere, total
from wgstokes.system.loads import body_force
from wgstokes.system.views import put

type Rows = list[list[PETSc.Mat | None]]


def linearise(steady: Steady, carried: Sequence[Carried]) -> tuple[PETSc.Mat, PETSc.Mat]:
    """See `StokesProblem.linearise`. Collective."""
    state = steady.state
    equations = state.equations
    if equations.rheology and not equations.symmetric:
        raise ValueError('with a shear law, a linearisation needs stress="symmetric"')
    circuits = equations.discretisation.circuits
    circuits.operate_at(
        equations.discretisation.port_fluxes(state.vector().array_r.copy()), state.present_states()
    )
    flow = FlowBlock(state, steady.solver())
    flow.discretise = lambda x: equations.discrete(held_states=state.present_states())
    blocks = [flow, *(item.block() for item in carried)]
    jacobian, mass = Jacobian(blocks), Jacobian(blocks, of_mass=True)
    _check_data(blocks)
    if "gradient" in equations.setting.symbols.functions():
        state.update_gradient()
    for block in blocks:
        block.residual(block.begin(None))
        block.linearise(exact=True)
    jacobian.assemble()
    mass.assemble()
    J, M = jacobian.rows(exact=True), mass.rows(exact=True)
    comm = equations.discretisation.comm
    for number, block in enumerate(blocks):
        M[number][number] = M[number][number] or zero_matrix(comm, *[len(block.free)] * 2)
    _add_circuits(flow, J, M)
    whole = as_one_matrix(J)
    if flow.system.nullspace.has_pressure:
        _fix_one_pressure(state, whole)
    return whole, as_one_matrix(M)


def _check_data(blocks: Sequence[Block]) -> None:
    """Raise if any datum depends on the solution in a way that has no derivative here."""
    for block in blocks:
        for other in blocks:
            own = other is block and block.has_own_operator
            fields = block.fields() if own else block.lagging_data()
            for function, _ in other.functions():
                for field in fields:
                    if anywhere(function.function_space.mesh.comm, field.holds(function.x.array)):
                        raise ValueError(
                            f"{field.name} holds {function.name}, but cannot be differentiated in "
                            "it; state that part in problem.terms or as a wg.Unknown, or hold it "
                            "fixed with .copy()"
                        )


def _fix_one_pressure(state: State, matrix: PETSc.Mat) -> None:
    """In a closed domain one equation of continuity follows from the rest, so this replaces it."""
    discretisation = state.equations.discretisation
    comm = discretisation.comm
    mine = (
        matrix.owner_range[0] + discretisation.sizes[0] if discretisation.spaces.cells.count else -1
    )
    row = max(comm.allgather(mine))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.zeroRows([row] * (row == mine))


def _add_circuits(flow: FlowBlock, J: Rows, M: Rows) -> None:
    """Append the states y of the circuits, which have y′ = Ay + BQ and add Cy to the pressures."""
    discretisation = flow.discrete.discretisation
    comm = discretisation.comm
    A, B, C = flow.discrete.loads.circuits.dynamics()
    if not len(A):
        return
    fluxes = discretisation.flux_matrix
    nothing: list[PETSc.Mat | None] = [None] * len(J)
    for row in (*J, *M):
        row.append(None)
    J[0][-1] = fluxes.transposeMatMult(small_matrix(comm, C))
    J.append([small_matrix(comm, -B) @ fluxes, *nothing[1:], small_matrix(comm, -A)])
    M.append([*nothing, small_matrix(comm, np.eye(len(A)))])


def eigenmodes(
    steady: Steady, carried: Sequence[Carried], count: int, near: complex
) -> tuple[np.ndarray, list[tuple[fem.Function, fem.Function]]]:
    """See `StokesProblem.eigenmodes`. Collective."""
    if not isinstance(near, numbers.Complex) or not np.isfinite(near):
        raise TypeError(f"near must be a finite number, real or complex, not {near!r}")
    state = steady.state
    options = state.equations.setting.options
    rates, vectors = nearest_modes(*linearise(steady, carried), count, complex(near), options)
    size = sum(state.equations.discretisation.sizes)
    order = np.lexsort((-rates.imag, -rates.real))
    if state.revolved:
        return rates[order], [_revolved_velocity(state, vectors[number]) for number in order]
    return rates[order], [_velocity(state, vectors[number][:size]) for number in order]


def _revolved_velocity(state: State, x: np.ndarray) -> tuple[fem.Function, fem.Function]:
    """As `_velocity`, in a body of revolution, for an array in which any swirl follows the flow."""
    revolved = state.revolved
    assert revolved is not None
    coordinates = revolved.coordinates
    size = sum(state.equations.discretisation.sizes)
    bring_back = state.snapshot()
    parts = []
    for part in (x.real, x.imag):
        put(state.u, state.equations.views.u.forward(part[:size]))
        if state.swirl:
            put(state.swirl.function, part[size : size + len(state.swirl.free)])
        revolved.show()
        parts.append(coordinates.u.copy())
    bring_back()

    real, imaginary = parts
    place = ufl.SpatialCoordinate(coordinates.spaces.mesh) / coordinates.spaces.cells.length
    pattern = ufl.as_vector(
        [ufl.exp(ufl.sin(7 * place[1] + 3 * place[0] + i)) for i in range(len(real))]
    )
    overlap = complex(*(revolved.integral(ufl.dot(pattern, part)) for part in parts))
    norm = revolved.integral(ufl.dot(real, real) + ufl.dot(imaginary, imaginary)) ** 0.5
    values = (real.x.array + 1j * imaginary.x.array) / norm
    values *= abs(overlap) / overlap if overlap else 1
    real.x.array[:], imaginary.x.array[:] = values.real, values.imag
    real.name, imaginary.name = "mode_real", "mode_imaginary"
    return real, imaginary


def _velocity(state: State, x: np.ndarray) -> tuple[fem.Function, fem.Function]:
    """A complex block array's velocity, with a size and a phase that no partition changes."""
    discretisation = state.equations.discretisation
    spaces = discretisation.spaces
    layout = discretisation.velocity
    u = discretisation.split(x)[0]

    def pattern(points: np.ndarray) -> np.ndarray:
        scaled = (points[: spaces.dim].T - spaces.cells.centre) / spaces.cells.length
        return np.exp(np.sin(7 * np.roll(scaled, 1, axis=1) + 3 * scaled + np.arange(spaces.dim))).T

    tested = layout.collect(body_force(spaces, Field(pattern, "a pattern", spaces.cells, True)))
    overlap = complex(total(spaces.comm, tested @ u))
    size = np.hypot(discretisation.norm(u.real), discretisation.norm(u.imag))
    x = x * (abs(overlap) / overlap / size if overlap else 1)
    real, imaginary = state.u.copy(), state.u.copy()
    for function, part, name in [(real, x.real, "real"), (imaginary, x.imag, "imaginary")]:
        put(function, state.equations.views.u.forward(part))
        function.name = f"mode_{name}"
    return real, imaginary
