"""A mesh as a file lists it, and the checks and repairs that every format needs."""

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np

from wgstokes.geometry import simplex

NOT_SIMPLICES = "it has {} cells, but the method needs only triangles or only tetrahedra"


@dataclass(frozen=True)
class Block:
    """Simplices of one kind. An entity in several groups is listed once for each.

    Attributes:
        dim: Their dimension.
        nodes: (n, nodes), rows of `RawMesh.points` in DOLFINx's order, so vertices first.
        tags: (n,), if they have any.
    """

    dim: int
    nodes: np.ndarray
    tags: np.ndarray | None


class Group(NamedTuple):
    """A name for the entities of one dimension that have a tag."""

    name: str
    dim: int
    tag: int


@dataclass
class RawMesh:
    """Points (n, 2 or 3), blocks, and named groups."""

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)


@dataclass(frozen=True)
class CleanMesh:
    """Distinct cells and only their points; for facets and cells, tagged vertices and tags."""

    points: np.ndarray
    cells: np.ndarray
    tagged: list[tuple[np.ndarray, np.ndarray]]


def clean(raw: RawMesh, keep: Sequence[int | str] | None) -> CleanMesh:
    """Find the dimension, keep the chosen cell groups, drop what is unused, and check the rest."""
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise ValueError(
            "it has no triangles or tetrahedra; in gmsh, give the domain a physical group"
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise ValueError("an element refers to a node that the file does not have")
    volume = [block for block in blocks if block.dim == dim]
    if len({block.nodes.shape[1] for block in volume}) > 1:
        raise ValueError("it mixes cells of different orders; give them all one order")
    cells = np.vstack([block.nodes for block in volume])
    if keep is not None:
        cells = _select(volume, keep, {name: tag for name, d, tag in raw.groups if d == dim})
    cells = cells[np.sort(group_rows(cells[:, : dim + 1])[0])]

    used = np.zeros(len(raw.points), dtype=bool)
    used[cells] = True
    number = np.cumsum(used) - 1
    points, cells = _flatten(raw.points[used], dim), number[cells]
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
    return CleanMesh(points, cells, tagged)


def geometry_element(dim: int, nodes: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element with this many evenly spaced nodes."""
    order = [simplex.count_modes(dim, degree) for degree in range(4)].index(nodes)
    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    return basix.create_element(basix.ElementFamily.P, simplex.SIMPLEX[dim], order, variant)


def group_rows(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each distinct set of vertices, and each row's place among those."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    group = np.empty(len(rows), dtype=int)
    group[order] = np.cumsum(new) - 1
    return order[new], group


def runs(
    numbers: np.ndarray, key: slice, width_of: Callable[[np.ndarray], int]
) -> Iterator[np.ndarray]:
    """Split records of varying width into tables whose rows agree in the `key` columns.

    The search for each table's end doubles its reach, so the time is linear in the input.
    """
    while numbers.size:
        width = width_of(numbers[key]) if len(numbers) >= key.stop else key.stop
        if not key.stop <= width <= len(numbers):
            raise ValueError("its list of elements is cut short, or a count in it is wrong")
        table, count = numbers[: len(numbers) // width * width].reshape(-1, width), 1
        while count < len(table):
            same = (table[count : 2 * count, key] == table[0, key]).all(axis=1)
            count += len(same) if same.all() else int(same.argmin())
            if not same.all():
                break
        yield table[:count]
        numbers = numbers[count * width :]


def _select(blocks: list[Block], keep: Sequence[int | str], names: dict[str, int]) -> np.ndarray:
    tagged = [(block.nodes, block.tags) for block in blocks if block.tags is not None]
    known = {int(tag) for _, tags in tagged for tag in np.unique(tags)}
    wanted = [names.get(unicodedata.normalize("NFC", k)) if isinstance(k, str) else k for k in keep]
    for key, tag in zip(keep, wanted, strict=True):
        if tag not in known:
            labels = {tag: f" {name!r}" for name, tag in names.items()}
            listed = ", ".join(f"{tag}{labels.get(tag, '')}" for tag in sorted(known)) or "none"
            raise ValueError(f"no cell has the tag or name {key!r}; there are: {listed}")
    return np.vstack([nodes[np.isin(tags, np.array(wanted))] for nodes, tags in tagged])


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise ValueError("a node's coordinates are not finite")
    if points.shape[1] < dim:
        raise ValueError("its tetrahedra have only two coordinates")
    extent = np.ptp(points, axis=0)
    if (extent[dim:] > 1e-10 * extent.max()).any():
        raise ValueError(
            "it is a surface mesh: its triangles are not in a plane z = constant; for a 3D flow, "
            "mesh the volume and give it a physical group"
        )
    return np.ascontiguousarray(points[:, :dim], dtype=float)


def _check_cells(points: np.ndarray, vertices: np.ndarray) -> None:
    dim = points.shape[1]
    edges = points[vertices[:, 1:]] - points[vertices[:, :1]]
    flat = ~(np.abs(np.linalg.det(edges)) > 1e-14 * np.linalg.norm(edges, axis=(1, 2)) ** dim)
    if flat.any():
        where = points[vertices[flat.argmax()]].mean(axis=0)
        raise ValueError(f"the cell at {where} has zero volume; repair or regenerate the mesh")
    _, facet = group_rows(vertices[:, simplex.facet_vertices(dim)].reshape(-1, dim))
    if np.bincount(facet).max() > 2:
        raise ValueError("more than two cells share a facet; remove the cells that overlap")


def _check_nodes(cells: np.ndarray, dim: int) -> None:
    """Curved cells must share exactly the nodes on their common edges and faces."""
    element = geometry_element(dim, cells.shape[1])
    if element.degree > 1:
        # Name each node by the vertices that it is the mean of, with repeats.
        repeats = np.rint(element.degree * simplex.barycentric(element.points)).astype(int)
        parents = np.array([np.repeat(np.arange(dim + 1), row) for row in repeats])
        first, place = group_rows(cells[:, parents].reshape(-1, element.degree))
        nodes = cells.ravel()
        if len(first) != nodes.max() + 1 or (nodes[first][place] != nodes).any():
            raise ValueError(
                "neighbouring cells disagree about the nodes between their vertices; "
                "merge duplicate nodes, or regenerate the mesh"
            )
