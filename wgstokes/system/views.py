"""Linear maps from the solvers' vectors to the dofs of functions that UFL forms hold."""

import functools
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from wgstokes.lift import gradient
from wgstokes.lift.condense import gradient_matrices, solve_mass
from wgstokes.lift.gaps import Gaps
from wgstokes.physics.user_forms import jacobian
from wgstokes.support.memo import forget
from wgstokes.support.operators import assemble_blocks, product
from wgstokes.support.parallel import accumulate, global_indices
from wgstokes.system.discretisation import Discretisation

_ROUND_OFF = 1e-14  # of the entries of a change of basis, which are of order one or else zero
# FFCx rounds table entries that are this close to 0 or ±1, and its default is too coarse.
FFCX_OPTIONS = {"table_rtol": 1e-14, "table_atol": 1e-14}


class View:
    """From a block's owned entries to the owned dofs of a space. Every method is collective."""

    def __init__(self, space: fem.FunctionSpace, matrix: PETSc.Mat) -> None:
        self.space = space
        self._matrix = matrix

    def matrix(self) -> PETSc.Mat:
        """The map itself."""
        return self._matrix

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The dofs of a block's array."""
        return product(self._matrix, x)

    def backward(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        return product(self._matrix, forces, transposed=True)


class GradientView(View):
    """To the weak gradient. Its matrix is large, so only the direct solver forms that."""

    def __init__(self, discretisation: Discretisation, to_velocity: PETSc.Mat) -> None:
        spaces = discretisation.spaces
        self.space = spaces.unjoined.gradient_space
        self._discretisation = discretisation
        self._to_velocity = to_velocity
        self._gaps = Gaps(spaces, discretisation.boundary.share, discretisation.boundary.straight)
        self._dofs = unrolled(self.space, spaces.cells.count)

    @functools.cached_property
    def _matrix(self) -> PETSc.Mat:
        spaces = self._discretisation.spaces
        blocks = gradient_matrices(spaces, self._gaps, spaces.cells.all)
        first = spaces.comm.exscan(self._dofs.size) or 0
        return self._discretisation.assemble.rows(first + self._dofs, blocks) @ self._to_velocity

    def forward(
        self, x: np.ndarray, given: tuple[np.ndarray, np.ndarray] | None = None
    ) -> np.ndarray:
        """Without the `given` velocities of `Loads`, it is the gradient of a change."""
        discretisation = self._discretisation
        u = discretisation.velocity.spread(discretisation.split(x)[0])
        given = given or (np.zeros(0, dtype=int), np.zeros(0))
        dofs = np.empty(self._dofs.size)
        dofs[self._dofs] = gradient.weak_gradient(
            discretisation.jumps, self._gaps, u, discretisation.spaces.cells.all, given
        )
        return dofs

    def stress(self, forces: np.ndarray) -> np.ndarray:
        """The tensors that do this work on the weak gradient, (cells, modes · d²)."""
        spaces = self._discretisation.spaces
        return solve_mass(spaces, spaces.cells.all, forces[self._dofs])

    def backward(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `forward`."""
        discretisation = self._discretisation
        work = discretisation.velocity.zeros()
        cells = discretisation.spaces.cells.all
        gradient.add_stress_work(discretisation.jumps, self._gaps, cells, self.stress(forces), work)
        return np.append(discretisation.velocity.collect(work), np.zeros(discretisation.sizes[1]))


class FlowViews:
    """The views of a block vector, "u", "p" and "gradient", each made on first use. Collective.

    Attributes:
        free: 1 for each entry of a block vector, but 0 for the fixed dofs.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = discretisation
        self._size = sum(discretisation.sizes)
        self._first = discretisation.comm.exscan(self._size) or 0
        self.free = np.ones(self._size)
        self.free[discretisation.velocity.owned_fixed] = 0

    def follow_mesh(self) -> None:
        """Drop what depends on the cells' shapes."""
        if "gradient" in vars(self):
            forget(self.gradient, "_matrix")

    def __getitem__(self, name: str) -> View:
        return getattr(self, name)

    @functools.cached_property
    def to_velocity(self) -> PETSc.Mat:
        """The matrix that takes a block vector's velocity part."""
        size = self._discretisation.sizes[0]
        first_row = self._discretisation.spaces.V.dofmap.index_map.local_range[0]
        return self._selection(size, first_row + np.arange(size), np.arange(size))

    def _selection(self, size: int, rows: np.ndarray, entries: np.ndarray) -> PETSc.Mat:
        indices = rows.reshape(-1, 1), self._first + entries.reshape(-1, 1)
        ones = np.ones((rows.size, 1, 1))
        return assemble_blocks(self._discretisation.comm, (size, self._size), *indices, ones)

    @functools.cached_property
    def u(self) -> View:
        """To the problem's `u`, as `Spaces.velocity_from` has it."""
        spaces = self._discretisation.spaces
        theirs = spaces.unjoined
        if theirs is spaces:
            return View(spaces.V, self.to_velocity)
        count, size = spaces.velocity_dofs.shape
        blocks = np.tile(np.eye(size), (count, 1, 1))
        if count:
            spaces.V.element.Tt_apply(blocks.reshape(-1), spaces.orientations, size)
            theirs.V.element.Tt_inv_apply(blocks.reshape(-1), theirs.orientations, size)
        blocks[np.abs(blocks) < _ROUND_OFF] = 0
        maps = [some.V.dofmap.index_map for some in (theirs, spaces)]
        blocks /= accumulate(maps[0], theirs.velocity_dofs, 1.0)[theirs.velocity_dofs, None]
        rows = global_indices(maps[0])[theirs.velocity_dofs]
        columns = global_indices(maps[1])[spaces.velocity_dofs]
        sizes = maps[0].size_local, maps[1].size_local
        copy = assemble_blocks(spaces.comm, sizes, rows, columns, blocks)
        return View(theirs.V, copy @ self.to_velocity)

    @functools.cached_property
    def p(self) -> View:
        """To the problem's `p`, without the pressure of any `Potential`."""
        spaces = self._discretisation.spaces
        index_map = spaces.unjoined.Q.dofmap.index_map
        rows = index_map.local_range[0] + spaces.unjoined.pressure_dofs.astype(np.int64)
        entries = self._discretisation.sizes[0] + spaces.pressure_dofs.astype(np.int64)
        return View(spaces.unjoined.Q, self._selection(index_map.size_local, rows, entries))

    @functools.cached_property
    def gradient(self) -> GradientView:
        """To `problem.grad(problem.u)`."""
        return GradientView(self._discretisation, self.to_velocity)


def unrolled(space: fem.FunctionSpace, count: int) -> np.ndarray:
    """The dofs of the first `count` cells, with a number for each component, (cells, dofs)."""
    dofmap = space.dofmap
    dofs = dofmap.list[:count, :, None].astype(np.int64) * dofmap.bs + np.arange(dofmap.bs)
    return dofs.reshape(count, dofmap.list.shape[1] * dofmap.bs)


def owned(function: fem.Function) -> np.ndarray:
    """A view of the dofs that this rank owns."""
    return function.x.array[: function.x.index_map.size_local * function.x.block_size]


def put(function: fem.Function, dofs: np.ndarray) -> None:
    """Give a function its owned dofs, and so its ghosts. Collective."""
    owned(function)[:] = dofs
    function.x.scatter_forward()


class LinearForm:
    """A form that is compiled on first use. Every method is collective."""

    def __init__(self, form: ufl.Form, space: fem.FunctionSpace) -> None:
        self._form = form
        self._space = space

    @functools.cached_property
    def _compiled(self) -> tuple[fem.Form, fem.Function]:
        return fem.form(self._form, form_compiler_options=FFCX_OPTIONS), fem.Function(self._space)

    def assemble(self) -> np.ndarray:
        """Its value for each owned dof."""
        form, sums = self._compiled
        sums.x.array[:] = 0
        if not self._form.empty():
            fem.assemble_vector(sums.x.array, form)
        sums.x.scatter_reverse(la.InsertMode.add)
        return owned(sums).copy()


class Derivative:
    """That of a linear form in one function, between two blocks. Every method is collective.

    It is taken where the form's functions stand when `assemble` or `apply` is called.
    """

    def __init__(self, rows: View, bilinear: ufl.Form, columns: View) -> None:
        self.rows = rows
        self.bilinear = bilinear
        self.columns = columns
        self._matrix: PETSc.Mat | None = None

    @classmethod
    def of(
        cls, rows: View, form: ufl.Form, function: fem.Function, columns: View
    ) -> "Derivative | None":
        """None if the form does not depend on the function."""
        bilinear = jacobian(form, function)
        return None if bilinear.empty() else cls(rows, bilinear, columns)

    @functools.cached_property
    def _compiled(self) -> Any:
        return fem.form(self.bilinear, form_compiler_options=FFCX_OPTIONS)

    def assemble(self) -> None:
        """Get ready for `multiply` and `matrix`."""
        # Imported late: with the binary DOLFINx, h5py cannot be imported after this module.
        from dolfinx.fem import petsc

        if self._matrix is None:
            self._matrix = petsc.create_matrix(self._compiled)
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self._compiled)
        self._matrix.assemble()

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The image of a block's array."""
        return self.rows.backward(product(self._matrix, self.columns.forward(x)))

    def matrix(self) -> PETSc.Mat:
        """A new matrix between the blocks."""
        return self.rows.matrix().transposeMatMult(self._matrix @ self.columns.matrix())

    def transposed(self) -> "Derivative":
        """Its transpose."""
        return Derivative(self.columns, ufl.adjoint(self.bilinear), self.rows)

    @functools.cached_property
    def _action(self) -> tuple[fem.Function, LinearForm]:
        direction = fem.Function(self.columns.space)
        return direction, LinearForm(ufl.action(self.bilinear, direction), self.rows.space)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """As `multiply`, without a matrix."""
        return self.rows.backward(self.tested(x))

    def tested(self, x: np.ndarray) -> np.ndarray:
        """The same in the dofs of its test function."""
        direction, action = self._action
        put(direction, self.columns.forward(x))
        return action.assemble()
