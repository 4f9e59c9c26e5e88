"""The derivative of a goal at a steady solution, by the discrete adjoint."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from wgstokes.lift import gradient
from wgstokes.lift.condense import tensor_matrices
from wgstokes.physics.chain_rule import Control
from wgstokes.physics.user_forms import holds, with_smooth_roots
from wgstokes.problems.state import State
from wgstokes.results.flow import Flow
from wgstokes.results.sensitivity import Sensitivity, linearised_stress
from wgstokes.solvers.linear import LinearSolver
from wgstokes.solvers.stopping import ConvergenceCheck
from wgstokes.support.parallel import anywhere, shared_errors
from wgstokes.system.block_system import BlockSystem
from wgstokes.system.nonlinear import Iterate
from wgstokes.system.user_terms import UserTerms
from wgstokes.system.views import LinearForm, put

_SLACK = 100  # on the residual, before a solution counts as that of other data


def derivative(
    state: State, goal: ufl.Form | str, variable: fem.Function | fem.Constant
) -> fem.Function | np.ndarray:
    """See `StokesProblem.derivative`. Collective."""
    dissipation = isinstance(goal, str) and goal == "dissipation"
    if not dissipation and (not isinstance(goal, ufl.Form) or goal.arguments()):
        raise TypeError('goal must be "dissipation", or a scalar UFL form such as problem.p * dx')
    if variable is state.u or variable is state.p:
        raise ValueError("the control cannot be the solution; use a Function in the problem's data")
    if not isinstance(goal, str) and goal.ufl_domain() != state.u.function_space.mesh.ufl_domain():
        raise ValueError("the goal is on another mesh; write it in this problem's u and p")
    iterate, linear = _solution(state)
    terms = state.equations.user_terms
    if dissipation and terms:
        raise ValueError("the dissipation cannot account for problem.terms; write the goal in UFL")
    _check_dependences(state, goal, variable)
    flow = Flow(iterate)
    if not isinstance(goal, str) and holds(goal, _gradient_of(state)):
        raise ValueError("the goal holds problem.grad(u); write it with ufl.grad(problem.u)")
    control = Control(variable, iterate.discrete.discretisation.spaces.cells)
    system = iterate.transposed()
    if isinstance(goal, str):
        slope = _slope_of_dissipation(flow, system, iterate.right_side.lifted)
    else:
        slope = _slope_of_form(flow, goal, state)
        control.add_form(goal)
    adjoint = _without_solving(flow, iterate) if dissipation else None
    state.iterations = 0
    if adjoint is None:
        adjoint = linear.solve_transposed(system, iterate.right_side, slope)
        state.iterations = linear.iterations
    system.nullspace.project_residual(slope)
    on_velocity = flow.discretisation.split(slope)[0]
    Sensitivity(flow, system, adjoint, on_velocity, dissipation).add_to(
        control, state.equations.data, state.equations.terms.values()
    )
    if terms:
        _add_terms(control, state, terms, adjoint)
    return control.result()


def _add_terms(control: Control, state: State, terms: UserTerms, adjoint: np.ndarray) -> None:
    """Add the derivative of minus the user's terms, tested with the adjoint flow."""
    for name, part in terms.parts.items():
        view = state.equations.views[name]
        test = fem.Function(view.space)
        put(test, view.forward(adjoint))
        control.add_form(-ufl.action(with_smooth_roots(part), test))


def _gradient_of(state: State) -> list[fem.Function]:
    functions = state.equations.setting.symbols.functions()
    return [function for name, function in functions.items() if name == "gradient"]


def _check_dependences(state: State, goal: ufl.Form | str, control: object) -> None:
    """Raise if the goal or the data depend on the solution in a way that UFL cannot see."""
    comm = state.equations.discretisation.comm
    terms = [] if isinstance(goal, str) else [*goal.coefficients(), *goal.constants()]
    flow = state.equations.setting.symbols.functions().values()
    others = [t for t in terms if isinstance(t, fem.Function) and t not in set(flow)]
    in_terms = state.equations.user_terms
    with shared_errors(comm):
        if any(in_terms and in_terms.holds(result.x.array) for result in state.results()):
            raise ValueError(
                "problem.terms hold a function taken from the solution, which has no derivative; "
                "write them in problem.u, problem.p and problem.grad, or use a .copy()"
            )
        for result in (*flow, *state.results()):
            if any(np.may_share_memory(result.x.array, other.x.array) for other in others):
                raise ValueError(
                    f"the goal holds a function taken from the solution ({result.name}), which has "
                    "no derivative; write it in problem.u and problem.p, as in u[0] or "
                    "ufl.curl(u), or hold it fixed with .copy()"
                )
            if any(field.holds(result.x.array) for field in state.equations.fields()):
                raise ValueError(
                    f"the problem's data hold its own {result.name}, so the derivative would be "
                    "partial; hold that fixed with .copy()"
                )
    if not isinstance(goal, str) and not any(t is v for t in terms for v in (*flow, control)):
        raise ValueError("the goal holds none of problem.u, problem.p and the control; use them")


