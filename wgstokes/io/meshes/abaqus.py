"""Abaqus decks, by the keyword manual. Whatever would change the mesh is read or refused."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wgstokes.io.meshes.abaqus_cards import Card, read_cards, spelled_out
from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, RawMesh, group_rows, rows_of

# For each family of types, the shape that goes with the number of nodes in its name.
_FAMILIES = {
    r"[A-Z]*C3D(\d+)": {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid", 6: "wedge"}
    | {15: "wedge", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"},
    r"(?:CP[SE]|CAX|D?S|STRI|[A-Z]*C2D|M3D|SFM3D|R3D|DCAX)(\d)": {3: "triangle", 6: "triangle"}
    | dict.fromkeys([4, 8, 9], "quad"),
    r"(?:T[23]D|R2D|DC1D)(\d)": {2: "line", 3: "line"},
}
_ATTACHED = (
    "MASS|ROTARYI|HEATCAP|DCOUP|SPRING|DASHPOT|CONN[23]D"  # types that are no part of a mesh
)
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
# These make, move or remove nodes or elements, and are not read.
_REFUSED = "NGEN NFILL NCOPY NMAP ELGEN ELCOPY IMPORT IMPERFECTION ADJUST MANIFEST REFINEMESH"
_REFUSED += " SYMMETRICMODELGENERATION PARAMETERSHAPEVARIATION SUBSTRUCTUREPROPERTY"
_FLATTEN = "write the deck with every node and element listed, and without parts"
# The keywords that matter, with their options. PARAMETER is here as it is no short form.
_KEYWORDS = {
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "SURFACE": "NAME TYPE COMBINE CROP INTERNAL TRIM",
    "INSTANCE": "NAME PART",
    "PART": "NAME",
} | dict.fromkeys(["ENDPART", "ENDINSTANCE", "SYSTEM", "PARAMETER", *_REFUSED.split()], "")


class _Name(NamedTuple):
    """That of a set or a surface. The part and the assembly each have names of their own."""

    kind: str
    in_part: bool
    capitals: str


def read_abaqus(path: Path, data: bytes) -> RawMesh:
    """Sets and surfaces become named groups, numbered from 1."""
    cards = read_cards(path, data, {key: options.split() for key, options in _KEYWORDS.items()})
    keywords = [card.keyword for card in cards]
    for keyword in _REFUSED.split():
        if keyword in keywords:
            raise ValueError(
                f"its keyword *{keyword} changes the mesh, and is not read; {_FLATTEN}"
            )
    placements = [list(card.rows()) for card in cards if card.keyword == "INSTANCE"]
    if (
        keywords.count("PART") > 1
        or len(placements) > 1
        or any(len(rows) > 1 for rows in placements)
    ):
        raise ValueError("it has several parts, or a turned one; write it without parts")
    deck = _Deck(cards)
    for rows in placements:
        deck.points += _reals(rows[0], 3) if rows else 0
    return RawMesh(deck.points, deck.blocks + deck.groups(cards))


def _reals(words: list[str], count: int) -> list[float]:
    """An empty or missing field is zero, and an exponent may be Fortran's."""
    return [float(word.upper().replace("D", "E") or 0) for word in [*words, *[""] * count][:count]]


