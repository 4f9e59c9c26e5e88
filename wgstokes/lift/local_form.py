"""Evaluate UFL forms cell by cell, without assembling them."""

import functools
import math
import os
from collections.abc import Callable

import ffcx
import ffcx.codegeneration
import ffcx.compiler
import ffcx.options
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from wgstokes.geometry.spaces import Elements, Spaces
from wgstokes.lift.symbols import Symbols
from wgstokes.support.compiler import Library, build

_LOOP = """
void tabulate(long count, long out_size, double *out, long data_size, const double *data,
              long nodes_size, const double *nodes, const int *facets, const uint8_t *turns)
{
  ufcx_integral *integral = form_wg_local->form_integrals[0];
  for (long i = 0; i < count; i++) {
    uint8_t turn[2] = {turns[i], 0};
    integral->tabulate_tensor_float64(out + i * out_size, data + i * data_size, 0,
                                      nodes + i * nodes_size, facets + i, turn, 0);
  }
}
"""

# FFCx's own defaults, as users' option files are meant for their forms. It rounds table entries
# that are this close to 0 or ±1, and its default for that is too coarse.
_OPTIONS = {name: option[1] for name, option in ffcx.options.FFCX_DEFAULT_OPTIONS.items()}
_OPTIONS |= {"table_rtol": 1e-14, "table_atol": 1e-14}

# Most of a form's loops are sums, which a compiler vectorises only if it may reorder them.
_VECTORISED = "-ftree-vectorize -fassociative-math -fno-signed-zeros -fno-trapping-math"

_symbols = functools.cache(Symbols)


def _flags() -> list[str]:
    """On a few cells, as in the tests, optimising a form takes longer than it saves."""
    return os.environ.get("WGSTOKES_FORM_FLAGS", _VECTORISED).split()


class LocalForm:
    """A form, compiled by FFCx on first use, that returns one tensor for each cell or side.

    Use it to decorate a function from `Symbols` to a UFL form. Both methods take the values of
    the form's coefficients by name, one row for each cell or side. Velocity degrees of freedom
    and facet functions have their global orientation, in the coefficients and in the result.
    """

    def __init__(self, define: Callable[[Symbols], ufl.Form]) -> None:
        self._define = define
        self._kernel = functools.cache(self._compile)

    def on_cells(self, spaces: Spaces, cells: np.ndarray, **values: np.ndarray) -> np.ndarray:
        """The cell integral, (cells, *test dofs, *trial dofs)."""
        return self._tabulate(spaces, "cell", cells, np.zeros_like(cells), values)

    def on_sides(self, spaces: Spaces, sides: np.ndarray, **values: np.ndarray) -> np.ndarray:
        """The facet integral, (sides, *test dofs, *trial dofs)."""
        return self._tabulate(spaces, "exterior_facet", *spaces.split(sides), values)

    def _compile(self, elements: Elements, kind: str) -> tuple[Library, ufl.Form, list[str]]:
        symbols = _symbols(elements)
        form = expand_derivatives(ufl.Form(self._define(symbols).integrals_by_type(kind)))
        # UFL's own estimate of the degree explodes on curved cells.
        stated = form.integrals()[0].metadata().get("quadrature_degree")
        degree = stated or estimate_total_polynomial_degree(form)
        metadata = {"quadrature_degree": degree + elements.dim * elements.bend}
        form = ufl.Form([integral.reconstruct(metadata=metadata) for integral in form.integrals()])

        def source() -> str:
            code, _ = ffcx.compiler.compile_ufl_objects([form], _OPTIONS, {id(form): "local"}, "wg")
            return code[1] + _LOOP

        rules = [rule[1].tobytes() for rule in (elements.data_rule, elements.material_rule)]
        library = build(
            repr((form.signature(), rules, ffcx.__version__, _OPTIONS, _LOOP)),
            source,
            [*_flags(), "-I", ffcx.codegeneration.get_include_path()],
        )
        names = {id(symbol): name for name, symbol in vars(symbols).items()}
        return library, form, [names[id(coefficient)] for coefficient in form.coefficients()]

    def _tabulate(
        self,
        spaces: Spaces,
        kind: str,
        cells: np.ndarray,
        facets: np.ndarray,
        values: dict[str, np.ndarray],
    ) -> np.ndarray:
        library, form, names = self._kernel(spaces.elements, kind)
        count = len(cells)
        elements = [argument.ufl_element() for argument in form.arguments()]
        shape = [element.dim for element in elements]
        if not count:
            return np.zeros((0, *shape))
        orientations = spaces.orientations[cells]
        turns = spaces.turns[cells, facets]

        columns = [np.empty((count, 0))]
        for name, coefficient in zip(names, form.coefficients(), strict=True):
            column = values[name].reshape(count, coefficient.ufl_element().dim)
            if coefficient.ufl_element() == spaces.elements.velocity:
                column = column.copy()
                spaces.V.element.Tt_apply(column.reshape(-1), orientations, 1)
            columns.append(column)
        data = np.ascontiguousarray(columns[1] if len(columns) == 2 else np.hstack(columns))

        out = np.zeros((count, *shape))
        nodes = spaces.cells.nodes[cells]
        library.call(
            "tabulate",
            *(count, math.prod(shape), out, data.shape[1], data),
            *(3 * nodes.shape[1], nodes, facets.astype(np.intc), turns),
        )
        for axis, element in enumerate(elements, start=1):
            if element == spaces.elements.velocity:
                rows = np.ascontiguousarray(out.swapaxes(1, axis))
                spaces.V.element.T_apply(rows.reshape(-1), orientations, math.prod(rows.shape[2:]))
                out = rows.swapaxes(1, axis)
        return out
