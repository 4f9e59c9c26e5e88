"""Parse XDMF meshes and tags, whatever their grids are named."""

import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from wgstokes.io.meshes.raw import (
    UNKNOWN_CELLS,
    Block,
    Group,
    RawMesh,
    grid_cells,
    grid_points,
    runs,
)
from wgstokes.io.meshes.source import Hdf5, as_xml, limit_for, too_large

# Each shape by the start of its name, with its fewest nodes; and by the code in a mixed topology.
_NAMES = {"polyv": ("vertex", 1), "polyl": ("line", 2), "edge": ("line", 2)}
_NAMES |= {"tri": ("triangle", 3), "quad": ("quad", 4), "tet": ("tetra", 4)}
_NAMES |= {"pyr": ("pyramid", 5), "wedge": ("wedge", 6), "hex": ("hexahedron", 8)}
_CODES = {1: ("vertex", 1), 2: ("line", 2), 4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4)}
_CODES |= {7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3)}
_CODES |= {35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10)}
_CODES |= {39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20)}
_CODES |= {50: ("hexahedron", 27)}
_POLYGON, _POLYGONS = 3, {3: "triangle", 4: "quad"}  # its code, and its shape by its size
_BINARY = {"FLOAT": "f", "INT": "i", "UINT": "u", "CHAR": "i1", "UCHAR": "u1"}
_LONGEST_CHAIN = 8  # of references to references


def read_xdmf(path: Path, data: bytes, onto: RawMesh | None) -> RawMesh:
    """Read every grid of a file. With `onto`, they may use that mesh's points."""
    try:
        root = ElementTree.fromstring(as_xml(data))
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated, or is not XML ({error})") from None
    _follow_references(root)
    grids = [
        (grid, topology) for grid in root.iter("Grid") for topology in grid.findall("Topology")
    ]
    geometries = [geometry for grid, _ in grids for geometry in grid.findall("Geometry")]
    if not grids or not (geometries or onto):
        raise ValueError("it has no grid with a topology and a geometry")
    raw = RawMesh(onto.points if onto else _points(path, geometries[0], grids[0][1]), [])
    for grid, topology in grids:
        tags = _tags(path, grid)
        blocks = []
        done = 0
        for shape, nodes in _elements(path, topology):
            blocks.append(Block(shape, nodes, None if tags is None else tags[done:][: len(nodes)]))
            done += len(nodes)
        if tags is not None and len(tags) != done:
            raise ValueError(
                f"the grid {grid.get('Name')!r} has {done} elements but {len(tags)} tags"
            )
        geometry = grid.find("Geometry")
        points = raw.points if geometry is None else _points(path, geometry, topology)
        raw.add(RawMesh(points, blocks))
    raw.groups += named_groups(root)
    return raw


def named_groups(root: ElementTree.Element) -> list[Group]:
    """Those that the command's `--convert` lists."""
    lists = root.findall("Domain/Information[@Name='physical_groups']")
    rows = [row for element in lists for row in json.loads(element.get("Value", ""))]
    return [Group(str(name), int(dim), int(tag)) for name, dim, tag in rows]


def _follow_references(root: ElementTree.Element) -> None:
    """Put in the place of each reference what it points to."""
    document = ElementTree.Element("document")
    document.append(root)
    for _ in range(_LONGEST_CHAIN):
        for element in (references := [e for e in root.iter() if e.get("Reference")]):
            path = element.text if element.get("Reference") == "XML" else element.get("Reference")
            if (target := document.find("." + (path or "").strip())) is None:
                raise ValueError(f"its reference {(path or '').strip()} leads nowhere; mend it")
            if any(inner is element for inner in target.iter()) or target.tag in ("Xdmf", "Domain"):
                raise ValueError("one of its references leads back to itself; mend it")
            element.attrib = dict(target.attrib)
            element.text = target.text
            element[:] = list(target) * (element.tag != "Grid")  # a grid is read once
        if not references:
            return
    raise ValueError("its references lead round in a circle; mend them")


def _data(path: Path, parent: ElementTree.Element) -> np.ndarray:
    return _values(path, parent, parent.find("DataItem"))


def _values(
    path: Path, parent: ElementTree.Element, item: ElementTree.Element | None
) -> np.ndarray:
    """Those of one of an element's data items."""
    form = "" if item is None else item.get("Format", "XML").upper()
    if item is None or not (item.text or "").strip() or form not in ("XML", "HDF", "BINARY"):
        raise ValueError(f"a {parent.tag} has no plain data in XML, HDF or binary format")
    text = (item.text or "").strip()
    claimed = math.prod(int(size) for size in item.get("Dimensions", "").split())
    if form == "XML":
        values = np.array(text.split(), dtype=float)
    else:
        name, _, dataset = text.rpartition(":") if form == "HDF" else (text, "", "")
        if not (heavy := path.parent / name.replace("\\", "/")).is_file():
            raise FileNotFoundError(f"{path} keeps its data in {heavy}, which is missing")
        if form == "HDF":
            values = _read_hdf5(heavy, dataset, claimed)
        else:
            values = _read_binary(heavy, item, claimed)
    if values.size != claimed:
        raise ValueError(
            f"a {parent.tag} claims {claimed} values, which is not what the file holds"
        )
    return values.ravel()


def _read_binary(path: Path, item: ElementTree.Element, size: int) -> np.ndarray:
    """An item's values, or nothing if the file is too short for them."""
    if item.get("Compression", "Raw").upper() != "RAW":
        raise ValueError("its binary data are compressed; save them raw, or in HDF format")
    kind = _BINARY[item.get("NumberType", item.get("DataType", "Float")).upper()]
    order = {"BIG": ">", "LITTLE": "<"}.get(item.get("Endian", "").upper(), "=")
    dtype = np.dtype(order + kind + item.get("Precision", "4") * (len(kind) == 1))
    start = int(item.get("Seek", 0))
    if start + size * dtype.itemsize > path.stat().st_size:
        return np.zeros(0)
    return np.fromfile(path, dtype, size, offset=start)


