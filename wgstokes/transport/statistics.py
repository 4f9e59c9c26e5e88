"""Means over time, by the trapezoidal rule."""

import math
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from wgstokes.geometry import simplex
from wgstokes.geometry.expressions import as_function
from wgstokes.io.snapshot import Record
from wgstokes.physics.conditions import Region
from wgstokes.physics.places import as_places, find_places, place_of
from wgstokes.problems.carried import Carried
from wgstokes.problems.state import State, state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.results.walls import wall_of
from wgstokes.support import limits
from wgstokes.support.arguments import positive_number, real_number, warn, whole_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.parallel import anywhere, largest

_SQUARES_NOISE = 1e-14  # of a cell's greatest: a checkpoint's round-off, which a root would magnify
_ROUND_OFF = 1e-9  # of a step: a part of it after `start` that does not count
_NOTABLE = 1e-3  # of the velocity: a change that any field of the flow should follow
_NO_STRESS = 1e-12  # of the greatest TAWSS; a mean stress below that counts as this much


class _Statistics(WarnsOfTypos):
    _carried: "TimeIntegral"

    def __repr__(self) -> str:
        return f"<{self._carried.label}, over a time of {self.duration:g}>"

    @property
    def duration(self) -> float:
        """The time that it has averaged over."""
        return self._carried.duration

    def clear(self) -> None:
        """Forget all steps so far."""
        self._carried.clear()


class WallStatistics(_Statistics):
    """The time-averaged measures of the smooth wall shear stress τ, in a run that carries them.

    Each is a new function in continuous P_1 on the wall. Reading one is collective.

    Args:
        problem: The flow.
        on: The wall. By default, all that has no slip.
        start: The time from which to average. By default, from the first step.
    """

    _carried: "_OnWall"

    def __init__(
        self, problem: StokesProblem, on: Region | None = None, *, start: float | None = None
    ) -> None:
        self._carried = _OnWall(state_of(problem), on, start)

    @property
    def tawss(self) -> fem.Function:
        """The mean of |τ|."""
        return self._carried.wall.continuous(self._carried.sizes()[0], "TAWSS")

    @property
    def osi(self) -> fem.Function:
        """The oscillatory shear index ½(1 − |mean of τ| / TAWSS), from 0 to ½."""
        tawss, of_mean = self._carried.sizes()
        return self._carried.wall.continuous((1 - of_mean / np.maximum(tawss, of_mean)) / 2, "OSI")

    @property
    def rrt(self) -> fem.Function:
        """The relative residence time 1 / ((1 − 2 OSI) TAWSS)."""
        return self._carried.wall.continuous(1 / self._carried.sizes()[1], "RRT")


class Average(_Statistics):
    """A function's statistics over time, in a run that carries them.

    Each is a new discontinuous function of the same degree. Reading one is collective.

    Args:
        function: A `Function` on the problem's mesh, such as its `u`, or a UFL expression.
            Fields from the problem's methods, such as `shear_rate()`, follow the flow here.
        start: The time from which to average. By default, from the first step.
        period, phases: For `phase_means`.
    """

    _carried: "_InCells"

    def __init__(
        self,
        function: object,
        *,
        start: float | None = None,
        period: float | None = None,
        phases: int | None = None,
    ) -> None:
        if (period is None) != (phases is None):
            raise ValueError("phase means need both a period and a number of phases")
        self._carried = _InCells(function, start)
        if phases is not None:
            count = whole_number("phases", phases, limits.PHASES)
            self._carried = _InPhases(function, start, positive_number("period", period), count)

    @property
    def phase_means(self) -> list[fem.Function]:
        """The means of the values at `start` + (n + j / phases) · period over n, for each j."""
        if not isinstance(self._carried, _InPhases):
            raise ValueError("this Average has no phases; create it with period= and phases=")
        return self._carried.phase_means()

    @property
    def mean(self) -> fem.Function:
        """The mean."""
        return self._carried.function(np.split(self._carried.means(), 2, axis=2)[0], "mean")

    @property
    def rms(self) -> fem.Function:
        """The root of the mean square of each component, the mean included."""
        squares = np.split(self._carried.means(), 2, axis=2)[1]
        noise = _SQUARES_NOISE * squares.max(axis=1, keepdims=True)
        return self._carried.function(np.sqrt(np.where(squares > noise, squares, 0)), "rms")


