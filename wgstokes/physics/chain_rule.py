"""The chain rule, from a datum's values at points back to a `Function` or `Constant` in it."""

import functools
from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from wgstokes.geometry.cells import Cells
from wgstokes.physics.callables import captured
from wgstokes.physics.field import Field
from wgstokes.support.parallel import anywhere

_ENTRIES_AT_ONCE = 1 << 20
_STEP = 1e-4  # of a control's values, for a finite difference


def _calls_on(field: Field, array: np.ndarray) -> bool:
    """Whether a datum is a Python function whose derivative in an array is not zero."""
    if not field.is_python:
        return False
    kept = array.copy()
    field.has_changed()  # to forget what it gave before
    try:
        direction = np.random.default_rng(0).uniform(0.5, 1, array.shape)
        array += _STEP * (np.abs(kept).max(initial=0) or 1) * direction
        return field.has_changed()
    finally:
        array[...] = kept


class Control:
    """Collects a derivative with respect to a `Function` or a `Constant`. Methods are collective.

    UFL cannot vary a `Constant`, so a function with its value in every cell stands in for it.
    """

    def __init__(self, control: fem.Function | fem.Constant, cells: Cells) -> None:
        self._control = control
        self._cells = cells
        self._used = False
        if isinstance(control, fem.Constant):
            space = fem.functionspace(cells.mesh, ("DG", 0, control.ufl_shape or None))
            self._function = fem.Function(space)
            self._function.x.array.reshape(-1, control.value.size)[:] = control.value.ravel()
        elif not isinstance(control, fem.Function) or len(control.function_space.component()):
            raise TypeError("control must be a Constant or a whole Function, not a part of one")
        elif control.function_space.mesh is not cells.mesh:
            raise ValueError("the control is on another mesh; use one that the problem's data hold")
        else:
            self._function = control
        self._result = fem.Function(self._function.function_space, name="derivative")

    def enters(self, datum: Field | ufl.Form) -> bool:
        """Whether a datum or a form depends on the control."""
        control = self._control
        values = control.value if isinstance(control, fem.Constant) else control.x.array
        if isinstance(datum, Field) and _calls_on(datum, values):
            raise TypeError(
                f"{datum.name} is a Python function that uses the control, and cannot be "
                "differentiated; write it as a UFL expression"
            )
        value = datum.expression if isinstance(datum, Field) else datum
        terms = [] if value is None else [*extract_coefficients(value), *extract_constants(value)]
        found = any(term is control for term in terms)
        parts = [t.x.array for t in terms if t is not control and isinstance(t, fem.Function)]
        if anywhere(self._cells.comm, any(np.may_share_memory(values, part) for part in parts)):
            raise ValueError(
                "a part of the control, as from control.sub(i), cannot be differentiated; write "
                "control[i] instead"
            )
        self._used |= found
        return found

    def refuse_in(self, name: str, functions: Sequence[object]) -> None:
        """Raise if some Python functions plainly use the control."""
        if any(value is self._control for f in functions for value in captured(f).values()):
            raise TypeError(
                f"{name} uses the control in Python, and cannot be differentiated in it"
            )

    def add_form(self, form: ufl.Form) -> None:
        """Add a scalar form's own derivative."""
        if self.enters(form):
            self._result.x.array[:] += fem.assemble_vector(fem.form(self._varied(form))).array

    def add_in_cells(self, field: Field, points: np.ndarray, weights: np.ndarray) -> None:
        """Add that of Σ weights · field, for weights (cells, q, *shape) at reference points."""
        expression = self._expression(field, points)
        cells = self._cells.all.astype(np.int32)
        size = weights.size * self._function.ufl_element().dim
        for some in np.array_split(cells, 1 + size // _ENTRIES_AT_ONCE):
            self._add(some, expression.eval(self._cells.mesh, some), weights[some])

    def add_on_sides(
        self, field: Field, sides: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> None:
        """The same for weights (sides, q, *shape) at points of the reference facet."""
        for turned, chosen, facets in self._cells.by_facet_turn(sides, points):
            values = self._expression(field, turned).eval(self._cells.mesh, facets)
            self._add(facets[:, 0], values, weights[chosen])

    def add_to_mean(self, field: Field, sides: np.ndarray, weight: float) -> None:
        """The same for the field's mean over sides."""
        points, shares = field.mean_rule(sides)
        self.add_on_sides(field, sides, points, weight * shares)

    def add_number(self, value: float) -> None:
        """Add this rank's part of the derivative, for a control that is a scalar `Constant`."""
        self._result.x.array[:1] += value

    def result(self) -> fem.Function | np.ndarray:
        """The sum over all ranks."""
        if not self._used:
            raise ValueError(
                "neither the goal nor the problem's data hold the control; put that very Function "
                "or Constant in them, alone or in a UFL expression"
            )
        if isinstance(self._control, fem.Constant):
            rows = self._result.x.array.reshape(-1, *self._control.ufl_shape)
            return np.asarray(self._cells.comm.allreduce(rows.sum(axis=0)))
        self._result.x.scatter_reverse(la.InsertMode.add)
        self._result.x.scatter_forward()
        return self._result

    def _varied(self, value: Expr | ufl.Form) -> Expr | ufl.Form:
        value = ufl.replace(value, {self._control: self._function})
        return expand_derivatives(ufl.derivative(value, self._function, self._test))

    @functools.cached_property
    def _test(self) -> ufl.Argument:
        return ufl.TestFunction(self._function.function_space)

    def _expression(self, field: Field, points: np.ndarray) -> fem.Expression:
        # DOLFINx refuses an expression that simplifies to zero, as that of a step does.
        anchor = fem.Constant(self._cells.mesh, np.zeros(field.shape))
        anchor = anchor * self._test[(0,) * len(self._test.ufl_shape)]
        return fem.Expression(self._varied(field.expression) + anchor, points, self._cells.comm)

    def _add(self, cells: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        if len(cells):
            dofmap = self._function.function_space.dofmap
            flat = weights.reshape(len(cells), 1, -1)
            sums = flat @ values.reshape(len(cells), flat.shape[2], -1)
            nodes = self._result.x.array.reshape(-1, dofmap.bs)
            np.add.at(nodes, dofmap.list[cells], sums.reshape(len(cells), -1, dofmap.bs))