def _read_hdf5(path: Path, dataset: str, size: int) -> np.ndarray:
    """A dataset, or nothing if it cannot have that size."""
    try:
        with open(path, "rb") as stream:
            file = Hdf5(stream)
            stored = file.root[dataset]
            return file.array(stored) if math.prod(stored.shape) == size else np.zeros(0)
    except Exception as error:  # a parser of damaged bytes can fail in any way
        raise ValueError(f"{path} is truncated or damaged ({error!r})") from None


def _points(path: Path, geometry: ElementTree.Element, topology: ElementTree.Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    parts = [_values(path, geometry, item).astype(float) for item in geometry.findall("DataItem")]
    if kind in ("XY", "XYZ"):
        points = parts[0].reshape(-1, len(kind))
    elif kind in ("X_Y", "X_Y_Z"):
        points = np.column_stack(parts)
    elif kind in ("VXVY", "VXVYVZ"):
        if list(map(len, parts)) != _grid_sizes(path, topology):
            raise ValueError("its axes do not have the dimensions of its topology")
        points = grid_points(parts)
    elif kind in ("ORIGIN_DXDY", "ORIGIN_DXDYDZ"):  # both list z first, as the dimensions do
        axes = zip(parts[0][::-1], parts[1][::-1], _grid_sizes(path, topology), strict=True)
        points = grid_points([origin + step * np.arange(size) for origin, step, size in axes])
    else:
        raise ValueError(f"its geometry has type {kind}; save it as XY or XYZ")
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _grid_sizes(path: Path, topology: ElementTree.Element) -> list[int]:
    """The numbers of a structured grid's points along x, y and perhaps z."""
    text = topology.get("Dimensions", topology.get("NumberOfElements", ""))
    sizes = [int(size) for size in text.split()][::-1]
    if 24 * math.prod(sizes) > (limit := limit_for(path.stat().st_size)):
        raise too_large(limit)
    return sizes


def _elements(path: Path, topology: ElementTree.Element) -> Iterator[tuple[str, np.ndarray]]:
    kind = _kind(topology)
    if kind.endswith("mesh"):
        cells = grid_cells(_grid_sizes(path, topology))
        yield cells.shape, cells.nodes
        return
    numbers = _data(path, topology).astype(np.int64)
    first_node = int(topology.get("BaseOffset", topology.get("Offset", 0)))
    blocks = _mixed(numbers) if kind == "mixed" else [uniform_elements(topology, numbers)]
    for shape, nodes in blocks:
        yield shape, nodes - first_node


def _kind(topology: ElementTree.Element) -> str:
    return topology.get("TopologyType", topology.get("Type", "")).lower()


def uniform_elements(topology: ElementTree.Element, numbers: np.ndarray) -> tuple[str, np.ndarray]:
    """The shape of a topology that has only one, and its rows of nodes."""
    kind = _kind(topology)
    if (start := next(filter(kind.startswith, _NAMES), None)) is None:
        raise ValueError(UNKNOWN_CELLS.format(kind))
    shape, fewest = _NAMES[start]
    size = int(topology.get("NodesPerElement", kind.partition("_")[2] or fewest))
    order = np.array(topology.get("Order", "").split() or range(size), dtype=int)
    if not np.array_equal(order, np.arange(size)):
        raise ValueError("its topology has an Order of its own; save its nodes in the usual one")
    return shape, numbers.reshape(-1, size)


def _mixed(numbers: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each element is a code and its nodes; up to polygons, with their count between the two."""

    def width(key: np.ndarray) -> int:
        if key[0] == _POLYGON:
            return 2 + int(key[1])
        if key[0] not in _CODES:
            raise ValueError(UNKNOWN_CELLS.format(key[0]))
        return 1 + int(key[0] < _POLYGON) + _CODES[key[0]][1]

    while numbers.size:
        key = slice(0, 1 + int(numbers[0] <= _POLYGON))
        table = next(runs(numbers, key, width))
        numbers = numbers[table.size :]
        code, nodes = table[0, 0], table[:, key.stop :]
        shape = _POLYGONS.get(nodes.shape[1]) if code == _POLYGON else _CODES[code][0]
        if shape is None or (code <= _POLYGON and table[0, 1] != nodes.shape[1]):
            raise ValueError(UNKNOWN_CELLS.format(f"{code}, with {table[0, 1]} nodes"))
        yield shape, nodes


def may_be_tags(attribute: ElementTree.Element) -> bool:
    """Whether it has one number for each element."""
    is_scalar = attribute.get("AttributeType", "Scalar").lower() == "scalar"
    return is_scalar and attribute.get("Center", "").lower() == "cell"


def _tags(path: Path, grid: ElementTree.Element) -> np.ndarray | None:
    """The grid's whole-numbered cell attribute."""
    candidates = {}
    for attribute in grid.findall("Attribute"):
        if may_be_tags(attribute):
            if attribute.find("DataItem/DataItem") is not None:  # computed, as PETSc's fields are
                warnings.warn(f"the attribute {attribute.get('Name')!r} is not read", stacklevel=1)
                continue
            values = _data(path, attribute)
            if (np.isfinite(values) & (values == np.round(values))).all():
                candidates[attribute.get("Name")] = values.astype(np.int64)
    if "gmsh:physical" not in candidates and len(candidates) > 1:
        raise ValueError(f"any of {list(candidates)} could be a grid's tags; save it with only one")
    return candidates.get("gmsh:physical", next(iter(candidates.values()), None))
