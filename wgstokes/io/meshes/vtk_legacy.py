"""VTK's legacy format, as text or binary. meshio drops the cells of the types that it lacks."""

import itertools
import math
import re
from dataclasses import replace
from urllib.parse import unquote

import numpy as np

from wgstokes.io.meshes.raw import RawMesh, grid_cells, grid_points, runs
from wgstokes.io.meshes.source import limit_for, too_large
from wgstokes.io.meshes.vtk_cells import (
    POLYGON,
    POLYLINE,
    blocks_of_cells,
    groups_among,
    tags_among,
)
from wgstokes.support.text import as_text

_NUMBERS = {"char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"}
_NUMBERS |= {f"unsigned_{name}": kind.replace("i", "u") for name, kind in _NUMBERS.items()}
_NUMBERS |= {
    f"vtktype{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)
}
_NUMBERS |= {"float": "f4", "double": "f8", "signed_char": "i1"}
_LISTS = {"CELLS": 0, "VERTICES": 2, "LINES": POLYLINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": 6}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_CUT_SHORT = "it is truncated, or a count in it is wrong; export it again"


class _Stream:
    """Lines of words, and the arrays between them."""

    def __init__(self, data: bytes) -> None:
        self.binary = bool(re.match(rb"(.*\n){2}\s*binary", data, re.IGNORECASE))
        self._data = data if self.binary else as_text(data).lstrip().encode()
        self._at = sum(len(line) + 1 for line in self._data.split(b"\n", 2)[:2])

    def line(self, peek: bool = False) -> list[str]:
        match = _LINE.match(self._data, min(self._at, len(self._data)))
        assert match is not None
        self._at = self._at if peek else match.end()
        return match[1][:1000].decode("utf-8", "replace").split()

    def skip_block(self) -> None:
        """Go on after the next empty line."""
        match = re.compile(rb"\n *\r?\n").search(self._data, self._at - 1)
        self._at = match.end() if match else len(self._data)

    def follows(self, keyword: str) -> bool:
        return [word.upper() for word in self.line(peek=True)[:1]] == [keyword]

    def array(self, count: int, kind: str) -> np.ndarray:
        """Numbers; or nothing, for an array that cannot be part of a mesh."""
        if not 0 <= count <= 8 * (len(self._data) - self._at + 1):
            raise ValueError(_CUT_SHORT)
        kind = kind.lower()
        values = np.zeros(0)
        if kind in ("string", "utf8_string", "variant"):
            self._skip_strings(count, by_length=self.binary and kind != "variant")
        elif kind == "bit":
            self._numbers((count + 7) // 8 if self.binary else count, np.dtype("u1"))
        elif kind in _NUMBERS:
            values = self._numbers(count, np.dtype(">" + _NUMBERS[kind]))
        else:
            raise ValueError(f"it has an array of type {kind}; remove that, or save it as .vtu")
        if self.follows("METADATA"):
            self.line()
            self.skip_block()
        return values

    def _skip_strings(self, count: int, by_length: bool) -> None:
        """Each is a line, or follows its length, whose first two bits give its own size."""
        for _ in range(count):
            if self._at >= len(self._data):
                raise ValueError(_CUT_SHORT)
            if by_length:
                size = 8 >> (self._data[self._at] >> 6)
                length = int.from_bytes(self._data[self._at : self._at + size])
                self._at += size + length % (1 << (8 * size - 2))
            else:
                self._at = self._data.find(b"\n", self._at) + 1 or len(self._data)

    def colours(self, count: int) -> np.ndarray:
        """Bytes, which a text file holds as shares of 255."""
        if self.binary:
            return self.array(count, "unsigned_char")
        return np.rint(255 * self.array(count, "float")).astype(np.int64)

    def _numbers(self, count: int, dtype: np.dtype) -> np.ndarray:
        if (
            not 0
            <= count * (dtype.itemsize if self.binary else 1)
            <= len(self._data) - self._at + 1
        ):
            raise ValueError(_CUT_SHORT)
        if self.binary:
            values = np.frombuffer(self._data, dtype, count, self._at)
            self._at += values.nbytes
        else:
            match = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self._data, self._at)
            if not match:
                raise ValueError(_CUT_SHORT)
            values = np.array(match[0].split(), dtype=float)
            self._at = match.end()
        return values.astype(float if dtype.kind == "f" else np.int64)

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Offsets and nodes, from a list in the newer layout or in the older."""
        if self.follows("OFFSETS"):
            offsets = self.array(count, self.line()[1])
            return offsets, self.array(size, self.line()[1])
        tables = list(runs(self.array(size, "int"), slice(0, 1), lambda key: int(key[0]) + 1))
        sizes = np.concatenate([[0], *(table[:, 0] for table in tables)])
        return np.cumsum(sizes), np.concatenate(
            [sizes[:0], *(table[:, 1:].ravel() for table in tables)]
        )


def read_vtk(data: bytes) -> RawMesh:
    """A grid of any kind, or a surface."""
    stream = _Stream(data)
    count = 0
    found: dict[str, np.ndarray] = {}
    lists: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    arrays: dict[str, dict[str, np.ndarray]] = {"": {}, "CELL_DATA": {}, "POINT_DATA": {}}
    here = arrays[""]
    while words := stream.line():
        keyword = words[0].upper()
        if keyword in arrays:
            here = arrays[keyword]
            count = int(words[1])
        elif keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            found[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words[1:4], dtype=float)
        elif keyword == "POINTS" or keyword.endswith("_COORDINATES"):
            found[keyword] = stream.array(
                int(words[1]) * (3 if keyword == "POINTS" else 1), words[2]
            )
        elif keyword in _LISTS:
            lists[keyword] = stream.cells(int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            found[keyword] = stream.array(int(words[1]), "int")
        elif keyword == "SCALARS":
            if stream.follows("LOOKUP_TABLE"):
                stream.line()
            here[unquote(words[1])] = stream.array(count * int([*words, "1"][3]), words[2])
        elif keyword in _COMPONENTS:
            stream.array(count * _COMPONENTS[keyword], words[2])
        elif keyword == "LOOKUP_TABLE":
            stream.colours(4 * int(words[2]))
        elif keyword == "COLOR_SCALARS":
            here[unquote(words[1])] = stream.colours(count * int(words[2]))
        elif keyword == "TEXTURE_COORDINATES":
            stream.array(count * int(words[2]), words[3])
        elif keyword == "FIELD":
            for name, *layout in (stream.line() for _ in range(int(words[2]))):
                if name != "NULL_ARRAY":
                    components, rows, kind = layout
                    here[unquote(name)] = stream.array(int(components) * int(rows), kind)
        elif keyword not in ("ASCII", "BINARY", "DATASET"):
            raise ValueError(f"it has the unknown keyword {words[0]!r:.30}; save it as .vtu")
    if "DIMENSIONS" in found:
        return _structured(found, arrays["CELL_DATA"], limit_for(len(data)))
    lists = {name: lists[name] for name in _LISTS if name in lists}  # the order of the cell data
    counts = [len(offsets) - 1 for offsets, _ in lists.values()]
    blocks = []
    tags = tags_among(arrays["CELL_DATA"], sum(counts))
    for (name, cells), size, end in zip(
        lists.items(), counts, itertools.accumulate(counts), strict=True
    ):
        types = found["CELL_TYPES"] if name == "CELLS" else np.full(size, _LISTS[name])
        blocks += (
            blocks_of_cells(types, *cells, None if tags is None else tags[end - size : end])
            if size
            else []
        )
    return RawMesh(found["POINTS"].reshape(-1, 3).astype(float), blocks, groups_among(arrays[""]))


def _structured(
    found: dict[str, np.ndarray], on_cells: dict[str, np.ndarray], limit: int
) -> RawMesh:
    if 24 * math.prod(found["DIMENSIONS"]) > limit:
        raise too_large(limit)
    sizes = found["DIMENSIONS"].astype(int)
    if (points := found.get("POINTS")) is None:
        origin, spacing = found.get("ORIGIN", np.zeros(3)), found.get("SPACING", np.ones(3))
        axes = [
            found.get(f"{axis}_COORDINATES", origin[a] + spacing[a] * np.arange(sizes[a]))
            for a, axis in enumerate("XYZ")
        ]
        points = grid_points(axes)
    if points.size != 3 * sizes.prod():
        raise ValueError(_CUT_SHORT)
    cells = grid_cells(sizes.tolist())
    tags = tags_among(on_cells, len(cells.nodes))
    return RawMesh(points.reshape(-1, 3).astype(float), [replace(cells, tags=tags)])
