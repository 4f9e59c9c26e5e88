"""Particles that the flow carries."""

import numpy as np
from numpy.typing import ArrayLike

from wgstokes.geometry import simplex
from wgstokes.geometry.cloud import Cloud
from wgstokes.geometry.locate import locate
from wgstokes.io.snapshot import Record
from wgstokes.physics.body_terms import Rotation
from wgstokes.problems.carried import Carried
from wgstokes.problems.state import State, state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.results.probes import values_at
from wgstokes.support.arguments import as_points, real_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe
from wgstokes.support.parallel import anywhere
from wgstokes.system.motion import MeshVelocity
from wgstokes.transport.tracks import (
    CELL,
    EXIT,
    NUMBER,
    RANK,
    STOPPED,
    VELOCITY,
    WIDTH,
    Step,
    Tracks,
    X,
)
from wgstokes.transport.wind import velocity_of


class Particles(WarnsOfTypos):
    """Tracers, or particles with dv/dt = (u − v) / response_time + gravity.

    They move in a `TimeStepper` that carries them, and do not act on the flow. One that leaves the
    domain stays where it did so, and so does an inertial one that hits a wall. At a plane of
    symmetry it is reflected.

    Args:
        problem: The flow.
        points: (n, d), where they start; the same on all ranks.
        response_time: Stokes's ρ_p d² / 18μ; zero for tracers. Inertial particles start with the
            velocity that the fluid has at their first step.
        gravity: Its acceleration of the particles, less that of buoyancy.
    """

    def __init__(
        self,
        problem: StokesProblem,
        points: ArrayLike,
        *,
        response_time: float = 0,
        gravity: ArrayLike | None = None,
    ) -> None:
        state = state_of(problem)
        dim = state.equations.setting.spaces.dim
        if (response_time := real_number("response_time", response_time)) < 0:
            raise ValueError(f"response_time must be zero or positive, not {response_time:g}")
        if response_time:
            state.equations.setting.coordinates.refuse("inertial Particles", "use a 3D mesh")
        pull = np.zeros(dim) if gravity is None else as_points("gravity", gravity, dim).reshape(dim)
        if pull.any() and not response_time:
            raise ValueError("gravity does not act on tracers; give them a response_time")
        x = np.atleast_2d(as_points("points", points, dim))
        if not len(x):
            raise ValueError("points is empty; give at least one")
        self._carried = Swarm(state, x, response_time, pull)

    def __repr__(self) -> str:
        swarm = self._carried
        return describe(self, f"<{swarm.count:,} points>", response_time=swarm.response_time)

    @property
    def positions(self) -> np.ndarray:
        """(n, d), in the order of `points`, on all ranks. Collective."""
        return self._carried.gathered(self._carried.positions())

    @property
    def exit_times(self) -> np.ndarray:
        """(n,), when each left the domain; infinite until it does. Collective."""
        return self._carried.gathered(self._carried.rows[:, EXIT])

    @property
    def release_times(self) -> np.ndarray:
        """(n,), when each began. For those that were there before, it is the start of the run."""
        return np.repeat(self._carried.times, self._carried.counts)

    def release(self, points: ArrayLike) -> None:
        """Add particles at the present time, after the earlier ones. Collective."""
        dim = self._carried.state.equations.setting.spaces.dim
        if np.size(points):
            self._carried.release(np.atleast_2d(as_points("points", points, dim)))

    def _cloud(self) -> Cloud:
        """This rank's particles, for files and pictures."""
        rows = self._carried.rows
        u = self._carried.state.u
        return Cloud(
            u.function_space.mesh,
            self._carried.positions(),
            rows[:, NUMBER].astype(int),
            self._carried.velocities(),
            rows[:, EXIT],
        )


