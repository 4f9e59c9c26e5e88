"""How the gap v̂ − v on each side follows from the jump."""

import functools
from dataclasses import dataclass

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.batches import structs
from wgstokes.support.memo import remembered


@dataclass(frozen=True, eq=False)
class Gaps:
    """gap = share · jump. On `straight` sides v̂ keeps the normal part of v, so the gap has none.

    Attributes:
        share: (sides,): ½ inside, 1 where the tangential velocity is given, and 0 where it is free.
    """

    spaces: Spaces
    share: np.ndarray
    straight: np.ndarray

    def of(self, sides: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """The gaps for jumps (sides, ..., modes · d). This map is its own transpose."""
        return scale_parts(self.spaces, sides, jumps, self.share[sides], self._normal_share[sides])

    @functools.cached_property
    def _normal_share(self) -> np.ndarray:
        share = self.share.copy()
        share[self.straight] = 0
        return share

    def normals(self, real: type = float) -> np.ndarray | None:
        """For the kernels: the unit normals of `straight` sides, and zero on all others."""
        if not self.straight.size:
            return None
        return _normals(self.spaces, self.straight, real)


@remembered
def _normals(spaces: Spaces, sides: np.ndarray, real: type) -> np.ndarray:
    normals = np.zeros((spaces.facets.index.size, spaces.dim))
    normals[sides] = spaces.unit_normals(sides)
    return structs(normals[spaces.sorted_sides], real=real)


def scale_parts(
    spaces: Spaces,
    sides: np.ndarray,
    values: np.ndarray,
    tangential: np.ndarray,
    normal: np.ndarray,
) -> np.ndarray:
    """Vectors (sides, ..., modes · d) with their two parts multiplied by factors (sides,)."""
    result = values * tangential.reshape(-1, *[1] * (values.ndim - 1))
    if (unlike := np.flatnonzero(tangential != normal)).size:
        n = spaces.unit_normals(sides[unlike])
        vectors = values[unlike].reshape(len(unlike), -1, spaces.dim)
        more = np.einsum("s,sia,sa,sb->sib", (normal - tangential)[unlike], vectors, n, n)
        result[unlike] += more.reshape(-1, *values.shape[1:])
    return result
