"""Read a mesh file, and distribute it."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode

from wgstokes.io.meshes.clean import CleanMesh, clean
from wgstokes.io.meshes.distribute import distribute
from wgstokes.io.meshes.formats import blaming, read_files
from wgstokes.io.meshes.raw import Group
from wgstokes.io.meshes.slab import flattened
from wgstokes.io.meshes.source import suffix_of
from wgstokes.io.meshes.xdmf_shares import read_shares
from wgstokes.support.arguments import positive_number
from wgstokes.support.parallel import shared_errors


def read_mesh(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    cells: int | str | Sequence[int | str] | None = None,
    tags: str | PathLike[str] | Sequence[str | PathLike[str]] | None = None,
    ghost_mode: GhostMode = GhostMode.none,
    scale: float = 1.0,
    flatten: bool = False,
) -> MeshData:
    """Read a mesh with its tags and names. Cells that are not simplices are cut into some.

    Args:
        path: A file in one of the formats of docs/meshes.md, or SimVascular's `mesh-complete`.
        comm: The ranks to distribute the mesh over.
        cells: The tags or names of the cell groups to keep. By default, all cells.
        tags: One or more further files, which hold tags.
        ghost_mode: wgstokes needs no ghost cells, but your own `dS` integrals do.
        scale: A factor on the coordinates, such as 1e-3 from millimetres to metres.
        flatten: Read a mesh that is one cell thick along an axis as the 2D mesh of its face.

    Returns:
        The mesh, its `facet_tags` and `cell_tags`, and its `physical_groups`.

    Raises:
        FileNotFoundError: If a file is missing.
        ValueError: If a file is damaged, or its mesh cannot be used.
        ImportError: If the format needs a package that is missing.
    """
    file = Path(path)
    scale = positive_number("scale", scale)
    if isinstance(cells, str | int | np.integer):
        cells = [cells]
    keep = None if cells is None else list(cells)
    if keep == []:
        raise ValueError("`cells` is empty; name at least one group, or leave it out")
    tags = [tags] if isinstance(tags, str | PathLike) else tags
    may_share = comm.size > 1 and keep is None and tags is None and not flatten
    shares = read_shares(file, comm) if may_share and suffix_of(file) == ".xdmf" else None
    source, names = shares or _read_on_root(file, comm, keep, tags, flatten)
    source.points[:] *= scale
    dim = source.points.shape[1]
    # Where groups of several dimensions share a name, conditions need that of the facets.
    names.sort(key=lambda group: (group.dim == dim - 1, group.dim))
    groups = {group.name: PhysicalGroup(group.dim, group.tag) for group in names}
    return distribute(comm, source, groups, ghost_mode, f" of {file}")


def _read_on_root(
    file: Path,
    comm: MPI.Comm,
    keep: list[int | str] | None,
    tags: Sequence[str | PathLike[str]] | None,
    flatten: bool,
) -> tuple[CleanMesh, list[Group]]:
    """The other ranks get an empty mesh of the same kind."""
    source = None
    names = list[Group]()
    with shared_errors(comm):
        if comm.rank == 0:
            raw = read_files(file, None if tags is None else list(map(Path, tags)))
            with blaming(file):
                source, names = clean(raw, keep)
                if flatten:
                    source, names = flattened(source, names)
    dim, nodes, names = comm.bcast(
        source and (source.points.shape[1], source.cells.shape[1], names)
    )
    nothing = [(np.zeros((0, n), dtype=int), np.zeros(0, dtype=int)) for n in (dim, dim + 1)]
    return source or CleanMesh(np.zeros((0, dim)), np.zeros((0, nodes), dtype=int), nothing), names
