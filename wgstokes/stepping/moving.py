"""The flow's part in a run whose mesh moves, or has moved."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wgstokes.io.checkpoint import Record
from wgstokes.moving import records
from wgstokes.moving.mesh import FoldError, MeshLevel, MovingMesh, mixture
from wgstokes.problems.state import State
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.scheme import Step
from wgstokes.stepping.step_size import Estimate
from wgstokes.support.parallel import largest
from wgstokes.system.motion import Motion

_MOST_MOVES = 12  # in one step
_NOISE = 1e-9  # of the domain's length: an error in a surface's place that is only the solver's


def mesh_of(state: State, will_move: bool = False) -> MovingMesh | None:
    """That for a problem's present conditions, unless its mesh is as it was. Collective."""
    discretisation = state.equations.discretisation
    if not (will_move or discretisation.boundary.moves or discretisation.spaces.cells.version):
        return None
    if not state.moving_mesh or state.moving_mesh.discretisation is not discretisation:
        state.moving_mesh = MovingMesh(state, state.moving_mesh)
    return state.moving_mesh


def meshes(history: History) -> list[MeshLevel]:
    """Those of the newest levels."""
    return [level.mesh for level in history.levels if level.mesh]


def moving_step(
    mesh: MovingMesh, history: History, dt: float, end: float, solve: Callable[[Motion], Step]
) -> Step:
    """Move the mesh and solve; and do so again while the surfaces end far from it."""
    levels = meshes(history)
    weights = history.derivative_weights(dt)
    guess = mixture(history.extrapolation_weights(dt, 2), levels, with_values=False)
    for number in range(_MOST_MOVES):
        try:
            motion = mesh.move(guess, levels, weights, end)
        except FoldError:
            if number or not mesh.discretisation.surfaces:
                raise
            motion = mesh.move(levels[0], levels, weights, end)  # it may be the guess's fault
        step = solve(motion)
        guess = mesh.level_after(motion, levels, mesh.discretisation.split(step.level.x)[0])
        if mesh.is_near(guess, levels):
            return replace(step, level=replace(step.level, mesh=guess))
    raise ConvergenceError(
        f"at t = {end:.6g} the flow and the surfaces that it moves did not come to agree; take "
        "shorter steps"
    )


def surface_error(mesh: MovingMesh, history: History, new: Level) -> list[Estimate]:
    """That of the places of the surfaces, beside their displacement."""
    if not mesh.discretisation.surfaces or not new.mesh:
        return []
    cells = mesh.discretisation.spaces.cells
    levels = [
        Level(level.mesh.surface.ravel(), np.zeros(0), level.dt)
        for level in (new, *history.levels)
        if level.mesh
    ]
    earlier = History(tuple(levels[1:]))
    error = earlier.local_error(levels[0])[0]
    if len(earlier.levels) == 2:  # the first step is itself of first order
        error = levels[0].x - earlier.extrapolate(new.dt)
    sizes = np.array([largest(cells.comm, np.abs(x)) for x in (error, levels[0].x, levels[1].x)])
    return [Estimate(*sizes * (sizes > _NOISE * cells.length))]


def records_of(state: State, history: History) -> list[Record]:
    """Those of the mesh, for a checkpoint. Collective."""
    mesh = mesh_of(state)
    return records.records_of(mesh, meshes(history) or [mesh.present]) if mesh else []


def restored(state: State, history: History, stored: Sequence[Record]) -> History:
    """A checkpoint's levels with their meshes. The mesh is left at the newest. Collective."""
    known = {record.label: record for record in stored if record.label in records.LABELS}
    if not (mesh := mesh_of(state, will_move=bool(known))):
        return history
    found = records.levels_of(mesh, known, len(history.levels))
    levels: list[Level] = []
    for level, place in reversed(list(zip(history.levels, found, strict=True))):
        earlier = History(tuple(levels or [replace(level, mesh=place)]) * (1 + (len(levels) < 2)))
        motion = mesh.go_to(place.x, meshes(earlier), earlier.derivative_weights(level.dt))
        values = mesh.values(mesh.discretisation.split(level.x)[0])
        place = replace(place, values=values, velocity=motion.velocity)
        levels.insert(0, replace(level, mesh=place))
    return History(tuple(levels))
