"""A step's block system, solved by splitting. One *pass* improves a guess (u, p):

1. Solve the momentum equation for a change δ of u, at a fixed pressure.
2. Project δ on the divergence-free velocities, and add that to u.
3. Add to p the potential φ of the rest, and the pressure of its viscous and convective forces.

The convective pressure is estimated cell by cell. Where passes then converge slowly, as at large
Courant numbers, that force is projected instead, by a second Poisson solve.

What a pass leaves is measured by the true residual. Further passes are mixed so that it falls, as
in the method of conjugate residuals, and they converge to the coupled step.
"""

import functools
import math
from collections import deque
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.projection.iterations import add_multiple
from wgstokes.projection.projection import Projection
from wgstokes.solvers.stopping import STALL_AT_ROUND_OFF, is_at_rest
from wgstokes.stepping.axis import AxisStrip
from wgstokes.stepping.momentum import Momentum
from wgstokes.support.options import Options
from wgstokes.support.parallel import dot, smallest
from wgstokes.support.reuse import Drift, Reuse
from wgstokes.system.block_system import BlockSystem, RightSide

type Tolerance = Callable[[np.ndarray, float], float]
"""The L² error that is allowed in a velocity, given its owned dofs and its L² norm."""

# A pass asks its two solves for this share of what the last pass left, within these bounds. The
# splitting itself would waste any more.
_SHARE_OF_RATE, _LEAST_RTOL, _MOST_RTOL = 0.4, 0.03, 0.2
_DIVERGENCE = 1e-10  # the most ‖div u‖, times the domain's length over ‖u‖
_MARGIN = 0.3  # a solve whose own norm is not the one that counts aims this far below its target
# Viscous layers make a residual overstate the error in u, but less so that in p and in forces.
_LEAST_GAIN = 0.1
_MOST_PASSES, _MIXED_PASSES = 40, 6  # each of the latter keeps three vectors
_STALL, _STALL_PASSES = 0.7, 6  # a residual that falls by less in this many passes has stalled
# The factors on the viscous and the convective pressure that took the fewest passes in vessels.
_VISCOUS, _CONVECTIVE = 1.5, 0.5
_SLOW_RATE, _SLOW_PASSES = 0.5, 4  # passes that each leave more than this call for the projection
_PROJECTED_SOLVES = 20  # after so many, the estimate is tried again
_SECOND_RTOL = 0.02  # for that projection; the error of a rougher one stalls passes in thin cells
_DRIFT = Drift(factor=1.3, share=0.0)  # of the cells' relative resistances, for the projection