class Swarm(Carried):
    """Every method is collective.

    Attributes:
        rows: This rank's particles, as in tracks.py. Velocities are NaN until the first step.
        counts, times: Those of each release.
    """

    label = "Particles"

    def __init__(
        self, state: State, x: np.ndarray, response_time: float, gravity: np.ndarray
    ) -> None:
        self.state = state
        self._cells = state.equations.setting.spaces.cells
        self.counts = [len(x)]
        self.times = [0.0]
        self._time = 0.0
        self._has_stepped = False
        self.response_time = response_time
        self._gravity = gravity
        self._tracks = Tracks(state.equations.discretisation.boundary)
        self.rows = self._placed(x)

    @property
    def count(self) -> int:
        """The number of all particles."""
        return sum(self.counts)

    def release(self, x: np.ndarray) -> None:
        """As `Particles.release`."""
        rows = self._placed(x)
        rows[:, NUMBER] += self.count
        self.rows = np.vstack([self.rows, rows])
        self.counts.append(len(x))
        self.times.append(self._time)

    def set_time(self, t: float) -> None:
        self._time = t
        if not self._has_stepped:
            self.times = [t] * len(self.times)

    def _placed(self, x: np.ndarray) -> np.ndarray:
        comm, d = self._cells.comm, self._cells.dim
        point, cell, inside = locate(self._cells, x)
        point, first = np.unique(point, return_index=True)
        ranks = np.full(len(x), comm.size)
        ranks[point] = comm.rank
        ranks = np.min(comm.allgather(ranks), axis=0)
        if len(outside := x[ranks == comm.size]):
            raise ValueError(
                f"{len(outside)} of the points lie outside the mesh, such as {outside[0]}"
            )
        mine = np.flatnonzero(ranks[point] == comm.rank)
        mine = mine[np.argsort(cell[first[mine]], kind="stable")]  # neighbours share their data
        weights = simplex.barycentric(inside[first[mine]]).clip(0)
        rows = np.zeros((len(mine), WIDTH))
        rows[:, :d] = weights[:, 1:] / weights.sum(axis=1, keepdims=True)
        rows[:, CELL], rows[:, RANK], rows[:, NUMBER] = cell[first[mine]], comm.rank, point[mine]
        rows[:, VELOCITY], rows[:, EXIT] = np.nan, np.inf
        return rows

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows[:, CELL].astype(int), np.ascontiguousarray(
            self.rows[:, X][:, : self._cells.dim]
        )

    def positions(self) -> np.ndarray:
        """Those of `rows`."""
        cell, inside = self._places()
        return self._cells.map(inside[:, None], cell)[0][:, 0]

    def velocities(self) -> np.ndarray:
        """Those of `rows`: their own, or else the fluid's; zero for the ones that have stopped."""
        own = self.rows[:, VELOCITY][:, : self._cells.dim]
        u = self.state.equations.setting.coordinates.u
        fluid = values_at(u, self._cells, *self._places())[:, : self._cells.dim]
        return np.where(np.isnan(own), fluid, own) * (1 - self.rows[:, [STOPPED]])

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Values for all particles in their order, from those for `rows`."""
        result = np.empty((self.count, *values.shape[1:]))
        for numbers, part in self._cells.comm.allgather((self.rows[:, NUMBER].astype(int), values)):
            result[numbers] = part
        return result

    def belongs_to(self, state: State) -> bool:
        return state is self.state

    def prepare(self, t: float) -> None:
        if self._tracks.boundary is not (boundary := self.state.equations.discretisation.boundary):
            self._tracks = Tracks(boundary)
        self._wind = velocity_of(self.state)
        if self.response_time and anywhere(self._cells.comm, np.isnan(self.rows[:, VELOCITY])):
            self.rows[:, VELOCITY] = _in_3d(self.velocities())

    def advance(self, start: float, end: float) -> None:
        self._has_stepped = True
        rotation = self.state.equations.terms[Rotation.name]
        assert isinstance(rotation, Rotation)
        spins = rotation.vector(), rotation.has_centrifugal_force * rotation.vector()
        step = Step(start, end - start, self.response_time, _in_3d(self._gravity), *spins)
        velocity = self.state.mesh_velocity if self.response_time else None
        if velocity:  # the kernel sees velocities relative to the mesh
            w, slopes = self._mesh_velocities(velocity, step.dt)
            own = self.rows[:, VELOCITY][:, : self._cells.dim]
            own -= w + step.dt * np.einsum("nab,nb->na", slopes, own - w)
        self.rows = self._tracks.move(self.rows, (self._wind, velocity_of(self.state)), step)
        if velocity:
            self.rows[:, VELOCITY] += _in_3d(self._mesh_velocities(velocity, step.dt)[0])

    def _mesh_velocities(self, velocity: MeshVelocity, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Their means over a step at the particles, and their gradients."""
        cells = self._cells
        cell, inside = self._places()
        table = cells.element.basix_element.tabulate(1, inside)[..., 0]
        new, old, _ = velocity.places
        at_nodes = ((new - old) / dt)[cells.node_numbers[cell], : cells.dim]
        w, *slopes = np.einsum("jni,nia->jna", table, at_nodes)
        jacobians = cells.map(inside[:, None], cell)[1][:, 0]
        return w, np.stack(slopes, axis=2) @ np.linalg.inv(jacobians)

    def record(self) -> Record:
        columns = (
            self.positions(),
            self.rows[:, VELOCITY][:, : self._cells.dim],
            self.rows[:, [EXIT, STOPPED]],
        )
        times = np.repeat(self.times, self.counts)
        return Record(self.label, np.column_stack([self.gathered(np.hstack(columns)), times]))

    def _release_times(self, record: Record) -> np.ndarray:
        """Format 3 lacks them."""
        has_times = record.numbers.shape[1] > 2 * self._cells.dim + 2
        return record.numbers[:, -1] if has_times else np.full(len(record.numbers), self.times[0])

    def check(self, record: Record) -> None:
        times = self._release_times(record)
        has_releases = len(set(times)) > 1
        if not has_releases and len(times) not in (self.counts[0], self.count):
            raise ValueError(
                f"the checkpoint has {len(record.numbers)} particles where this run has "
                f"{self.count}; create them as before, and carry them in the same order"
            )

    def restore(self, record: Record) -> None:
        d = self._cells.dim
        x, velocities, rest, _ = np.split(record.numbers, [d, 2 * d, 2 * d + 2], axis=1)
        times = self._release_times(record)
        firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
        self.times = times[firsts].tolist()
        self.counts = np.diff(firsts, append=len(times)).tolist()
        self._has_stepped = True
        self.rows = self._placed(x)
        mine = self.rows[:, NUMBER].astype(int)
        self.rows[:, [EXIT, STOPPED]] = rest[mine]
        if self.response_time:
            self.rows[:, VELOCITY] = _in_3d(velocities[mine])


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    return vectors @ np.eye(vectors.shape[-1], 3)
