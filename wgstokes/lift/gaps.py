"""How the gap v̂ − v on each side follows from the jump."""

from dataclasses import dataclass

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.lift.batches import interleave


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
        normal = self.share[sides] * ~np.isin(sides, self.straight)
        return scale_parts(self.spaces, sides, jumps, self.share[sides], normal)

    def normals(self) -> np.ndarray | None:
        """For the kernels: the unit normals of `straight` sides, and zero on all others."""
        if not self.straight.size:
            return None
        normals = np.zeros((self.share.size, self.spaces.dim))
        normals[self.straight] = self.spaces.unit_normals(self.straight)
        return interleave(normals[self.spaces.sorted_sides])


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
        n, vectors = (
            spaces.unit_normals(sides[unlike]),
            values[unlike].reshape(len(unlike), -1, spaces.dim),
        )
        more = np.einsum("s,sia,sa,sb->sib", (normal - tangential)[unlike], vectors, n, n)
        result[unlike] += more.reshape(-1, *values.shape[1:])
    return result
