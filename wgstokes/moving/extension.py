"""The displacement of the whole mesh, from that of its boundary.

It is the affine map that fits the boundary best, plus a harmonic rest. So a piston or a tank that
turns strains all cells alike. The rest has a stiffness of one over each cell's volume, which makes
small cells move as one, and boundary layers survive. It is linear in the boundary's displacement,
so a periodic motion never wears the mesh.
"""

from petsc4py import PETSc

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from wgstokes.geometry import simplex
from wgstokes.physics.boundary import Boundary
from wgstokes.physics.sliding import free_directions
from wgstokes.preconditioner.auxiliary import linear_blocks
from wgstokes.projection.laplacian import Laplacian
from wgstokes.support.operators import Layout, assemble_blocks, product
from wgstokes.support.options import Options
from wgstokes.support.parallel import accumulate, global_indices, summed

_RTOL = 1e-9  # of the change in the boundary's displacement, where multigrid solves for it
_NO_FIT = 1e-9  # of the greatest singular value: an affine map that no boundary fixes


class Extension:
    """For the mesh as it stands. Displacements are (local vertices, d). All is collective.

    Attributes:
        base: The mesh's coordinates, from which it is displaced.
    """

    def __init__(self, boundary: Boundary, options: Options) -> None:
        self._spaces = spaces = boundary.spaces
        cells = spaces.cells
        d = spaces.dim
        nowhere = np.zeros(0, dtype=int)
        self.base = spaces.mesh.geometry.x.copy()
        self._vertices = Layout(spaces.comm, cells.vertex_map, nowhere, d)
        self._nodes = Layout(spaces.comm, spaces.mesh.geometry.index_map(), nowhere, d)
        self._to_nodes = self._interpolation()

        free = free_directions(boundary)
        free[accumulate(cells.vertex_map, spaces.side_vertices(boundary.moving), 1.0) > 0] = 0
        self._free = free[: cells.vertex_map.size_local]
        self._held = np.eye(d) - self._free
        self._set_up_fit(boundary)

        straight = cells.straight
        stiffness = cells.whole_volume / straight.volumes
        blocks = linear_blocks(straight, stiffness, 0 * stiffness)
        numbers = global_indices(cells.vertex_map)[cells.vertices, None] * d + np.arange(d)
        numbers = numbers.reshape(cells.count, d * (d + 1))
        around = free[cells.vertices]
        identity = np.broadcast_to(np.eye(d), around.shape)

        def assemble(left: np.ndarray, right: np.ndarray, held: bool) -> PETSc.Mat:
            whole = np.einsum("cij,ciab,cjbe->ciaje", blocks, left, right, optimize=True)
            if held:
                diagonal = np.einsum("cii->ci", blocks)[:, :, None, None]
                np.einsum("ciaie->ciae", whole)[:] += diagonal * (identity - around)
            whole = whole.reshape(*numbers.shape, numbers.shape[1])
            sizes = (self._vertices.size,) * 2
            return assemble_blocks(spaces.comm, sizes, numbers, numbers, whole, d)

        self._lifting = assemble(around, identity, held=False)
        self._matrix = assemble(around, around, held=True)
        self._laplacian = Laplacian(self._matrix, d, options, "mesh_")
        self._change, self._b = self._matrix.createVecs()
        self._last = np.zeros(self._vertices.size)

    def _interpolation(self) -> csr_array:
        """This rank's share of the linear interpolation from the vertices to the nodes."""
        cells = self._spaces.cells
        index_map = self._spaces.mesh.geometry.index_map()
        counts = accumulate(index_map, cells.node_numbers, 1.0)
        weights = simplex.barycentric(cells.element.basix_element.points).round(14)
        values = weights / counts[cells.node_numbers, None]
        places = np.broadcast_arrays(cells.node_numbers[:, :, None], cells.entities(0)[:, None])
        shape = len(counts), len(self._vertices.zeros()) // cells.dim
        matrix = csr_array((values.ravel(), tuple(p.ravel() for p in places)), shape)
        matrix.eliminate_zeros()
        return matrix

    def _set_up_fit(self, boundary: Boundary) -> None:
        cells = self._spaces.cells
        d = cells.dim
        x = np.zeros((len(self._vertices.zeros()) // d, d))
        x[cells.vertices] = (cells.straight.corners - cells.centre) / cells.length
        across = scipy.linalg.null_space(boundary.periods) if len(boundary.periods) else np.eye(d)
        self._basis = np.insert(x[: len(self._free)] @ across, 0, 1, axis=1)
        gram = np.einsum("vm,vn,vab->manb", self._basis, self._basis, self._held, optimize=True)
        gram = summed(cells.comm, gram).reshape(d * self._basis.shape[1], -1)
        self._fit = np.linalg.pinv(gram, _NO_FIT, hermitian=True)

    def __call__(self, given: np.ndarray) -> np.ndarray:
        """The whole displacement. `given` is zero where the boundary stays or slides."""
        d = given.shape[1]
        given = given[: len(self._free)]
        moments = summed(self._spaces.comm, self._basis.T @ given)
        affine = self._basis @ (self._fit @ moments.ravel()).reshape(-1, d)
        rest = np.einsum("vab,vb->va", self._held, given - affine)
        self._b.array_w[:] = -product(self._lifting, rest.ravel())
        self._b.array_w[:] -= product(self._matrix, self._last)
        self._laplacian.solve(self._b, self._change, _RTOL)
        self._last += self._change.array_r
        inside = np.einsum("vab,vb->va", self._free, self._last.reshape(-1, d) + affine)
        return self._vertices.spread((given + inside).ravel()).reshape(-1, d).copy()

    def at_nodes(self, displacement: np.ndarray) -> np.ndarray:
        """The mesh's coordinates, for a displacement of its vertices."""
        d = displacement.shape[1]
        shares = (self._to_nodes @ displacement).ravel()
        x = self.base.copy()
        x[:, :d] += self._nodes.spread(self._nodes.collect(shares)).reshape(-1, d)
        return x
