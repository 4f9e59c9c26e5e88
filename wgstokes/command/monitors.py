"""A run's fluxes, pressures, forces and probes, with one row for each step."""

import csv
import functools
import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.interpolate import CubicSpline

from wgstokes import Coronary, Periodic, Scalar, Section, StokesProblem, Windkessel, evaluate
from wgstokes.command.case import Case
from wgstokes.command.domain import boundary_keys, bounding_box, facets_of, outer_facets
from wgstokes.command.schema import build
from wgstokes.support import limits
from wgstokes.support.files import on_root, replacing, sync
from wgstokes.support.parallel import anywhere, largest

_ROUND_OFF = 1e-9  # of a period, in the time at which a beat ends
_NOISE = 1e-10  # of what the fields could give a quantity


class Monitors:
    """What is measured at each step. All is collective.

    Attributes:
        headings: Each begins with our word, so that no spreadsheet takes a name for a formula.
        quantities: For each heading, what it has in common with those of the same unit.
    """

    def __init__(self, case: Case, problem: StokesProblem, scalars: Sequence[Scalar]) -> None:
        self.headings: list[str] = []
        self.quantities: list[str] = []
        self._problem = problem
        self._scalars = scalars
        self._measures: list[Callable[[], Any]] = []
        self.dim = problem.V.mesh.geometry.dim
        self._is_revolved = case.fluid.get("axisymmetric", False)
        self._box = bounding_box(case.domain)
        axes = ("r", "z", "theta") if self._is_revolved else "xyz"
        self._axes = [f"_{axis}" for axis in axes[: len(problem.u)]]
        place = case.place / "output"
        periods = [c for c in case.boundaries or () if isinstance(c, Periodic)]
        joined = facets_of(
            case.domain, [key for c in periods for key in vars(c)["on"] + vars(c)["to"]]
        )
        inner = ~outer_facets(case.domain)

        def touches(key: int | str, facets: np.ndarray) -> bool:
            return anywhere(case.domain.mesh.comm, facets_of(case.domain, [key]) & facets)

        keys = boundary_keys(case.domain)
        outer = [key for key in keys if not touches(key, inner) and problem.area(key)]
        for key in dict.fromkeys(case.output.get("boundaries", outer)):
            if touches(key, inner):
                (place / "boundaries").refuse(
                    f"has {key!r}, which holds interior facets; list it under sections"
                )
            self._add_cut(problem, key, key)
            if not touches(key, joined):
                self._add("force", self._axes, [key], functools.partial(problem.force, key))
            self._add_scalar_fluxes(key, key)
        for name, cut in case.output.get("sections", {}).items():
            build(problem.area, place / "sections" / name, {"on": cut})
            self._add_cut(problem, name, cut)
            if isinstance(cut, Section) and case.output.get("scalar_sections"):
                self._add_scalar_fluxes(name, cut)

        if probes := case.output.get("probes"):
            for name, point in probes.items():
                build(evaluate, place / "probes" / name, {"function": problem.p, "points": point})
            points = np.array([point[: self.dim] for point in probes.values()], dtype=float)
            fields = {"u": problem.u, "p": problem.p} | {f"c[{s.c.name}]": s.c for s in scalars}
            for word, field in fields.items():
                parts = self._axes if field.ufl_shape else [""]
                self._add(word, parts, list(probes), functools.partial(evaluate, field, points))
        for scalar in scalars:
            self._add(f"total[{scalar.c.name}]", [""], ["domain"], scalar.total)
        for condition in case.boundaries or ():
            if parts := _states_in_the_history(condition, case):
                on: Any = condition.on
                state = functools.partial(problem.circuit_state, on)
                self._add("state", parts, ["+".join(map(str, on))], state)
        if "beats" in case.time and not self.headings:
            place.refuse("has nothing to compare the beats by; list boundaries, sections or probes")
        if len(set(self.headings)) < len(self.headings):
            (place / "sections").refuse("has the name of a boundary; rename that section")

    def _add_cut(self, problem: StokesProblem, name: Any, on: Any) -> None:
        self._add("flux", [""], [name], functools.partial(problem.flux, on))
        self._add("mean_pressure", [""], [name], functools.partial(problem.mean_pressure, on))

    def _add_scalar_fluxes(self, name: Any, on: Any) -> None:
        for scalar in self._scalars:
            self._add(f"flux[{scalar.c.name}]", [""], [name], functools.partial(scalar.flux, on))

    def _add(self, word: str, parts: list[str], places: list, measure: Callable[[], Any]) -> None:
        self.headings += [f"{word}{part}({place})" for place in places for part in parts]
        self.quantities += [word] * (len(places) * len(parts))
        self._measures.append(measure)

    def measure(self) -> list[float]:
        """The present value for each heading."""
        return [float(value) for measure in self._measures for value in np.ravel(measure())]

    def noise(self) -> np.ndarray:
        """For each heading, a size below which its values are only the solver's error."""
        problem = self._problem
        mesh = problem.V.mesh
        comm = mesh.comm
        squares, volume = (
            comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(mesh))))
            for integrand in (ufl.inner(problem.u, problem.u), 1)
        )
        u = (squares / volume) ** 0.5
        p = largest(comm, abs(problem.p.x.array))
        length = float(np.linalg.norm(self._box[1] - self._box[0]))
        area = length ** (self.dim - 1 + self._is_revolved)
        sizes = {
            "u": u,
            "flux": u * area,
            "p": p,
            "mean_pressure": p,
            "force": p * area,
            "state": p,
        }
        for scalar in self._scalars:
            c = largest(comm, abs(scalar.c.x.array))
            for word, factor in [("c", 1), ("flux", u * area), ("total", area * length)]:
                sizes[f"{word}[{scalar.c.name}]"] = c * factor
        return _NOISE * np.array([sizes[quantity] for quantity in self.quantities])


