"""VTK's XML files, and SimVascular's folders of them.

meshio reads no surfaces and only one piece, drops the cells of the types that it lacks, and unpacks
arrays without any limit.
"""

import base64
import lzma
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from wgstokes.io.meshes.raw import CORNERS, Block, RawMesh
from wgstokes.io.meshes.source import as_xml, limit_for, too_large
from wgstokes.io.meshes.vtk_cells import (
    POLYGON,
    POLYLINE,
    blocks_of_cells,
    groups_among,
    tags_among,
)

_UNPACKERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_LISTS = {
    "Cells": 0,
    "Verts": 2,
    "Lines": POLYLINE,
    "Polys": POLYGON,
    "Strips": 6,
}  # and their types
_HEAD = 1 << 12  # bytes, in which a file states its type
_ROUND_OFF = 1e-13  # of the largest coordinate


class _Arrays:
    """The binary arrays of one file."""

    def __init__(self, root: Element, appended: bytes, raw: bool, limit: int) -> None:
        self._end = "<" if root.get("byte_order", "LittleEndian") == "LittleEndian" else ">"
        self._word = np.dtype(self._end + ("u8" if root.get("header_type") == "UInt64" else "u4"))
        self._packing = root.get("compressor")
        self._limit = limit
        self._room = limit
        if self._packing and self._packing not in _UNPACKERS:
            raise ValueError(f"it is packed by {self._packing}; save it with zlib, LZMA or neither")
        self._appended = appended
        self._raw = raw
        starts = sorted({int(array.get("offset", 0)) for array in root.iter("DataArray")})
        self._ends = dict(zip(starts, [*starts[1:], len(appended)], strict=True))

    def read(self, parent: Element | None) -> dict[str, np.ndarray]:
        """The arrays of numbers in an element, by name."""
        found = [] if parent is None else parent.findall("DataArray")
        return {
            a.get("Name", ""): self._array(a)
            for a in found
            if a.get("type") not in ("String", "Bit")
        }

    def _array(self, array: Element) -> np.ndarray:
        dtype = np.dtype(array.get("type", "Float64").lower().replace("idtype", "int64"))
        if (form := array.get("format", "ascii").lower()) == "ascii":
            values = np.array((array.text or "").split(), dtype=float)
            return values if dtype.kind == "f" else values.astype(np.int64)
        if form == "appended":
            start = int(array.attrib["offset"])
            data = self._appended[start : self._ends[start]]
        else:
            data = (array.text or "").encode()
        if form != "appended" or not self._raw:  # a header may be encoded apart from its data
            parts = re.findall(rb"[^=]+=*", b"".join(data.split()))
            data = b"".join(map(base64.b64decode, parts))
        values = np.frombuffer(self._values(data), self._end + dtype.str[1:])
        return values.astype(float if dtype.kind == "f" else np.int64)

    def _values(self, data: bytes) -> bytes:
        count = int(np.frombuffer(data, self._word, 1)[0])
        word = self._word.itemsize
        if not self._packing:
            return data[word : word + count]
        blocks = []
        position = word * (3 + count)
        for size in np.frombuffer(data, self._word, 3 + count)[3:].tolist():
            unpacker = _UNPACKERS[self._packing]()
            blocks.append(unpacker.decompress(data[position : position + size], self._room + 1))
            position = position + size
            self._room = self._room - len(blocks[-1])
            if self._room < 0:
                raise too_large(self._limit)
        return b"".join(blocks)


def read_vtk_xml(data: bytes, onto: RawMesh | None) -> RawMesh:
    """An unstructured grid, or a surface. Pieces, and cells that share no point, are joined."""
    raw = _read_pieces(data, is_surface=onto is not None)
    if onto is not None and b"PolyData" in data[:_HEAD].replace(b"\0", b""):
        raw.check_numbers()
        cells = [b.nodes[:, : CORNERS[b.shape]].ravel() for b in onto.blocks if b.dim == onto.dim]
        is_corner = np.isin(onto.numbers_of(raw.points), np.concatenate(cells))
        raw.blocks = [_by_corners(block, is_corner) for block in raw.blocks]
    return raw


def _by_corners(block: Block, is_corner: np.ndarray) -> Block:
    """SimVascular stores a facet of second order as a polygon of all its nodes."""
    counts = np.unique(is_corner[block.nodes].sum(axis=1))
    if len(counts) != 1 or not 2 <= counts[0] <= 4:  # on other points, which a later check reports
        return block
    nodes = block.nodes[is_corner[block.nodes]].reshape(-1, counts[0])
    return replace(block, shape=("line", "triangle", "quad")[counts[0] - 2], nodes=nodes)


