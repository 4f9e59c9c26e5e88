"""The XML and HDF5 files of legacy DOLFIN. meshio reads only the first, and no tags on facets."""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.meshes.foreign import through_meshio
from wgstokes.io.meshes.raw import SIMPLICES, UNKNOWN_CELLS, Block, RawMesh, group_rows
from wgstokes.io.meshes.source import Hdf5, as_xml

_UNSET = 2**31  # DOLFIN marks an entity without a value by the largest number of its type


def tag_files(path: Path) -> list[Path]:
    """Those that dolfin-convert has written beside a mesh."""
    stem = re.escape(re.sub(r"(?i)\.xml(\.gz)?$", "", path.name))
    pattern = re.compile(rf"{stem}_(facet|physical)_region\.xml(\.gz)?", re.IGNORECASE)
    found = sorted(file for file in path.parent.iterdir() if pattern.fullmatch(file.name))
    return list({file.name.removesuffix(".gz"): file for file in found}.values())


def read_xml(data: bytes, onto: RawMesh | None) -> RawMesh:
    """A mesh with any tags that it holds, or else the tags for the mesh `onto`."""
    text = as_xml(data)
    if "</dolfin>" not in text:
        raise ValueError("it is truncated, or is not DOLFIN's XML; export it again")
    text = text[: text.rindex("</dolfin>") + 9]
    raw = RawMesh(np.zeros((0, 3)), [])
    if "</cells>" in text:
        head, _, rest = text.partition("</cells>")
        for plural, item in [("vertices", "<vertex "), ("cells", "<t")]:
            claimed = re.findall(rf'<{plural}\s+size\s*=\s*["\'](\d+)', head)
            if claimed != [str(head.count(item))]:
                raise ValueError(f"its count of {plural} is not what it holds; export it again")
        raw = onto = through_meshio("dolfin", ".xml", f"{head}</cells></mesh></dolfin>")
        raw.check_numbers()
        text = "".join(re.findall("<domains>.*</domains>", rest, re.DOTALL)) or "<domains/>"
    if onto is None:
        raise ValueError("it holds only tags; read the mesh, and name this file with `tags`")
    cells = np.sort(onto.blocks[0].nodes[:, : onto.dim + 1], axis=1)
    for values in fromstring(text).iter():
        if values.tag in ("mesh_function", "mesh_value_collection") and values.get("dim"):
            raw.blocks += _tagged(values, cells)
    return raw


def _tagged(values: Element, cells: np.ndarray) -> Iterator[Block]:
    dim = int(values.attrib["dim"])
    d = cells.shape[1] - 1
    if dim < d - 1:
        return

    def column(name: str) -> np.ndarray:
        return np.array([item.attrib[name] for item in values], dtype=float)

    entities = cells[:, None] if dim == d else cells[:, simplex.facet_vertices(d)]
    tags = column("value")
    other_mesh = "its tags are for another mesh; give that one's own"
    if values.tag == "mesh_value_collection":
        cell, local = (column(name).astype(int) for name in ("cell_index", "local_entity"))
        if cell.max(initial=0) >= len(cells):
            raise ValueError(other_mesh)
        yield _block(entities[cell, local], tags)
        return
    tags = tags[np.argsort(column("index"))]
    candidates = [cells] if dim == d else _facet_numberings(entities.reshape(-1, d), tags)
    if len(candidates[0]) != len(tags):
        raise ValueError(other_mesh)
    yield _block(candidates[0], tags)


def _facet_numberings(sides: np.ndarray, tags: np.ndarray) -> list[np.ndarray]:
    """The facets as DOLFIN has numbered them over the years: sorted, or as they first appear.

    The file does not say which it uses. That which leaves most interior facets alike comes first.
    """
    first, group = group_rows(sides)
    orders = [np.lexsort(sides[first].T[::-1]), np.argsort(first)]
    if len(tags) == len(first):
        inside = np.bincount(group) == 2
        orders.sort(key=lambda o: -np.unique_counts(tags[inside[o]]).counts.max(initial=0))
    return [sides[first[order]] for order in orders]


def _block(nodes: np.ndarray, tags: np.ndarray) -> Block:
    if np.any(np.mod(tags, 1)):
        raise ValueError("its values are not whole numbers, so they are no tags")
    known = tags < _UNSET - 1
    return Block(SIMPLICES[nodes.shape[1] - 1], nodes[known], tags[known].astype(np.int64))


def read_hdf5(data: bytes, onto: RawMesh | None) -> RawMesh:
    """The mesh and its tags, whatever their groups are named."""
    file = Hdf5(io.BytesIO(data))
    groups = sorted(_groups(file.root), key=lambda g: (-g["topology"].shape[1], "values" in g))
    if not groups or not (onto or "coordinates" in groups[0]):
        raise ValueError(
            "it has no mesh of legacy DOLFIN; if an .xdmf file goes with it, read that"
        )
    raw = RawMesh(onto.points if onto else file.array(groups[0]["coordinates"]), [])
    for group in groups:
        kind = np.ravel(group["topology"].attrs.get("celltype", b"")).astype(str)[0]
        if kind in ("quadrilateral", "hexahedron"):
            raise ValueError(UNKNOWN_CELLS.format(f"{kind} in DOLFIN's own order"))
        nodes = file.array(group["topology"]).astype(np.int64)
        block = Block(SIMPLICES[nodes.shape[1] - 1], nodes)
        if "values" in group:
            values = file.array(group["values"]).ravel()
            if np.any(np.mod(values, 1)):
                continue
            block = _block(nodes, values)
        points = file.array(group["coordinates"]) if "coordinates" in group else raw.points
        raw.add(RawMesh(points, [block]))
    return raw


def _groups(group: Any) -> Iterator[Any]:
    if "topology" in group:
        yield group
    for member in group.values():
        if hasattr(member, "keys"):
            yield from _groups(member)
