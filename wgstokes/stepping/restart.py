"""A run's history to and from a checkpoint."""

from dataclasses import replace
from os import PathLike

import numpy as np

from wgstokes.io import checkpoint
from wgstokes.problems.equations import Equations
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.step_size import Clock
from wgstokes.system.ports import read_circuits

_LEVELS = 3  # the last step's equations and the next one's error estimate need this many


def save(
    path: str | PathLike[str], equations: Equations, history: History, clock: Clock, next_dt: float
) -> None:
    """Write a checkpoint. Collective."""
    equations.setting.check_mesh()
    discretisation, levels = equations.discretisation, history.levels[:_LEVELS]
    spaces, p = discretisation.spaces, discretisation.split(levels[0].x)[1]
    velocities = [
        spaces.reference_dofs(discretisation.velocity.spread(discretisation.split(level.x)[0]))
        for level in levels
    ]
    run = checkpoint.Run(
        **vars(clock),
        next_dt=next_dt,
        step_sizes=np.array([level.dt for level in levels]),
        capacitor_pressures=np.array([level.capacitors for level in levels]),
        port_unknowns=discretisation.ports.unknowns(p),
    )
    checkpoint.save(
        path, spaces.home, checkpoint.Snapshot(velocities, p[spaces.pressure_dofs], run)
    )


def load(path: str | PathLike[str], equations: Equations) -> tuple[History, Clock, float]:
    """The history, the clock and the next step of a checkpoint. Collective."""
    equations.setting.check_mesh()
    discretisation, spaces = equations.discretisation, equations.discretisation.spaces
    snapshot, ports = checkpoint.load(path, spaces.home), discretisation.ports.count
    run = snapshot.run
    if not run.port_unknowns.size:  # any Windkessels are new, and start as in a new run
        at_rest = read_circuits(discretisation.boundary).pressure
        run = replace(
            run,
            capacitor_pressures=np.tile(at_rest, (len(run.step_sizes), 1)),
            port_unknowns=np.zeros(ports),
        )
    if len(run.port_unknowns) != ports:
        raise ValueError(
            f"{path} has the state of {len(run.port_unknowns)} Windkessels and free flow rates, "
            f"but this problem has {ports}; restart with the same ones, in the same order"
        )
    p = discretisation.pressure_array(snapshot.pressure, run.port_unknowns)
    levels = tuple(
        Level(
            np.concatenate([spaces.from_reference_dofs(u)[: discretisation.sizes[0]], p]),
            capacitors,
            float(dt),
        )
        for u, capacitors, dt in zip(
            snapshot.velocities, run.capacitor_pressures, run.step_sizes, strict=True
        )
    )
    return History(levels), Clock(run.start, run.dt, run.equal, run.steps), run.next_dt
