"""DOLFINx meshes, as users pass them and as the package makes them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from wgstokes.geometry import simplex


def as_mesh_data(mesh: Mesh | MeshData) -> MeshData:
    """A mesh with its tags, if it has any."""
    if isinstance(mesh, Mesh):
        return MeshData(mesh, None, None, None, None, {})
    if not isinstance(mesh, MeshData):
        raise TypeError(f"mesh must be a Mesh or come from read_mesh, not {type(mesh).__name__}")
    return mesh


def mesh_in_place(comm: MPI.Comm, cells: np.ndarray, points: np.ndarray) -> tuple[Mesh, np.ndarray]:
    """A straight mesh whose cells stay on their ranks, and each cell's row in it. Collective."""

    def stay(_: object, __: int, graph: object, ___: bool) -> object:
        return adjacencylist(np.full((len(cells), 1), comm.rank, dtype=np.int32))._cpp_object

    d = points.shape[1]
    domain = ufl.Mesh(basix.ufl.element("P", simplex.SIMPLEX[d], 1, shape=(d,)))
    partitioner = create_cell_partitioner(stay, GhostMode.none, 2) if comm.size > 1 else None
    mesh = create_mesh(comm, cells, domain, points, partitioner)
    return mesh, np.argsort(mesh.topology.original_cell_index)
