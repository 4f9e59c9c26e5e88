"""Read a mesh file on one rank, and distribute it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from wgstokes.io.meshes.msh import read_msh
from wgstokes.io.meshes.partition import cell_partitioner
from wgstokes.io.meshes.raw import CleanMesh, RawMesh, clean, geometry_element, group_rows
from wgstokes.io.meshes.xdmf import read_xdmf
from wgstokes.support.parallel import shared_errors


class GroupTags(MeshTags):
    """Tags whose groups may overlap: `values` has each entity's lowest tag, `find` knows them all.

    Attributes:
        all_values: Every tag of every entity.
        origin: Names the file, for error messages.
    """

    def __init__(
        self, mesh: Mesh, dim: int, entities: np.ndarray, values: np.ndarray, path: Path
    ) -> None:
        order = np.lexsort((values, entities))
        self._entities, self.all_values, self.origin = entities[order], values[order], f" of {path}"
        distinct, first = np.unique(self._entities, return_index=True)
        super().__init__(
            dolfinx.mesh.meshtags(mesh, dim, distinct, self.all_values[first])._cpp_object
        )
        self.name = "cell_tags" if dim == mesh.topology.dim else "facet_tags"

    def find(self, value: int) -> np.ndarray:
        """The local entities in a group."""
        return self._entities[self.all_values == value]


def read_mesh(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    cells: int | str | Sequence[int | str] | None = None,
    tags: str | PathLike[str] | None = None,
    ghost_mode: GhostMode = GhostMode.none,
) -> MeshData:
    """Read triangles or tetrahedra of order 1 to 3 from a gmsh (2.2, 4.1) or XDMF file.

    Args:
        path: A `.msh` or `.xdmf` file.
        comm: The ranks to distribute the mesh over.
        cells: The tags or names of the cell groups to keep. By default, all cells.
        tags: A second XDMF file, which holds tags.
        ghost_mode: wgstokes needs no ghost cells, but your own `dS` integrals do.

    Returns:
        The mesh, its `facet_tags` and `cell_tags`, and its `physical_groups`.

    Raises:
        FileNotFoundError: If a file is missing.
        ValueError: If a file is damaged, or its mesh cannot be used.
    """
    file = Path(path)
    if isinstance(cells, str | int | np.integer):
        cells = [cells]
    keep = None if cells is None else list(cells)
    if keep == []:
        raise ValueError("`cells` is empty; name at least one group, or leave it out")
    source, names = None, []
    with shared_errors(comm):
        if comm.rank == 0:
            raw = _parse(file, None)
            raw = raw if tags is None else _parse(Path(tags), raw)
            with _blaming(file):
                source, names = clean(raw, keep), raw.groups
    dim, nodes, names = comm.bcast(
        source and (source.points.shape[1], source.cells.shape[1], names)
    )
    if source is None:
        nothing = [
            (np.zeros((0, size), dtype=int), np.zeros(0, dtype=int)) for size in (dim, dim + 1)
        ]
        source = CleanMesh(np.zeros((0, dim)), np.zeros((0, nodes), dtype=int), nothing)

    element = basix.ufl.wrap_element(geometry_element(dim, nodes))
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(dim,)))
    partitioner = cell_partitioner(comm, len(source.cells), ghost_mode)
    mesh = dolfinx.mesh.create_mesh(comm, source.cells, domain, source.points, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)
    facet_tags, cell_tags = (_distribute(mesh, *tagged, file) for tagged in source.tagged)
    # Where groups of several dimensions share a name, conditions need that of the facets.
    names.sort(key=lambda group: (group.dim == dim - 1, group.dim))
    groups = {group.name: PhysicalGroup(group.dim, group.tag) for group in names}
    return MeshData(mesh, cell_tags, facet_tags, None, None, groups)


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {file}: {error}") from None


def _parse(file: Path, onto: RawMesh | None) -> RawMesh:
    if not file.is_file():
        raise FileNotFoundError(f"there is no mesh file {file}")
    with _blaming(file):
        if file.stat().st_size == 0:
            raise ValueError("it is empty")
        if file.suffix.lower() in (".xdmf", ".xmf"):
            return read_xdmf(file, onto)
        if file.suffix.lower() in (".msh", ".msh2", ".msh4") and onto is None:
            return read_msh(file)
        raise ValueError("meshes must be .msh or .xdmf files, and a separate file of tags .xdmf")


def _distribute(mesh: Mesh, vertices: np.ndarray, tags: np.ndarray, file: Path) -> GroupTags:
    """DOLFINx sends one tag for each entity, so send everyone's first, then their second, ..."""
    dim = vertices.shape[1] - 1
    group = group_rows(vertices)[1]
    order = np.lexsort((tags, group))
    distinct = np.ones(len(order), dtype=bool)
    distinct[1:] = (np.diff(group[order]) != 0) | (np.diff(tags[order]) != 0)
    order = order[distinct]
    layer = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    mesh.topology.create_connectivity(dim, 0)
    entities, values = [np.zeros(0, dtype=np.int32)], [np.zeros(0, dtype=np.int32)]
    for number in range(mesh.comm.bcast(layer.max(initial=-1)) + 1):
        rows = order[layer == number]
        found, tagged = distribute_entity_data(
            mesh, dim, vertices[rows], tags[rows].astype(np.int32)
        )
        local = dolfinx.mesh.meshtags_from_entities(
            mesh, dim, adjacencylist(found.astype(np.int32)), tagged
        )
        entities.append(local.indices.copy())
        values.append(local.values.copy())
    return GroupTags(mesh, dim, np.concatenate(entities), np.concatenate(values), file)
