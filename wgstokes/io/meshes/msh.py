"""Parse gmsh's formats 2.2 and 4.1, ASCII and binary."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, Group, RawMesh, runs
from wgstokes.support.text import as_text, as_utf8

# gmsh's element types, for each shape, with their numbers of nodes.
_SHAPES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quad": {3: 4, 16: 8, 10: 9},
    "tetra": {4: 4, 11: 10, 29: 20},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "wedge": {6: 6, 18: 15, 13: 18},
    "hexahedron": {5: 8, 17: 20, 12: 27},
}
_TYPES = {kind: (shape, n) for shape, kinds in _SHAPES.items() for kind, n in kinds.items()}
_NAMES = ("MeshFormat", "PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "Elements")
_HEADING = re.compile(rb"\$(\w+)[ \t]*\r?\n")

type _Elements = Iterator[tuple[int, np.ndarray, np.ndarray]]
"""For each block: gmsh's element type, node numbers (n, nodes), and tags (n,)."""


def read_msh(data: bytes) -> RawMesh:
    """Read a whole file."""
    sections = _sections(as_utf8(data))
    if parametric := "Nodes" not in sections and "ParametricNodes" in sections:
        sections["Nodes"] = sections["ParametricNodes"]
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise ValueError(f"it has no ${name} section, so it is cut short or is not a gmsh mesh")
    header, _, probe = sections["MeshFormat"].lstrip().partition(b"\n")
    version, binary, word = (header.decode("ascii", "replace").split() + [""] * 3)[:3]
    if (
        version not in ("2", "2.0", "2.1", "2.2", "4.1")
        or binary not in ("0", "1")
        or word not in ("4", "8")
    ):
        raise ValueError(f"its format is {version!r}; save it as 4.1 or 2.2 (gmsh -format msh41)")
    order = "" if binary == "0" else "<" if probe.startswith(b"\1") else ">"

    def stream(name: str) -> _Stream:
        return _Stream(name, sections[name], order, int(word))

    if version == "4.1":
        numbers, points = _nodes_4(stream("Nodes"))
        groups: dict[tuple[int, int], list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            groups |= _entities_4(stream(name), name != "Entities") if name in sections else {}
        elements = _elements_4(stream("Elements"), groups)
    else:
        numbers, points = (_parametric_nodes_2 if parametric else _nodes_2)(stream("Nodes"))
        elements = _elements_2(stream("Elements"))

    by_number = np.argsort(numbers)
    numbers = numbers[by_number]
    points = points[by_number]
    if not len(numbers) or (np.diff(numbers) == 0).any():
        raise ValueError("it has no nodes, or two nodes with one number")
    blocks = []
    for kind, nodes, tags in elements:
        rows = np.searchsorted(numbers, nodes).clip(max=len(numbers) - 1)
        rows[numbers[rows] != nodes] = -1
        blocks.append(Block(_TYPES[kind][0], rows, np.abs(tags), "gmsh"))  # a sign only orients
    return RawMesh(points, blocks, _names(sections.get("PhysicalNames", b"")))


def _sections(data: bytes) -> dict[str, bytes]:
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    sections = dict[str, bytes]()
    position = 0
    while heading := _HEADING.search(data, position):
        name = next((n for n in _NAMES if n.lower() == heading[1].decode().lower()), None)
        end = re.compile(rb"\$(?i:End%b)" % heading[1]).search(data, heading.end())
        if not end and {"Nodes", "Elements"} <= sections.keys() and not name:
            break  # a remark or a field after the mesh
        if not end:
            raise ValueError(f"it is truncated: the section ${heading[1].decode()} never ends")
        sections[name or heading[1].decode()] = data[heading.end() : end.start()]
        position = end.start() + 1
    return sections


def _names(section: bytes) -> list[Group]:
    found = re.findall(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"', as_text(section), re.MULTILINE)
    return [Group(name, int(dim), int(tag)) for dim, tag, name in found]


class _Stream:
    """The numbers of one section. Nothing is allocated for a count that the section cannot hold.

    Args:
        name: The section's name.
        data: Its bytes.
        order: "<" or ">" for binary data, and "" for text.
        word: The size of a `size_t`.
    """

    def __init__(self, name: str, data: bytes, order: str, word: int) -> None:
        self._name = name
        self._data = data
        self.binary = bool(order)
        self._position = 0
        self._types = {"int": f"{order}i4", "size": f"{order}i{word}", "real": f"{order}f8"}
        if not self.binary:
            try:
                with warnings.catch_warnings(action="error"):
                    self._numbers = np.fromstring(data.strip(), sep=" ")
            except (ValueError, DeprecationWarning):
                raise ValueError(f"${name} holds text that is not a number") from None

    def read(self, kind: str, count: int) -> np.ndarray:
        """The next values of one kind: "int", "size" or "real"."""
        if self.binary:
            values = self.records(self._types[kind], count)
        else:
            values = self._numbers[self._advance(count, len(self._numbers)) : self._position]
        return values.astype(float) if kind == "real" else self.whole(values)

    def one(self, kind: str) -> int:
        return int(self.read(kind, 1)[0])

    def records(self, dtype: object, count: int) -> np.ndarray:
        layout = np.dtype(dtype)  # type: ignore[call-overload]
        return np.frombuffer(
            self._data, layout, count, self._advance(count * layout.itemsize, len(self._data))
        )

    def nodes_2(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Format 2's node records: a number and three coordinates."""
        if self.binary:
            table = self.records([("n", self._types["int"]), ("x", self._types["real"], 3)], count)
            return self.whole(table["n"]), table["x"].astype(float)
        table = self.read("real", 4 * count).reshape(count, 4)
        return self.whole(table[:, 0]), table[:, 1:]

    def count_2(self) -> int:
        """Format 2's leading count, which is text in binary files too."""
        if not self.binary:
            return self.one("size")
        self._position = self._data.index(b"\n") + 1
        return int(self._data[: self._position])

    def rest(self) -> np.ndarray:
        """All remaining integers."""
        left = (
            (len(self._data) - self._position) // 4
            if self.binary
            else len(self._numbers) - self._position
        )
        return self.read("int", left)

    def finish(self, claimed: int, found: int) -> None:
        """Check that the header's count was right."""
        unread = (
            self._data[self._position :].strip() if self.binary else self._numbers[self._position :]
        )
        if claimed != found or len(unread):
            raise ValueError(
                f"the count in the header of ${self._name} ({claimed}) is not what that part holds"
            )

    def whole(self, values: np.ndarray) -> np.ndarray:
        if (
            values.dtype.kind == "f"
            and not ((np.abs(values) <= 2**53) & (values == np.round(values))).all()
        ):
            raise ValueError(
                f"${self._name} has a wrong count, or a fraction where an integer belongs"
            )
        return values.astype(np.int64)

    def _advance(self, size: int, limit: int) -> int:
        if not 0 <= size <= limit - self._position:
            raise ValueError(
                f"a count in ${self._name} is more than the file holds; it is truncated or damaged"
            )
        self._position += size
        return self._position - size


def _count_nodes(kind: int) -> int:
    if kind not in _TYPES:
        raise ValueError(UNKNOWN_CELLS.format(kind))
    return _TYPES[kind][1]


def _nodes_2(stream: _Stream) -> tuple[np.ndarray, np.ndarray]:
    count = stream.count_2()
    nodes = stream.nodes_2(count)
    stream.finish(count, count)
    return nodes


def _parametric_nodes_2(stream: _Stream) -> tuple[np.ndarray, np.ndarray]:
    """After its coordinates, a node names its entity, and its place on a curve or surface."""
    count = stream.count_2()
    numbers = []
    points = []
    for _ in range(count):
        numbers.append(stream.one("int"))
        points.append(stream.read("real", 3))
        stream.read("real", int(stream.read("int", 2)[0]) % 3)
    stream.finish(count, count)
    return np.array(numbers), np.reshape(points, (-1, 3))


def _elements_2(stream: _Stream) -> _Elements:
    """A text record is (number, type, labels, ...); a binary one (type, count, labels, rows...)."""

    def width(key: np.ndarray) -> int:
        kind, labels = int(key[0]), int(key[-1])
        row = 1 + labels + _count_nodes(kind)
        return 0 if labels < 0 else 3 + int(key[1]) * row if stream.binary else 2 + row

    claimed = stream.count_2()
    found = 0
    for table in runs(stream.rest(), slice(0 if stream.binary else 1, 3), width):
        kind, labels = int(table[0, 0 if stream.binary else 1]), int(table[0, 2])
        rows = table[:, 3:]
        if stream.binary:
            rows = rows.reshape(-1, 1 + labels + _count_nodes(kind))[:, 1:]
        found += len(rows)
        yield kind, rows[:, labels:], rows[:, 0] * (labels > 0)
    stream.finish(claimed, found)


def _entities_4(stream: _Stream, partitioned: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity)."""
    if partitioned:
        stream.read("size", 1)
        stream.read("int", 2 * stream.one("size"))
    groups = {}
    for dim, count in enumerate(stream.read("size", 4)):
        for _ in range(count):
            entity = stream.one("int")
            parent_dim = dim
            if partitioned:
                parent_dim, _parent = stream.read("int", 2)
                stream.read("int", stream.one("size"))
            stream.read("real", 6 if dim else 3)
            tags = stream.read("int", stream.one("size")).tolist()
            groups[dim, entity] = tags if parent_dim == dim else []
            if dim:
                stream.read("int", stream.one("size"))
    return groups


def _nodes_4(stream: _Stream) -> tuple[np.ndarray, np.ndarray]:
    blocks, claimed, _, _ = stream.read("size", 4).tolist()
    numbers = [np.zeros(0, dtype=int)]
    points = [np.zeros((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = stream.read("int", 3).tolist()
        count = stream.one("size")
        numbers.append(stream.read("size", count))
        width = 3 + dim * parametric
        points.append(stream.read("real", count * width).reshape(count, width)[:, :3])
    stream.finish(claimed, sum(map(len, numbers)))
    return np.concatenate(numbers), np.vstack(points)


def _elements_4(stream: _Stream, groups: dict[tuple[int, int], list[int]]) -> _Elements:
    blocks, claimed, _, _ = stream.read("size", 4).tolist()
    found = 0
    for _ in range(blocks):
        dim, entity, kind = stream.read("int", 3).tolist()
        count = stream.one("size")
        width = 1 + _count_nodes(kind)
        nodes = stream.read("size", count * width).reshape(count, width)[:, 1:]
        found += count
        for tag in groups.get((dim, entity)) or [0]:
            yield kind, nodes, np.full(count, tag)
    stream.finish(claimed, found)