def _states_in_the_history(condition: Any, case: Case) -> list[str]:
    """A Windkessel's has a column only from the mean, so that other cases keep those they have."""
    if condition.on is None:
        return []
    if isinstance(condition, Coronary):
        return ["_a", "_m"]
    return [""] * (isinstance(condition, Windkessel) and case.time.get("initial") == "mean")


class HistoryFile:
    """The rows so far, on all ranks and in a CSV file. All is collective.

    Attributes:
        rows: Each has the time, unless the study is steady, and then the monitors' values.
    """

    def __init__(self, comm: MPI.Comm, path: Path, monitors: Monitors, in_time: bool) -> None:
        self._comm = comm
        self.path = path
        self.monitors = monitors
        self._headings = ["t"] * in_time + monitors.headings
        self.rows: list[list[float]] = []

    def stored(self) -> list[list[float]]:
        """The whole rows in the file. A killed run may have left a part of one more."""

        def read() -> list[list[float]]:
            if not self.path.exists():
                return []
            data = limits.read_bytes(self.path, limits.HISTORY_BYTES, "a history")
            text = data[: data.rfind(b"\n") + 1].decode("utf-8-sig", "replace")
            damaged = ValueError(f"{self.path} is damaged; restore it, or use --overwrite")
            try:
                lines = list(csv.reader(io.StringIO(text, newline="")))
            except csv.Error:
                raise damaged from None
            headings, *rows = lines or [self._headings]
            if headings != self._headings:
                raise ValueError(
                    f"{self.path} has other columns than this case gives; to resume, keep its "
                    "[time] table or the lack of one, its boundaries, sections, probes and "
                    "scalars, and the file as it was written"
                )
            try:
                return np.array(rows, dtype=float).reshape(len(rows), len(headings)).tolist()
            except ValueError:
                raise damaged from None

        return on_root(self._comm, read)

    def begin(self, rows: list[list[float]]) -> None:
        """Replace the file by one with these rows."""
        write_csv(self._comm, self.path, [self._headings, *rows])
        self.rows = rows

    def add(self, t: float) -> None:
        """Append the present values."""
        self.rows.append([t, *self.monitors.measure()])

        def append() -> None:
            with open(self.path, "a", encoding="utf-8", newline="") as file:
                csv.writer(file, lineterminator="\n").writerow(self.rows[-1])

        on_root(self._comm, append)

    def flush(self) -> None:
        """Make the rows outlast a power cut, as a checkpoint does."""
        on_root(self._comm, lambda: sync(self.path))

    def change(self, end: float, period: float) -> float:
        """The greatest change of a column in the beat up to `end`, from the beat before.

        It is relative to the greatest value, in that beat, of any column of the same quantity.
        """
        t, *columns = np.transpose(self.rows)
        beat = (t > end - period * (1 - _ROUND_OFF)) & (t < end + period * _ROUND_OFF)
        beat &= t - period > t[0] - period * _ROUND_OFF
        earlier = CubicSpline(t, columns, axis=1)(t[beat] - period)
        now = np.array(columns)[:, beat]
        quantities = np.array(self.monitors.quantities)
        sizes = np.array([np.abs(now[quantities == quantity]).max() for quantity in quantities])
        counts = sizes > self.monitors.noise()
        return float((np.abs(now - earlier)[counts] / sizes[counts, None]).max(initial=0))


def write_csv(comm: MPI.Comm, path: Path, rows: Sequence[Sequence[object]]) -> None:
    """Replace a file once its successor is whole. Collective."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with replacing(comm, path) as file:
        on_root(comm, lambda: file.write_text(text.getvalue(), "utf-8", newline=""))
