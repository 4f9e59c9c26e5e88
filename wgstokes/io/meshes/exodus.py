"""Exodus II. meshio drops its side sets and names, so SciPy or pyfive opens the netCDF file."""

import io
import re
import warnings
from dataclasses import replace

import numpy as np
from scipy.io import netcdf_file

from wgstokes.io.meshes.raw import UNKNOWN_CELLS, Block, Group, RawMesh, group_rows
from wgstokes.io.meshes.source import Hdf5
from wgstokes.support.text import as_text

_SHAPES = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "PYR": "pyramid"}
_SHAPES |= {"WED": "wedge", "HEX": "hexahedron", "SPH": "vertex"}
_SHAPES |= dict.fromkeys(["BAR", "BEA", "EDG", "TRU"], "line")
_SIDES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
_WANTED = re.compile(
    r"coord[xyz]?|connect\d+|(elem|side)_ss\d+|node_ns\d+|(eb|ss|ns)_(prop1|names)"
)


def read_exodus(data: bytes) -> RawMesh:
    """Element blocks and side sets keep their numbers and names; node sets keep their names."""
    arrays, kinds = _variables(data)
    axes = arrays["coord"] if "coord" in arrays else [arrays.get(f"coord{a}") for a in "xyz"]
    raw = RawMesh(np.column_stack([x for x in axes if x is not None]).astype(float), [])
    cells = []
    shells = []
    for number, tag, name in _sets(arrays, "eb", "connect"):
        nodes = arrays[f"connect{number}"] - 1
        kind = kinds[f"connect{number}"].upper()
        if kind[:3] not in _SHAPES:
            raise ValueError(UNKNOWN_CELLS.format(kind))
        cells.append(Block(_SHAPES[kind[:3]], nodes, np.full(len(nodes), tag), "exodus"))
        raw.groups += [Group(name, cells[-1].dim, tag)] * bool(name)
        shells.append("SHELL" in kind or (kind.startswith("TRI") and raw.points.shape[1] == 3))
    raw.blocks += cells
    starts = np.cumsum([0, *(len(block.nodes) for block in cells)])
    side_sets = _sets(arrays, "ss", "elem_ss")
    none = np.zeros(0, dtype=int)
    tags = np.concatenate(
        [none, *(np.full(len(arrays[f"elem_ss{n}"]), t) for n, t, _ in side_sets)]
    )
    element, side = (
        np.concatenate([none, *(arrays[f"{what}_ss{n}"] - 1 for n, _, _ in side_sets)])
        for what in ("elem", "side")
    )
    if (element < 0).any() or (element >= starts[-1]).any():
        raise ValueError("a side set refers to an element that the file does not have")
    owner = np.searchsorted(starts, element, "right") - 1
    element -= starts[owner]
    skip = 2 * _counts_faces(cells, shells, owner, element, side)
    for number, (block, is_shell) in enumerate(zip(cells, shells, strict=True)):
        here = owner == number
        edges = _SIDES.get(block.shape, "").split()
        sides = side[here] - skip * is_shell
        for tag in np.unique(tags[here][(sides < 0) | (sides >= len(edges))]):
            warnings.warn(f"the side set {tag} has sides that are no facets", stacklevel=1)
        for index, corners in enumerate(edges):
            faces = block.side(element[here][sides == index], corners)
            raw.blocks.append(replace(faces, tags=tags[here][sides == index]))
    raw.groups += [Group(name, raw.dim - 1, tag) for _, tag, name in side_sets if name]
    for number, tag, name in _sets(arrays, "ns", "node_ns"):
        nodes = arrays[f"node_ns{number}"][:, None] - 1
        raw.blocks.append(Block("vertex", nodes, name=name or f"nodeset_{tag}"))
    return raw


def _counts_faces(
    cells: list[Block], shells: list[bool], owner: np.ndarray, element: np.ndarray, side: np.ndarray
) -> bool:
    """Whether a shell's two faces come before its edges, as they should; not all programs agree.

    It takes all the side sets to tell. If their numbers allow both, the sets lie on the boundary.
    """
    used = [(n, cells[n], _SIDES[cells[n].shape].split()) for n in np.flatnonzero(shells)]
    if any((side[owner == n] >= len(edges)).any() for n, _, edges in used):
        return True
    if not used or any((side[owner == n] < 2).any() for n, _, _ in used):
        return False
    every = [
        [block.side(slice(None), corners).nodes for corners in edges] for _, block, edges in used
    ]
    group = group_rows(np.vstack([nodes for block in every for nodes in block]))[1]
    inside = np.bincount(group)[group] > 1
    start = 0
    misplaced = np.zeros(2)
    for n, block, edges in used:
        table = inside[start : (start := start + len(edges) * len(block.nodes))].reshape(
            len(edges), -1
        )
        misplaced += [table[side[owner == n] - skip, element[owner == n]].sum() for skip in (0, 2)]
    return bool(misplaced[1] <= misplaced[0])


def _sets(arrays: dict[str, np.ndarray], kind: str, prefix: str) -> list[tuple[int, int, str]]:
    """The place from 1, the tag and the name of each set of a kind that is not empty."""
    places = sorted(int(name.removeprefix(prefix)) for name in arrays if name.startswith(prefix))
    tags, names = arrays.get(f"{kind}_prop1"), arrays.get(f"{kind}_names")
    return [
        (
            place,
            place if tags is None else int(tags[place - 1]),
            "" if names is None else as_text(names[place - 1].tobytes().split(b"\0")[0]).strip(),
        )
        for place in places
    ]


def _variables(data: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays that describe the mesh, and the type of each block of elements."""
    if data.startswith(b"\x89HDF"):
        file = Hdf5(io.BytesIO(data))
        found = {name: file.root[name] for name in file.root if _WANTED.fullmatch(name)}
        arrays = {name: file.array(item) for name, item in found.items()}
        kinds = {name: item.attrs.get("elem_type", b"") for name, item in found.items()}
    elif data[:4] in (b"CDF\1", b"CDF\2"):
        with netcdf_file(io.BytesIO(data)) as classic:
            found = {name: v for name, v in classic.variables.items() if _WANTED.fullmatch(name)}
            arrays = {name: np.array(item.data) for name, item in found.items()}
            kinds = {name: getattr(item, "elem_type", b"") for name, item in found.items()}
    else:
        raise ValueError("it is neither classic netCDF nor netCDF-4; convert it: nccopy -k nc4")
    arrays = {n: a.astype(np.int64) if a.dtype.kind in "iu" else a for n, a in arrays.items()}
    return arrays, {name: str(np.ravel(kind).astype(str)[0]) for name, kind in kinds.items()}
