"""The viscosity and the resistance that come nearest to the derivative of a user's terms.

The preconditioners take those. Where they are the whole derivative, as for Brinkman's term or a
shear law, so does the operator, and the terms cost no more than built-in ones.

Let B(E, F) be the derivative's integrand between two weak gradients. A shear law has
B(E, F) = 2μ sym E : F + 2f (D̂ : E)(D̂ : F), as in `Tangent`. A few tensors E give μ and f, and two
more show whether B is of that kind.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.operator import has_plain_averages
from wgstokes.physics.material import Material, Tangent, at_points
from wgstokes.physics.user_forms import TINY, holds, with_smooth_roots
from wgstokes.support.parallel import anywhere
from wgstokes.system.views import FFCX_OPTIONS

_ROUND_OFF = 1e-10  # of a coefficient, by which it may miss its kind
_LEAST_SHARE = 0.02  # of a coefficient, that a negative one of the terms leaves; see `Shear`
_VALUES_AT_ONCE = 1 << 18
_PROBES = np.sin(np.arange(1.0, 19.0) ** 2).reshape(2, 3, 3)  # two tensors without any symmetry


@dataclass(frozen=True)
class Fit:
    """A material with the terms in it, and whether its operator is their very derivative."""

    material: Material
    is_exact: bool


class _Sampler:
    """Sums some expressions of the cell integrals of a form, at the material rule."""

    def __init__(self, spaces: Spaces, form: ufl.Form, size: int) -> None:
        self._spaces = spaces
        self._size = size
        self._pieces: list[tuple[np.ndarray, fem.Expression]] = []
        self.integrals = [i for i in with_smooth_roots(form).integrals() if _can_be_sampled(i)]
        self.is_whole = len(self.integrals) == len(form.integrals())

    def add(self, integral: ufl.Integral, expressions: list[Expr]) -> None:
        spaces = self._spaces
        cells = spaces.cells.all
        if integral.subdomain_id() != "everywhere":
            tags = integral.subdomain_data()
            cells = np.intersect1d(
                cells, tags.indices[np.isin(tags.values, integral.subdomain_id())]
            )
        # DOLFINx refuses an expression that simplifies to a number.
        vector = ufl.as_vector(expressions) + fem.Constant(spaces.mesh, np.zeros(self._size))
        points = spaces.elements.material_rule[0]
        compiled = fem.Expression(vector, points, spaces.comm, form_compiler_options=FFCX_OPTIONS)
        self._pieces.append((cells.astype(np.int32), compiled))

    def values(self) -> np.ndarray:
        """(size, cells, q)."""
        spaces = self._spaces
        count = len(spaces.elements.material_rule[1])
        values = np.zeros((self._size, spaces.cells.count, count))
        for cells, expression in self._pieces:
            for some in np.array_split(cells, 1 + values.size // _VALUES_AT_ONCE):
                found = expression.eval(spaces.mesh, some).reshape(len(some), count, self._size)
                values[:, some] += found.transpose(2, 0, 1)
        return values


def _can_be_sampled(integral: ufl.Integral) -> bool:
    elements = ufl.algorithms.extract_elements(integral)
    return (
        integral.integral_type() == "cell"
        and (
            integral.subdomain_id() == "everywhere"
            or isinstance(integral.subdomain_data(), MeshTags)
        )
        and not any(element.has_custom_quadrature for element in elements)
    )


class Likeness:
    """Every method is collective.

    Args:
        spaces: The user's.
        parts: The terms' forms, by the name of their test function.
        functions: The flow's functions in them.
    """

    def __init__(
        self, spaces: Spaces, parts: dict[str, ufl.Form], functions: dict[str, fem.Function]
    ) -> None:
        self._spaces = spaces
        self._functions = functions
        self._parts = {
            name: ufl.Form([i for i in part.integrals() if holds(i.integrand(), [functions[name]])])
            for name, part in parts.items()
            if name in functions and name != "p" and holds(part, [functions[name]])
        }

    def fit(self, material: Material, strain_rates: Callable[[], np.ndarray]) -> Fit:
        """That for the functions' present values, which `strain_rates` gives D of."""
        fit = Fit(material, True)
        if "u" in self._parts:
            fit = self._with_resistance(fit)
        if "gradient" in self._parts:
            fit = self._with_viscosity(fit, strain_rates)
        return Fit(fit.material, not anywhere(self._spaces.comm, not fit.is_exact))

    @functools.cached_property
    def _resistance(self) -> _Sampler:
        spaces = self._spaces
        form = self._parts["u"]
        sampler = _Sampler(spaces, form, spaces.dim**2)
        u = ufl.variable(self._functions["u"])
        v = ufl.variable(fem.Constant(spaces.mesh, np.zeros(spaces.dim)))
        for integral in sampler.integrals:
            work = ufl.replace(integral.integrand(), {form.arguments()[0]: v, u.expression(): u})
            tensor = ufl.diff(ufl.diff(work, v), u)
            sampler.add(integral, [tensor[index] for index in np.ndindex(tensor.ufl_shape)])
        return sampler

    def _with_resistance(self, fit: Fit) -> Fit:
        comm = self._spaces.comm
        d = self._spaces.dim
        material = fit.material
        values = _compressed(self._resistance.values())
        tensor = values.reshape(d, d, *values.shape[1:])
        symmetric = (tensor + tensor.swapaxes(0, 1)) / 2
        diagonal = np.einsum("aacq->acq", symmetric)
        # Gershgorin's bound on the least eigenvalue; the rest is then positive semi-definite.
        least = (diagonal + np.abs(diagonal) - np.abs(symmetric).sum(axis=1)).min(axis=0)
        noise = _ROUND_OFF * np.abs(values).max(axis=0)
        rest = tensor - np.multiply.outer(np.eye(d), least)
        is_tensor = anywhere(comm, np.abs(rest) > noise)
        is_skew = anywhere(comm, np.abs(tensor - symmetric) > noise)
        scalar = np.maximum(least, (_LEAST_SHARE - 1) * material.resistance)
        rest = np.moveaxis(rest, (0, 1), (2, 3)).copy() if is_tensor else None
        is_exact = self._resistance.is_whole and bool((scalar - least <= noise).all())
        return Fit(material.with_more_resistance(scalar, rest, is_skew), fit.is_exact and is_exact)

    @functools.cached_property
    def _tensors(self) -> np.ndarray:
        """A stretch, a shear and a spin of unit size, and the probes."""
        d = self._spaces.dim
        plane = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]]]) / np.sqrt(2)
        return np.concatenate([np.pad(plane, [(0, 0), (0, d - 2), (0, d - 2)]), _PROBES[:, :d, :d]])

    @functools.cached_property
    def _viscosity(self) -> _Sampler:
        mesh = self._spaces.mesh
        form = self._parts["gradient"]
        sampler = _Sampler(self._spaces, form, 5)
        G = self._functions["gradient"]
        step = ufl.variable(fem.Constant(mesh, 0.0))
        *units, E, F = (fem.Constant(mesh, tensor) for tensor in self._tensors)
        D = ufl.sym(G)
        direction = D / ufl.sqrt(ufl.inner(D, D) + TINY)
        pairs = [*zip(units, units, strict=True), (direction, direction), (E, F)]
        for integral in sampler.integrals:
            works = (
                ufl.replace(integral.integrand(), {G: G + step * trial, form.arguments()[0]: test})
                for trial, test in pairs
            )
            sampler.add(integral, [ufl.diff(work, step) for work in works])
        return sampler

    def _with_viscosity(self, fit: Fit, strain_rates: Callable[[], np.ndarray]) -> Fit:
        spaces = self._spaces
        material = fit.material
        stretch, shear, spin, along, probe = self._viscosity.values()
        D = strain_rates()
        sizes = np.sqrt(np.einsum("cqab,cqab->cq", D, D))
        direction = D / np.where(sizes > 0, sizes, 1)[:, :, None, None]
        in_mesh = direction[:, :, : spaces.dim, : spaces.dim]  # without any hoop strain
        shares = np.tensordot(self._tensors, in_mesh, ((1, 2), (2, 3)))
        in_plane = shares[0] ** 2 + shares[1] ** 2
        symmetric_part = (stretch + shear - in_plane * along) / (4 - 2 * in_plane)
        factor = (along / 2 - symmetric_part) * (sizes**2 > TINY / _ROUND_OFF)
        added = symmetric_part + spin / 2
        viscosity = material.viscosity + added
        viscosity = _compressed(np.maximum(viscosity, _LEAST_SHARE * material.viscosity))
        fitted = replace(material, viscosity=viscosity, smooth=True)

        E, F = self._tensors[3:]
        found = (viscosity - material.viscosity) * np.vdot(E + material.symmetric * E.T, F)
        varies = anywhere(spaces.comm, np.abs(factor) > _ROUND_OFF * viscosity)
        if varies and material.symmetric and not material.tangent:
            factor = np.maximum(factor, (_LEAST_SHARE - 1) * viscosity)
            found = found + 2 * factor * shares[3] * shares[4]
            tangent = Tangent(factor, direction)
            fitted = replace(fitted, viscosity=at_points(spaces, viscosity), tangent=tangent)
        elif material.tangent:
            fitted = replace(fitted, viscosity=at_points(spaces, viscosity))
        matches = bool((np.abs(found - probe) <= _ROUND_OFF * viscosity).all())
        # The fit takes plain averages, as the terms do; a material with steep jumps does not.
        is_plain = has_plain_averages(spaces, material)
        return Fit(fitted, fit.is_exact and self._viscosity.is_whole and matches and is_plain)


def _compressed(values: np.ndarray) -> np.ndarray:
    """Values (..., cells, q), with one for each cell if they are constant in all of them."""
    first = values[..., :1]
    is_constant = (np.abs(values - first) <= _ROUND_OFF * np.abs(first)).all()
    return first.copy() if is_constant else values
