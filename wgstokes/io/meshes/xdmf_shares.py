"""Read a plain XDMF mesh with each rank taking its share.

Plain means simplices in HDF5, on one set of points, as DOLFINx and the command's `--convert` write
them. Any other file, and one that needs a repair or is at fault, is left to the reader on one rank.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.meshes import xdmf
from wgstokes.io.meshes.clean import CleanMesh, flat_cells, geometry_element, node_names
from wgstokes.io.meshes.partition import FEWEST_CELLS_PER_RANK
from wgstokes.io.meshes.raw import SIMPLICES, Block, Group, group_rows
from wgstokes.io.meshes.source import Hdf5, as_xml, contents
from wgstokes.support.parallel import Router, anywhere, distinct, even_share, fetched, total

_LARGEST_XML = 1 << 20  # bytes; a larger file holds its own data


def read_shares(path: Path, comm: MPI.Comm) -> tuple[CleanMesh, list[Group]] | None:
    """This rank's points, cells and tags; or None on all ranks. Collective."""
    try:
        points, blocks, groups = _parse(path, comm)
    except Exception:  # the other reader says what is wrong
        blocks = []
    if anywhere(comm, not blocks) or not _numbers_are_sound(comm, points, blocks):
        return None
    dim = blocks[0].dim
    cells = blocks[0].simplex_nodes()
    if not _cells_are_sound(comm, points, cells, dim):
        return None
    tagged = [_tagged(comm, blocks, d) for d in (dim - 1, dim)]
    return CleanMesh(np.ascontiguousarray(points[:, :dim]), cells, tagged), groups


def _parse(path: Path, comm: MPI.Comm) -> tuple[np.ndarray, list[Block], list[Group]]:
    """It raises unless the file is plain. The first block has the cells."""
    _require(path.stat().st_size < _LARGEST_XML)
    root = ElementTree.fromstring(as_xml(contents(path)))
    (geometry,) = root.iter("Geometry")
    _require(geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper() in ("XY", "XYZ"))
    groups = xdmf.named_groups(root)
    _require(len({(group.name, group.dim) for group in groups}) == len(groups))
    with ExitStack() as files:

        def share(parent: ElementTree.Element) -> np.ndarray:
            dataset = _dataset(path, parent, files)
            rows = even_share(comm, dataset.shape[0])
            if rows.start == rows.stop:
                return np.zeros((0, *dataset.shape[1:]), dataset.dtype)
            return np.array(dataset[rows])

        points = share(geometry).astype(float)
        blocks = list(_blocks(root, share))
    cells = blocks[0]
    _require(cells.shape in SIMPLICES[2:] and cells.dim <= points.shape[1] <= 3)
    _require(all(block.dim <= cells.dim for block in blocks))
    _require(len(cells.nodes) >= FEWEST_CELLS_PER_RANK)
    geometry_element(cells.dim, cells.nodes.shape[1])
    return points, blocks, groups


def _require(is_plain: bool) -> None:
    if not is_plain:
        raise ValueError("the file is not plain")


def _dataset(path: Path, parent: ElementTree.Element, files: ExitStack) -> Any:
    (item,) = parent.findall("DataItem")
    _require(item.get("Format", "").upper() == "HDF" and not item.get("Reference"))
    name, _, key = (item.text or "").strip().rpartition(":")
    file = Hdf5(files.enter_context((path.parent / name).open("rb")))
    dataset = file.root[key]
    file.check_size(dataset)
    _require(dataset.shape == tuple(map(int, item.get("Dimensions", "").split())))
    return dataset


def _blocks(root: ElementTree.Element, share: Any) -> Iterator[Block]:
    for grid in root.iter("Grid"):
        (topology,) = grid.findall("Topology")
        _require(not {"BaseOffset", "Offset"} & topology.attrib.keys())
        stored = share(topology).astype(np.int64)
        shape, nodes = xdmf.uniform_elements(topology, stored)
        _require(shape in SIMPLICES and nodes.shape == stored.shape)
        tags = None
        for attribute in grid.findall("Attribute"):
            _require(tags is None and xdmf.may_be_tags(attribute))
            tags = share(attribute).reshape(len(nodes))
            _require(tags.dtype.kind in "iu" and bool((np.abs(tags) < 2**31).all()))
        yield Block(shape, nodes, tags)


def _numbers_are_sound(comm: MPI.Comm, points: np.ndarray, blocks: list[Block]) -> bool:
    """Whether all nodes exist, and no two grids use the same tag or bring other cells."""
    count = total(comm, len(points))
    is_missing = any(((block.nodes < 0) | (block.nodes >= count)).any() for block in blocks)
    if anywhere(comm, is_missing or not np.isfinite(points).all()):
        return False
    tags = [(b.dim, tag) for b in blocks if b.tags is not None for tag in distinct(comm, b.tags)]
    dim = blocks[0].dim
    cells, *others = (block.nodes[:, : dim + 1] for block in blocks if block.dim == dim)
    cells, listed = _together(comm, cells), _together(comm, np.vstack([cells, *others]))
    are_known = len(group_rows(listed)[0]) == len(cells) == len(group_rows(cells)[0])
    return len(set(tags)) == len(tags) and not anywhere(comm, not are_known)


def _cells_are_sound(comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, dim: int) -> bool:
    """The checks of `clean`."""
    vertices = cells[:, : dim + 1]
    facets = _together(comm, vertices[:, simplex.facet_vertices(dim)].reshape(-1, dim))
    corners = fetched(comm, points, vertices)
    faults = [
        bool(np.bincount(group_rows(facets)[1]).max(initial=0) > 2),
        bool(flat_cells(corners[:, :, :dim]).any()),
        bool(points[:, dim:].any()),
    ]
    if cells.shape[1] > dim + 1:
        names = np.sort(node_names(cells, dim), axis=1)
        rows = np.unique(np.column_stack([names, cells.ravel()]), axis=0)
        for key in rows[:, 0], rows[:, -1]:  # names and nodes must be one to one
            met = np.unique(Router(comm, key % comm.size).send(rows), axis=0)
            faults.append(len(met) > min(len(group_rows(met[:, :-1])[0]), len(set(met[:, -1]))))
    return not anywhere(comm, any(faults))


def _together(comm: MPI.Comm, vertices: np.ndarray, more: np.ndarray | None = None) -> np.ndarray:
    """All ranks' rows, with further columns, dealt out so that those of the same vertices meet."""
    rows = vertices if more is None else np.column_stack([vertices, more])
    return Router(comm, vertices.min(axis=1) % comm.size).send(rows)


def _tagged(comm: MPI.Comm, blocks: list[Block], d: int) -> tuple[np.ndarray, np.ndarray]:
    parts = [(b.nodes[:, : d + 1], b.tags) for b in blocks if b.dim == d and b.tags is not None]
    vertices = np.vstack([np.zeros((0, d + 1), dtype=int), *(nodes for nodes, _ in parts)])
    tags = np.concatenate([np.zeros(0, dtype=int), *(tags.astype(int) for _, tags in parts)])
    rows = _together(comm, vertices, tags)
    return rows[:, :-1], rows[:, -1]
