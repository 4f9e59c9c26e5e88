"""Cut quadrilaterals, prisms, pyramids and hexahedra into simplices that conform.

Each face is cut through its first corner, in an order that all cells share. Each cell is then the
cone from its own first corner over its other faces. The order is by position, so the result does
not depend on the numbering, and the two sides of a thin layer are cut alike.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.meshes.raw import CORNERS, SIMPLICES, UNKNOWN_CELLS, Block, RawMesh, group_rows

_DIRECTION = np.array([1, 2**-0.5 / 3, np.pi / 60])  # along which no mesh has ties by design
# Each face's corners, all running the same way round as seen from outside.
_FACES = {
    "pyramid": "0321 014 124 234 304",
    "wedge": "021 345 0143 1254 2035",
    "hexahedron": "0321 4567 0154 1265 2376 3047",
}
# The corners that each further node lies between. Elements may stop after the edges.
_BETWEEN = {
    ("quad", "vtk"): "01 12 23 30 0123",
    ("pyramid", "vtk"): "01 12 23 30 04 14 24 34 0123",
    ("pyramid", "gmsh"): "01 03 04 12 14 23 24 34 0123",
    ("wedge", "vtk"): "01 12 20 34 45 53 03 14 25 0134 1245 0235",
    ("wedge", "gmsh"): "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    ("wedge", "exodus"): "01 12 20 03 14 25 34 45 53 0134 1245 0235",
    ("hexahedron", "vtk"): "01 12 23 30 45 56 67 74 04 15 26 37 0347 1256 0145 2367 0123 4567 *",
    ("hexahedron", "gmsh"): "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 *",
    ("hexahedron", "exodus"): "01 12 23 30 04 15 26 37 45 56 67 74 * 0123 4567 0347 1256 0145 2367",
}
_VTK_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"  # of a hexahedron
_BETWEEN["hexahedron", "abaqus"] = f"{_VTK_EDGES} * 0123 4567 0145 1256 2367 0347"
_BETWEEN["hexahedron", "med"] = f"{_VTK_EDGES} 0123 0145 1256 2367 0347 4567 *"
_EDGES = {2: ["01", "12", "20"], 3: ["01", "12", "20", "03", "13", "23"]}  # of a simplex, in VTK
_CENTRE = 8  # in place of a corner


class _Points:
    """The points, and new ones that are each named by the corners around them."""

    def __init__(self, points: np.ndarray) -> None:
        self.x = points
        self._first = len(points)
        self._names = [np.zeros((0, 8), dtype=int)]

    def add(self, corners: np.ndarray, x: np.ndarray) -> np.ndarray:
        self._names.append(np.pad(corners, [(0, 0), (0, 8 - corners.shape[1])], constant_values=-1))
        self.x = np.vstack([self.x, x])
        return np.arange(len(self.x) - len(x), len(self.x))

    def numbers(self) -> np.ndarray:
        """For each point, the first with its name."""
        first, group = group_rows(np.vstack(self._names))
        return np.concatenate([np.arange(self._first), self._first + first[group]])


def into_simplices(raw: RawMesh) -> RawMesh:
    """The same mesh and groups. Elements of lower dimension keep only their corners."""
    points = _Points(raw.points)
    dim = raw.dim
    blocks = list[Block]()
    for block in _merged(raw.blocks):
        if block.dim < dim:
            block = replace(block, nodes=block.nodes[:, : CORNERS[block.shape]])
        elif (block.shape, block.nodes.shape[1]) == ("triangle", 7):  # its centre shapes no edge
            block = replace(block, nodes=block.nodes[:, :6])
        blocks += [block] if block.shape in SIMPLICES else _cut(block, points, dim)
    numbers = points.numbers()
    return RawMesh(points.x, [replace(b, nodes=numbers[b.nodes]) for b in blocks], raw.groups)


def _merged(blocks: list[Block]) -> Iterator[Block]:
    """Neighbouring blocks of cells to cut, as one if they are alike. A file may have thousands."""
    cut = sorted((b for b in blocks if b.shape not in SIMPLICES and len(b.nodes)), key=_kind)
    yield from (block for block in blocks if block.shape in SIMPLICES)
    for _, run in itertools.groupby(cut, _kind):
        alike = list(run)
        tags = [block.tags for block in alike if block.tags is not None]
        nodes = np.vstack([block.nodes for block in alike])
        yield replace(alike[0], nodes=nodes, tags=np.concatenate(tags) if tags else None)


def _kind(block: Block) -> tuple:
    return block.shape, block.nodes.shape[1], block.order, block.tags is None, block.name or ""


def _cut(block: Block, points: _Points, dim: int) -> Iterator[Block]:
    corners = block.nodes[:, : CORNERS[block.shape]]
    x = points.x[corners]
    height = x @ _DIRECTION[: x.shape[2]]
    curved = block.nodes.shape[1] > corners.shape[1]
    nodes, middle = _completed(block, points) if curved else (block.nodes, np.zeros(0))
    if block.dim == 2:
        choices = (_best_diagonal(x, height) if dim == 2 else height.argmin(axis=1) % 2)[:, None]
    else:
        quads = [face for face in _digits(_FACES[block.shape]) if len(face) == 4]
        firsts = [height[:, face].argmin(axis=1) % 2 for face in quads]
        choices = np.column_stack([*firsts, height.argmin(axis=1)])
        if not curved:
            nodes = _with_centres(block, points, choices)
    for choice, rows in _alike(choices):
        pattern = _pattern(block.shape, choice)
        if curved:
            edges = [middle[pattern[:, a], pattern[:, b]] for a, b in _digits(*_EDGES[block.dim])]
            pattern = np.column_stack([pattern, *edges])
        pieces = nodes[rows][:, np.minimum(pattern, nodes.shape[1] - 1)]
        pieces = pieces.reshape(-1, pattern.shape[1])
        tags = None if block.tags is None else np.repeat(block.tags[rows], len(pattern))
        # A cell with a repeated corner, as some programs write a prism, has some empty pieces.
        whole = (np.diff(np.sort(pieces[:, : block.dim + 1], axis=1), axis=1) > 0).all(axis=1)
        tags = None if tags is None else tags[whole]
        yield Block(SIMPLICES[block.dim], pieces[whole], tags, name=block.name)


def _digits(*texts: str) -> list[list[int]]:
    return [
        list(map(int, word)) for text in texts for word in text.replace("*", "01234567").split()
    ]


def _alike(choices: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    codes = choices @ (_CENTRE + 1) ** np.arange(choices.shape[1])
    for code, first in zip(*np.unique(codes, return_index=True), strict=True):
        yield tuple(choices[first].tolist()), np.flatnonzero(codes == code)


@functools.cache
def _pattern(shape: str, choice: tuple[int, ...]) -> np.ndarray:
    """The simplices' corners, given each quadrilateral's diagonal and then any apex."""
    diagonals = iter(choice)
    triangles = []
    for face in _digits(_FACES.get(shape, "0123")):
        if shape == "quad" or choice[-1] not in face:
            a, b, c, *d = np.roll(face, -next(diagonals)) if len(face) == 4 else face
            triangles += [[a, b, c], *([a, c, last] for last in d)]
        elif len(face) == 4:
            next(diagonals)
    return np.array(triangles if shape == "quad" else [[*t, choice[-1]] for t in triangles])


def _best_diagonal(x: np.ndarray, height: np.ndarray) -> np.ndarray:
    """In the plane no neighbour minds, so take the shorter one that lies inside."""
    after, before = (np.roll(x, shift, axis=1) - x for shift in (-1, 1))
    turns = after[:, :, 0] * before[:, :, 1] - after[:, :, 1] * before[:, :, 0]
    turns *= np.sign(turns.sum(axis=1, keepdims=True))
    lengths = np.linalg.norm(x[:, :2] - x[:, 2:], axis=2)
    equal = np.isclose(lengths[:, 0], lengths[:, 1], rtol=1e-6, atol=0)
    shorter = np.where(equal, height.argmin(axis=1), lengths.argmin(axis=1))
    return np.where(turns.min(axis=1) < 1e-3 * turns.max(axis=1), turns.argmin(axis=1), shorter) % 2


def _with_centres(block: Block, points: _Points, choices: np.ndarray) -> np.ndarray:
    """Make the centre the apex of cells so warped that a piece would turn inside out."""
    warped = np.zeros(len(choices), dtype=bool)
    for choice, rows in _alike(choices):
        x = points.x[block.nodes[rows][:, _pattern(block.shape, choice)]]
        volumes = np.linalg.det(x[:, :, 1:] - x[:, :, :1])
        warped[rows] = (volumes * volumes.sum(axis=1, keepdims=True) <= 0).any(axis=1)
    warped &= (np.diff(np.sort(block.nodes, axis=1), axis=1) > 0).all(axis=1)
    centres = np.zeros(len(choices), dtype=int)
    centres[warped] = points.add(block.nodes[warped], points.x[block.nodes[warped]].mean(axis=1))
    choices[warped, -1] = _CENTRE
    return np.column_stack([block.nodes, centres])


def _completed(block: Block, points: _Points) -> tuple[np.ndarray, np.ndarray]:
    """Second-order nodes with all the centres, and the column of the node between two corners."""
    count = CORNERS[block.shape]
    nodes = block.nodes
    between = _digits(_BETWEEN.get((block.shape, block.order), _BETWEEN[block.shape, "vtk"]))
    edges = [pair for pair in between if len(pair) == 2]
    if nodes.shape[1] - count not in (len(edges), len(between)):
        raise ValueError(UNKNOWN_CELLS.format(f"{block.shape} with {nodes.shape[1]} nodes"))
    if (block.shape, block.order) == ("hexahedron", "lagrange"):
        nodes = _in_newer_order(nodes, points.x)
    for around in between[nodes.shape[1] - count :]:  # where the serendipity element puts them
        middles = [count + i for i, pair in enumerate(edges) if set(pair) <= set(around)]
        x = points.x[nodes[:, middles]].sum(axis=1) * (2 / len(around))
        x -= points.x[nodes[:, around]].sum(axis=1) / 4
        nodes = np.column_stack([nodes, points.add(nodes[:, around], x)])
    middle = np.zeros((count, count), dtype=int)
    for column, around in sorted(enumerate(between, count), key=lambda item: -len(item[1])):
        middle[np.ix_(around, around)] = column
    return nodes, middle


def _in_newer_order(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Before VTK 9, Lagrange hexahedra had two edges swapped. Files do not always say which."""
    middles = (x[nodes[:, 2:4]] + x[nodes[:, 6:8]]) / 2
    along = ((x[nodes[:, 18]] - x[nodes[:, 19]]) * (middles[:, 0] - middles[:, 1])).sum(axis=1)
    result = nodes.copy()
    result[along < 0, 18:20] = nodes[along < 0, 19:17:-1]
    return result


def boundary_facets(cells: np.ndarray, dim: int) -> np.ndarray:
    """The corners of the facets that only one of some distinct simplices has."""
    facets = cells[:, simplex.facet_vertices(dim)].reshape(-1, dim)
    first, group = group_rows(facets)
    return facets[first[np.bincount(group) == 1]]