class TimeIntegral(Carried):
    """The integrals of some values, (cells or sides, points, n). Every method is collective."""

    def __init__(self, label: str, start: float | None, shape: tuple[int, ...]) -> None:
        self._start = -np.inf if start is None else real_number("start", start)
        # With its start in its label, it never takes over the sums of another span of time.
        self.label = label if start is None else f"{label} from t = {self._start:.12g}"
        self._sums = np.zeros(shape)
        self.duration = 0.0
        self._before: np.ndarray | None = None

    def _sample(self) -> np.ndarray | None:
        """The present values, if there are any yet."""
        raise NotImplementedError

    def prepare(self, t: float) -> None:
        self._before = self._sample()

    def advance(self, start: float, end: float) -> None:
        share = min((end - self._start) / (end - start), 1)
        if share > _ROUND_OFF and (after := self._sample()) is not None:
            before = after if self._before is None else self._before
            self._sums += share * (end - start) * (after + share / 2 * (before - after))
            self.duration += share * (end - start)

    def clear(self) -> None:
        """Forget all steps so far."""
        self._sums[:], self.duration = 0, 0.0

    def means(self) -> np.ndarray:
        """The integrals over their time."""
        if not self.duration:
            raise RuntimeError(
                f"{self.label} has seen no step yet; list it in a TimeStepper's carry, and run "
                "beyond its start"
            )
        return self._sums / self.duration


