"""Viscosities that depend on the shear rate γ̇ = √(2 D:D), for D = sym ∇_w u."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from wgstokes.physics.chain_rule import Control
from wgstokes.physics.coordinates import Coordinates
from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import at_points, check_sign, point_function, sample
from wgstokes.support.describe import describe_fields
from wgstokes.support.parallel import shared_errors, total

# A law sees √(γ̇² + (ε γ̇_rms)²), so it is finite at rest in any units. For a power law of index 0.2
# this ε changes the flux in a channel by about 1e-5.
_REGULARISATION = 1e-4
_DIFFERENCE = 1e-5  # the relative step for the slope of a formula, which is then good to 1e-10
_RATE_AT_REST = 1.0  # only a first guess depends on it


class Law:
    """A shear law. Its fields are its parameters, which are data like any other."""

    may_be_zero: tuple[str, ...] = ()
    is_arithmetic = True  # so that `formula` takes arrays too, which is ten times as quick

    __repr__ = describe_fields

    def parameters(self) -> dict[str, Data]:
        """The parameters by name."""
        return vars(self)

    def formula(self, rate: Expr, **parameters: Expr) -> Expr:
        """The viscosity."""
        raise TypeError(f"{type(self).__name__} is not a shear law that wgstokes knows")


@dataclass(frozen=True, eq=False, repr=False)
class PowerLaw(Law):
    """μ = consistency · γ̇^(index − 1). Glen's law has index 1/3."""

    consistency: Data
    index: Data

    def formula(self, rate: Expr, **p: Expr) -> Expr:
        return p["consistency"] * rate ** (p["index"] - 1)


@dataclass(frozen=True, eq=False, repr=False)
class Carreau(Law):
    """μ = at_infinity + (at_rest − at_infinity) (1 + (time · γ̇)^a)^((index − 1) / a)."""

    at_rest: Data
    at_infinity: Data
    time: Data
    index: Data
    a: Data = 2
    may_be_zero = ("at_infinity", "time")

    def formula(self, rate: Expr, **p: Expr) -> Expr:
        thinning = (1 + p["time"] ** p["a"] * rate ** p["a"]) ** ((p["index"] - 1) / p["a"])
        return p["at_infinity"] + (p["at_rest"] - p["at_infinity"]) * thinning


@dataclass(frozen=True, eq=False, repr=False)
class ShearLaw(Law):
    """μ = function(γ̇), a UFL expression that may hold other fields, such as a temperature."""

    function: Callable[[Expr], Expr]
    is_arithmetic = False

    def parameters(self) -> dict[str, Data]:
        return {}

    def formula(self, rate: Expr, **_: Expr) -> Expr:
        if not callable(self.function):
            raise TypeError("ShearLaw takes a function from the shear rate to a UFL expression")
        return self.function(rate)


class Rheology:
    """A law on a mesh. Every method is collective; values are (cells, q), at the material rule."""

    def __init__(self, law: Law, coordinates: Coordinates) -> None:
        self._law = law
        self._coordinates = coordinates
        self._spaces = spaces = coordinates.spaces
        name = type(law).__name__
        self._rate = point_function(spaces)
        self._dofs = self._rate.function_space.dofmap.list[: spaces.cells.count]
        self.fields = {
            key: Field(value, f"the {key} of {name}", spaces.cells)
            for key, value in law.parameters().items()
        }
        self._symbols = {
            key: self._rate.copy() if field.uniform is None else fem.Constant(spaces.mesh, 0.0)
            for key, field in self.fields.items()
        }
        rate = ufl.variable(self._rate)
        with shared_errors(spaces.comm):
            viscosity = ufl.as_ufl(law.formula(rate, **self._symbols))
        self._viscosity = Field(viscosity, f"the viscosity of {name}", spaces.cells)
        slope = ufl.diff(viscosity, rate) if ufl.domain.extract_domains(viscosity) else 0
        self._slope = Field(slope, f"the derivative of {name}", spaces.cells)
        self._values: dict[str, np.ndarray | float] = {}
        self._read_parameters()

    @property
    def holds_data(self) -> bool:
        """Whether its formula may read fields of the user's whenever it is evaluated."""
        return not self._law.is_arithmetic

    def now(self) -> "Rheology":
        """A copy with the parameters' current values, which it keeps."""
        result = copy.copy(self)
        result._read_parameters()
        return result

    def _read_parameters(self) -> None:
        weights = self._spaces.elements.material_rule[1] * self._coordinates.point_weights
        self.volumes = np.abs(self._spaces.cells.determinant)[:, None] * weights
        self._values = {}
        for key, field in self.fields.items():
            values = sample(self._spaces, field, zero_allowed=key in self._law.may_be_zero)
            self._values[key] = values if field.uniform is None else float(field.uniform)
            if isinstance(symbol := self._symbols[key], fem.Constant):
                symbol.value = field.uniform
            else:
                symbol.x.array[self._dofs] = at_points(self._spaces, values)

    def data(self) -> list[Field]:
        """The parameters, and the formula."""
        return [*self.fields.values(), self._viscosity]

    def as_ufl(self, rate: Expr) -> Expr:
        """The viscosity, in the parameters as they were given. None may be a Python function."""
        return self._law.formula(rate, **{key: f.as_ufl() for key, f in self.fields.items()})

    def mean(self, values: np.ndarray) -> float:
        """The mean over the domain."""
        comm = self._spaces.comm
        return float(total(comm, np.vdot(self.volumes, values)) / total(comm, self.volumes.sum()))

    def regularised(self, squares: np.ndarray) -> np.ndarray:
        """The rate that the law sees, given γ̇²."""
        return np.sqrt(squares + (_REGULARISATION**2 * self.mean(squares) or _RATE_AT_REST**2))

    def viscosity(self, rate: np.ndarray) -> np.ndarray:
        """μ."""
        if self._law.is_arithmetic:
            with shared_errors(self._spaces.comm), np.errstate(over="ignore"):
                values = self._viscosity.finite(self._law.formula(rate, **self._values))
        else:
            values = self._evaluate(self._viscosity, rate)
        check_sign(self._spaces, self._viscosity.name, values, zero_allowed=False)
        return values

    def slope(self, rate: np.ndarray) -> np.ndarray:
        """dμ/dγ̇."""
        if not self._law.is_arithmetic:
            return self._evaluate(self._slope, rate)
        above, below = (self.viscosity(rate * (1 + h)) for h in (_DIFFERENCE, -_DIFFERENCE))
        return (above - below) / (2 * _DIFFERENCE * rate)

    def add_derivative(
        self, control: Control, rate: np.ndarray, weights: Callable[[], np.ndarray]
    ) -> None:
        """Add the derivative of Σ weights · μ at a fixed rate."""
        points = self._spaces.elements.material_rule[0]
        self._rate.x.array[self._dofs] = rate
        if control.enters(self._viscosity):
            control.add_in_cells(self._viscosity, points, weights())
        for key, field in self.fields.items():
            if control.enters(field):
                symbols = self._symbols | {key: ufl.variable(self._symbols[key])}
                slope = ufl.diff(self._law.formula(self._rate, **symbols), symbols[key])
                values = self._evaluate(Field(slope, field.name, self._spaces.cells), rate)
                control.add_in_cells(field, points, weights() * values)

    def _evaluate(self, field: Field, rate: np.ndarray) -> np.ndarray:
        self._rate.x.array[self._dofs] = rate
        return np.vstack(field.in_cells(self._spaces.elements.material_rule[0], lambda _, v: v))