def _frame(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, by rows, of a *SYSTEM."""
    rows = list(card.rows())
    origin, along = np.reshape(_reals(rows[0] if rows else [], 6), (2, 3))
    if not rows or len(rows[0]) <= 3:
        return origin, np.eye(3)
    x = along - origin
    z = np.cross(x, _reals(rows[1], 3) - origin) if len(rows) > 1 else np.eye(3)[2]
    axes = np.array([np.cross(np.cross(z, x), z), np.cross(z, x), z])
    if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
        raise ValueError("the points of a *SYSTEM lie on one line; choose others")
    return origin, axes / lengths


def _cartesian(x: np.ndarray, system: str) -> np.ndarray:
    """From (r, θ, z), or from (r, θ, φ) with φ measured from the equator; in degrees."""
    if system == "R":
        return x
    if system not in ("C", "S"):
        raise ValueError(f"its nodes have the unknown SYSTEM={system}; use R, C or S")
    r, _, z = x.T
    _, theta, phi = np.radians(x.T)
    if system == "S":
        r, z = r * np.cos(phi), r * np.sin(phi)
    return np.column_stack([r * np.cos(theta), r * np.sin(theta), z])


def _element_type(name: str) -> tuple[str, int]:
    """The shape, and the number of nodes."""
    if match := re.match("B[23]([123])", name):
        return "line", 3 if match[1] == "2" else 2
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, name)) and int(match[1]) in shapes:
            return shapes[int(match[1])], int(match[1])
    raise ValueError(UNKNOWN_CELLS.format(name))


def _elements(card: Card) -> tuple[str, np.ndarray]:
    """The shape, and rows of an element's number and its nodes'. A row may take several lines."""
    kind = card.options["TYPE"].upper()
    if re.match(_ATTACHED, kind):
        return "vertex", np.array([[row[0]] for row in card.rows()], dtype=np.int64).reshape(-1, 1)
    shape, count = _element_type(kind)
    rows: list[list[str]] = []
    for row in card.rows():
        if rows and len(rows[-1]) <= count:
            rows[-1] += row
        else:
            rows.append(row)
    rows = [row[: count + 1] for row in rows] if kind.startswith("B") else rows  # one may orient it
    if wrong := next((row for row in rows if len(row) != count + 1), None):
        raise ValueError(f"its element {wrong[0]} does not have the {count} nodes of type {kind}")
    table = np.array(rows, dtype=np.int64).reshape(-1, count + 1)
    return shape, table[:, [0, 1, 3, 2]] if (shape, count) == ("line", 3) else table


def _distinct(spellings: dict[_Name, str], cards: list[Card]) -> dict[_Name, str]:
    """The names that users see. Sets that a program has made for itself are left out.

    Where the assembly has a name too, the part's comes after that of its instance, as in Abaqus.
    Where a surface has it, that of a set of nodes is followed by "(nodes)".
    """
    owners = [c.options.get("NAME") for c in cards if c.keyword in ("PART", "INSTANCE")]
    found = {}
    for name, spelling in spellings.items():
        if name.kind != "SURFACE" and spelling.startswith("_"):
            continue
        rivals = ["ELSET"] if name.kind == "ELSET" else ["NSET", "SURFACE"]
        if name.in_part and any(_Name(kind, False, name.capitals) in spellings for kind in rivals):
            spelling = f"{owners[-1]}.{spelling}"
        if name.kind == "NSET" and name._replace(kind="SURFACE") in spellings:
            spelling += " (nodes)"
        found[name] = spelling
    return found


def _in_part(cards: list[Card]) -> list[bool]:
    """Whether each card belongs to the part or its instance, and not to the assembly."""
    inside = False
    found = []
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE"):
            inside = not card.keyword.startswith("END")
        found.append(inside)
    return found


def _labels(numbers: np.ndarray | list[str], in_part: bool) -> np.ndarray:
    """Numbers of nodes or elements, with those of the part told from those of the assembly."""
    return 2 * np.array(numbers, dtype=np.int64) + in_part


class _Deck:
    """The nodes and elements, and the sets as rows of them."""

    def __init__(self, cards: list[Card]) -> None:
        self._in_part = _in_part(cards)
        points = [np.zeros((0, 3))]
        tables = []
        frame = np.zeros(3), np.eye(3)
        self._defined: dict[int, np.ndarray] = {}  # the labels in each card
        for place, (card, in_part) in enumerate(zip(cards, self._in_part, strict=True)):
            if card.keyword == "SYSTEM":
                frame = _frame(card)
            elif card.keyword in ("PART", "ENDPART", "INSTANCE", "ENDINSTANCE"):
                frame = np.zeros(3), np.eye(3)
            elif card.keyword == "NODE":
                rows = list(card.rows())
                x = np.reshape([_reals(row[1:], 3) for row in rows], (-1, 3))
                x = _cartesian(x, card.options.get("SYSTEM", "R").upper()[:1])
                points.append(frame[0] + x @ frame[1])
                self._defined[place] = _labels([row[0] for row in rows], in_part)
            elif card.keyword == "ELEMENT":
                shape, table = _elements(card)
                tables.append((shape, _labels(table, in_part)))
                self._defined[place] = _labels(table[:, 0], in_part)
        self._labels = {
            kind: np.concatenate(
                [
                    np.zeros(0, dtype=int),
                    *(some for n, some in self._defined.items() if cards[n].keyword == keyword),
                ]
            )
            for kind, keyword in [("NSET", "NODE"), ("ELSET", "ELEMENT")]
        }
        if any(len(np.unique(labels)) < len(labels) for labels in self._labels.values()):
            raise ValueError("it has several parts, or uses a number twice; write it without parts")
        self.points = np.vstack(points)
        self._starts = np.cumsum([0, *(len(table) for _, table in tables)])
        self.blocks = [
            Block(shape, rows_of(self._labels["NSET"], table[:, 1:]), order="abaqus")
            if shape != "vertex"
            else Block(shape, np.zeros((0, 1), dtype=int))
            for shape, table in tables
        ]
        self._sets: dict[_Name, np.ndarray] = {}

    def groups(self, cards: list[Card]) -> list[Block]:
        """Named blocks for the sets and surfaces. A set that is named again grows."""
        spellings: dict[_Name, str] = {}
        surfaces: dict[_Name, list[Block]] = {}
        for place, (card, in_part) in enumerate(zip(cards, self._in_part, strict=True)):
            kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
            spelling = card.options.get("NAME" if kind == "SURFACE" else kind)
            if not spelling or kind not in ("NSET", "ELSET", "SURFACE"):
                continue
            name = _Name(kind, in_part, spelling.upper())
            spellings.setdefault(name, spelling)
            if kind == "SURFACE":
                surfaces.setdefault(name, []).extend(self._surface(card, in_part))
                continue
            if place in self._defined:
                new = rows_of(self._labels[kind], self._defined[place])
            else:
                new = self._listed(card, in_part or "INSTANCE" in card.options)
            self._sets[name] = np.union1d(self._sets.get(name, new), new)
        return [
            replace(block, name=spelling)
            for name, spelling in _distinct(spellings, cards).items()
            for block in (
                surfaces[name] if name in surfaces else self._of(name.kind, self._sets[name])
            )
        ]

    def _listed(self, card: Card, in_part: bool) -> np.ndarray:
        if card.keyword == "NSET" and "ELSET" in card.options:
            blocks = self._of("ELSET", self._resolve("ELSET", [card.options["ELSET"]], in_part))
            return np.concatenate([np.zeros(0, int), *(block.nodes.ravel() for block in blocks)])
        if "GENERATE" not in card.options:
            words = [word for row in card.rows() for word in row if word]
            return self._resolve(card.keyword, words, in_part)
        numbers, of_part = np.divmod(self._labels[card.keyword], 2)
        chosen = np.zeros(len(numbers), dtype=bool)
        for first, last, step in ([*map(int, row), 1][:3] for row in card.rows()):
            chosen |= (
                (first <= numbers) & (numbers <= last) & ((numbers - first) % max(step, 1) == 0)
            )
        own = chosen & (of_part == in_part)
        return np.flatnonzero(own if own.any() else chosen)

    def _resolve(self, kind: str, words: list[str], in_part: bool) -> np.ndarray:
        """The rows that numbers and names stand for. After an instance's name, they are the part's.

        What the one of the part and the assembly lacks is sought in the other.
        """
        labels = []
        sets = []
        for word in map(str.upper, words):
            inner = in_part
            if "." in word and not any(_Name(kind, p, word) in self._sets for p in (False, True)):
                word = word.rpartition(".")[2]
                inner = True
            if word.isdecimal():
                labels.append(2 * int(word) + inner)
                continue
            names = [n for p in (inner, not inner) if (n := _Name(kind, p, word)) in self._sets]
            if not names:
                raise ValueError(f"it uses the {kind} {word} before it defines it; define it first")
            sets.append(self._sets[names[0]])
        wanted = np.array(labels, dtype=np.int64)
        rows = rows_of(self._labels[kind], wanted)
        rows = np.where(rows < 0, rows_of(self._labels[kind], wanted ^ 1), rows)
        if (rows < 0).any():
            warnings.warn(
                f"an {kind} lists {wanted[rows < 0][0] // 2}, which is not defined", stacklevel=1
            )
        return np.concatenate([rows[rows >= 0], *sets])

    def _of(self, kind: str, rows: np.ndarray) -> list[Block]:
        if kind == "NSET":
            return [Block("vertex", rows[:, None])]
        return [
            replace(block, nodes=block.nodes[rows[(rows >= start) & (rows < end)] - start])
            for block, start, end in zip(self.blocks, self._starts, self._starts[1:], strict=False)
            if len(block.nodes)
        ]

    def _surface(self, card: Card, in_part: bool) -> Iterator[Block]:
        rigid = ("SEGMENTS", "CYLINDER", "REVOLUTION")  # and so no part of the mesh
        kind = spelled_out(card.options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE", *rigid))
        rows = [[*row, ""] for row in card.rows()]
        if kind in rigid:
            return
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(card.options):
            raise ValueError(
                f"its surface {card.options['NAME']} is not a list of faces or nodes; list them"
            )
        if kind == "NODE":
            yield from self._of("NSET", self._resolve("NSET", [row[0] for row in rows], in_part))
            return
        dim = max((block.dim for block in self.blocks), default=0)
        for face in sorted({row[1].upper() for row in rows}):
            words = [row[0] for row in rows if row[1].upper() == face]
            members = self._resolve("ELSET", words, in_part)
            for block in (block for block in self._of("ELSET", members) if len(block.nodes)):
                sides = _FACES.get(block.shape, "").split()
                if block.dim < dim and not face[1:].isdecimal():
                    yield block
                elif face in ("", "EDGE"):
                    yield from self._exposed(
                        [block.side(slice(None), corners) for corners in sides]
                    )
                elif face in ("SPOS", "SNEG"):
                    yield block
                elif face[1:].isdecimal() and 1 <= int(face[1:]) <= len(sides):
                    yield block.side(slice(None), sides[int(face[1:]) - 1])
                else:
                    raise ValueError(
                        f"its surface {card.options['NAME']} has the unknown face {face}"
                    )

    def _exposed(self, faces: list[Block]) -> Iterator[Block]:
        """Those of some faces that only one element has."""
        for some in faces:
            cells = [block for block in self.blocks if block.dim == some.dim + 1]
            every = [
                b.side(slice(None), corners).nodes
                for b in cells
                for corners in _FACES[b.shape].split()
                if len(corners) == some.nodes.shape[1]
            ]
            group = group_rows(np.vstack([some.nodes, *every]))[1]
            counts = np.bincount(group[len(some.nodes) :], minlength=len(group))
            yield replace(some, nodes=some.nodes[counts[group[: len(some.nodes)]] == 1])
