"""Tracers that enter with the fluid."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.checkpoint import Record
from wgstokes.physics.conditions import Region
from wgstokes.problems.state import State, state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.support import limits
from wgstokes.support.arguments import positive_number
from wgstokes.transport.particles import Particles, Swarm
from wgstokes.transport.wind import wind_of

_DEGREE = 20  # of the rule whose points the tracers start from
_INSIDE = 1e-6  # of a cell, by which they start within the inlet
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, so that no step repeats another's points


class InletTracers(Particles):
    """Particles that begin at an inlet after each step, spread as its flux is.

    Args:
        problem: The flow.
        on: The inlet.
        volume: That of the fluid which enters for each tracer.
    """

    def __init__(self, problem: StokesProblem, on: Region, volume: float) -> None:
        self._carried = _Entering(state_of(problem), on, positive_number("volume", volume))


class _Entering(Swarm):
    def __init__(self, state: State, on: Region, volume: float) -> None:
        setting = state.equations.setting
        self._spaces = spaces = setting.spaces
        self._volume = volume
        self._sides = setting.regions.select(on)
        self._rule = simplex.quadrature(spaces.dim - 1, _DEGREE)
        super().__init__(state, np.zeros((0, spaces.dim)), 0.0, np.zeros(spaces.dim))
        # By their places, so that the choice is the same on any number of ranks.
        places = (self._starts() - spaces.cells.centre) / spaces.cells.length
        self._order = np.lexsort(np.round(places, 9).T)

    def _starts(self) -> np.ndarray:
        """The points of the whole inlet."""
        spaces = self._spaces
        d = spaces.dim
        cell, facet = spaces.split(self._sides)
        centres = spaces.cells.nodes[cell, None, : d + 1, :d].mean(axis=2)
        x = spaces.cells.facet_positions(self._rule[0], cell, facet)
        return np.vstack(spaces.comm.allgather((x + _INSIDE * (centres - x)).reshape(-1, d)))

    def advance(self, start: float, end: float) -> None:
        super().advance(start, end)
        self.set_time(end)
        points, weights = self._rule
        inflows = np.maximum(-wind_of(self.state).fluxes(points)[self._sides], 0) * weights
        inflows = np.concatenate(self._spaces.comm.allgather(inflows.ravel()))
        volumes = (end - start) * inflows[self._order].cumsum()
        if volumes[-1] > limits.PARTICLES_IN_A_STEP * self._volume:
            raise ValueError(
                f"one step would release {volumes[-1] / self._volume:.3g} particles; raise their "
                f"volume, so that it is at most {limits.PARTICLES_IN_A_STEP:,}"
            )
        offset = round(end / (end - start)) * _GOLDEN % 1
        marks = np.arange(offset * self._volume, volumes[-1], self._volume)
        if len(marks):
            self.release(self._starts()[self._order[np.searchsorted(volumes, marks)]])

    def check(self, record: Record) -> None:
        """Any number may have entered."""
