"""The boundary conditions that users state.

Each one translates itself into a `Rule`. Nothing else in the package knows the kinds apart, so a
new kind that those terms can express needs only its class here.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wgstokes.physics.field import Data
from wgstokes.physics.networks import (
    CoronaryNetwork,
    Formula,
    Lumped,
    OwnNetwork,
    WindkesselNetwork,
)
from wgstokes.physics.waveform import is_simvascular_inflow
from wgstokes.support import limits
from wgstokes.support.arguments import one_of, warn
from wgstokes.support.describe import describe_fields

type Locator = Callable[[np.ndarray], np.ndarray]
type Region = int | str | Locator | Sequence[int | str | Locator]
"""A facet tag, a physical name, a function of x that holds at a facet's vertices, or several."""

_SAFE_BACKFLOW = 0.5  # removes just the kinetic energy that backflow would bring in


@dataclass(frozen=True)
class Rule:
    """What a condition asks of the method. Data that it has no use for are None.

    Attributes:
        holds_normal, holds_tangent: Whether that part of the velocity is given.
        backflow: The share of the momentum that enters in a free part, which the boundary removes.
        velocity: The given velocity.
        inflow: A given flux into the domain. With a free normal velocity, a uniform pressure is
            found that gives it; otherwise it has the `profile`.
        traction, pressure: Loads on the free parts.
        friction: The factor on the tangential velocity in a traction against it.
        circuit: What sets a uniform pressure. A user's has a port for each item of `on`.
        image: The boundary that this one is joined to. An `inflow` then leaves through that.
        displacement: That of a wall, which then has the mesh's velocity.
        surface: The data of one that the fluid moves; with a held tangent, a compliant wall's.
    """

    holds_normal: bool
    holds_tangent: bool
    backflow: float = 0.0
    velocity: Data | None = None
    inflow: Data | None = None
    profile: str = "plug"
    traction: Data | None = None
    pressure: Data | None = None
    friction: Data | None = None
    circuit: Lumped | OwnNetwork | None = None
    image: Region | None = None
    displacement: Data | None = None
    surface: Mapping[str, Data] | None = None


class Placed:
    """A boundary condition, of the flow or of a scalar.

    Attributes:
        on: Where it holds. By default, on all the boundary that no other condition claims.
    """

    on: Region | None
    __repr__ = describe_fields

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and name != "on" and getattr(type(self), name, 0) is not None:
                raise TypeError(f"the {name} of {type(self).__name__} cannot be None")


class Condition(Placed):
    """A boundary condition of the flow."""

    def rule(self) -> Rule:
        """Its meaning for the method."""
        raise TypeError(f"{type(self).__name__} is not a condition that wgstokes knows")


@dataclass(frozen=True, eq=False, repr=False)
class Velocity(Condition):
    """A given velocity, `value`."""

    value: Data
    on: Region | None = None

    def rule(self) -> Rule:
        return Rule(holds_normal=True, holds_tangent=True, velocity=self.value)


@dataclass(frozen=True, eq=False, repr=False)
class NoSlip(Condition):
    """A wall at rest."""

    on: Region | None = None

    def rule(self) -> Rule:
        return Rule(holds_normal=True, holds_tangent=True)


@dataclass(frozen=True, eq=False, repr=False)
class Traction(Condition):
    """An open boundary.

    Attributes:
        value: The traction (μ∇u − pI)n, or (2μ sym ∇u − pI)n with `stress="symmetric"`.
    """

    value: Data = 0
    on: Region | None = None

    def rule(self) -> Rule:
        return Rule(False, False, _SAFE_BACKFLOW, traction=self.value)


@dataclass(frozen=True, eq=False, repr=False)
class Slip(Condition):
    """An impermeable wall, or a symmetry plane, whose tangential traction is −friction · u.

    Attributes:
        friction: Navier's coefficient, which is the viscosity over the slip length.
    """

    on: Region | None = None
    friction: Data = 0

    def rule(self) -> Rule:
        return Rule(holds_normal=True, holds_tangent=False, friction=self.friction)


@dataclass(frozen=True, eq=False, repr=False)
class Pressure(Condition):
    """A port at a given pressure, which the fluid crosses at right angles.

    Attributes:
        value: The static pressure.
        total: Whether `value` is instead p + ρ|u|²/2 where fluid enters, as from a reservoir.
    """

    value: Data = 0
    on: Region | None = None
    total: bool = False

    def rule(self) -> Rule:
        return Rule(False, True, _SAFE_BACKFLOW * bool(self.total), pressure=self.value)


@dataclass(frozen=True, eq=False, repr=False)
class Windkessel(Condition):
    """A port that leads on to a network of resistances and a capacitance.

    With the flux Q out through it, its pressure is proximal · Q + P_c, where
    capacitance · dP_c/dt = Q − (P_c − distal_pressure) / resistance.
    If `initial_pressure` is given, P_c has that value at the start of each run.
    """

    resistance: Data
    on: Region | None = None
    capacitance: Data = 0
    proximal: Data = 0
    distal_pressure: Data = 0
    initial_pressure: Data | None = None

    def rule(self) -> Rule:
        data = {
            name: value for name, value in vars(self).items() if name != "on" and value is not None
        }
        return Rule(False, True, _SAFE_BACKFLOW, circuit=WindkesselNetwork(data))


