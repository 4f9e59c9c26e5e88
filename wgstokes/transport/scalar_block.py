"""A scalar, as a block of a system that is solved as a whole."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from wgstokes.physics import user_forms
from wgstokes.physics.field import Field
from wgstokes.problems.blocks import Block, Inverse, Request, Tested
from wgstokes.support.operators import assemble_blocks
from wgstokes.support.parallel import anywhere, total
from wgstokes.system.views import View
from wgstokes.transport.operator import Operator
from wgstokes.transport.preconditioner import compact_matrix
from wgstokes.transport.scalar_state import ScalarState

_ROUND_OFF = 1e-12  # of the terms that cancel in its equation
_RESPONSE = 1e-3  # the accuracy of its solver, inside a preconditioner
_REACH = 2  # the lifts couple cells that lie this many facets apart


class ScalarBlock(Block):
    """Arrays are its coefficients, flattened. It serves one `Equation`."""

    def __init__(self, scalar: ScalarState) -> None:
        self._scalar = scalar
        self._equation = scalar.equation()
        self._space = space = scalar.space
        self.label = scalar.label
        self.free = np.ones(space.integrals.size)
        self._carried = scalar.function.copy()  # what the flow carries, apart from what data hold
        first = scalar.function.x.index_map.local_range[0]
        blocks = np.broadcast_to(scalar.to_nodes.T, (space.shape[0], *scalar.to_nodes.shape))
        rows = first + scalar.dofs.astype(np.int64)
        matrix = assemble_blocks(space.comm, (len(self.free),) * 2, rows, space.numbers(), blocks)
        self._view = View(scalar.function.function_space, matrix)

    def functions(self) -> list[tuple[fem.Function, View]]:
        return [(self._scalar.function, self._view)]

    def forms(self, others: Sequence[fem.Function]) -> Tested:
        """Without upwinding, whose derivative in u is as small as the scalar's jumps."""
        equation = self._equation
        state = self._scalar.state
        c = self._carried
        R = self._space.coordinates.R
        rate = ufl.dot(state.u, ufl.grad(c))
        if not equation.decay.is_python:
            rate += R * equation.decay.as_ufl() * c
        if not equation.source.is_python:
            rate -= R * equation.source.as_ufl()
        form = rate * ufl.TestFunction(c.function_space) * ufl.dx
        return [(self._view, user_forms.with_degrees(form, state.equations.setting.spaces, [c]))]

    def mass_forms(self) -> Tested:
        c = self._scalar.function
        stored = self._space.coordinates.R * c
        return [(self._view, stored * ufl.TestFunction(c.function_space) * ufl.dx)]

    def lagging_data(self) -> list[Field]:
        stated = self._equation.source, self._equation.decay
        return [f for f in self._equation.fields() if f.is_python or f not in stated]

    def begin(self, request: Request | None) -> np.ndarray:
        self._request = request or Request(self._scalar.values())
        return self._request.guess.ravel().copy()

    def put(self, x: np.ndarray) -> None:
        self._scalar.update_function(x.reshape(self._space.shape).copy())

    def residual(self, x: np.ndarray) -> np.ndarray:
        self._system = self._scalar.system(self._request.rate, self._request.past)
        return self._system.residual(x.reshape(self._space.shape)).ravel()

    def linearise(self, exact: bool) -> None:
        self._operator = self._system.operator
        self._carried.x.array[:] = self._scalar.function.x.array

    def multiply(self, x: np.ndarray) -> np.ndarray:
        image = np.empty_like(x)
        self._operator.apply(x, image)
        return image

    def matrix(self, exact: bool) -> PETSc.Mat:
        return (_probed if exact else compact_matrix)(self._operator)

    def inverse(self, matrix: Callable[[], PETSc.Mat]) -> Inverse:
        def respond(residual: np.ndarray) -> np.ndarray:
            shaped = residual.reshape(self._space.shape)
            return self._scalar.solver.solve(self._operator, shaped, _RESPONSE).ravel()

        return respond

    def weights(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        weights = np.repeat(self._space.volumes**-0.5, self._space.shape[1])
        size = float(total(self._space.comm, (weights * terms) ** 2)) ** 0.5
        return weights / (_ROUND_OFF * size or 1)


def _probed(operator: Operator) -> PETSc.Mat:
    """An operator's very matrix, from its products with cells that lie far apart. Collective."""
    space = operator.space
    spaces = space.spaces
    numbers = space.numbers()

    def greatest_within(values: np.ndarray, reach: int) -> np.ndarray:
        for _ in range(reach):
            around = spaces.facets.across(np.repeat(values, spaces.dim + 1))
            values = np.maximum(values, around.reshape(-1, spaces.dim + 1).max(axis=1))
        return values

    priority = np.random.default_rng(space.comm.rank).random(space.shape[0])
    entries = []
    while anywhere(space.comm, priority >= 0):
        chosen = (priority >= 0) & (priority == greatest_within(priority, 2 * _REACH))
        priority[chosen] = -1
        source = greatest_within(np.where(chosen, numbers[:, 0], -1), _REACH)
        images = np.empty((space.shape[1], *space.shape))
        for mode, image in zip(np.eye(space.shape[1]), images, strict=True):
            operator.apply(np.outer(chosen, mode), image)
        near = source >= 0
        columns = source[near, None] + np.arange(space.shape[1])
        entries.append((numbers[near], columns, images.transpose(1, 2, 0)[near]))
    rows, columns, blocks = map(np.concatenate, zip(*entries, strict=True))
    return assemble_blocks(space.comm, (numbers.size,) * 2, rows, columns, blocks)