class Splitting:
    """Every method is collective.

    Attributes:
        iterations, passes: The momentum iterations and the passes of the last solve.
        at_rest: Whether its velocity was only round-off.
    """

    def __init__(self, pc_parts: PreconditionerParts, options: Options) -> None:
        self._pc_parts = pc_parts
        self._options = options
        self._discretisation = pc_parts.discretisation
        self._comm = pc_parts.discretisation.comm
        self._momentum = Momentum(pc_parts)
        self._to_moments = pc_parts.to_moments
        self._volumes = self._discretisation.pressure_array(
            self._discretisation.pressure_mass, self._discretisation.ports.volumes
        )
        self._projection: Projection | None = None
        self._strip: AxisStrip | None = None
        self._reuse = Reuse(self._comm)
        self._system: BlockSystem | None = None
        self._last_potential_flow: tuple[np.ndarray, np.ndarray] | None = None
        # From the last pass: the tolerance; ‖its change of u‖ over the residual; what it left.
        self._allowed = 0.0
        self._gain = 1.0
        self._rate = 0.0
        self._projected_solves_left = 0
        self.iterations = 0
        self.passes = 0
        self.at_rest = False

    def solve(
        self,
        system: BlockSystem,
        right_side: RightSide,
        x: PETSc.Vec,
        tolerance: Tolerance,
        new_load: np.ndarray | None = None,
    ) -> bool:
        """Improve x, and say whether it is now a solution.

        Args:
            system, right_side: The equations, with a resistance everywhere.
            x: The guess, with the fixed dofs in place.
            tolerance: How far from the exact solution it may stay.
            new_load: A force on the owned dofs that the guessed pressure knows nothing of. Its
                gradient part goes to the pressure first, or it would leave a false flow.
        """
        discretisation = self._discretisation
        projection = self._adopt(system)
        self._set_convective_pressure(max(self._projected_solves_left - 1, 0))
        array = x.array_w
        u, p = discretisation.split(array)
        length = discretisation.spaces.cells.length
        if system.is_negligible(right_side):
            array[:] = 0
            self.iterations = self.passes = 0
            self.at_rest = True
            return True
        if new_load is not None:
            atol = _MARGIN * self._scale * self._allowed / self._gain
            p += projection.potential(self._to_moments.transposed(new_load), atol)
        image = np.empty_like(array)
        system.residual(x, right_side.b.array_r, image)
        if self._strip:
            self._strip.improve(image, array)
            system.residual(x, right_side.b.array_r, image)
        left = self._parts(image)
        force, smoothed, source = left[:3]
        earlier = deque[tuple](maxlen=_MIXED_PASSES)
        size = discretisation.norm(u)
        # Residuals are scaled to the L² norm of the velocity that they would drive.
        root = math.sqrt(self._scale)
        residuals = list[float]()
        self.iterations = 0
        for number in range(_MOST_PASSES):
            self.passes = number
            residual = math.sqrt(abs(dot(self._comm, force, smoothed))) / root
            if number or self._gain * residual <= self._allowed:
                self._allowed = tolerance(u, size)
            round_off = system.round_off(x) / root
            accurate = residual <= max(self._allowed / self._gain, round_off)
            if number == 1 and residuals[-1] > 0:
                self._rate = residual / residuals[-1]
            stalled = _has_stalled(residuals, residual)
            most_divergence = _DIVERGENCE * max(size, round_off) / length
            converged = accurate and self._divergence(source) <= most_divergence
            is_round_off = residual <= STALL_AT_ROUND_OFF * round_off < math.inf
            if converged or (stalled and is_round_off):
                system.nullspace.project_solution(array)
                self.at_rest = is_at_rest(size, round_off)
                return True
            if stalled:
                break
            residuals.append(residual)
            if system.convection and not self._projected_solves_left and _is_slow(residuals):
                self._set_convective_pressure(_PROJECTED_SOLVES)

            step = self._pass(system, left, _MARGIN * most_divergence)
            system.multiply(step, image)
            if self._strip:
                self._strip.improve(left[3] - image, step)
                system.multiply(step, image)
            moved = discretisation.norm(discretisation.split(step)[0])
            vectors = self._parts(image)
            # A pass that must meet the constraints is taken whole.
            share = 1.0 if accurate or not number else self._mix(step, vectors, earlier, smoothed)
            add_multiple(array, share, step)
            for part, change in zip(left, vectors, strict=True):
                add_multiple(part, -share, change)
            if not accurate:
                self._gain = max(moved / residual, _LEAST_GAIN)
            size = discretisation.norm(u) if moved > _MARGIN * size else size
        return False

    def potential_flow(self, u: np.ndarray) -> np.ndarray | float:
        """About the least admissible velocity with the fixed dofs and the given flow rates of u."""
        assert self._system is not None and self._projection is not None
        discretisation = self._discretisation
        layout = self._discretisation.velocity
        ports = self._discretisation.ports
        rates = ports.flux(layout.spread(u)) * np.isinf(self._system.material.port_resistance)
        given = np.append(u[layout.owned_fixed], rates[: ports.owned])
        if not (square := dot(self._comm, given, given)) > 0:
            return 0.0
        if last := self._last_potential_flow:  # most data keep their shape in time
            share = dot(self._comm, given, last[0]) / dot(self._comm, last[0], last[0])
            if dot(self._comm, rest := given - share * last[0], rest) < _LEAST_RTOL**2 * square:
                return share * last[1]
        edge = np.zeros_like(u)
        source = np.empty(discretisation.sizes[1])
        edge[layout.owned_fixed] = u[layout.owned_fixed]
        discretisation.constrain(layout.spread(-edge), source)
        ports.tail(source)[:] = rates[: ports.owned]
        force = self._to_moments.transposed(layout.collect(discretisation.momentum(-edge)))
        rest = self._projection.apply(
            *(np.zeros_like(u), source, self._scale, None, self._system.scaling.conductance),
            *(_LEAST_RTOL, math.inf, force),
        )
        self._last_potential_flow = given, edge + discretisation.split(rest)[0]
        return self._last_potential_flow[1]

    def _pass(
        self, system: BlockSystem, left: tuple[np.ndarray, ...], divergence: float
    ) -> np.ndarray:
        """The change of the block array that the `_parts` of a residual call for."""
        assert self._projection is not None
        force, smoothed, source = left[:3]
        rtol = min(max(_SHARE_OF_RATE * self._rate, _LEAST_RTOL), _MOST_RTOL)
        # In thin cells, it is the errors of rough solves that linger.
        if self.passes > _SLOW_PASSES:
            rtol = _LEAST_RTOL
        change, count = self._momentum.solve(force, smoothed, rtol)
        self.iterations += count
        conductance = system.scaling.conductance
        unprojected = change.copy() if self._projected_solves_left and system.convection else None
        step = self._projection.apply(
            change, source, self._scale, self._rotation, conductance, rtol, divergence
        )
        if unprojected is not None:
            convective = self._momentum.convective_force(unprojected - change)
            pressure = self._projection.rough_potential(convective, _SECOND_RTOL)
            self._discretisation.split(step)[1][:] += pressure
        return step

    def _parts(self, residual: np.ndarray) -> tuple[np.ndarray, ...]:
        """A block array's force on the nodal dofs, that force smoothed, and its sources.

        For an axis, the array itself follows.
        """
        forces, sources = self._discretisation.split(residual)
        force = self._to_moments.transposed(forces)
        parts = force, self._momentum.precondition(force), sources.copy()
        return (*parts, residual.copy()) if self._strip else parts

    def _mix(
        self,
        step: np.ndarray,
        parts: tuple[np.ndarray, ...],
        earlier: deque[tuple],
        smoothed: np.ndarray,
    ) -> float:
        """Make a step's image orthogonal to those of earlier ones, and return its best share.

        This is `best_shares` one vector at a time, in the smoother's inner product. Most steps mix
        one or two passes, and this way they form no Gram matrix.
        """
        for other_step, other_parts, square in earlier:
            overlap = dot(self._comm, parts[0], other_parts[1]) / square
            for vector, other in zip((step, *parts), (other_step, *other_parts), strict=True):
                add_multiple(vector, -overlap, other)
        if not (square := dot(self._comm, parts[0], parts[1])) > 0:
            return 0.0
        earlier.append((step, parts, square))
        return dot(self._comm, parts[0], smoothed) / square

    def _divergence(self, source: np.ndarray) -> float:
        """About ‖div u‖ for a residual's pressure part. A port counts as the cells beside it."""
        return math.sqrt(dot(self._comm, source, source / self._volumes))

    def _adopt(self, system: BlockSystem) -> Projection:
        """Turn to a system, and return a projection that suits it."""
        if system is self._system and self._projection:
            return self._projection
        c = system.operator.means
        self._momentum.adopt(system)
        self._scale = smallest(self._comm, c.resistance)
        weights = c.resistance / self._scale
        impedance = None if c.impedance is None else c.impedance / self._scale
        coefficients = [weights]
        if (boundary := self._discretisation.boundary).moves:
            coefficients.append(boundary.spaces.cells.straight.steepness)
        if boundary.compliant_walls:
            coefficients.append(0 * c.drag if impedance is None else impedance)
        if self._projection is None or not self._reuse.serves(coefficients):
            self._projection = None  # to free its memory first
            self._projection = Projection(self._pc_parts, weights, self._options, impedance)
            self._reuse = Reuse(self._comm, coefficients=coefficients, drift=_DRIFT)
        strip, self._strip = self._strip, None
        if system.material.is_revolved:
            self._strip = strip or AxisStrip(self._discretisation, self._options)
            self._strip.adopt(system)
        self._system = system
        vars(self).pop("_rotation", None)
        return self._projection

    def _set_convective_pressure(self, projected_solves: int) -> None:
        """Project convection's force in so many solves; with none, estimate its pressure."""
        if bool(projected_solves) != bool(self._projected_solves_left):
            vars(self).pop("_rotation", None)
        self._projected_solves_left = projected_solves

    @functools.cached_property
    def _rotation(self) -> np.ndarray:
        """What gives the viscous and the convective pressure, cell by cell."""
        assert self._system is not None and self._projection is not None
        c = self._system.operator.means
        wind = self._system.convection.wind if self._system.convection else c.wind
        return self._projection.elements.rotation(
            _VISCOUS * (1 + c.symmetric) * c.viscosity / self._scale,
            _CONVECTIVE * (not self._projected_solves_left) * wind / self._scale,
        )


def _is_slow(residuals: list[float]) -> bool:
    """Whether the last few passes have each gained little."""
    if len(residuals) <= _SLOW_PASSES:
        return False
    return residuals[-1] > _SLOW_RATE**_SLOW_PASSES * residuals[-1 - _SLOW_PASSES]


def _has_stalled(earlier: list[float], residual: float) -> bool:
    """Whether a residual has fallen too slowly, or is not finite."""
    long_ago = earlier[-_STALL_PASSES] if len(earlier) >= _STALL_PASSES else math.inf
    return not residual < _STALL * long_ago
