"""Parse XDMF meshes and tags, whatever their grids are named."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, RawMesh, runs
from wgstokes.io.meshes.source import Hdf5, as_xml

# Each shape by the start of its name, with its fewest nodes; and by the code in a mixed topology.
_NAMES = {"polyv": ("vertex", 1), "polyl": ("line", 2), "edge": ("line", 2)}
_NAMES |= {"tri": ("triangle", 3), "quad": ("quad", 4), "tet": ("tetra", 4)}
_NAMES |= {"pyr": ("pyramid", 5), "wedge": ("wedge", 6), "hex": ("hexahedron", 8)}
_CODES = {1: ("vertex", 1), 2: ("line", 2), 4: ("triangle", 3), 5: ("quad", 4), 6: ("tetra", 4)}
_CODES |= {7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3)}
_CODES |= {35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10)}
_CODES |= {39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20)}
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
    raw = RawMesh(onto.points if onto else _points(path, geometries[0]), [])
    for grid, topology in grids:
        tags, blocks, done = _tags(path, grid), [], 0
        for shape, nodes in _elements(path, topology):
            blocks.append(Block(shape, nodes, None if tags is None else tags[done:][: len(nodes)]))
            done += len(nodes)
        if tags is not None and len(tags) != done:
            raise ValueError(
                f"the grid {grid.get('Name')!r} has {done} elements but {len(tags)} tags"
            )
        geometry = grid.find("Geometry")
        raw.add(RawMesh(raw.points if geometry is None else _points(path, geometry), blocks))
    return raw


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
            element.attrib, element.text = dict(target.attrib), target.text
            element[:] = list(target) * (element.tag != "Grid")  # a grid is read once
        if not references:
            return
    raise ValueError("its references lead round in a circle; mend them")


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
    try:
        with open(path, "rb") as stream:
            file = Hdf5(stream)
            stored = file.root[dataset]
            return file.array(stored) if math.prod(stored.shape) == size else np.zeros(0)
    except Exception as error:  # a parser of damaged bytes can fail in any way
        raise ValueError(f"{path} is truncated or damaged ({error!r})") from None


def _points(path: Path, geometry: ElementTree.Element) -> np.ndarray:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("XY", "XYZ"):
        raise ValueError(f"its geometry has type {kind}; save it as XY or XYZ")
    return np.pad(
        _data(path, geometry).astype(float).reshape(-1, len(kind)), [(0, 0), (0, 3 - len(kind))]
    )


def _elements(path: Path, topology: ElementTree.Element) -> Iterator[tuple[str, np.ndarray]]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    numbers = _data(path, topology).astype(np.int64)
    if kind != "mixed":
        start, (_, _, size) = next(filter(kind.startswith, _NAMES), None), kind.partition("_")
        if start is None:
            raise ValueError(UNKNOWN_CELLS.format(kind))
        shape, fewest = _NAMES[start]
        yield shape, numbers.reshape(-1, int(topology.get("NodesPerElement", size or fewest)))
        return

    def width(key: np.ndarray) -> int:
        if key[0] not in _CODES:
            raise ValueError(UNKNOWN_CELLS.format(key[0]))
        return 1 + int(key[0] <= 2) + _CODES[key[0]][1]  # points and lines also state their size

    for table in runs(numbers, slice(0, 1), width):
        shape, count = _CODES[table[0, 0]]
        yield shape, table[:, -count:]


def _tags(path: Path, grid: ElementTree.Element) -> np.ndarray | None:
    """The grid's whole-numbered cell attribute."""
    candidates = {}
    for attribute in grid.findall("Attribute"):
        if (
            attribute.get("Center") == "Cell"
            and attribute.get("AttributeType", "Scalar") == "Scalar"
        ):
            if attribute.find("DataItem/DataItem") is not None:  # computed, as PETSc's fields are
                warnings.warn(f"the attribute {attribute.get('Name')!r} is not read", stacklevel=1)
                continue
            values = _data(path, attribute)
            if (np.isfinite(values) & (values == np.round(values))).all():
                candidates[attribute.get("Name")] = values.astype(np.int64)
    if "gmsh:physical" not in candidates and len(candidates) > 1:
        raise ValueError(f"any of {list(candidates)} could be a grid's tags; save it with only one")
    return candidates.get("gmsh:physical", next(iter(candidates.values()), None))
