"""The projection on divergence-free velocities that meet the ports' equations.

It solves σ M c + Bᵀφ = g and B c = s, for a change c of the velocity and a potential φ. The Poisson
equation is solved roughly, so the cells disagree on their normal velocities. These are averaged,
and the divergence that this makes is removed. Last, each port's equation is met exactly, with the
flow that a unit pressure at that port drives. So no resistance or step is too large for it.
"""

import functools
import math

import numpy as np

from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.projection.cleaning import DivergenceCleaner
from wgstokes.projection.elements import HybridElements
from wgstokes.projection.poisson import Poisson
from wgstokes.projection.walls import YieldingWalls
from wgstokes.support.options import Options
from wgstokes.support.parallel import dot, total

_PORT_RTOL = 1e-4  # for the flows of unit pressures, which are found once
_EXACT = 1e-13  # the most that a solve is asked to gain


class Projection:
    """Forces and velocities are owned nodal dofs. Every method is collective.

    Args:
        pc_parts: What preconditioners on the discretisation share.
        weights: (cells,), the resistance σ over its least value, the `scale` that methods take.
        options: The user's PETSc options.
        impedance: (sides,), that of any compliant walls, over the scale.
    """

    def __init__(
        self,
        pc_parts: PreconditionerParts,
        weights: np.ndarray,
        options: Options,
        impedance: np.ndarray | None = None,
    ) -> None:
        self._discretisation = discretisation = pc_parts.discretisation
        self._to_moments = pc_parts.to_moments
        self._last_force: tuple[np.ndarray, np.ndarray] | None = None  # its traces, and their jumps
        self.elements = HybridElements(discretisation, weights)
        self._walls = None
        if impedance is not None:
            self._walls = YieldingWalls(discretisation, self.elements, impedance)
            self.elements.mass_diagonal += self._walls.mass_diagonal
        self._poisson = Poisson(
            discretisation, self.elements, pc_parts.clusters, options, self._walls
        )
        self.cleaner = DivergenceCleaner(discretisation, self.elements, options)
        self._average = pc_parts.smoother.lumped_mass(weights)
        boundary = discretisation.boundary
        in_ports = sum(port.sides.size for port in boundary.ports)
        self._sealed = not boundary.driven and not total(
            discretisation.comm, boundary.open.size - in_ports
        )

    def rough_potential(self, force: np.ndarray, rtol: float) -> np.ndarray:
        """As `potential`, from no guess, and to a relative accuracy."""
        local = self._discretisation.velocity.free(force)
        return self._pressure(local, self._poisson.solve(self._jumps(local, None), rtol))

    def potential(self, force: np.ndarray, atol: float) -> np.ndarray:
        """The pressure array whose gradient is nearest to a force.

        Most forces keep their shape in time, so the solve starts from a multiple of the last.
        """
        comm = self._discretisation.comm
        local = self._discretisation.velocity.free(force)
        jumps = self._jumps(local, None)
        traces = np.zeros(self._poisson.layout.size)
        atol = max(
            atol, _EXACT * math.sqrt(abs(dot(comm, jumps, self._poisson.precondition(jumps))))
        )
        if (last := self._last_force) and (square := dot(comm, *last)) > 0:
            share = dot(comm, jumps, last[0]) / square
            traces = share * last[0]
            jumps = jumps - share * last[1]
        traces += self._poisson.solve(jumps, 0, atol)
        self._last_force = (traces, self._poisson.multiply(traces))
        return self._pressure(local, traces)

    def _pressure(self, force: np.ndarray, traces: np.ndarray) -> np.ndarray:
        p = np.zeros(self._discretisation.sizes[1])
        self.elements.solve(force, None, self._poisson.layout.free(traces), None, None, p, None)
        return p

    def apply(
        self,
        v: np.ndarray,
        source: np.ndarray,
        scale: float,
        rotation: np.ndarray | None,
        conductance: np.ndarray,
        rtol: float,
        divergence: float,
        force: np.ndarray | None = None,
    ) -> np.ndarray:
        """The block array of v's projection, with the pressure that this takes.

        Args:
            v: A velocity, which is overwritten.
            source: A pressure array: the right side of the constraints.
            scale: The least resistance.
            rotation: From `HybridElements.rotation`, for coefficients over the scale.
            conductance: (ports,), 1/R.
            rtol: For the Poisson equation.
            divergence: The L² norm by which the cells' constraints may be missed.
            force: g over the scale, if there is one.
        """
        discretisation = self._discretisation
        ports = self._discretisation.ports
        x = self._solve(v, force, source, rotation, rtol, divergence)
        u, p = discretisation.split(x)
        if ports.count:
            missing = ports.unknowns(source) - ports.flux(discretisation.velocity.free(u))
            x += self._port_pressures(missing, scale * conductance) @ self._port_flows[0]
        p *= scale
        return x

    def _jumps(self, force: np.ndarray | None, source: np.ndarray | None) -> np.ndarray:
        """What the traces must drive, for a local force and a source."""
        layout = self._poisson.layout
        none = self._poisson.layout.zeros()
        jumps = np.empty(layout.size)
        layout.sum(lambda y: self.elements.solve(force, source, none, None, y, None, None), jumps)
        return -jumps

    def _solve(
        self,
        v: np.ndarray,
        force: np.ndarray | None,
        source: np.ndarray,
        rotation: np.ndarray | None,
        rtol: float,
        divergence: float,
    ) -> np.ndarray:
        """The block array (v + c, φ) with B(v + c) = source in the cells; ports are left open."""
        discretisation = self._discretisation
        layout = self._discretisation.velocity
        nodal = discretisation.nodal
        left = source.copy()
        x = np.zeros(sum(discretisation.sizes))
        u, p = discretisation.split(x)
        force = None if force is None else layout.free(force).copy()
        self.elements.meet_sources(layout.free(v), left)
        traces = self._poisson.layout.free(self._poisson.solve(self._jumps(force, left), rtol))
        self.elements.solve(force, left, traces, rotation, None, p, nodal.forces)
        layout.sum(self.elements.unload, u)
        change = np.zeros_like(v)
        self._average.solve(u, change)
        if self._walls:
            self._walls.follow(traces, change)
        v += change
        self.cleaner.clean(v, source, divergence)
        u[:] = self._to_moments.forward(v)
        return x

    @functools.cached_property
    def _port_flows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of a basis of port pressures: its block array, itself, and its fluxes.

        Where ports are the only way out, the first is the uniform pressure, which moves nothing.
        """
        discretisation = self._discretisation
        layout = self._discretisation.velocity
        ports = discretisation.ports
        nothing = np.zeros(discretisation.sizes[1])
        pressures = np.eye(ports.count)
        flows = np.zeros((ports.count, sum(discretisation.sizes)))
        if self._sealed:
            pressures[0] = discretisation.split(flows[0])[1][:] = 1
        for x, unit in list(zip(flows, pressures, strict=True))[self._sealed :]:
            work = layout.zeros()
            ports.push(-unit, work)
            force = self._to_moments.transposed(layout.collect(work))
            x[:] = self._solve(np.zeros(layout.size), force, nothing, None, _PORT_RTOL, 0)
            ports.tail(discretisation.split(x)[1])[:] = unit[: ports.owned]
        fluxes = [ports.flux(layout.free(discretisation.split(x)[0])) for x in flows]
        return flows, pressures, np.array(fluxes)

    def _port_pressures(self, missing: np.ndarray, conductance: np.ndarray) -> np.ndarray:
        """The shares of `_port_flows` that add `missing` to each Q − conductance · π."""
        _, pressures, fluxes = self._port_flows
        matrix = (fluxes - pressures * conductance).T
        shares = np.zeros_like(missing)
        if self._sealed:  # the fluxes add up to zero, and their round-off must not hide the rest
            matrix[0], missing[0] = -pressures @ conductance, missing.sum()
        free = slice(int(self._sealed and self._discretisation.boundary.closed), None)
        sizes = np.abs(matrix[free]).max(axis=1)
        shares[free] = np.linalg.solve(matrix[free, free] / sizes[:, None], missing[free] / sizes)
        return shares
