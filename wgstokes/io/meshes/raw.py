"""A mesh as a file lists it, and what the readers of all formats share."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
DIMENSIONS |= dict.fromkeys(["tetra", "pyramid", "wedge", "hexahedron"], 3)
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4}
CORNERS |= {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
SIMPLICES = ("vertex", "line", "triangle", "tetra")
UNKNOWN_CELLS = (
    "it has cells of type {}; use triangles or tetrahedra of order 1 to 3, or quadrilaterals, "
    "prisms, pyramids or hexahedra of order 1 or 2"
)
_SAME_POINT = 1e-6  # of the mesh's extent, as one file may be in single precision


@dataclass(frozen=True)
class Block:
    """Elements of one kind. One that is in several groups is listed once for each.

    Attributes:
        shape: A key of `DIMENSIONS`.
        nodes: (n, nodes), rows of `RawMesh.points`, with the corners first.
        tags: (n,), if they have any.
        order: Whose order the further nodes are in: "vtk", "gmsh", "exodus", "abaqus" or "med"; or
            "lagrange" for VTK's cells of that name.
        name: A group that they all belong to, and that has no tag yet.
    """

    shape: str
    nodes: np.ndarray
    tags: np.ndarray | None = None
    order: str = "vtk"
    name: str | None = None

    @property
    def dim(self) -> int:
        """Their dimension."""
        return DIMENSIONS[self.shape]

    def simplex_nodes(self) -> np.ndarray:
        """The nodes of triangles or tetrahedra, in DOLFINx's order."""
        permutation = cell_perm_gmsh if self.order == "gmsh" else cell_perm_vtk
        cell = CellType.triangle if self.dim == 2 else CellType.tetrahedron
        return self.nodes[:, permutation(cell, self.nodes.shape[1])]

    def side(self, rows: np.ndarray | slice, corners: str) -> "Block":
        """The edges or faces with these corners, such as "013", of some elements."""
        shape = {2: "line", 3: "triangle", 4: "quad"}[len(corners)]
        return Block(shape, self.nodes[rows][:, list(map(int, corners))])


class Group(NamedTuple):
    """A name for the entities of one dimension that have a tag."""

    name: str
    dim: int
    tag: int


@dataclass
class RawMesh:
    """Points (n, 2 or 3), blocks, and named groups.

    A block of vertices with a `name` stands for the boundary facets that have only those corners.
    """

    points: np.ndarray
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The highest dimension of any element."""
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def check_numbers(self) -> None:
        """Raise unless the nodes are there, and are finite."""
        for nodes in (block.nodes for block in self.blocks if block.nodes.size):
            if nodes.min() < 0 or nodes.max() >= len(self.points):
                raise ValueError("an element refers to a node that the file does not have")
        if not np.isfinite(self.points).all():
            raise ValueError("a node's coordinates are not finite")

    def add(self, other: "RawMesh") -> None:
        """Take the groups of another mesh, whose points are among these or else are missing."""
        points = other.points if len(other.points) else self.points
        replace(other, points=points).check_numbers()
        number = self.numbers_of(points)
        blocks = [replace(block, nodes=number[block.nodes]) for block in other.blocks]
        if any((block.nodes < 0).any() for block in blocks):
            raise ValueError("its tags are on points that the mesh does not have; give its own")
        if twice := self._tags() & other._tags():
            raise ValueError(
                f"two sets of tags both use the tag {min(twice)[1]}; save each set in a file of "
                "its own, and name one with `tags`"
            )
        self.blocks += blocks
        self.groups += other.groups

    def numbers_of(self, points: np.ndarray) -> np.ndarray:
        """Which of this mesh's points each given one is, or −1."""
        mine, theirs = (np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (self.points, points))
        if np.array_equal(mine, theirs):
            return np.arange(len(mine))
        distance, number = KDTree(mine).query(theirs)
        return np.where(distance > _SAME_POINT * np.ptp(mine, axis=0).max(), -1, number)

    def _tags(self) -> set[tuple[int, int]]:
        tagged = [(b.dim, np.unique(b.tags).tolist()) for b in self.blocks if b.tags is not None]
        return {(dim, tag) for dim, tags in tagged for tag in tags if tag}


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The points of a grid with these coordinates along x, y and perhaps z; x runs fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))


def grid_cells(sizes: Sequence[int]) -> Block:
    """The cells of a grid with this many points along each axis, in the order of `grid_points`."""
    numbers = np.arange(math.prod(sizes)).reshape(sizes[::-1]).squeeze()
    corners = [
        numbers[tuple(slice(s, n - 1 + s) for s, n in zip(shift, numbers.shape, strict=True))]
        for shift in itertools.product((0, 1), repeat=numbers.ndim)
    ]
    nodes = np.column_stack([corner.ravel() for corner in corners])
    shape = ("vertex", "line", "quad", "hexahedron")[numbers.ndim]
    return Block(shape, nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: len(corners)]])


def group_rows(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each distinct set of vertices, and each row's place among those."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    group = np.empty(len(rows), dtype=int)
    group[order] = np.cumsum(new) - 1
    return order[new], group


def rows_of(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each wanted number is in `numbers`, or −1."""
    order = np.argsort(numbers)
    if not len(order):
        return np.full(wanted.shape, -1)
    rows = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
    return np.where(numbers[rows] == wanted, rows, -1)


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
        table = numbers[: len(numbers) // width * width].reshape(-1, width)
        count = 1
        while count < len(table):
            same = (table[count : 2 * count, key] == table[0, key]).all(axis=1)
            count += len(same) if same.all() else int(same.argmin())
            if not same.all():
                break
        yield table[:count]
        numbers = numbers[count * width :]
