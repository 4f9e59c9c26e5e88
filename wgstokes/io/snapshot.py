"""What a checkpoint holds, in any format."""

from dataclasses import dataclass, field

import numpy as np

PARTICLES = "Particles"


@dataclass(frozen=True)
class Run:
    """The small arrays. Levels are the last few states, the newest first.

    Attributes:
        start, dt, equal: The time is start + equal · dt.
        steps: The number of steps taken.
        next_dt: The step that was to follow.
        step_sizes: (levels,), the step that led to each.
        capacitor_pressures: (levels, states of circuits); before format 3, (levels, ports).
        port_unknowns: (ports,), at the newest level.
        capacitor_places, port_places: Rows from `place_of`; None before format 3.
        speeds: (n, 1 + quantities), the latest times and sizes, if a tolerance chose the steps.
        refusals: (n, 3 + quantities), the end, length, error and sizes of steps that it refused.
        axisymmetric: Whether the velocities are the flux densities of a body of revolution.
    """

    start: float
    dt: float
    equal: int
    steps: int
    next_dt: float
    step_sizes: np.ndarray
    capacitor_pressures: np.ndarray
    port_unknowns: np.ndarray
    capacitor_places: np.ndarray | None = None
    port_places: np.ndarray | None = None
    speeds: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    refusals: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    axisymmetric: bool = False


@dataclass(frozen=True)
class Record:
    """One thing that a run carries.

    Attributes:
        label: Its kind and its name.
        numbers: An array that is the same on all ranks; for `PARTICLES`, this rank's `even_share`.
        degree, values: Polynomials on the cells, (cells, n, points), at `simplex.even_points`.
    """

    label: str
    numbers: np.ndarray
    degree: int = 0
    values: np.ndarray | None = None


@dataclass(frozen=True)
class Snapshot:
    """Each level's `Spaces.reference_dofs`, and the newest pressure, (cells, dofs)."""

    velocities: list[np.ndarray]
    pressure: np.ndarray
    run: Run
    carried: list[Record] = field(default_factory=list)
