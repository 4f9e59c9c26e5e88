"""Write a mesh as the XDMF that all ranks read together, and that DOLFINx reads too."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from dolfinx.fem import coordinate_element
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType, Geometry, Mesh, MeshTags, meshtags

from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import anywhere, distinct


def convert(domain: MeshData, path: Path) -> None:
    """Write a mesh with its tags and names. Collective."""
    mesh = domain.mesh
    heavy = path.with_suffix(".h5")
    if path.suffix != ".xdmf" or ":" in path.name:
        raise ValueError(f"cannot convert to {path}; end its name in .xdmf, and use no colon")
    if taken := on_root(mesh.comm, lambda: [file for file in (path, heavy) if file.exists()]):
        raise FileExistsError(f"{taken[0]} exists; delete it, or choose another name")
    names = [[name, group.dim, group.tag] for name, group in domain.physical_groups.items()]
    with replacing(mesh.comm, path) as new:
        with XDMFFile(mesh.comm, new, "w") as file:
            file.write_mesh(mesh)
            for name in ("facet_tags", "cell_tags"):
                for tags in _grids(mesh, getattr(domain, name), name):
                    file.write_meshtags(tags, _geometry_for_tags(mesh, tags.dim))
            file.write_information("physical_groups", json.dumps(names))
        on_root(mesh.comm, lambda: new.with_suffix(".h5").replace(heavy))


def _geometry_for_tags(mesh: Mesh, dim: int) -> Geometry:
    """XDMF has no cubic edges, so their tags list only vertices."""
    geometry = mesh.geometry
    if (dim, geometry.cmaps[0].degree) != (1, 3):
        return geometry
    linear = coordinate_element(CellType.triangle, 1)._cpp_object
    vertices = geometry.dofmaps[0][:, :3].copy()
    numbers = np.array(geometry.input_global_indices)
    parts = geometry.index_map(), vertices, linear, geometry.x[:, :2].copy(), numbers
    return Geometry(type(geometry._cpp_object)(*parts))


def _grids(mesh: Mesh, tags: MeshTags | None, name: str) -> Iterator[MeshTags]:
    """A grid has one tag for each entity, so a group that others hide gets one of its own."""
    if tags is None:
        return
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    hidden = [
        value
        for value in distinct(mesh.comm, getattr(tags, "all_values", tags.values))
        if anywhere(mesh.comm, len(tags.find(value)) > (tags.values == value).sum())
    ]
    shown = ~np.isin(tags.values, hidden)
    grids = {name: (tags.indices[shown], tags.values[shown])}
    for value in hidden:
        entities = tags.find(value)
        grids[f"{name}_{value}"] = entities, np.full(len(entities), value, dtype=np.int32)
    for label, (entities, values) in grids.items():
        if anywhere(mesh.comm, len(entities) > 0):
            grid = meshtags(mesh, tags.dim, entities, values)
            grid.name = label
            yield grid
