"""Parse XDMF meshes and tags, whatever their grids are named."""

import math
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

from wgstokes.io.meshes.raw import NOT_SIMPLICES, Block, RawMesh, runs

# The dimension and the number of nodes, by name and by the code in a mixed topology.
_NAMES = {
    **{"polyvertex": (0, 1), "polyline": (1, 2), "edge_3": (1, 3), "edge_4": (1, 4)},
    **{"triangle": (2, 3), "triangle_6": (2, 6), "tri_6": (2, 6), "triangle_10": (2, 10)},
    **{
        "tetrahedron": (3, 4),
        "tetrahedron_10": (3, 10),
        "tet_10": (3, 10),
        "tetrahedron_20": (3, 20),
    },
}
_CODES = {1: (0, 1), 2: (1, 2), 34: (1, 3), 4: (2, 3), 36: (2, 6), 6: (3, 4), 38: (3, 10)}


def read_xdmf(path: Path, onto: RawMesh | None = None) -> RawMesh:
    """Read every grid of a file. With `onto`, add them to that mesh, matching their points."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated, or is not XML ({error})") from None
    grids = [
        (grid, topology) for grid in root.iter("Grid") for topology in grid.findall("Topology")
    ]
    geometries = [geometry for grid, _ in grids for geometry in grid.findall("Geometry")]
    if not grids or not (geometries or onto):
        raise ValueError("it has no grid with a topology and a geometry")
    raw = onto or RawMesh(_points(path, geometries[0]), [])
    users: dict[tuple[int, int], str | None] = {}  # the grid that each dimension's tag is from
    for grid, topology in grids:
        geometry = grid.find("Geometry")
        number = None if geometry is None else _match(_points(path, geometry), raw.points)
        tags, done = _tags(path, grid), 0
        for dim, nodes in _elements(path, topology):
            if number is not None:
                valid = (nodes >= 0) & (nodes < len(number))
                nodes = np.where(valid, number[np.where(valid, nodes, 0)], -1)
            if dim > 1:
                nodes = nodes[
                    :,
                    cell_perm_vtk(
                        (CellType.triangle, CellType.tetrahedron)[dim - 2], nodes.shape[1]
                    ),
                ]
            raw.blocks.append(
                Block(dim, nodes, None if tags is None else tags[done : done + len(nodes)])
            )
            for tag in () if tags is None else np.unique(tags[done : done + len(nodes)]).tolist():
                if tag and (other := users.setdefault((dim, tag), grid.get("Name"))) != grid.get(
                    "Name"
                ):
                    raise ValueError(
                        f"its grids {other!r} and {grid.get('Name')!r} both use the tag {tag}; "
                        "save each set of tags in a file of its own, and name one with `tags`"
                    )
            done += len(nodes)
        if tags is not None and len(tags) != done:
            raise ValueError(
                f"the grid {grid.get('Name')!r} has {done} elements but {len(tags)} tags"
            )
    return raw


def _data(path: Path, parent: ElementTree.Element) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not item.text or item.get("Format", "XML") not in ("XML", "HDF"):
        raise ValueError(f"a {parent.tag} has no data in XML or HDF format")
    claimed = math.prod(int(size) for size in item.get("Dimensions", "").split())
    if item.get("Format") != "HDF":
        values = np.array(item.text.split(), dtype=float)
    else:
        name, _, dataset = item.text.strip().rpartition(":")
        if not (heavy := path.parent / name.replace("\\", "/")).is_file():
            raise FileNotFoundError(f"{path} keeps its data in {heavy}, which is missing")
        values = _read_hdf5(heavy, dataset, claimed)
    if values.size != claimed:
        raise ValueError(
            f"a {parent.tag} claims {claimed} values, which is not what the file holds"
        )
    return values.ravel()


def _read_hdf5(path: Path, dataset: str, size: int) -> np.ndarray:
    """A dataset, or nothing if it cannot have that size."""
    # pyfive is pure Python; h5py's wheel cannot be loaded beside the HDF5 of a binary DOLFINx.
    import pyfive

    try:
        with pyfive.File(str(path)) as file:
            stored = file[dataset]
            # Deflate compresses by at most about 1000 to 1.
            if math.prod(stored.shape) != size or size > 1100 * path.stat().st_size or not size:
                return np.zeros(0)
            return np.array(stored[...])
    except Exception as error:  # a parser of damaged bytes can fail in any way
        raise ValueError(f"{path} is truncated or damaged ({error!r})") from None


def _points(path: Path, geometry: ElementTree.Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ"):
        raise ValueError(f"its geometry has type {kind}; save it as XY or XYZ")
    return np.pad(
        _data(path, geometry).astype(float).reshape(-1, len(kind)), [(0, 0), (0, 3 - len(kind))]
    )


def _match(points: np.ndarray, known: np.ndarray) -> np.ndarray | None:
    """The row of `known` for each point (−1 if there is none), or None if they are the same."""
    if np.array_equal(points, known):
        return None
    distance, row = KDTree(known).query(points)
    return np.where(distance <= 1e-9 * np.ptp(known, axis=0).max(), row, -1)


def _elements(path: Path, topology: ElementTree.Element) -> Iterator[tuple[int, np.ndarray]]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind != "mixed" and kind not in _NAMES:
        raise ValueError(NOT_SIMPLICES.format(kind))
    numbers = _data(path, topology).astype(np.int64)
    if kind in _NAMES:
        dim, count = _NAMES[kind]
        yield dim, numbers.reshape(-1, int(topology.get("NodesPerElement", count)))
        return

    def width(key: np.ndarray) -> int:
        if key[0] not in _CODES:
            raise ValueError(NOT_SIMPLICES.format("mixed"))
        return 1 + int(key[0] <= 2) + _CODES[key[0]][1]  # points and lines also state their size

    for table in runs(numbers, slice(0, 1), width):
        dim, count = _CODES[table[0, 0]]
        yield dim, table[:, -count:]


def _tags(path: Path, grid: ElementTree.Element) -> np.ndarray | None:
    """The grid's whole-numbered cell attribute."""
    candidates = {}
    for attribute in grid.findall("Attribute"):
        if (
            attribute.get("Center") == "Cell"
            and attribute.get("AttributeType", "Scalar") == "Scalar"
        ):
            values = _data(path, attribute)
            if (np.isfinite(values) & (values == np.round(values))).all():
                candidates[attribute.get("Name")] = values.astype(np.int64)
    if "gmsh:physical" not in candidates and len(candidates) > 1:
        raise ValueError(f"any of {list(candidates)} could be a grid's tags; save it with only one")
    return candidates.get("gmsh:physical", next(iter(candidates.values()), None))
