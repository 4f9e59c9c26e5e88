"""Run a case."""

import functools
import importlib.util
import itertools
import time
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path

import numpy as np
from dolfinx import fem

from wgstokes import (
    Average,
    ConvergenceError,
    InletTracers,
    NavierStokesProblem,
    PeriodicState,
    Scalar,
    StokesProblem,
    TimeSeries,
    TimeStepper,
    WallStatistics,
    write,
)
from wgstokes.command import figures
from wgstokes.command.case import FORCES, Case
from wgstokes.command.folder import ResultsFolder
from wgstokes.command.means import at_their_means
from wgstokes.command.monitors import HistoryFile, Monitors, write_csv
from wgstokes.command.schema import build
from wgstokes.command.signals import Stopped, stop_requests
from wgstokes.support.files import on_root

_EVERY = 10  # steps from one frame and checkpoint to the next
_ROUND_OFF = 1e-6  # of a step, in the time at which a beat ends


class Study:
    """A case's problem, scalars and outputs, all checked. All is collective.

    Args:
        case: The case.
        folder: Where its results go, if not where the case says.
    """

    def __init__(self, case: Case, folder: Path | None) -> None:
        self._case = case
        self._comm = case.domain.mesh.comm
        place = case.place
        default = place.file.with_name(f"{place.file.stem}_results")
        self._folder = ResultsFolder(self._comm, folder or case.output.get("folder", default))
        fluid = dict(case.fluid)
        kind = StokesProblem if fluid.pop("type", "") == "StokesProblem" else NavierStokesProblem
        self._problem = build(
            functools.partial(kind, case.domain, bcs=case.boundaries), place, fluid
        )
        self._scalars = [
            build(functools.partial(Scalar, self._problem), place / "scalars" / index, keys)
            for index, keys in enumerate(case.scalars)
        ]
        monitors = Monitors(case, self._problem, self._scalars)
        self._history = HistoryFile(self._comm, self._folder.history, monitors, bool(case.time))
        self._fields = [self._problem.u, self._problem.p, *(scalar.c for scalar in self._scalars)]
        self._wall = case.output.get("wall")
        if self._wall:
            check = functools.partial(WallStatistics, self._problem)
            build(check, place / "output" / "wall", {"on": self._wall})
        self._has_wall = bool(self._wall or self._problem.area())
        self._draws = on_root(self._comm, lambda: bool(importlib.util.find_spec("matplotlib")))
        if case.output.get("pictures") and not self._draws:
            raise ImportError("pictures need matplotlib; install it: pip install matplotlib")
        self._further = case.output.get("fields", [])
        if "wall_shear_stress" in self._further and not self._has_wall:
            (place / "output").refuse("has the field wall_shear_stress, but no wall; name one")
        self._continuous = case.output.get("continuous", False)
        self._tracers = None
        if case.particles:
            create = functools.partial(InletTracers, self._problem)
            self._tracers = build(create, place / "particles", case.particles)

    def _frame(self) -> list[fem.Function]:
        """What goes into the file of the flow."""
        names = [name for name in dict.fromkeys(self._further) if name != "wall_shear_stress"]
        return [*self._fields, *(getattr(self._problem, name)() for name in names)]

    def _write_frame(self, t: float) -> None:
        self._series.write(t, *self._frame())
        if "wall_shear_stress" in self._further:
            self._wall_series.write(t, self._problem.wall_shear_stress(self._wall, smooth=True))

    def run(self, resume: bool, overwrite: bool) -> Iterator[str]:
        """Do the work, and yield the lines of a report.

        An earlier run is deleted only once this one has its first results.
        """
        with self._folder.claimed() as earlier:
            yield from self._run(earlier, resume, overwrite)

    def _run(self, earlier: list[Path], resume: bool, overwrite: bool) -> Iterator[str]:
        folder = self._folder
        case = self._case
        began = time.perf_counter()
        if earlier and not (resume or overwrite):
            raise FileExistsError(
                f"{folder.path} holds an earlier run; continue it with --resume, replace it with "
                "--overwrite, or choose another folder with --output"
            )
        unknowns = sum(
            space.dofmap.index_map.size_global for space in (self._problem.V, self._problem.Q)
        )
        yield f"{case.place.file}: {unknowns:,} unknowns for the flow, on {self._comm.size} rank(s)"
        stored = self._history.stored() if resume else []
        if case.time:
            try:
                with stop_requests(self._comm) as self._is_asked_to_stop:
                    yield from self._unsteady(stored, resume and folder.checkpoint in earlier)
            except Stopped as stop:
                yield str(stop)
                return
        elif resume and folder.history in earlier:
            yield f"{folder.path} holds the finished study; --overwrite would repeat it"
        else:
            yield from self._steady()
        yield f"done in {time.perf_counter() - began:.1f} s; the results are in {folder.path}"

    def _steady(self) -> Iterator[str]:
        self._problem.solve(carry=self._scalars)
        monitors = self._history.monitors
        values = monitors.measure()
        self._folder.clear()
        write(self._folder.series, *self._frame(), continuous=self._continuous)
        self._finish(
            [self._problem.wall_shear_stress(self._wall, smooth=True)] if self._has_wall else []
        )
        self._history.begin([values])  # last, as it marks the study as finished
        for heading, value in zip(monitors.headings, values, strict=True):
            yield f"{heading:32} {value: .8e}"

    def _unsteady(self, stored: list[list[float]], resumes: bool) -> Iterator[str]:
        keys = dict(self._case.time)
        problem = self._problem
        until, period = keys.pop("until"), keys.pop("period", None)
        beats, tolerance = keys.pop("beats", None), keys.pop("beat_tolerance", None)
        if period and "tolerance" not in keys:
            keys["dt"] = _dividing(period, keys["dt"])
            yield f"each beat takes {period / keys['dt']:.0f} steps of {keys['dt']:.6g}"
        if not resumes and len(stored) > self._case.output.get("every", _EVERY):
            raise FileNotFoundError(
                f"{self._folder.path} has results but no checkpoint; use --overwrite"
            )
        initial = keys.pop("initial", "rest")
        if (initial != "rest" and not resumes) or keys.get("frozen"):
            self._solve_for_the_means() if initial == "mean" else problem.solve()
            yield "found the steady flow"
        output = self._case.output
        start = output.get("start")
        on_walls = [WallStatistics(problem, self._wall, start=start)] if self._has_wall else []
        phases = {"period": period, "phases": output["phases"]} if "phases" in output else {}
        means = [Average(problem.u, start=start, **phases)] if phases or output.get("mean") else []
        statistics: list[WallStatistics | Average] = [*on_walls, *means]
        start = -np.inf if start is None else start
        tracers = [self._tracers] if self._tracers else []
        stepper = TimeStepper(problem, carry=[*self._scalars, *statistics, *tracers], **keys)

        self._series = TimeSeries(self._folder.series, append=resumes, continuous=self._continuous)
        self._wall_series = TimeSeries(self._folder.wall_series, append=resumes)
        with self._series, self._wall_series:
            if resumes:
                yield self._resume(stepper, stored)
            if period:
                ends = keys.get("start", 0.0) + period * np.arange(beats + 1)
                change = yield from self._beats(stepper, ends.tolist(), tolerance, statistics)
            else:
                yield from self._advance(stepper, until)
        first = stepper.t - period if period else max(keys.get("start", 0.0), start)
        yield from _check_span(statistics, first, stepper)
        try:
            on_wall = [field for s in on_walls for field in (s.tawss, s.osi, s.rrt)]
            in_fluid = [
                f for m in means for f in (m.mean, m.rms, *(m.phase_means if phases else ()))
            ]
        except RuntimeError:  # they have seen no step
            (self._case.place / "output").refuse(
                "has another wall or start than the finished run, or that had no beats; its steps "
                "cannot be averaged again, so restore those keys, run further, or use --overwrite"
            )
        if in_fluid:
            write(self._folder.mean, *in_fluid, continuous=self._continuous)
        if self._tracers:
            write(self._folder.particles, self._tracers)
            yield self._report_residence_times(self._tracers)
        self._finish(on_wall, stepper.t)
        if tolerance and change > tolerance:
            raise ConvergenceError(
                f"the last beat still changed by {change:.3g}, with what later ones would add, "
                "which is above the beat_tolerance; "
                f"raise beats, and go on with --resume; the results are in {self._folder.path}"
            )

    def _report_residence_times(self, tracers: InletTracers) -> str:
        """Write each one's times, and sum them up."""
        released = tracers.release_times
        left = tracers.exit_times
        rows = np.column_stack([released, left, left - released]).tolist()
        headings = ["release_time", "exit_time", "residence_time"]
        write_csv(self._comm, self._folder.residence_times, [headings, *rows])
        stays = (left - released)[np.isfinite(left)]
        summary = f"{len(stays):,} of {len(left):,} particles have left"
        if not len(stays):
            return summary
        return f"{summary}, after a mean time of {stays.mean():.6g}; median {np.median(stays):.6g}"

    def _solve_for_the_means(self) -> None:
        """The steady flow with each waveform at its mean."""
        problem = self._problem
        names = ["bcs", *FORCES]
        data = {name: getattr(problem, name) for name in names}
        for name, value in data.items():
            setattr(problem, name, at_their_means(value))
        problem.solve()
        for name, value in data.items():
            setattr(problem, name, value)

    def _resume(self, stepper: TimeStepper, stored: list[list[float]]) -> str:
        """Go back to the checkpoint, and drop the rows and frames after it."""
        stepper.restore(self._folder.checkpoint)
        rows = stored[: stepper.steps]
        if len(rows) < stepper.steps or not np.isclose(rows[-1][0], stepper.t, rtol=1e-9, atol=0):
            raise ValueError(
                f"{self._history.path} lacks rows up to its checkpoint at t = {stepper.t:g}; "
                "restore it, or use --overwrite"
            )
        self._history.begin(rows)
        self._write_frame(stepper.t)
        return f"resumed at t = {stepper.t:.6g}, after {stepper.steps} steps"

    def _beats(
        self,
        stepper: TimeStepper,
        ends: list[float],
        tolerance: float | None,
        statistics: Sequence[WallStatistics | Average],
    ) -> Generator[str, None, float]:
        """Run until a beat is near to the periodic one, and return how near the last is."""
        extrapolates = self._case.time.get("initial") == "mean"
        periodic = PeriodicState(stepper, ends[1] - ends[0])
        distance = np.inf
        changes = []
        slack = _ROUND_OFF * stepper.dt
        dt = stepper.dt
        for beat, (start, end) in enumerate(itertools.pairwise(ends), start=1):
            for some in statistics:  # a checkpoint of a run without beats may hold earlier ones
                if stepper.t < end + slack and some.duration > stepper.t - start + slack:
                    some.clear()
            if "tolerance" not in self._case.time and stepper.t < end - slack:
                stepper.dt = _dividing(end - stepper.t, dt)  # it may have resumed with another dt
            has_jumped = extrapolates and abs(stepper.t - start) < slack and periodic.jump()
            yield from self._advance(stepper, end)
            if beat > 1:
                change = self._history.change(end, end - start)
                changes.append([beat, change])
                write_csv(self._comm, self._folder.beats, [["beat", "change"], *changes])
                # A jump makes all the rest of the change at once.
                distance = change * (1 if has_jumped else periodic.lag)
                left = f", and from the periodic one by {distance:.3e}" * (distance > change)
                yield f"beat {beat} differs from the one before by {change:.3e}{left}"
                if tolerance and distance <= tolerance and stepper.t < end + slack:
                    break
        return distance

    def _advance(self, stepper: TimeStepper, until: float) -> Iterator[str]:
        """Step on. A checkpoint comes after its row and its frame, so a kill loses neither."""
        every = self._case.output.get("every", _EVERY)
        saved = stepper.steps

        def save() -> str:
            self._write_frame(stepper.t)
            self._history.flush()
            stepper.save(self._folder.checkpoint)
            return f"step {stepper.steps:6}  t = {stepper.t:<10.6g} Courant {stepper.courant:.3g}"

        for t in stepper.run(until):
            if stepper.steps == 1:
                self._folder.clear()
                self._history.begin([])
            self._history.add(t)
            stops = self._is_asked_to_stop()
            if stops or stepper.steps % every == 0:
                saved = stepper.steps
                yield save()
            if stops:
                raise Stopped(f"stopped by a signal at t = {t:.6g}; go on with --resume")
        if stepper.steps > saved:
            yield save()

    def _finish(self, on_wall: list[fem.Function], t: float | None = None) -> None:
        units = self._case.output.get("units", {})
        if on_wall:
            write(self._folder.wall, *on_wall)
        if self._case.output.get("pictures", self._draws):
            figures.draw_fields(
                [*self._fields, *on_wall[:2]], self._folder.fields_picture, units, t
            )
            if self._history.rows and self._history.monitors.headings:
                figures.draw_history(self._comm, self._history, self._folder.history_picture, units)


def _check_span(
    statistics: Sequence[WallStatistics | Average], first: float, stepper: TimeStepper
) -> Iterator[str]:
    """Say so if they cover another time than the case asks for, as they may after a resume."""
    for duration in (some.duration for some in statistics):
        if duration and abs(stepper.t - duration - first) > _ROUND_OFF * stepper.dt:
            yield (
                f"warning: the wall statistics cover t = {stepper.t - duration:.6g} to "
                f"{stepper.t:.6g}, and not from {first:.6g}, as the case has changed since its "
                "checkpoint; run further, or use --overwrite"
            )


def _dividing(span: float, dt: float) -> float:
    """The step nearest to dt that divides a span of time; dt itself if it does so to round-off."""
    steps = max(round(span / dt), 1)
    return dt if abs(span - steps * dt) < _ROUND_OFF * dt else span / steps
