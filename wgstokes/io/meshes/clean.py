"""The checks and repairs that the meshes of every format need."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.meshes.names import with_tags
from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, Group, RawMesh, group_rows
from wgstokes.io.meshes.split import into_simplices
from wgstokes.support.text import NameOrTag


@dataclass(frozen=True)
class CleanMesh:
    """Distinct cells and only their points; for facets and cells, tagged vertices and tags."""

    points: np.ndarray
    cells: np.ndarray
    tagged: list[tuple[np.ndarray, np.ndarray]]


def clean(raw: RawMesh, keep: Sequence[int | str] | None) -> tuple[CleanMesh, list[Group]]:
    """Cut the cells, keep the chosen groups of them, drop what is unused, and check the rest."""
    if (dim := raw.dim) < 2:
        raise ValueError(
            "it has no triangles or other cells; in gmsh, give the domain a physical group"
        )
    if raw.points.shape[1] < dim:
        raise ValueError("its cells have only two coordinates")
    raw = into_simplices(raw)
    volume = [block for block in raw.blocks if block.dim == dim and len(block.nodes)]
    if len(sizes := {block.nodes.shape[1] for block in volume}) > 1:
        raise ValueError("it mixes cells of different orders; give them all one order")
    if not sizes <= {simplex.count_modes(dim, order) for order in (1, 2, 3)}:
        raise ValueError(UNKNOWN_CELLS.format(f"{volume[0].shape} with {sizes.pop()} nodes"))
    cells = _distinct(np.vstack([block.simplex_nodes() for block in volume]), dim)
    raw = with_tags(raw, cells)
    blocks = [block for block in raw.blocks if len(block.nodes)]
    if keep is not None:
        names = {name: tag for name, d, tag in raw.groups if d == dim}
        cells = _distinct(_select([b for b in blocks if b.dim == dim], keep, names), dim)

    used = np.zeros(len(raw.points), dtype=bool)
    used[cells] = True
    number = np.cumsum(used) - 1
    points = _flatten(raw.points[used], dim)
    cells = number[cells]
    _check_cells(points, cells[:, : dim + 1])
    _check_nodes(cells, dim)

    tagged = []
    for d in (dim - 1, dim):
        parts = [(b.nodes[:, : d + 1], b.tags) for b in blocks if b.dim == d and b.tags is not None]
        vertices = np.vstack([np.zeros((0, d + 1), dtype=int), *(v for v, _ in parts)])
        tags = np.concatenate([np.zeros(0, dtype=int), *(t for _, t in parts)])
        if (np.abs(tags) >= 2**31).any():
            raise ValueError("a tag does not fit in 32 bits; renumber the groups")
        present = used[vertices].all(axis=1)
        tagged.append((number[vertices[present]], tags[present]))
    return CleanMesh(points, cells, tagged), raw.groups


def _distinct(cells: np.ndarray, dim: int) -> np.ndarray:
    return cells[np.sort(group_rows(cells[:, : dim + 1])[0])]


def geometry_element(dim: int, nodes: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with this many evenly spaced nodes."""
    order = [simplex.count_modes(dim, degree) for degree in range(4)].index(nodes)
    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    return basix.create_element(basix.ElementFamily.P, simplex.SIMPLEX[dim], order, variant)


def _select(blocks: list[Block], keep: Sequence[int | str], names: dict[str, int]) -> np.ndarray:
    tagged = [(block.simplex_nodes(), block.tags) for block in blocks if block.tags is not None]
    known = {int(tag) for _, tags in tagged for tag in np.unique(tags)}
    keep = [key.among(names) if isinstance(key, NameOrTag) else key for key in keep]
    wanted = [names.get(unicodedata.normalize("NFC", k)) if isinstance(k, str) else k for k in keep]
    for key, tag in zip(keep, wanted, strict=True):
        if tag not in known:
            labels = {tag: f" {name!r}" for name, tag in names.items()}
            listed = ", ".join(f"{tag}{labels.get(tag, '')}" for tag in sorted(known)) or "none"
            raise ValueError(f"no cell has the tag or name {key!r}; there are: {listed}")
    return np.vstack([nodes[np.isin(tags, np.array(wanted))] for nodes, tags in tagged])


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    extent = np.ptp(points, axis=0)
    if (extent[dim:] > 1e-10 * extent.max()).any():
        raise ValueError(
            "it is a surface mesh: its triangles are not in a plane z = constant; for a 3D flow, "
            "mesh the volume and give it a physical group"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=float)


def flat_cells(corners: np.ndarray) -> np.ndarray:
    """Which of the cells (n, d + 1, d) have no volume."""
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.linalg.norm(edges, axis=(1, 2))
    return ~(np.abs(np.linalg.det(edges)) > 1e-14 * sizes ** corners.shape[2])


def _check_cells(points: np.ndarray, vertices: np.ndarray) -> None:
    dim = points.shape[1]
    if (flat := flat_cells(points[vertices])).any():
        where = points[vertices[flat.argmax()]].mean(axis=0)
        raise ValueError(f"the cell at {where} has zero volume; repair or regenerate the mesh")
    _, facet = group_rows(vertices[:, simplex.facet_vertices(dim)].reshape(-1, dim))
    if np.bincount(facet).max() > 2:
        raise ValueError("more than two cells share a facet; remove the cells that overlap")


def node_names(cells: np.ndarray, dim: int) -> np.ndarray:
    """For each node of each cell, the vertices that it is the mean of, with repeats."""
    element = geometry_element(dim, cells.shape[1])
    repeats = np.rint(element.degree * simplex.barycentric(element.points)).astype(int)
    parents = np.array([np.repeat(np.arange(dim + 1), row) for row in repeats])
    return cells[:, parents].reshape(-1, element.degree)


def _check_nodes(cells: np.ndarray, dim: int) -> None:
    """Curved cells must share exactly the nodes on their common edges and faces."""
    if cells.shape[1] > dim + 1:
        first, place = group_rows(node_names(cells, dim))
        nodes = cells.ravel()
        if len(first) != nodes.max() + 1 or (nodes[first][place] != nodes).any():
            raise ValueError(
                "neighbouring cells disagree about the nodes between their vertices; "
                "merge duplicate nodes, or regenerate the mesh"
            )
