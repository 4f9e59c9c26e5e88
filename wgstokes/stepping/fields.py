"""BDF2 for a user's unknown. It steps the values of the mass form, and so conserves those."""

import functools

from petsc4py import PETSc

import numpy as np

from wgstokes.io.fields import CellValues
from wgstokes.io.snapshot import Record
from wgstokes.problems.blocks import Inverse, Request
from wgstokes.stepping.history import History, Level
from wgstokes.stepping.step_size import Estimate
from wgstokes.stepping.unknowns import UnknownSteps
from wgstokes.support.operators import product
from wgstokes.support.parallel import anywhere
from wgstokes.system.views import owned
from wgstokes.transport.unknown import FieldState

_NOISE = 1e-9  # the error that is only that of the solvers, over a field's size
_EXACT = 1e-15  # for the function that stands for the mass in a checkpoint


class FieldSteps(UnknownSteps):
    """A level's array has its dofs, and then the values of its mass form.

    Attributes:
        respond: The last step's approximate inverse.
    """

    unknown: FieldState
    respond: Inverse

    def _present(self) -> np.ndarray:
        return np.concatenate([self.unknown.values(), self.unknown.mass()])

    def _has_changed(self) -> bool:
        dofs = owned(self.unknown.function)
        levels = self._history.levels
        is_same = bool(levels) and np.array_equal(dofs, levels[0].x[: len(dofs)])
        return anywhere(self.unknown.comm, not is_same)

    @functools.cached_property
    def _uniform(self) -> np.ndarray:
        """The moments of the function whose dofs are all 1."""
        return product(self.unknown.gram, np.ones(len(self.unknown.free)))

    def _means(self) -> np.ndarray:
        unknown = self.unknown
        mass = np.split(self._history.levels[0].x, 2)[1]
        products = (unknown.sums(v * self._uniform / unknown.sizes) for v in (mass, self._uniform))
        return np.divide(*products)

    def predict(self, dt: float, degree: int = 1) -> None:
        self.unknown.put(np.split(self._history.extrapolate(dt, degree), 2)[0])

    def request(self, dt: float, euler: bool = False) -> Request:
        guess, rate, past = self._formula(dt, euler)
        return Request(np.split(guess, 2)[0], rate, np.split(past, 2)[1])

    def errors(self, dt: float) -> list[Estimate]:
        unknown = self.unknown
        if not unknown.has_mass:
            return []
        level = self._level(dt)
        new, old = (np.split(some.x, 2)[1] for some in (level, self._history.levels[0]))
        if len(self._history.levels) > 1:
            error = np.split(self._history.local_error(level)[0], 2)[1]
        else:  # half the difference from the change in a second such step
            values = unknown.values()
            unknown.put(values + self.respond(unknown.free * (new - old) / dt))
            error = unknown.free * (unknown.mass() - 2 * new + old) / 2
            unknown.put(values)
        origin = self._origins[unknown.field] * self._uniform
        found = np.array([unknown.norms(v) for v in (error, new - origin, old - origin)])
        return [Estimate(*column) for column in (found * (found > _NOISE * unknown.norms(old))).T]

    @functools.cached_property
    def _on_cells(self) -> CellValues:
        return CellValues(self.unknown.space, self.label)

    def record(self) -> Record:
        """For each level, its function and the one with the moments of its mass."""
        self.prepare(0.0)
        parts = []
        for level in self._history.levels:
            dofs, mass = np.split(level.x, 2)
            parts += [self._on_cells.of(dofs), self._on_cells.of(self._with_moments(mass))]
        return Record(self.label, self._numbers(), self._on_cells.degree, np.hstack(parts))

    def _with_moments(self, moments: np.ndarray) -> np.ndarray:
        gram = self.unknown.gram
        x, b = gram.createVecs()
        ksp = PETSc.KSP().create(gram.comm)
        ksp.setOperators(gram)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.pc.setType(PETSc.PC.Type.JACOBI)
        ksp.setTolerances(_EXACT, 0.0)
        dofs = np.zeros_like(moments)
        for part in range(self.unknown.fields_count):  # one at a time, as their units differ
            b.array_w[:] = moments * (self.unknown.field == part)
            ksp.solve(b, x)
            dofs += x.array_r
        ksp.destroy()
        return dofs

    def check(self, record: Record) -> None:
        levels = len(record.numbers) - self.unknown.fields_count
        columns = 2 * levels * self._on_cells.components
        fits = record.values is not None and record.values.shape[1] == columns
        if not fits or record.degree != self._on_cells.degree:
            raise ValueError(f"the stored {self.label} has another space; give it the same")

    def restore(self, record: Record) -> None:
        assert record.values is not None
        steps, self._origins = np.split(record.numbers, [-self.unknown.fields_count])
        parts = [self._on_cells.dofs(v) for v in np.split(record.values, 2 * len(steps), axis=1)]
        masses = [product(self.unknown.gram, dofs) for dofs in parts[1::2]]
        triples = zip(parts[::2], masses, steps, strict=True)
        levels = (Level(np.append(x, mass), np.zeros(0), float(dt)) for x, mass, dt in triples)
        self._history = History(tuple(levels))
        self.unknown.put(parts[0])