def _read_pieces(data: bytes, is_surface: bool) -> RawMesh:
    head, marker, tail = data.partition(b"<AppendedData")
    tag, _, appended = tail.partition(b">")
    if marker and b"</AppendedData" not in appended:
        raise ValueError("it is truncated; copy or export it again")
    text = as_xml(head) + "</VTKFile>" * bool(marker)
    root = fromstring(text[: text.rfind("</VTKFile>") + 10] if "</VTKFile>" in text else text)
    appended = appended.rpartition(b"</AppendedData")[0].partition(b"_")[2]
    arrays = _Arrays(root, appended, b"raw" in tag, limit_for(len(data)))
    if (kind := root.get("type", "UnstructuredGrid")) not in ("UnstructuredGrid", "PolyData"):
        raise ValueError(
            f"it is VTK's {kind}; merge it into one unstructured grid, and save a .vtu"
        )
    pieces = [_read_piece(piece, arrays, is_surface) for piece in root.iter("Piece")]
    pieces[0].groups = groups_among(arrays.read(root.find("*/FieldData")))
    uses = sum(block.nodes.size for block in pieces[0].blocks)
    if len(pieces) == 1 and uses > len(pieces[0].points):
        return pieces[0]
    points, number = _joined(np.vstack([p.points for p in pieces]))
    raw = RawMesh(points, [], pieces[0].groups)
    start = 0
    for piece in pieces:
        piece.check_numbers()
        raw.blocks += [replace(block, nodes=number[start + block.nodes]) for block in piece.blocks]
        start += len(piece.points)
    return raw


def _joined(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that differ by more than round-off, and each given one's number among them."""
    points, number = np.unique(points, axis=0, return_inverse=True)
    if not np.isfinite(points).all():  # which a later check reports
        return points, number
    reach = _ROUND_OFF * np.abs(points).max(initial=0)
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points), len(points)))
    group = connected_components(links, directed=False)[1]
    return points[np.unique(group, return_index=True)[1]], group[number]


def _read_piece(piece: Element, arrays: _Arrays, is_surface: bool) -> RawMesh:
    counts = {name: int(piece.get(f"NumberOf{name}", 0)) for name in _LISTS}
    if not sum(counts.values()):
        return RawMesh(np.zeros((0, 3)), [])
    (points,) = arrays.read(piece.find("Points")).values()
    if points.size not in [axes * int(piece.attrib["NumberOfPoints"]) for axes in (2, 3)]:
        raise ValueError("its count of points is not what it holds; export it again")
    raw = RawMesh(points.reshape(int(piece.attrib["NumberOfPoints"]), -1).astype(float), [])
    tags = tags_among(arrays.read(piece.find("CellData")), sum(counts.values()))
    done = 0
    for name, count in (item for item in counts.items() if item[1]):
        cells = arrays.read(piece.find(name))
        if len(cells["offsets"]) != count:
            raise ValueError(f"it claims {count} cells, which is not what it holds")
        types = cells["types"] if name == "Cells" else np.full(count, _LISTS[name])
        some = None if tags is None else tags[done : done + count]
        done = done + count
        raw.blocks += blocks_of_cells(
            types, np.append(0, cells["offsets"]), cells["connectivity"], some, is_surface
        )
    return raw


def simvascular_files(path: Path) -> tuple[Path, list[Path]]:
    """The volume and the surfaces, if the path is a `mesh-complete` folder or its volume."""
    if not path.is_dir() and not path.name.lower().endswith(".mesh.vtu"):
        return path, []
    folder = path if path.is_dir() else path.parent
    volumes = [path] if path.is_file() else _files(folder, ".vtu")
    volumes = [v for v in volumes if ".mesh." in v.name.lower()] or volumes
    if len(volumes) != 1:
        raise ValueError(
            f"it is a folder with {len(volumes)} .vtu files; name the mesh file itself, or "
            "SimVascular's folder mesh-complete"
        )
    folders = [item for item in folder.iterdir() if item.name.lower() == "mesh-surfaces"]
    surfaces = [file for some in folders for file in _files(some, ".vtp")]
    surfaces += [f for f in _files(folder, ".vtp") if f.name not in {s.name for s in surfaces}]
    return volumes[0], [file for file in surfaces if ".exterior." not in file.name.lower()]


def _files(folder: Path, suffix: str) -> list[Path]:
    """Without the hidden twins that macOS puts beside files."""
    files = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in files if file.name.lower().removesuffix(".gz").endswith(suffix))
