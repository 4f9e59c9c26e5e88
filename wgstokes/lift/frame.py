"""The reference matrices that all affine cells share.

The kernels see every cell with its vertices sorted (see `Cells`). In that frame the facet degrees
of freedom of BDM are DOLFINx's global ones as they stand, and neighbours agree on each facet's
polynomials. Only the interior degrees of freedom differ, by one small matrix for each vertex order.
"""

import functools
from importlib.resources import files

import numpy as np
import ufl

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import legendre_element
from wgstokes.support.compiler import Library, build, vector_lanes

LANES = vector_lanes()


class Frame:
    """Reference matrices for one BDM element. `Tables` in kernels.c gives their shapes."""

    def __init__(self, velocity: ufl.AbstractFiniteElement) -> None:
        self._bdm = bdm = velocity.basix_element
        self.dim, self.degree = d, k = velocity.reference_value_size, velocity.embedded_superdegree
        self.low, self.modes, self.high = (simplex.count_modes(d, k + i) for i in (-1, 0, 1))
        self.facet_modes = simplex.count_modes(d - 1, k)

        points, weights = simplex.quadrature(d, 2 * k)
        project = (weights[:, None] * simplex.modes(k, points)).T
        self.to_modes = np.einsum("mq,qia->mai", project, bdm.tabulate(0, points)[0])
        self.to_modes = self.to_modes.reshape(bdm.dim, bdm.dim)
        slopes = legendre_element(d, k).basix_element.tabulate(1, points)[1:, :, :, 0]
        self.derivative = project[: self.low] @ slopes

        points, weights = simplex.quadrature(d - 1, 2 * k + 1)
        on_facet = weights[:, None] * simplex.modes(k, points)
        corners = simplex.vertices(d)[simplex.facet_vertices(d)]
        self.lift = np.array(
            [simplex.modes(k + 1, simplex.barycentric(points) @ c).T @ on_facet for c in corners]
        )

        turns = [self._turn(order) for order in simplex.vertex_orders(d)]
        columns = np.array([[[m.T, m] for m in (turn, np.linalg.inv(turn))] for turn in turns])
        tables = (
            *(self.to_modes, self.derivative, self.lift),
            np.pad(columns, [(0, 0)] * 4 + [(0, -len(turns[0]) % LANES)]),
        )
        self.tables = np.concatenate([table.ravel() for table in tables])

    def _turn(self, order: np.ndarray) -> np.ndarray:
        """The interior degrees of freedom in the sorted frame, from those in the cell's own."""
        corners = simplex.vertices(self.dim)[order]
        jacobian = (corners[1:] - corners[0]).T
        values = self._bdm.tabulate(0, simplex.reorder(self._bdm.points, order))[0]
        pulled = np.linalg.det(jacobian) * np.einsum("ab,qib->aqi", np.linalg.inv(jacobian), values)
        first = (self.dim + 1) * self.facet_modes
        return (self._bdm.interpolation_matrix @ pulled.reshape(-1, self._bdm.dim))[first:, first:]

    @functools.cache  # noqa: B019 - frames live as long as the process
    def compile(self, *further: str) -> Library:
        """The kernels for this element, followed by the package's `further` C files."""
        sizes = {"D": self.dim, "LOW": self.low, "MODES": self.modes, "HIGH": self.high}
        sizes |= {"FACET": self.facet_modes, "LANES": LANES}
        names = ("lift/lanes.h", "lift/kernels.c", *further)
        source = "".join(files("wgstokes").joinpath(name).read_text("utf-8") for name in names)
        flags = ["-ffp-contract=fast", *(f"-D{name}={size}" for name, size in sizes.items())]
        return build(source, lambda: source, flags)


frame_of = functools.cache(Frame)
