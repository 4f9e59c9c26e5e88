"""Particles that the flow carries."""

import numpy as np
from numpy.typing import ArrayLike

from wgstokes.geometry import simplex
from wgstokes.geometry.cloud import Cloud
from wgstokes.geometry.locate import locate, share_of
from wgstokes.io.snapshot import PARTICLES, Record
from wgstokes.physics.body_terms import Rotation
from wgstokes.problems.carried import Carried
from wgstokes.problems.state import State, state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.results.probes import values_at
from wgstokes.support.arguments import as_points, real_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe
from wgstokes.support.parallel import (
    Router,
    anywhere,
    even_share,
    fetched,
    first_row,
    gathered,
    owners,
    total,
)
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

    label = PARTICLES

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
        self.rows = self._placed(share_of(self._cells.comm, x), len(x))

    @property
    def count(self) -> int:
        """The number of all particles."""
        return sum(self.counts)

    def release(self, x: np.ndarray) -> None:
        """As `Particles.release`."""
        rows = self._placed(share_of(self._cells.comm, x), len(x))
        rows[:, NUMBER] += self.count
        self.rows = np.vstack([self.rows, rows])
        self.counts.append(len(x))
        self.times.append(self._time)

    def set_time(self, t: float) -> None:
        self._time = t
        if not self._has_stepped:
            self.times = [t] * len(self.times)

    def _placed(self, x: np.ndarray, count: int) -> np.ndarray:
        """The rows of the particles in this rank's cells, from its even share of so many points."""
        comm = self._cells.comm
        hits = locate(self._cells, x)
        hits.keep_one_hit()
        outside = x[hits.sums(np.ones(len(hits.cell))) == 0]
        if lost := total(comm, len(outside)):
            raise ValueError(
                f"{lost} of the points lie outside the mesh, such as {first_row(comm, outside)[0]}"
            )
        numbers = hits.at_hits(even_share(comm, count).start + np.arange(len(x)))
        order = np.lexsort((numbers, hits.cell))  # neighbours share their data
        weights = simplex.barycentric(hits.X[order]).clip(0)
        rows = np.zeros((len(order), WIDTH))
        rows[:, : self._cells.dim] = weights[:, 1:] / weights.sum(axis=1, keepdims=True)
        rows[:, CELL] = hits.cell[order]
        rows[:, RANK] = comm.rank
        rows[:, NUMBER] = numbers[order]
        rows[:, VELOCITY] = np.nan
        rows[:, EXIT] = np.inf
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
        return gathered(self._cells.comm, self._even_share(values))

    def _even_share(self, values: np.ndarray) -> np.ndarray:
        """This rank's share of `gathered`."""
        comm = self._cells.comm
        numbers = self.rows[:, NUMBER].astype(int)
        mine = even_share(comm, self.count)
        router = Router(comm, owners(comm, mine.stop - mine.start, numbers)[0])
        return router.send(values)[np.argsort(router.send(numbers))]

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
        releases = np.searchsorted(np.cumsum(self.counts), self.rows[:, NUMBER], "right")
        times = np.array(self.times)[releases, None]
        return Record(self.label, self._even_share(np.hstack([*columns, times])))

    def _releases(self, record: Record) -> tuple[list[float], list[int]]:
        """`times` and `counts`. Format 3 lacks the times."""
        has_times = record.numbers.shape[1] > 2 * self._cells.dim + 2
        ones = np.ones(len(record.numbers))
        times = record.numbers[:, -1] if has_times else self.times[0] * ones
        mine = np.column_stack(_runs(times, ones))
        times, counts = _runs(*gathered(self._cells.comm, mine).T)
        return times.tolist(), counts.astype(int).tolist()

    def check(self, record: Record) -> None:
        counts = self._releases(record)[1]
        if len(counts) < 2 and sum(counts) not in (self.counts[0], self.count):
            raise ValueError(
                f"the checkpoint has {sum(counts)} particles where this run has "
                f"{self.count}; create them as before, and carry them in the same order"
            )

    def restore(self, record: Record) -> None:
        d = self._cells.dim
        self.times, self.counts = self._releases(record)
        self._has_stepped = True
        self.rows = self._placed(record.numbers[:, :d], self.count)
        mine = fetched(self._cells.comm, record.numbers, self.rows[:, NUMBER].astype(int))
        self.rows[:, [EXIT, STOPPED]] = mine[:, 2 * d : 2 * d + 2]
        if self.response_time:
            self.rows[:, VELOCITY] = _in_3d(mine[:, d : 2 * d])


def _runs(times: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal neighbours as one, with the sum of their counts."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    return times[firsts], np.add.reduceat(counts, firsts)


def _in_3d(vectors: np.ndarray) -> np.ndarray:
    return vectors @ np.eye(vectors.shape[-1], 3)
