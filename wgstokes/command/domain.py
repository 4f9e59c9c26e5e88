"""A mesh as the command reads it, and its tags. All is collective."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import exterior_facet_indices

from wgstokes import read_mesh, tag_boundary
from wgstokes.support.parallel import accumulate, anywhere, distinct
from wgstokes.support.text import NameOrTag

_ANGLE = 40.0  # between the patches of a mesh that has no tags


def read_tagged(
    path: Path, comm: MPI.Comm, angle: float | None = None, **options: Any
) -> tuple[MeshData, float | None]:
    """A mesh, and the angle between its patches if these are its tags."""
    domain = read_mesh(path, comm, **options)
    if angle is None and anywhere(comm, domain.facet_tags.all_values):
        return domain, None
    angle = _ANGLE if angle is None else angle
    return tag_boundary(domain, angle), angle


def boundary_tags(domain: MeshData) -> dict[int, list[str]]:
    """Each facet tag, with its names."""
    tags = domain.facet_tags
    groups = domain.physical_groups.items()
    return {
        tag: [name for name, group in groups if group == (tags.dim, tag)]
        for tag in distinct(domain.mesh.comm, getattr(tags, "all_values", tags.values))
    }


def boundary_keys(domain: MeshData) -> list[int | str]:
    """A name or else the tag of each group of facets, without those that were saved in none."""
    return [
        names[0] if names else tag for tag, names in boundary_tags(domain).items() if names or tag
    ]


def keys_of(words: Sequence[str], domain: MeshData) -> list[int | str]:
    """A word is a boundary's name if there is one like it, and else a tag."""
    names = [name for some in boundary_tags(domain).values() for name in some]
    return [NameOrTag(word).among(names) for word in words]


def facets_of(domain: MeshData, keys: Sequence[int | str]) -> np.ndarray:
    """Whether each local facet has one of some names or tags."""
    tags = domain.facet_tags
    numbers = [domain.physical_groups[key][1] if isinstance(key, str) else key for key in keys]
    found = np.concatenate([np.zeros(0, dtype=int), *map(tags.find, numbers)])
    return accumulate(domain.mesh.topology.index_map(tags.dim), found, 1.0) > 0


def outer_facets(domain: MeshData) -> np.ndarray:
    """Whether each local facet is on the boundary."""
    topology = domain.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    found = exterior_facet_indices(topology)
    return accumulate(topology.index_map(topology.dim - 1), found, 1.0) > 0


def bounding_box(domain: MeshData) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates."""
    mesh = domain.mesh
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    ends = np.array([side.max(axis=0, initial=-np.inf) for side in (-x, x)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return -ends[0], ends[1]
