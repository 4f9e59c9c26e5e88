"""Users' data, in any of their forms, turned into values at quadrature points."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells
from wgstokes.physics.callables import captured, components, first_parameter, takes_a_time
from wgstokes.physics.waveform import Followers, Waveform
from wgstokes.support.arguments import warn
from wgstokes.support.parallel import anywhere, first_row, shared_errors, total

type Data = float | Sequence[Any] | np.ndarray | Expr | Waveform | Callable[[np.ndarray], Any]
"""A number, tuple, `Constant`, `Function`, UFL expression, `Waveform`, or callable of x."""

_IN_TIME = "for data that follow the time, use wg.Waveform(times, values) or wg.Waveform(path)"
_POINTS_AT_ONCE = 1 << 15  # keeps the temporaries of a user's function in cache
_DEGREE_FOR_MEANS = 6


def or_borrowed(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    """Points (3, n), or one of another rank's, since users' functions may not expect none."""
    if not anywhere(comm, not x.size):
        return x
    borrowed = first_row(comm, x.T).T
    return x if x.size else borrowed


def _has_parts(value: Data, cells: Cells) -> bool:
    """Whether a datum has more than one number at a point. Collective."""
    if isinstance(value, Waveform):
        return _has_parts(value.scale, cells)
    if isinstance(value, Expr):
        return bool(value.ufl_shape)
    if not callable(value):
        return bool(np.iterable(value))
    x = first_row(cells.comm, cells.nodes[:1].mean(axis=1)).T
    size = 1
    with suppress(Exception):  # it is reported when the datum is read
        size = len(components(value(x)))
    return anywhere(cells.comm, size == cells.dim**2)


class Field:
    """One datum of a problem. Every method reads its current value, and is collective.

    It is a scalar, a `vector`, or with `or_tensor` a scalar or a tensor, whichever it looks like.
    A vector has the mesh's dimension, unless another `size` is given.

    Attributes:
        waveforms: What follows the time in it.
    """

    def __init__(
        self,
        value: Data,
        name: str,
        cells: Cells,
        vector: bool = False,
        or_tensor: bool = False,
        size: int = 0,
    ) -> None:
        self.name = name
        self._cells = cells
        self.shape: tuple[int, ...] = (size or cells.dim,) * (
            2 if or_tensor and _has_parts(value, cells) else vector
        )
        self._expressions: dict[tuple[int, bytes], fem.Expression] = {}
        self.waveforms = Followers(cells.mesh, lambda scale: self.finite(self._real(scale)))
        with shared_errors(cells.comm):
            self._value = value = self._classify(self.waveforms.substitute(value))
        if self.is_python and first_parameter(value) in ("t", "time"):
            warn(f"{name} is called with the points x, and not with the time; {_IN_TIME}")
        self._inputs: list[np.ndarray] = []
        if isinstance(value, Expr):
            self._inputs += [function.x.array for function in extract_coefficients(value)]
            self._inputs += [constant.value for constant in extract_constants(value)]
        self._seen: list[np.ndarray] = []
        self._version = cells.version
        self._results: dict[str, Any] = {}
        # The sides, if any, and the points of the last reading; and a Python function's checksum.
        self._last_read: tuple[np.ndarray | None, np.ndarray] | None = None
        self._checksum = 0

    def remember[T](self, name: str, compute: Callable[[], T]) -> T:
        """A result that depends on the datum alone, computed anew if that may have changed."""
        if self.is_python or self._version != self._cells.version or self._inputs_have_changed():
            self._seen = [array.copy() for array in self._inputs]
            self._version = self._cells.version
            self._results = {}
        if name not in self._results:
            self._results[name] = compute()
        return self._results[name]

    def _inputs_have_changed(self) -> bool:
        same = all(map(np.array_equal, self._seen, self._inputs))
        return bool(self._inputs) and (not self._seen or anywhere(self._cells.comm, not same))

    @property
    def uniform(self) -> np.ndarray | None:
        """The value, if the datum is of a kind that is the same everywhere."""
        if isinstance(self._value, fem.Constant):
            with shared_errors(self._cells.comm):
                return self.finite(np.array(self._value.value, dtype=float))
        return self._value if isinstance(self._value, np.ndarray) else None

    @property
    def is_fixed(self) -> bool:
        """Whether the datum is plain numbers, which cannot change."""
        return isinstance(self._value, np.ndarray)

    @property
    def is_python(self) -> bool:
        """Whether the datum is a Python callable, whose values may depend on anything."""
        return callable(self._value) and not isinstance(self._value, Expr)

    @property
    def is_zero(self) -> bool:
        """Whether the datum is the constant zero."""
        value = self.uniform
        return value is not None and not value.any()

    @property
    def is_interpolated(self) -> bool:
        """Whether the datum involves a finite element function."""
        return isinstance(self._value, Expr) and bool(extract_coefficients(self._value))

    def in_cells[T](
        self, points: np.ndarray, use: Callable[[np.ndarray, np.ndarray], T]
    ) -> list[T]:
        """Call `use(cells, values)` for successive groups of owned cells, and list the results.

        The values, (cells, q, *shape), are those at the reference points (q, d).
        """
        cells, uniform = self._cells, self.uniform
        self._last_read = (None, points)
        self._checksum = 0
        expression = (
            self._expression(points) if uniform is None and isinstance(self._value, Expr) else None
        )

        groups = 1 + cells.greatest_count * len(points) // _POINTS_AT_ONCE

        def evaluate(group: np.ndarray) -> np.ndarray:
            if uniform is not None:
                return np.broadcast_to(uniform, (len(group), len(points), *self.shape))
            if expression is not None:
                return self.finite(expression.eval(cells.mesh, group))
            return self._call(cells.positions(points, group), cells.least_count >= groups)

        results = []
        for group in np.array_split(np.arange(cells.count, dtype=np.int32), groups):
            with shared_errors(cells.comm):
                results.append(use(group, evaluate(group)))
        return results

    def on_sides(self, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Values at points (q, d − 1) of the reference facet, (sides, q, *shape)."""
        cells, uniform = self._cells, self.uniform
        if uniform is not None:
            return np.broadcast_to(uniform, (len(sides), len(points), *self.shape))
        self._last_read = (sides, points)
        self._checksum = 0
        cell, facet = np.divmod(sides, cells.dim + 1)
        if isinstance(self._value, Expr):
            return self._expression_on_facets(sides, points)
        x = np.zeros((3, len(sides), len(points)))
        x[: cells.dim] = cells.facet_positions(points, cell, facet).transpose(2, 0, 1)
        with shared_errors(cells.comm):
            return self._call(x)

    def _expression_on_facets(self, sides: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = np.empty((len(sides), len(points), *self.shape))
        for turned, chosen, facets in self._cells.by_facet_turn(sides, points):
            expression = self._expression(turned)
            with shared_errors(self._cells.comm):
                values[chosen] = self.finite(expression.eval(self._cells.mesh, facets))
        return values

    def mean_on(self, sides: np.ndarray) -> float:
        """A scalar's mean over the sides of all ranks."""
        if (uniform := self.uniform) is not None:
            return float(uniform)
        points, shares = self.mean_rule(sides)
        return float(total(self._cells.comm, np.vdot(shares, self.on_sides(sides, points))))

    def mean_rule(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points of `mean_on`, and each one's share, (sides, q)."""
        cells = self._cells
        points, weights = simplex.quadrature(cells.dim - 1, _DEGREE_FOR_MEANS)
        normals = cells.facet_normals(points, *np.divmod(sides, cells.dim + 1))
        areas = np.linalg.norm(normals, axis=2) * weights
        return points, areas / total(cells.comm, areas.sum())

    @property
    def expression(self) -> Expr | None:
        """The datum, if it is written in UFL."""
        return self._value if isinstance(self._value, Expr) else None

    def as_ufl(self) -> Expr:
        """The datum, which must be no Python function."""
        if isinstance(self._value, Expr):
            return self._value
        return ufl.as_tensor(self._value.tolist()) if self.shape else ufl.as_ufl(float(self._value))

    def holds(self, array: np.ndarray) -> bool:
        """Whether its UFL, or a variable of its Python function, has this array. Not collective."""
        variables = [
            v.x.array for v in captured(self._value).values() if isinstance(v, fem.Function)
        ]
        return any(np.may_share_memory(array, other) for other in self._inputs + variables)

    def has_changed(self) -> bool:
        """Whether the datum is a Python function that gives other values than when last read.

        Nothing else can show what such a function depends on.
        """
        if not self.is_python or not self._last_read:
            return False
        before = self._checksum
        sides, points = self._last_read
        self.in_cells(points, lambda *_: None) if sides is None else self.on_sides(sides, points)
        return anywhere(self._cells.comm, self._checksum != before)

    def clocks(self) -> list[fem.Constant]:
        """The scalar constants that the datum may well take for the time."""
        found = [value for name, value in captured(self._value).items() if name in ("t", "time")]
        if isinstance(self._value, Expr) and not isinstance(self._value, fem.Constant):
            found = extract_constants(self._value)
        scalars = [c for c in found if isinstance(c, fem.Constant) and not c.ufl_shape]
        return [c for c in scalars if c not in self.waveforms]

    def project(self, sides: np.ndarray, degree: int, quadrature_degree: int) -> np.ndarray:
        """Coefficients of the projection on each side's polynomials, (sides, modes, *shape)."""
        points, table = simplex.projection(self._cells.dim - 1, degree, quadrature_degree)
        return np.moveaxis(np.tensordot(self.on_sides(sides, points), table, axes=(1, 0)), -1, 1)

    def _classify(self, value: Any) -> Any:
        """Reduce the datum to an array, a UFL expression on this mesh, or a callable."""
        if isinstance(value, ufl.BaseForm) and not isinstance(value, Expr):
            raise TypeError(
                f"{self.name} is a UFL form, but must be the field itself: for inner(g, v) * dx, "
                "give g"
            )
        if isinstance(value, tuple | list):
            parts = components(value) if len(self.shape) == 2 else value
            value = ufl.as_tensor(value) if any(isinstance(p, Expr) for p in parts) else value
        if isinstance(value, Expr):
            if extract_arguments(value):
                raise TypeError(f"{self.name} holds a test or trial function; use Functions alone")
            domains = ufl.domain.extract_domains(value)
            if domains:
                self._check_shape(value.ufl_shape)
                if isinstance(value, fem.Constant) or domains == (self._cells.mesh.ufl_domain(),):
                    return value
                raise ValueError(f"{self.name} is on another mesh; interpolate it to this one")
            shape = value.ufl_shape
            value = np.reshape([value((), {}, i) for i in np.ndindex(shape)], shape)
        if isinstance(value, fem.Expression | fem.Form | fem.DirichletBC):
            raise TypeError(
                f"{self.name} is DOLFINx's {type(value).__name__}; give the Function or the "
                "UFL expression that it was made from"
            )
        if callable(value):
            return value
        array = self._real(value)
        if array.shape == () and array == 0:
            return np.zeros(self.shape)
        self._check_shape(array.shape)
        return self.finite(array.copy())

    def _expression(self, points: np.ndarray) -> fem.Expression:
        key = (points.shape[1], points.tobytes())
        if key not in self._expressions:
            # DOLFINx refuses an expression that simplifies to a number, as div x does.
            anchored = self._value + fem.Constant(self._cells.mesh, np.zeros(self.shape))
            self._expressions[key] = fem.Expression(anchored, points, comm=self._cells.comm)
        return self._expressions[key]

    def _call(self, x: np.ndarray, all_have_points: bool = False) -> np.ndarray:
        """Evaluate a callable at x, (3, n, q). Every rank calls it, as it may be collective."""
        wanted = x[0].size
        points = x.reshape(3, -1)
        if not all_have_points:
            points = or_borrowed(self._cells.comm, points)
        count = points.shape[1]
        values = np.empty((count, int(np.prod(self.shape))))
        if count:
            try:
                result = self._value(points)
            except (TypeError, ValueError) as error:
                if not takes_a_time(self._value):
                    raise
                raise TypeError(
                    f"{self.name} is a callable that fails on the points x; {_IN_TIME}"
                ) from error
            if not isinstance(result, tuple | list):
                result = self._real(result)
            if len(self.shape) == 2:
                result = components(result)
            elif not self.shape:
                result = self._real(result)
                result = result if result.shape == (1, count) else [result]
            shapes = [np.shape(part) for part in result] if np.iterable(result) else []
            if len(shapes) != values.shape[1] or not set(shapes) <= {(), (count,)}:
                found = (len(shapes), *max(shapes)) if shapes else ()
                like_a_time = max(shapes, default=()) == points.shape or shapes == [(count,)] * 3
                raise ValueError(
                    f"{self.name} must return shape {(*self.shape, count)} for x of shape "
                    f"(3, {count}), but returned {found if self.shape else found[1:]}"
                    + (f"; {_IN_TIME}" if like_a_time else "")
                )
            for column, part in zip(values.T, result, strict=True):
                column[:] = self._real(part)
        self._checksum = zlib.crc32(values[:wanted], self._checksum)
        return self.finite(values[:wanted]).reshape(*x.shape[1:], *self.shape)

    def _real(self, value: Any) -> np.ndarray:
        try:
            return np.asarray(value).astype(float, casting="same_kind", copy=False)
        except (TypeError, ValueError):
            raise TypeError(
                f"{self.name} must be real, and given as a number, tuple, Constant, Function, "
                f"UFL expression, callable of x or wg.Waveform; got {value!r:.60}"
            ) from None

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if tuple(shape) != self.shape:
            d = self._cells.dim
            kinds = "a scalar", f"a vector of {d} components", f"a scalar or a {d} by {d} tensor"
            wanted = kinds[len(self.shape)]
            hint = f"; {_IN_TIME}" * (max(shape, default=0) > 3)
            raise ValueError(f"{self.name} must be {wanted}, but has shape {tuple(shape)}{hint}")

    def finite(self, values: np.ndarray) -> np.ndarray:
        """The values, if none is NaN or infinite. Not collective."""
        if not np.isfinite(values).all():
            raise ValueError(f"{self.name} contains NaN or infinity; it must be finite everywhere")
        return values
