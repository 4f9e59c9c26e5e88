"""Checks for two mistakes in a run: explicit convection that is unstable, and a forgotten time."""

from collections.abc import Callable

import numpy as np

from wgstokes.physics.field import Field
from wgstokes.problems.equations import Equations
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.stepping.history import History
from wgstokes.stepping.scheme import Step
from wgstokes.support.parallel import anywhere


class BlowUpWatch:
    """Stops a run whose convection is explicit by request, and unstable."""

    _WILD, _GROWING, _STEPS = 3.0, 0.1, 4  # surprise over velocity: at once, or for some steps

    def __init__(self) -> None:
        self._surprises: list[float] = []
        self._courant: float | None = None

    def check(self, step: Step, history: History, t: float, courant: Callable[[], float]) -> None:
        """Raise if a step strays from the extrapolation wildly, or ever further. Collective."""
        if step.safe:
            self._surprises = []
            self._courant = None
            return
        discretisation = step.solution.discrete.discretisation
        surprise, size = (
            discretisation.norm(discretisation.split(x)[0])
            for x in (step.level.x - history.extrapolate(step.level.dt), history.levels[0].x)
        )
        self._courant = self._courant or courant()
        surprises = [*self._surprises, surprise][-self._STEPS :]
        growing = len(surprises) == self._STEPS and bool((np.diff(surprises) > 0).all())
        if surprise > (self._GROWING if growing else self._WILD) * size and courant() > 1:
            raise ConvergenceError(
                f"the run is blowing up after t = {t:.6g}: convection is explicit, and the Courant "
                f"number was {self._courant:.3g} when it became unsafe; "
                'use convection="auto", or a dt that keeps it below 0.3',
                surprises,
            )
        self._surprises = surprises


class TimeWatch:
    """For a stepper without `time`: warns of a constant in the data that seems meant for it."""

    def __init__(self, equations: Equations, further: list[Field], start: float) -> None:
        self._advice = equations.setting.advice
        self._comm = equations.discretisation.comm
        self._start = start
        self._suspects = [
            c
            for field in equations.stated_fields() + further
            for c in field.clocks()
            if float(c) == start
        ]

    def check(self, t: float, steps: int) -> None:
        """Before the second step, it should have been moved on to that step's end. Collective."""
        if steps == 1 and anywhere(
            self._comm, any(float(c) in (self._start, t) for c in self._suspects)
        ):
            self._advice.warn(
                "the data hold a Constant that looks like the time, but is not the step's; "
                "pass it as TimeStepper(..., time=...), which sets it"
            )
