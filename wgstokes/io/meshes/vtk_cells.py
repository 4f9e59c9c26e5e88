"""VTK's cells and their tags, which its legacy and XML files share."""

import re
import warnings
from collections.abc import Mapping

import numpy as np

from wgstokes.io.meshes.raw import CORNERS, UNKNOWN_CELLS, Block, Group

# VTK's numbers for the types of each shape. A polygon's or polyline's shape follows from its size.
_TYPES = {"vertex": [1], "line": [3, 21, 35, 68], "triangle": [5, 22, 34, 69]}
_TYPES |= {"quad": [8, 9, 23, 28, 70], "tetra": [10, 24, 71], "hexahedron": [11, 12, 25, 29, 72]}
_TYPES |= {"wedge": [13, 26, 32, 73], "pyramid": [14, 27]}
_LAGRANGE_HEXAHEDRON = 72
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
POLYLINE, POLYGON = 4, 7
_BY_SIZE = {(2, 1): "vertex", (POLYLINE, 2): "line", (6, 3): "triangle", (POLYGON, 2): "line"}
_BY_SIZE |= {(POLYGON, 3): "triangle", (POLYGON, 4): "quad"}
_TURNED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels list corners by rows
# The cell arrays that hold tags, the likeliest first, and those that never do.
_TAGS = ["gmsh:physical", "medit:ref", "netgen:index", "su2:tag", "CellEntityIds", "ModelFaceID"]
_TAGS += ["ModelRegionID", "MaterialID", "MaterialIDs"]
_NO_TAGS = re.compile("Global.*I[Dd]s?|vtk.*|gmsh:.*|cell_tags_med")


def blocks_of_cells(
    types: np.ndarray,
    offsets: np.ndarray,
    nodes: np.ndarray,
    tags: np.ndarray | None,
    is_surface: bool = False,
) -> list[Block]:
    """A block for each run of like cells. Cell i has the nodes from `offsets` i to i + 1.

    A surface of tags may have larger polygons, which are facets with further nodes.
    """
    offsets = offsets.astype(np.int64)
    sizes = np.diff(offsets)
    blocks = []
    if len(sizes) != len(types) or (sizes < 1).any() or offsets[0] or offsets[-1] != len(nodes):
        raise ValueError("its list of cells is cut short, or a count in it is wrong")
    starts = np.flatnonzero(np.diff(types, prepend=0) | np.diff(sizes, prepend=0))
    for start, end in zip(starts, [*starts[1:], len(types)], strict=True):
        kind, size = int(types[start]), int(sizes[start])
        shape = _SHAPES.get(kind) or _BY_SIZE.get((kind, size))
        shape = shape or ("quad" if is_surface and kind == POLYGON else None)
        shape = shape or ("line" if is_surface and kind == POLYLINE and size == 3 else None)
        if shape is None or size < CORNERS[shape]:
            name = {POLYGON: "polygon", 42: "polyhedron"}.get(kind, f"{kind} in VTK's numbering")
            raise ValueError(UNKNOWN_CELLS.format(f"{name}, with {size} nodes"))
        table = nodes[offsets[start] : offsets[end]].astype(np.int64).reshape(-1, size)
        blocks.append(
            Block(
                shape,
                table[:, _TURNED.get(kind, slice(None))],
                None if tags is None else tags[start:end],
                "lagrange" if kind == _LAGRANGE_HEXAHEDRON else "vtk",
            )
        )
    return blocks


def tags_among(arrays: Mapping[str, np.ndarray], count: int) -> np.ndarray | None:
    """Of the arrays on `count` cells, the one that holds their tags."""
    found = [
        name
        for name, values in arrays.items()
        if values.size == count and np.isfinite(values).all() and not np.any(np.mod(values, 1))
    ]
    found = [name for name in _TAGS if name in found][:1] or [
        n for n in found if not _NO_TAGS.fullmatch(n)
    ]
    found = [name for name in found if arrays[name].dtype.kind in "iu"] or found
    if len(found) > 1:
        warnings.warn(f"any of {found} could be the tags, so none is; keep one", stacklevel=1)
    return arrays[found[0]].ravel().astype(np.int64) if len(found) == 1 else None


def groups_among(arrays: Mapping[str, np.ndarray]) -> list[Group]:
    """The names in field data, where meshio keeps each as a tag and a dimension."""
    return [
        Group(name, int(values[1]), int(values[0]))
        for name, values in arrays.items()
        if np.shape(values) == (2,) and np.asarray(values).dtype.kind in "iu"
    ]
