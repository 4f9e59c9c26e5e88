"""What a checkpoint holds, in any format."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Run:
    """The small arrays. Levels are the last few states, the newest first.

    Attributes:
        start, dt, equal: The time is start + equal · dt.
        steps: The number of steps taken.
        next_dt: The step that was to follow.
        step_sizes: (levels,), the step that led to each.
        capacitor_pressures: (levels, ports).
        port_unknowns: (ports,), at the newest level.
    """

    start: float
    dt: float
    equal: int
    steps: int
    next_dt: float
    step_sizes: np.ndarray
    capacitor_pressures: np.ndarray
    port_unknowns: np.ndarray


@dataclass(frozen=True)
class Snapshot:
    """Each level's `Spaces.reference_dofs`, and the newest pressure, (cells, dofs)."""

    velocities: list[np.ndarray]
    pressure: np.ndarray
    run: Run