class _OnWall(TimeIntegral):
    """Of |τ| and τ."""

    def __init__(self, state: State, on: Region | None, start: float | None) -> None:
        self._state = state
        self._spaces = state.equations.setting.spaces
        self.wall = wall_of(self._spaces, state.equations.wall(on))
        d = self._spaces.dim
        label = f"WallStatistics on {self._spaces.comm.allreduce(len(self.wall.sides))} facets"
        self._place = place_of(self._spaces.cells.at_start, self.wall.sides)
        self._points = simplex.lattice(d, 1).argmax(axis=0)[self.wall.corners]
        self._last: tuple[int, np.ndarray] | None = None
        super().__init__(label, start, (len(self.wall.sides), d, d + 1))

    def belongs_to(self, state: State) -> bool:
        return state is self._state

    def _sample(self) -> np.ndarray | None:
        state = self._state
        if state.solution is None:
            return None
        if self._last is None or self._last[0] != state.version or state.is_edited():
            stress = self.wall.smooth_stress(state.flow())
            self._last = state.version, np.insert(stress, 0, np.linalg.norm(stress, axis=2), axis=2)
        return self._last[1]

    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of |τ|, and the size of the mean of τ."""
        means = self.means()
        least = _NO_STRESS * (largest(self._spaces.comm, means[:, :, 0]) or 1)
        return means[:, :, 0], np.maximum(np.linalg.norm(means[:, :, 1:], axis=2), least)

    def record(self) -> Record:
        values = np.zeros((self._spaces.cells.count, *[self._spaces.dim + 1] * 2))
        values[self.wall.cells[:, None], :, self._points] = self._sums
        return Record(self.label, np.append(self.duration, self._place), 1, values)

    def owns(self, record: Record) -> bool:
        if not super().owns(record):
            return False
        stored = as_places([record.numbers[1:]], self._spaces.dim)
        return find_places(self._place[None], stored)[0] == 0

    def restore(self, record: Record) -> None:
        assert record.values is not None
        self._sums = record.values[self.wall.cells[:, None], :, self._points]
        self.duration = float(record.numbers[0])


class _InCells(TimeIntegral):
    """Of a function and its square, at the nodes of discontinuous polynomials."""

    def __init__(self, source: object, start: float | None) -> None:
        self._source = source
        function = as_function(source)
        self._mesh = function.function_space.mesh
        if self._mesh.topology.dim < self._mesh.geometry.dim:
            raise ValueError(
                f"{function.name} lives on a wall, and wg.Average takes only fields in the fluid; "
                "use wg.WallStatistics for the wall shear stress"
            )
        self._state: State | None = None
        self._first_flow: np.ndarray | None = None  # while the source has kept its first values
        self._is_stale = False
        self._degree = function.ufl_element().embedded_superdegree
        self._name = function.name if isinstance(source, fem.Function) else "expression"
        space = fem.functionspace(self._mesh, ("DG", self._degree, function.ufl_shape or None))
        self._copy = fem.Function(space)
        dim = self._mesh.topology.dim
        self._dofs = space.dofmap.list[: self._mesh.topology.index_map(dim).size_local]
        table = space.ufl_element().basix_element.tabulate(
            0, simplex.even_points(dim, self._degree)
        )
        self._to_even_points = table[0, :, :, 0]
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        super().__init__(
            f"Average of {self._name}", start, (*self._dofs.shape, 2 * space.dofmap.bs)
        )

    def belongs_to(self, state: State) -> bool:
        return state.u.function_space.mesh._cpp_object is self._mesh._cpp_object

    def join(self, state: State) -> None:
        self._state = state

    def means(self) -> np.ndarray:
        if self._is_stale:
            warn(
                f"{self._name} has kept its first values while the flow changed; if it is a copy, "
                "average the field itself, or a UFL expression in it"
            )
        return super().means()

    def _present(self) -> fem.Function | None:
        """The source, with any fields from the problem's methods made anew, once they can be."""
        assert self._state is not None
        known = self._state.results()
        derived = [part for part in extract_coefficients(self._source) if part in known]
        if not derived:
            return as_function(self._source)
        if self._state.solution is None:
            return None
        flow = self._state.flow()
        return as_function(ufl.replace(self._source, {part: known[part](flow) for part in derived}))

    def _note_change(self, changed: bool) -> None:
        """Find out whether the flow changes, and the source never does."""
        assert self._state is not None
        u = self._state.u.x.array
        if self._last is None:
            self._first_flow = u.copy()
        elif changed:
            self._first_flow = None
            self._is_stale = False
        elif self._first_flow is not None:
            change = largest(self._mesh.comm, np.abs(u - self._first_flow))
            self._is_stale |= change > _NOTABLE * largest(self._mesh.comm, np.abs(u))

    def _sample(self) -> np.ndarray | None:
        function = self._present()
        last = self._last
        if function is None:
            return None
        same = last is not None and np.array_equal(last[0], function.x.array)
        changed = anywhere(self._mesh.comm, not same)
        self._note_change(changed)
        if changed or last is None:
            self._copy.interpolate(function)
            values = self._copy.x.array.reshape(-1, self._sums.shape[2] // 2)[self._dofs]
            self._last = last = function.x.array.copy(), np.concatenate([values, values**2], axis=2)
        return last[1]

    def function(self, values: np.ndarray, word: str) -> fem.Function:
        """A new one, with values at the nodes."""
        function = self._copy.copy()
        function.name = f"{word}_{self._name}"
        function.x.array.reshape(-1, values.shape[2])[self._dofs] = values
        function.x.scatter_forward()
        return function

    def record(self) -> Record:
        values = (self._to_even_points @ self._sums).mT
        return Record(self.label, np.array([self.duration]), self._degree, values)

    def check(self, record: Record) -> None:
        if record.values is None or record.values.mT.shape[1:] != self._sums.shape[1:]:
            raise ValueError(
                f"the stored {self.label} has another degree or shape; rename this one"
            )

    def restore(self, record: Record) -> None:
        assert record.values is not None
        self._sums = np.linalg.inv(self._to_even_points) @ record.values.mT
        self.duration = float(record.numbers[0])


class _InPhases(_InCells):
    """Also the sums of its values at even phases of a period. They are linear within a step."""

    def __init__(self, source: object, start: float | None, period: float, count: int) -> None:
        super().__init__(source, start)
        self.label += f" at {count} phases of {period:.12g}"
        self._spacing = period / count
        self._origin = np.nan if start is None else self._start
        self._counts = np.zeros(count)
        self._phase_sums = np.zeros((count, *np.split(self._sums, 2, axis=2)[0].shape))

    def advance(self, start: float, end: float) -> None:
        super().advance(start, end)
        self._origin = start if np.isnan(self._origin) else self._origin
        margin = _ROUND_OFF * (end - start) + 4 * math.ulp(end)
        first, last = (math.ceil((t - margin - self._origin) / self._spacing) for t in (start, end))
        if max(first, 0) >= last or (after := self._sample()) is None:
            return
        before = after if self._before is None else self._before
        for number in range(max(first, 0), last):
            share = (self._origin + number * self._spacing - start) / (end - start)
            phase = number % len(self._counts)
            self._phase_sums[phase] += np.split(before + share * (after - before), 2, axis=2)[0]
            self._counts[phase] += 1

    def clear(self) -> None:
        super().clear()
        self._phase_sums[:] = self._counts[:] = 0

    def phase_means(self) -> list[fem.Function]:
        if not self._counts.all():
            raise RuntimeError(f"{self.label} has not seen each phase yet; run for a whole period")
        means = self._phase_sums / self._counts[:, None, None, None]
        return [self.function(mean, f"phase_{number}") for number, mean in enumerate(means)]

    def record(self) -> Record:
        values = (self._to_even_points @ np.concatenate([self._sums, *self._phase_sums], axis=2)).mT
        numbers = np.array([self.duration, self._origin, *self._counts])
        return Record(self.label, numbers, self._degree, values)

    def _plain_part(self, record: Record) -> Record:
        assert record.values is not None
        columns = 2 * record.values.shape[1] // (2 + len(self._counts))
        return replace(record, values=record.values[:, :columns])

    def check(self, record: Record) -> None:
        super().check(self._plain_part(record))

    def restore(self, record: Record) -> None:
        assert record.values is not None
        super().restore(self._plain_part(record))
        sums = np.linalg.inv(self._to_even_points) @ record.values[:, self._sums.shape[2] :].mT
        self._phase_sums = np.array(np.split(sums, len(self._counts), axis=2))
        self._origin = float(record.numbers[1])
        self._counts = record.numbers[2:].copy()
