"""A scalar's step on a mesh that moves.

The step is Σ a_i (J_i (c − c_i), φ) + ((u − w)·∇c, φ) + … = 0, for the measures J_i that the cells
had at the earlier levels, BDF2's weights a_i, and the mesh's velocity w. So a uniform c stays
uniform. As div w is the cells' rate of growth, the total is kept too, but for what u − w carries
through the facets of a surface that the fluid moves, or of a curved wall. That small amount is
given back evenly.
"""

from collections.abc import Sequence

import numpy as np

from wgstokes.geometry.cells import adjugates
from wgstokes.support.parallel import total
from wgstokes.system.motion import MeshVelocity
from wgstokes.transport.operator import Operator
from wgstokes.transport.space import ScalarSpace
from wgstokes.transport.wind import Wind


class Stretch:
    """What the cells' change of size adds to the step on a mesh that stands still.

    Args:
        space: The scalar's, on the mesh at the end of the step.
        velocity: The mesh's.
        weights, earlier: a_i, and the coefficients c_i of one or two levels.

    Attributes:
        rate: (cells, q or 1), what is added to the absorption.
        load: (cells, modes), and to the load.
    """

    def __init__(
        self,
        space: ScalarSpace,
        velocity: MeshVelocity,
        weights: Sequence[float],
        earlier: Sequence[np.ndarray],
    ) -> None:
        self._space = space
        self._velocity = velocity
        present, *others = (self._measure(x) for x in velocity.places[: 1 + len(earlier)])
        shares = [a * (other / present - 1) for a, other in zip(weights, others, strict=False)]
        self._whole_rate = sum(weights[: len(earlier)])
        self.rate: np.ndarray = np.sum(shares, axis=0)
        pairs = zip(shares, earlier, strict=True)
        self.load = np.sum([space.weighted_mass(a * space.R, c) for a, c in pairs], axis=0)

    def _measure(self, x: np.ndarray) -> np.ndarray:
        """J at the rule's points, for the mesh's coordinates."""
        space = self._space
        cells = space.spaces.cells
        d = cells.dim
        table = cells.element.basix_element.tabulate(1, space.reference.rule[0])[..., 0]
        slopes = table[1:] if space.spaces.elements.bend else table[1:, :1]
        nodes = x[cells.node_numbers, :d]
        jacobians = np.tensordot(nodes, slopes, (1, 2)).transpose(0, 3, 1, 2)
        sizes = adjugates(jacobians.reshape(-1, d, d))[1].reshape(jacobians.shape[:2])
        return sizes * (nodes[:, :, 0] @ table[0].T) if space.coordinates.is_revolved else sizes

    def balanced(self, operator: Operator, c: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """The step's solution, with what it has lost through the moving sides. Collective."""
        space = self._space
        spaces = space.spaces
        one = space.reference.one
        uneven = c - space.mean(c) * one
        mesh = Wind(spaces, spaces.unjoined.scattered(self._velocity.flux))
        growth = self.rate * space.R + mesh.divergence(space.reference.rule[0])
        lost = (space.weighted_mass(growth, uneven) @ one).sum()
        lost += operator.carried_out(uneven, moving).sum()
        lost, volume = total(space.comm, np.array([[lost, (space.amounts @ one).sum()]]))
        return c + lost / (self._whole_rate * volume) * one
