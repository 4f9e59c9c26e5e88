"""The density, sampled at one moment."""

import functools

import numpy as np

from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Field
from wgstokes.physics.material import cell_means, sample
from wgstokes.support.parallel import total


class Density:
    """Making one is collective.

    Attributes:
        uniform: The value, if it is a number or a `Constant`.
        values: That, or else (cells, q or 1) at the material rule.
        means: (cells,).
        mean: That of the whole domain.
    """

    def __init__(self, spaces: Spaces, field: Field) -> None:
        cells = spaces.cells
        self.uniform = None if field.uniform is None else float(field.uniform)
        if self.uniform is not None and self.uniform <= 0:
            raise ValueError(f"density must be positive, not {self.uniform:g}")
        self._sampled = sample(spaces, field)
        self.values = self.uniform or self._sampled
        self.means = cell_means(spaces, self._sampled)
        mass = float(total(spaces.comm, cells.volumes @ self.means))
        self.mean = self.uniform or mass / cells.whole_volume

    @functools.cached_property
    def variation(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells in which it varies, and there its values less their mean, (cells, q)."""
        cells = np.flatnonzero((self._sampled != self._sampled[:, :1]).any(axis=1))
        return cells, self._sampled[cells] - self.means[cells, None]
