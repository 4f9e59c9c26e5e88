"""VTK's XML files, and SimVascular's folders of them.

meshio reads no surfaces and only one piece, and it unpacks arrays without any limit. So each piece
is unpacked here, into a plain file that it does read.
"""

import base64
import lzma
import re
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from wgstokes.io.meshes.foreign import from_meshio, through_meshio
from wgstokes.io.meshes.raw import RawMesh
from wgstokes.io.meshes.source import as_xml, limit_for, too_large

_UNPACKERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_POLYGON = "7 "
_ROUND_OFF = 1e-13  # of the largest coordinate


class _Arrays:
    """The binary arrays of one file."""

    def __init__(self, root: Element, appended: bytes, raw: bool, limit: int) -> None:
        self.order = {"byte_order": root.get("byte_order", "LittleEndian")}
        self._end = "<" if self.order["byte_order"] == "LittleEndian" else ">"
        self._word = np.dtype(self._end + ("u8" if root.get("header_type") == "UInt64" else "u4"))
        self._packing, self._limit, self._room = root.get("compressor"), limit, limit
        if self._packing and self._packing not in _UNPACKERS:
            raise ValueError(f"it is packed by {self._packing}; save it with zlib, LZMA or neither")
        self._appended, self._raw = appended, raw
        starts = sorted({int(array.get("offset", 0)) for array in root.iter("DataArray")})
        self._ends = dict(zip(starts, [*starts[1:], len(appended)], strict=True))

    def unpack(self, array: Element) -> None:
        """Put an array's values in its own element, uncompressed."""
        if (form := array.get("format", "ascii").lower()) == "ascii":
            array.text = array.text or " "
            return
        if form == "appended":
            start = int(array.attrib.pop("offset"))
            data = self._appended[start : self._ends[start]]
        else:
            data = (array.text or "").encode()
        if form != "appended" or not self._raw:  # a header may be encoded apart from its data
            parts = re.findall(rb"[^=]+=*", b"".join(data.split()))
            data = b"".join(map(base64.b64decode, parts))
        values = self._values(data)
        array.set("format", "binary")
        size = np.array(len(values), f"{self._end}u8").tobytes()
        array.text = base64.b64encode(size + values).decode()

    def _values(self, data: bytes) -> bytes:
        count, word = int(np.frombuffer(data, self._word, 1)[0]), self._word.itemsize
        if not self._packing:
            return data[word : word + count]
        blocks, position = [], word * (3 + count)
        for size in np.frombuffer(data, self._word, 3 + count)[3:].tolist():
            unpacker = _UNPACKERS[self._packing]()
            blocks.append(unpacker.decompress(data[position : position + size], self._room + 1))
            position, self._room = position + size, self._room - len(blocks[-1])
            if self._room < 0:
                raise too_large(self._limit)
        return b"".join(blocks)


def read_vtk_xml(data: bytes) -> RawMesh:
    """An unstructured grid or a surface. Pieces, and cells that share no point, are joined."""
    head, marker, tail = data.partition(b"<AppendedData")
    tag, _, appended = tail.partition(b">")
    if marker and b"</AppendedData" not in appended:
        raise ValueError("it is truncated; copy or export it again")
    text = as_xml(head) + "</VTKFile>" * bool(marker)
    root = fromstring(text[: text.rfind("</VTKFile>") + 10] if "</VTKFile>" in text else text)
    appended = appended.rpartition(b"</AppendedData")[0].partition(b"_")[2]
    arrays = _Arrays(root, appended, b"raw" in tag, limit_for(len(data)))
    names = [a for a in root.iterfind("*/FieldData/DataArray") if "Int" in a.get("type", "")]
    for array in names:
        arrays.unpack(array)
    pieces = [_read_piece(piece, names, arrays) for piece in root.iter("Piece")]
    uses = sum(block.nodes.size for block in pieces[0].blocks)
    if len(pieces) == 1 and uses > len(pieces[0].points):
        return pieces[0]
    points, number = _joined(np.vstack([p.points for p in pieces]))
    raw, start = RawMesh(points, [], pieces[0].groups), 0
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


def _read_piece(piece: Element, names: list[Element], arrays: _Arrays) -> RawMesh:
    count = piece.get("NumberOfCells") or piece.attrib["NumberOfPolys"]
    if not int(count):
        return RawMesh(np.zeros((0, 3)), [])
    root = Element("VTKFile", arrays.order, type="UnstructuredGrid", header_type="UInt64")
    grid = SubElement(root, "UnstructuredGrid")
    SubElement(grid, "FieldData").extend(names)
    plain = SubElement(grid, "Piece", NumberOfPoints=piece.attrib["NumberOfPoints"])
    plain.set("NumberOfCells", count)
    mixed = any(int(piece.get(f"NumberOf{kind}", 0)) for kind in ("Verts", "Lines", "Strips"))
    for part in piece:
        if part.tag in ("Points", "Cells", "Polys") or (part.tag == "CellData" and not mixed):
            copy = SubElement(plain, part.tag.replace("Polys", "Cells"))
            copy.extend(a for a in part.iterfind("DataArray") if a.get("type") != "String")
            for array in copy:
                arrays.unpack(array)
            if part.tag == "Polys":
                if int(count) > sum(len(array.text or "") for array in copy):
                    raise ValueError(f"it claims {count} polygons, which is more than it holds")
                types = SubElement(copy, "DataArray", type="UInt8", Name="types", format="ascii")
                types.text = _POLYGON * int(count)
    return from_meshio(through_meshio("vtu", ".vtu", tostring(root)))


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
