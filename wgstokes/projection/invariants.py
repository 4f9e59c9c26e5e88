"""What a loose solve must keep to round-off: no flow from a gradient force, and no divergence."""

import functools

import numpy as np

from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.projection.cleaning import DivergenceCleaner
from wgstokes.projection.elements import HybridElements
from wgstokes.projection.projection import Projection
from wgstokes.support.options import Options
from wgstokes.support.parallel import anywhere, total

_ROUND_OFF = 1e-13  # of a load's potential; and of ‖u‖ over the domain's length, for ‖div u‖
_MOST_SWEEPS = 40  # of the projection, which takes curved cells as straight


class Invariants:
    """Arrays are those of block vectors. Every method is collective."""

    def __init__(self, pc_parts: PreconditionerParts, options: Options) -> None:
        self._pc_parts = pc_parts
        self._options = options
        self._discretisation = pc_parts.discretisation
        self._weights = np.ones(self._discretisation.spaces.cells.count)
        self._potential: np.ndarray | float = 0.0

    @functools.cached_property
    def _projection(self) -> Projection:
        return Projection(self._pc_parts, self._weights, self._options)

    @functools.cached_property
    def _cleaner(self) -> DivergenceCleaner:
        if "_projection" in vars(self):
            return self._projection.cleaner
        elements = HybridElements(self._discretisation, self._weights)
        return DivergenceCleaner(self._discretisation, elements, self._options)

    def absorb_gradient(self, work: np.ndarray, x: np.ndarray) -> None:
        """Let a guess's pressure bear the gradient in a local load, in place of the last one's."""
        p = self._discretisation.split(x)[1]
        last = self._potential if anywhere(self._discretisation.comm, p) else 0.0
        self._potential = self._potential_of(self._discretisation.velocity.collect(work))
        p += self._potential - last

    def _potential_of(self, load: np.ndarray) -> np.ndarray:
        discretisation = self._discretisation
        comm = discretisation.comm
        potential = np.zeros(discretisation.sizes[1])
        borne = np.zeros_like(load)
        is_curved = anywhere(comm, discretisation.spaces.cells.curved)
        for _ in range(_MOST_SWEEPS if is_curved else 1):
            force = self._pc_parts.to_moments.transposed(load - borne)
            change = self._projection.potential(force, 0.0)
            potential += change
            if total(comm, change**2) <= _ROUND_OFF**2 * total(comm, potential**2):
                break
            discretisation.gradient(potential, borne)
        return potential

    def remove_divergence(self, x: np.ndarray) -> None:
        """Change the velocity by about the error that its divergence shows."""
        discretisation = self._discretisation
        u = discretisation.split(x)[0]
        source = np.empty(discretisation.sizes[1])
        discretisation.constrain(discretisation.velocity.spread(-u), source)
        bound = _ROUND_OFF * discretisation.norm(u) / discretisation.spaces.cells.length
        change = np.zeros_like(u)
        self._cleaner.clean(change, source, bound)
        u += self._pc_parts.to_moments.forward(change)
