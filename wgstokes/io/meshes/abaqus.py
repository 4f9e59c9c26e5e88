"""Abaqus decks. meshio reads the nodes and elements; it skips surfaces and misplaces some sets."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgstokes.io.meshes.foreign import blocks_of, through_meshio
from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, RawMesh, rows_of
from wgstokes.io.meshes.source import as_text, contents, limit_for, too_large

# For each family of types, by the number in its name: the one type that meshio is given, and its
# number of nodes.
_PLANE = {3: ("S3", 3), 4: ("S4", 4), 6: ("STRI65", 6), 8: ("S8R", 8), 9: ("S9R5", 9)}
_FAMILIES = {
    r"[A-Z]*C3D(\d+)": {n: (f"C3D{n}", n) for n in (4, 5, 6, 8, 10, 13, 15, 20)},
    r"(?:CP[SE]|CAX|D?S|STRI|[A-Z]*C2D|M3D|SFM3D|R3D|DCAX)(\d)": _PLANE,
    r"(?:T[23]D|R2D|DC1D|B[23](?=[23]))(\d)": {2: ("T3D2", 2), 3: ("T3D3", 3)},
}
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_DEEPEST = 8  # of files that include files


class _Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str


def read_abaqus(path: Path, data: bytes) -> RawMesh:
    """Sets and surfaces become named groups, numbered from 1."""
    cards = list(_cards(text := _included(path, data, _DEEPEST, [limit_for(len(data))])))
    nodes = "".join(card.body for card in cards if card.keyword == "NODE")
    node_numbers = np.array(re.findall(r"^\d+", nodes, re.MULTILINE), dtype=int)
    instances = [card.body.strip() for card in cards if card.keyword == "INSTANCE"]
    if (
        len(instances) > 1
        or len(np.unique(node_numbers)) < len(node_numbers)
        or "\n" in "".join(instances)
    ):
        raise ValueError("it has several parts, or a turned one; write it without parts")
    deck, numbers = [f"*NODE\n{nodes}"], []
    for card in (card for card in cards if card.keyword == "ELEMENT" and card.body):
        kind, count = _element_type(card.options["TYPE"].upper())
        deck.append(f"*ELEMENT, TYPE={kind}\n{card.body}")
        numbers.append(np.array(_words(card.body)[:: count + 1], dtype=int))
    mesh = through_meshio("abaqus", ".inp", "".join(deck))
    shift = np.array(_words("".join(instances)) or ["0"] * 3, dtype=float)
    raw = RawMesh(mesh.points + shift[: mesh.points.shape[1]], blocks_of(mesh, None))
    raw.blocks += _Sets(raw.blocks[:], numbers, node_numbers, len(text)).groups(cards)
    return raw


def _included(path: Path, data: bytes, depth: int, room: list[int]) -> str:
    """The deck without comments, and with the files that it includes."""

    def include(match: re.Match[str]) -> str:
        file = path.parent / match[1].strip('" ').replace("\\", "/")
        room[0] -= 1 << 12
        if not depth or room[0] < 0:
            raise ValueError(f"it includes {file.name} without end; remove that line")
        return _included(file, contents(file), depth - 1, room)

    lines = (line.strip() for line in as_text(data).split("\n"))
    text = "".join(f"{line}\n" for line in lines if line and not line.startswith("**"))
    return re.sub(r"(?im)^\*include *, *input *=(.*)\n", include, text)


def _cards(text: str) -> Iterator[_Card]:
    for card in re.split(r"(?m)^\*", text)[1:]:
        heading, _, body = card.partition("\n")
        keyword, *options = heading.split(",")
        pairs = (option.partition("=") for option in options)
        options_by_name = {key.strip().upper(): value.strip('" ') for key, _, value in pairs}
        yield _Card(keyword.strip().upper(), options_by_name, body.replace(",\n", "\n"))


def _words(text: str) -> list[str]:
    return [word.strip('" ') for word in re.split("[,\n]", text) if word.strip()]


def _element_type(name: str) -> tuple[str, int]:
    if re.fullmatch("B[23]1.*", name):
        return "T3D2", 2
    for pattern, types in _FAMILIES.items():
        if (match := re.match(pattern, name)) and int(match[1]) in types:
            return types[int(match[1]) + name.startswith(("B22", "B32"))]
    raise ValueError(UNKNOWN_CELLS.format(name))


class _Sets:
    """The sets of a deck, as the numbers of their members."""

    def __init__(
        self, blocks: list[Block], numbers: list[np.ndarray], nodes: np.ndarray, size: int
    ) -> None:
        self._blocks, self._numbers, self._nodes, self._size = blocks, numbers, nodes, size
        self._all, self._starts = np.concatenate(numbers), np.cumsum([0, *map(len, numbers)])
        self._members: dict[tuple[str, str], np.ndarray] = {}

    def groups(self, cards: list[_Card]) -> list[Block]:
        """A named block for each set and surface."""
        blocks, elements = [], iter(self._numbers)
        for card in (card for card in cards if card.body):
            name = card.options.get("NSET" if card.keyword == "NSET" else "ELSET")
            if card.keyword == "SURFACE":
                blocks += [replace(b, name=card.options["NAME"]) for b in self._surface(card)]
            elif card.keyword in ("ELEMENT", "ELSET", "NSET"):
                members = next(elements) if card.keyword == "ELEMENT" else self._listed(card)
                if name:
                    key = card.keyword.replace("ELEMENT", "ELSET"), name.upper()
                    self._members[key] = np.union1d(self._members.get(key, members), members)
                    found = [] if name.startswith("_") else self._of(key[0], members)
                    blocks += [replace(block, name=name) for block in found]
        return blocks

    def _listed(self, card: _Card) -> np.ndarray:
        if "GENERATE" not in card.options:
            return self._resolve(card.keyword, _words(card.body))
        ranges = [[*map(int, _words(line)), 1][:3] for line in card.body.splitlines()]
        if sum(abs(last - first) // step for first, last, step in ranges) > self._size:
            raise too_large(limit_for(self._size))
        return np.concatenate([np.arange(first, last + 1, step) for first, last, step in ranges])

    def _resolve(self, kind: str, words: list[str]) -> np.ndarray:
        """The members that numbers and names stand for, perhaps after an instance's name."""
        words = [word.upper() for word in words]
        words = [w if (kind, w) in self._members else w.rpartition(".")[2] for w in words]
        named = [self._members[kind, word] for word in words if not word.isdecimal()]
        return np.concatenate([np.array([w for w in words if w.isdecimal()], dtype=int), *named])

    def _of(self, kind: str, members: np.ndarray) -> list[Block]:
        if kind == "NSET":
            return [Block("vertex", rows_of(self._nodes, members)[:, None])]
        rows = rows_of(self._all, members)
        return [
            replace(block, nodes=block.nodes[rows[(rows >= start) & (rows < end)] - start])
            for block, start, end in zip(self._blocks, self._starts, self._starts[1:], strict=False)
        ]

    def _surface(self, card: _Card) -> Iterator[Block]:
        rows = [[*_words(line), ""][:2] for line in card.body.splitlines()]
        if card.options.get("TYPE", "").upper() == "NODE":
            yield from self._of("NSET", self._resolve("NSET", [row[0] for row in rows]))
            return
        for face in sorted({row[1] for row in rows}):
            members = self._resolve("ELSET", [row[0] for row in rows if row[1] == face])
            for block in self._of("ELSET", members):
                if not face[1:].isdecimal():
                    yield block
                elif len(block.nodes):
                    yield block.side(slice(None), _FACES[block.shape].split()[int(face[1:]) - 1])