@dataclass(frozen=True, eq=False, repr=False)
class Coronary(Condition):
    """A port that leads on to vessels which the heart's muscle squeezes.

    With the flux Q out through it, its pressure is P_a + R_a Q, where C_a P_a′ = Q − (P_a −
    P_m)/R_m and C_m (P_m − myocardial_pressure)′ = (P_a − P_m)/R_m − (P_m − distal_pressure)/R_v.

    Attributes:
        resistances: (R_a, R_m, R_v).
        capacitances: (C_a, C_m).
    """

    resistances: Sequence[Data]
    capacitances: Sequence[Data]
    on: Region | None = None
    myocardial_pressure: Data = 0
    distal_pressure: Data = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, count in [("resistances", 3), ("capacitances", 2)]:
            values = getattr(self, name)
            if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
                raise ValueError(f"a Coronary takes {count} {name}, not {values!r:.60}")

    def rule(self) -> Rule:
        names = "R_a", "R_m", "R_v", "C_a", "C_m", "myocardial_pressure", "distal_pressure"
        values = (
            *self.resistances,
            *self.capacitances,
            self.myocardial_pressure,
            self.distal_pressure,
        )
        data = dict(zip(names, values, strict=True))
        return Rule(False, True, _SAFE_BACKFLOW, circuit=CoronaryNetwork(data))


@dataclass(frozen=True, eq=False, repr=False)
class Circuit(Condition):
    """Ports that lead on to a circuit of your own, which may join them.

    Its functions take the time, the array of its states y, and that of the fluxes Q out through its
    ports. They should be continuous; a valve may give them a kink. A steady solve has t = 0.

    Attributes:
        on: A list with one port for each item.
        rates: Gives dy/dt.
        pressures: Gives the pressure at each port.
        initial: The states, until a solve or a step has found others.
    """

    on: Region
    rates: Formula
    pressures: Formula
    initial: ArrayLike

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.rates) or not callable(self.pressures):
            raise TypeError(
                "the rates and the pressures of a Circuit must be functions of (t, y, Q)"
            )
        if self.on is None or (isinstance(self.on, list | tuple) and not self.on):
            raise ValueError("a Circuit needs one or more ports; list them in `on`")
        initial = np.asarray(self.initial)
        if initial.ndim > 1 or initial.dtype.kind not in "iuf" or not np.isfinite(initial).all():
            raise ValueError("the initial states of a Circuit must be a list of finite numbers")
        if initial.size > limits.CIRCUIT_STATES:
            raise ValueError(f"a Circuit may have at most {limits.CIRCUIT_STATES:,} states")

    def rule(self) -> Rule:
        network = OwnNetwork(self.rates, self.pressures, np.array(self.initial, float, ndmin=1))
        return Rule(False, True, _SAFE_BACKFLOW, circuit=network)


@dataclass(frozen=True, eq=False, repr=False)
class FlowRate(Condition):
    """A port with a given flux, which the fluid crosses at right angles.

    Attributes:
        value: The volume that enters in unit time; negative for an outlet.
        profile: "developed" for the steady Newtonian profile of that cross-section, "plug" for a
            flat one, or "free" for whatever a uniform pressure drives.
    """

    value: Data
    on: Region | None = None
    profile: str = "developed"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("profile", self.profile, ("developed", "plug", "free"))
        if is_simvascular_inflow(self.value):
            warn(
                "in SimVascular's tables an inflow is negative, so this FlowRate runs backwards, "
                "out of the domain; for an inlet, change the sign with the waveform's scale=-1"
            )

    def rule(self) -> Rule:
        return Rule(self.profile != "free", True, inflow=self.value, profile=self.profile)


@dataclass(frozen=True, eq=False, repr=False)
class Moving(Condition):
    """A wall without slip, which a stepper displaces. In a steady solve it is at rest.

    Attributes:
        displacement: From where the wall was when the problem was made. It sees those coordinates.
    """

    displacement: Data
    on: Region | None = None

    def rule(self) -> Rule:
        return Rule(holds_normal=True, holds_tangent=True, displacement=self.displacement)


@dataclass(frozen=True, eq=False, repr=False)
class FreeSurface(Condition):
    """A boundary that moves with the fluid, and bears no shear.

    A steady solve gives the velocity that it would move with, from where it stands.

    Attributes:
        tension: The surface tension.
        pressure: That outside.
    """

    on: Region | None = None
    tension: Data = 0
    pressure: Data = 0

    def rule(self) -> Rule:
        return Rule(False, False, pressure=self.pressure, surface={"tension": self.tension})


@dataclass(frozen=True, eq=False, repr=False)
class Compliant(Condition):
    """A thin wall without slip, which the fluid moves outward by η.

    inertia · η″ + stiffness · η is the fluid's normal force per area, less `pressure`. In a steady
    solve it is at rest.
    """

    stiffness: Data
    on: Region | None = None
    inertia: Data = 0
    pressure: Data = 0

    def rule(self) -> Rule:
        data = {"stiffness": self.stiffness, "inertia": self.inertia}
        return Rule(False, True, pressure=self.pressure, surface=data)


@dataclass(frozen=True, eq=False, repr=False)
class Periodic(Condition):
    """Joins the boundary `on` to the boundary `to`, whose facets match it under a translation.

    Attributes:
        flow_rate: If given, a uniform force along the period sends this flux out through `to`.
    """

    on: Region
    to: Region
    flow_rate: Data | None = None

    def rule(self) -> Rule:
        return Rule(holds_normal=False, holds_tangent=False, inflow=self.flow_rate, image=self.to)