def _solution(state: State) -> tuple[Iterate, LinearSolver]:
    """The steady equations of the present data at `u` and `p`, which must solve them."""
    if state.solution is None or state.solution.discrete.rate:
        raise RuntimeError("derivatives need a steady solution; call solve() first")
    linear = state.solution.solver
    discrete = state.equations.discrete()
    if discrete.rheology and not discrete.material.symmetric:
        raise ValueError('with a shear law, derivatives need stress="symmetric"')
    if linear.pc_parts is state.equations.pc_parts:
        iterate = Iterate(discrete, state.vector(), linear.system_for)
        rtol, atol = linear.tolerances(iterate.system)
        tolerances = max(rtol, float(linear.options.get("snes_rtol") or 0)), atol
        residual = iterate.residual()
        check = ConvergenceCheck(*iterate.gauge, iterate.x, residual, tolerances)
        if check.norm <= _SLACK * max(check.needed, check.round_off):
            return iterate, linear
    raise RuntimeError("the data or the solution have changed; call solve() before derivative()")


def _slope_of_form(flow: Flow, goal: ufl.Form, state: State) -> np.ndarray:
    """The goal's derivative with respect to the block array."""
    slope = np.zeros(sum(flow.discretisation.sizes))
    for name, function in state.equations.setting.symbols.functions().items():
        if function in goal.coefficients():
            view = state.equations.views[name]
            form = expand_derivatives(ufl.derivative(goal, function))
            slope += view.backward(LinearForm(form, view.space).assemble())
    if anywhere(flow.spaces.comm, ~np.isfinite(slope)):
        raise ValueError("the goal's derivative is not finite here; a root of zero, perhaps?")
    return slope


def _slope_of_dissipation(flow: Flow, system: BlockSystem, lifted: np.ndarray) -> np.ndarray:
    spaces = flow.spaces
    operator = flow.system.operator
    forces = np.zeros_like(flow.u)
    operator.apply(2 * flow.u, forces)
    if system.material.tangent:
        cells = spaces.cells.all
        G = flow.gradient(spaces.cells.all)
        thinning = replace(system.material, viscosity=0 * system.material.viscosity[:, :1])
        stress = linearised_stress(flow, thinning, cells, G)
        gradient.add_stress_work(operator.jumps, operator.gaps, cells, stress, forces)
    if system.material.tensor is not None:  # one of the two factors u meets the derivative's
        own = flow.system.material.tensor
        further = replace(
            system.material,
            resistance=0 * system.material.resistance[:, :1],
            tensor=system.material.tensor - (0 if own is None else own),
        )
        matrices = tensor_matrices(spaces, further, spaces.cells.all).matrices
        spaces.add_to_velocity(
            forces, spaces.cells.all, matrices @ flow.u[spaces.velocity_dofs, None]
        )
    on_velocity = flow.discretisation.velocity.collect(forces) + 2 * lifted
    return np.concatenate([on_velocity, np.zeros(flow.discretisation.sizes[1])])


def _without_solving(flow: Flow, iterate: Iterate) -> np.ndarray | None:
    """Stokes dissipation has the adjoint (0, −2p) with no load, and (2u, 0) with only loads."""
    discretisation = flow.discretisation
    comm = flow.spaces.comm
    if (
        iterate.discrete.has_laws
        or iterate.convection
        or iterate.discrete.material.is_skew
        or discretisation.ports.count
    ):
        return None
    adjoint = 2 * iterate.x.array_r
    w, q = discretisation.split(adjoint)
    if not anywhere(comm, flow.loads.work):
        w[:], q[:] = 0, -q
    elif not anywhere(comm, flow.loads.given[1]):
        q[:] = 0
    else:
        return None
    return adjoint
