"""Tracers that enter with the fluid, and how long they stay."""

from pathlib import Path
from typing import Any

import numpy as np

from wgstokes.command.monitors import write_csv
from wgstokes.geometry import simplex
from wgstokes.problems.state import state_of
from wgstokes.problems.stokes import StokesProblem
from wgstokes.support import limits
from wgstokes.transport.particles import Particles
from wgstokes.transport.wind import wind_of

_DEGREE = 20  # of the rule whose points the tracers start from
_INSIDE = 1e-6  # of a cell, by which they start within the inlet
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, so that no step repeats another's points


class InletTracers:
    """One for each `volume` of fluid that enters through some sides. All is collective.

    Attributes:
        particles: The first of them is only there as `Particles` need one, and is not reported.
    """

    def __init__(self, problem: StokesProblem, on: Any, volume: float) -> None:
        self._state = state_of(problem)
        self._volume = volume
        setting = self._state.equations.setting
        spaces = setting.spaces
        self._comm = spaces.comm
        self._sides = setting.regions.select(on)
        self._rule = simplex.quadrature(spaces.dim - 1, _DEGREE)
        cell, facet = spaces.split(self._sides)
        centres = spaces.cells.nodes[cell, None, : spaces.dim + 1, : spaces.dim].mean(axis=2)
        x = spaces.cells.facet_positions(self._rule[0], cell, facet)
        x = np.vstack(self._comm.allgather((x + _INSIDE * (centres - x)).reshape(-1, spaces.dim)))
        self._order = np.lexsort(np.round((x - spaces.cells.centre) / spaces.cells.length, 9).T)
        self._points = x[self._order]
        self.particles = Particles(problem, self._points[:1])

    def release(self, dt: float, step: int) -> None:
        """Those of the volume that has entered in a step, spread as its flux is."""
        points, weights = self._rule
        inflows = np.maximum(-wind_of(self._state).fluxes(points)[self._sides], 0) * weights
        volumes = dt * np.concatenate(self._comm.allgather(inflows.ravel()))[self._order].cumsum()
        if volumes[-1] > limits.PARTICLES_IN_A_STEP * self._volume:
            raise ValueError(
                f"one step would release {volumes[-1] / self._volume:.3g} particles; raise their "
                f"volume, so that it is at most {limits.PARTICLES_IN_A_STEP:,}"
            )
        marks = np.arange(step * _GOLDEN % 1 * self._volume, volumes[-1], self._volume)
        self.particles.release(self._points[np.searchsorted(volumes, marks)])

    def report(self, path: Path) -> str:
        """Write each one's times, and sum them up."""
        released, left = self.particles.release_times[1:], self.particles.exit_times[1:]
        rows = np.column_stack([released, left, left - released]).tolist()
        write_csv(self._comm, path, [["release_time", "exit_time", "residence_time"], *rows])
        stays = (left - released)[np.isfinite(left)]
        summary = f"{len(stays):,} of {len(left):,} particles have left"
        if not len(stays):
            return summary
        return f"{summary}, after a mean time of {stays.mean():.6g}; median {np.median(stays):.6g}"
