"""Tags for a mesh that has none: the smooth patches of its boundary."""

import dolfinx.mesh
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.facets import Facets, components
from wgstokes.geometry.meshes import as_mesh_data
from wgstokes.geometry.ridges import Ridges, ridge_points
from wgstokes.support.arguments import real_number

_DIGITS = 9  # to which areas and positions count, so that round-off decides no tie


def tag_boundary(mesh: Mesh | MeshData, angle: float = 40.0) -> MeshData:
    """Tag the smooth patches of the boundary, from 1 by falling area.

    Patches of equal area are in the order of their centres' x, then y, then z.

    Args:
        mesh: The mesh. Any tags and names of its cells are kept.
        angle: Facets belong to one patch where their normals differ by less, in degrees.
    """
    data = as_mesh_data(mesh)
    if not 0 < real_number("angle", angle) <= 180:
        raise ValueError(f"angle must be above 0 and at most 180 degrees, not {angle:g}")
    cells = Cells(data.mesh)
    facets = Facets(cells)
    patch, count = _patches(cells, facets.exterior, np.cos(np.radians(angle)))
    areas, moments = cells.facet_moments(*np.divmod(facets.exterior, cells.dim + 1))
    sums = np.zeros((count, 1 + cells.dim))
    np.add.at(sums, patch, np.column_stack([areas, moments]))
    sums = cells.comm.allreduce(sums)
    centres = (sums[:, 1:] / sums[:, :1] - cells.centre) / cells.length
    keys = np.round([*centres.T[::-1], -sums[:, 0] / sums[:, 0].max()], _DIGITS)
    values = (1 + np.argsort(np.lexsort(keys))[patch]).astype(np.int32)
    indices = facets.index[facets.exterior]
    order = np.argsort(indices)
    tags = dolfinx.mesh.meshtags(data.mesh, cells.dim - 1, indices[order], values[order])
    tags.name = "facet_tags"
    groups = {name: g for name, g in data.physical_groups.items() if g.dim == cells.dim}
    return MeshData(data.mesh, data.cell_tags, tags, None, None, groups)


def _patches(cells: Cells, sides: np.ndarray, least_cosine: float) -> tuple[np.ndarray, int]:
    """Each exterior side's patch, and the number of patches on all ranks."""
    comm = cells.comm
    d = cells.dim
    ridges = Ridges(cells, sides)
    middles = ridge_points(np.full((1, d - 2), 0.5))
    normals = cells.facet_normals(middles, *np.divmod(sides, d + 1))
    normals = normals / np.linalg.norm(normals, axis=2, keepdims=True)
    sums = ridges.sums(np.insert(normals, 0, 1, axis=2))
    cosines = (normals * (sums[:, :, 1:] - normals)).sum(axis=2)
    side, ridge = np.nonzero((sums[:, :, 0] == 2) & (cosines > least_cosine))

    # Join this rank's sides through their smooth ridges, and then these parts across ranks.
    joints, joint = np.unique(ridges.numbers[side, ridge], return_inverse=True)
    count, label = components(len(sides) + len(joints), side, len(sides) + joint)
    label = label[: len(sides)].astype(np.int64) + (comm.exscan(count) or 0)
    both = ridges.sums(np.repeat(label, d).reshape(-1, d, 1))[side, ridge, 0].astype(np.int64)
    links = np.unique(np.column_stack([label[side], both - label[side]]), axis=0)
    count, patch = components(comm.allreduce(count), *np.vstack(comm.allgather(links)).T)
    return patch[label], count
