"""A run's history to and from a checkpoint."""

from os import PathLike
from typing import NamedTuple

import numpy as np

from wgstokes.io import checkpoint
from wgstokes.physics.places import PortValues, as_places
from wgstokes.problems.equations import Equations
from wgstokes.problems.state import State
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.step_size import Clock

_LEVELS = 3  # the last step's equations and the next one's error estimate need this many


class Progress(NamedTuple):
    """Where a run stands. `memory` is that of `StepControl`."""

    history: History
    clock: Clock
    next_dt: float
    memory: tuple[np.ndarray, np.ndarray]
    carried: list[checkpoint.Record]


def save(path: str | PathLike[str], state: State, progress: Progress) -> None:
    """Write a checkpoint. Collective."""
    equations = state.equations
    history, clock, next_dt, (speeds, refusals), carried = progress
    equations.setting.check_mesh()
    discretisation = equations.discretisation
    levels = history.levels[:_LEVELS]
    spaces = discretisation.spaces
    p = discretisation.split(levels[0].x)[1]
    velocities = [
        spaces.reference_dofs(discretisation.velocity.spread(discretisation.split(level.x)[0]))
        for level in levels
    ]
    # Circuits that the conditions have left out for now keep their states.
    boundary = discretisation.boundary
    present = [discretisation.circuits.by_place(level.circuit_states) for level in levels]
    circuit_states = [state.circuit_states.updated(some) for some in present]
    run = checkpoint.Run(
        **vars(clock),
        next_dt=next_dt,
        step_sizes=np.array([level.dt for level in levels]),
        capacitor_pressures=np.array([some.values for some in circuit_states], dtype=float),
        port_unknowns=discretisation.ports.unknowns(p),
        capacitor_places=circuit_states[0].places,
        port_places=boundary.places,
        speeds=speeds,
        refusals=refusals,
        axisymmetric=boundary.coordinates.is_revolved,
    )
    checkpoint.save(
        path,
        spaces.unjoined,
        checkpoint.Snapshot(velocities, p[spaces.pressure_dofs], run, carried),
    )


def load(path: str | PathLike[str], equations: Equations) -> tuple[Progress, PortValues]:
    """A checkpoint's run, and its circuits' states. Collective."""
    equations.setting.check_mesh()
    discretisation = equations.discretisation
    spaces = equations.discretisation.spaces
    snapshot = checkpoint.load(path, spaces.unjoined)
    boundary = discretisation.boundary
    run = snapshot.run
    if run.axisymmetric != boundary.coordinates.is_revolved:
        raise ValueError(
            f"{path} is from a problem with axisymmetric={run.axisymmetric}; restart with the same"
        )
    if run.port_places is None or run.capacitor_places is None:  # ports were kept by their order
        if len(run.port_unknowns) not in (0, len(boundary.ports)):
            raise ValueError(
                f"{path} has the state of {len(run.port_unknowns)} Windkessels and free flow "
                f"rates, but this problem has {len(boundary.ports)}; restart with the same ones, "
                "in the same order"
            )
        places = boundary.places[: len(run.port_unknowns)]
        chosen = [number for number in range(len(places)) if not boundary.ports[number].inflow]
        stored = [PortValues(places[chosen], row[chosen]) for row in run.capacitor_pressures]
    else:
        places = as_places(run.port_places, spaces.dim)
        capacitor_places = as_places(run.capacitor_places, spaces.dim)
        stored = [PortValues(capacitor_places, row) for row in run.capacitor_pressures]
    unknowns = PortValues(places, run.port_unknowns).at(boundary.places)
    p = discretisation.pressure_array(snapshot.pressure, unknowns)
    levels = tuple(
        Level(
            np.concatenate([spaces.from_reference_dofs(u)[: discretisation.sizes[0]], p]),
            discretisation.circuits.starting_states(circuit_states, new_run=False),
            float(dt),
        )
        for u, circuit_states, dt in zip(snapshot.velocities, stored, run.step_sizes, strict=True)
    )
    clock = Clock(run.start, run.dt, run.equal, run.steps)
    return Progress(
        History(levels), clock, run.next_dt, (run.speeds, run.refusals), snapshot.carried
    ), stored[0]
