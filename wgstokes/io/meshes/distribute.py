"""Make a distributed mesh with its tags from arrays, which any of the ranks may hold."""

from collections.abc import Mapping

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from wgstokes.io.meshes.clean import CleanMesh, geometry_element
from wgstokes.io.meshes.partition import cell_partitioner
from wgstokes.io.meshes.raw import group_rows
from wgstokes.support.parallel import largest


class GroupTags(MeshTags):
    """Tags whose groups may overlap: `values` has each entity's lowest tag, `find` knows them all.

    Attributes:
        all_values: Every tag of every entity.
        origin: Names the file, for error messages.
    """

    def __init__(
        self, mesh: Mesh, dim: int, entities: np.ndarray, values: np.ndarray, origin: str
    ) -> None:
        order = np.lexsort((values, entities))
        self._entities = entities[order]
        self.all_values = values[order]
        self.origin = origin
        distinct, first = np.unique(self._entities, return_index=True)
        super().__init__(
            dolfinx.mesh.meshtags(mesh, dim, distinct, self.all_values[first])._cpp_object
        )
        self.name = "cell_tags" if dim == mesh.topology.dim else "facet_tags"

    def find(self, value: int) -> np.ndarray:
        """The local entities in a group."""
        return self._entities[self.all_values == value]


def distribute(
    comm: MPI.Comm,
    source: CleanMesh,
    groups: Mapping[str, PhysicalGroup],
    ghost_mode: GhostMode,
    origin: str,
) -> MeshData:
    """The mesh of all ranks' cells. Points are numbered through the ranks in turn. Collective."""
    dim = source.points.shape[1]
    element = basix.ufl.wrap_element(geometry_element(dim, source.cells.shape[1]))
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(dim,)))
    partitioner = cell_partitioner(comm, len(source.cells), ghost_mode)
    mesh = dolfinx.mesh.create_mesh(comm, source.cells, domain, source.points, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)
    facet_tags, cell_tags = (_tags(mesh, *tagged, origin) for tagged in source.tagged)
    return MeshData(mesh, cell_tags, facet_tags, None, None, dict(groups))


def _tags(mesh: Mesh, vertices: np.ndarray, tags: np.ndarray, origin: str) -> GroupTags:
    """DOLFINx sends one tag for each entity, so send everyone's first, then their second, ..."""
    dim = vertices.shape[1] - 1
    group = group_rows(vertices)[1]
    order = np.lexsort((tags, group))
    distinct = np.ones(len(order), dtype=bool)
    distinct[1:] = (np.diff(group[order]) != 0) | (np.diff(tags[order]) != 0)
    order = order[distinct]
    layer = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    mesh.topology.create_connectivity(dim, 0)
    entities = [np.zeros(0, dtype=np.int32)]
    values = [np.zeros(0, dtype=np.int32)]
    for number in range(int(largest(mesh.comm, layer + 1))):
        rows = order[layer == number]
        found, tagged = distribute_entity_data(
            mesh, dim, vertices[rows], tags[rows].astype(np.int32)
        )
        local = dolfinx.mesh.meshtags_from_entities(
            mesh, dim, adjacencylist(found.astype(np.int32)), tagged
        )
        entities.append(local.indices.copy())
        values.append(local.values.copy())
    return GroupTags(mesh, dim, np.concatenate(entities), np.concatenate(values), origin)
