"""Checkpoints of a time stepper. docs/formats.md states the format.

Each cell is stored whole, with its nodes, and is found again by where it lies. So a checkpoint does
not depend on how the mesh was made, numbered or partitioned.
"""

import io
import zipfile
from collections.abc import Iterable
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.boxes import rank_boxes, ranks_around
from wgstokes.geometry.spaces import Spaces
from wgstokes.io import archive, format1
from wgstokes.io.meshes.source import limit_for
from wgstokes.io.snapshot import PARTICLES, Record, Run, Snapshot
from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import Router, anywhere

__all__ = ["Record", "Run", "Snapshot", "load", "save"]

FORMAT_VERSION = 4
_SINCE_FORMAT_3 = ("capacitor_places", "port_places", "speeds")
_OPTIONAL = ("refusals", "axisymmetric")

_SAME_PLACE, _ROUNDING = 1e-7, 1e-14  # of a cell's least height, and of its coordinates


def save(path: str | PathLike[str], spaces: Spaces, snapshot: Snapshot) -> None:
    """Write a checkpoint. Collective."""
    cells, comm = spaces.cells.at_start, spaces.comm
    values = np.stack([as_values(spaces, u) for u in snapshot.velocities], axis=1)
    rows = {
        "nodes": cells.nodes[:, :, : spaces.dim],
        "velocities": values,
        "pressure": snapshot.pressure,
    }
    header = {"format_version": FORMAT_VERSION, "sizes": _sizes(spaces), **vars(snapshot.run)}
    for number, record in enumerate(snapshot.carried):
        (rows if record.label == PARTICLES else header)[f"carried_{number}_numbers"] = (
            record.numbers
        )
        if record.values is not None:
            rows[f"carried_{number}_values"] = record.values
    if snapshot.carried:
        header["carried"] = [record.label for record in snapshot.carried]
        header["carried_degrees"] = [-1 if r.values is None else r.degree for r in snapshot.carried]
    with replacing(comm, Path(path)) as file:
        archive.write(file, comm, header, {name: np.asarray(a, "<f8") for name, a in rows.items()})


def load(path: str | PathLike[str], spaces: Spaces) -> Snapshot:
    """Read a checkpoint of any format, after checking that it belongs to these spaces."""
    try:
        return _load(Path(path), spaces)
    except (zipfile.BadZipFile, KeyError, MemoryError) as error:
        raise ValueError(f"{path} is not a whole wgstokes checkpoint: {error}") from None


def _load(file: Path, spaces: Spaces) -> Snapshot:
    header = on_root(spaces.comm, lambda: _read_header(file))
    if (header["sizes"] != (sizes := _sizes(spaces))).any():
        raise ValueError(
            f"{file} has dimension, degree and number of cells {header['sizes'].tolist()}, but "
            f"this problem has {sizes}; restart with the same mesh and degree"
        )
    if header["format_version"] == 1:
        return format1.load(file, spaces, header)
    numbers: dict[str, Any] = {f.name: header[f.name] for f in fields(Run) if f.name in header}
    run = Run(**{name: value if value.ndim else value.item() for name, value in numbers.items()})
    points = simplex.even_points(spaces.dim, spaces.degree)
    degrees = header.get("carried_degrees", np.zeros(0))
    wanted = {
        "velocities": (points, 2),
        "pressure": (spaces.elements.pressure.basix_element.points, 1),
    }
    wanted |= {
        f"carried_{n}_values": (simplex.even_points(spaces.dim, q), 2)
        for n, q in enumerate(degrees)
        if q >= 0
    }
    arrays = _read_cells(file, spaces, wanted)
    for name in _particles_in(header.get("carried", ())):
        header[name] = archive.read_share(file, spaces.comm, name)

    values = arrays["velocities"]
    carried = [
        Record(
            str(header["carried"][n]),
            header[f"carried_{n}_numbers"],
            int(degree),
            arrays.get(f"carried_{n}_values"),
        )
        for n, degree in enumerate(degrees)
    ]
    velocities = [from_values(spaces, level) for level in values.swapaxes(0, 1)]
    return Snapshot(velocities, arrays["pressure"], run, carried)


def as_values(spaces: Spaces, dofs: np.ndarray) -> np.ndarray:
    """`reference_dofs` as a velocity at even points of the cells at the start, (cells, q, d)."""
    points = simplex.even_points(spaces.dim, spaces.degree)
    reference = np.tensordot(dofs, _basis(spaces, points), (1, 1))
    return np.einsum("cqab,cqb->cqa", _piola(spaces, points), reference)


def from_values(spaces: Spaces, values: np.ndarray) -> np.ndarray:
    """The inverse of `as_values`."""
    points = simplex.even_points(spaces.dim, spaces.degree)
    pulled = np.einsum("cqab,cqb->cqa", np.linalg.inv(_piola(spaces, points)), values)
    to_dofs = np.linalg.inv(_basis(spaces, points).swapaxes(0, 1).reshape(points.size, -1))
    return pulled.reshape(-1, points.size) @ to_dofs


def _basis(spaces: Spaces, points: np.ndarray) -> np.ndarray:
    """(points, dofs, d)."""
    return spaces.elements.velocity.basix_element.tabulate(0, points)[0]


def _piola(spaces: Spaces, points: np.ndarray) -> np.ndarray:
    """J / det J, (cells, points, d, d)."""
    jacobians = spaces.cells.at_start.jacobians(points)
    return jacobians / np.linalg.det(jacobians)[:, :, None, None]


def _read_cells(
    file: Path, spaces: Spaces, wanted: dict[str, tuple[np.ndarray, int]]
) -> dict[str, np.ndarray]:
    """The rows of arrays for this rank's cells, with their points in the cells' own orders.

    Each wanted array comes with its reference points, and the axis that runs along those.
    """
    comm = spaces.comm
    cells = spaces.cells.at_start
    d = spaces.dim
    node_points = spaces.cells.element.basix_element.points
    other_mesh = ValueError(f"{file} belongs to another mesh; read or create the mesh as before")
    mine = cells.nodes[:, :, :d]
    allowed = _SAME_PLACE / np.linalg.norm(cells.barycentric_gradients, axis=2).max(axis=1)
    allowed += _ROUNDING * np.abs(mine).max(axis=(1, 2))
    stored = archive.read_share(file, comm, "nodes")
    if stored.shape[1:] != mine.shape[1:]:
        raise other_mesh
    centres, stored_centres = (nodes[:, : d + 1].mean(axis=1) for nodes in (mine, stored))
    rows, router, cell = _route(comm, stored_centres, centres, allowed)
    if anywhere(comm, np.bincount(cell, minlength=cells.count) != 1):
        raise other_mesh
    arrivals = np.argsort(cell)
    nodes = router.send(stored[rows])[arrivals]

    # Our vertex i is the stored cell's vertex order[i].
    order = np.linalg.norm(mine[:, : d + 1, None] - nodes[:, None, : d + 1], axis=3).argmin(axis=2)
    turn = simplex.order_numbers(order).clip(max=len(simplex.vertex_orders(d)) - 1)
    turned = np.take_along_axis(nodes, simplex.node_orders(node_points)[turn, :, None], axis=1)
    if anywhere(comm, np.abs(turned - mine).max(axis=(1, 2)) > allowed):
        raise other_mesh
    arrays = {}
    for name, (points, axis) in wanted.items():
        part = np.moveaxis(router.send(archive.read_share(file, comm, name)[rows]), axis, 1)
        turned = part[arrivals[:, None], simplex.node_orders(points)[turn]]
        arrays[name] = np.ascontiguousarray(np.moveaxis(turned, 1, axis))
    return arrays


def _route(
    comm: MPI.Comm, stored: np.ndarray, centres: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, Router, np.ndarray]:
    """The stored centres that any rank has, their way there, and the cells of those that come."""
    boxes = rank_boxes(comm, centres - allowed[:, None], centres + allowed[:, None])
    rows, ranks = ranks_around(boxes, stored)
    router = Router(comm, ranks)
    distance, cell = KDTree(centres).query(router.send(stored[rows]))
    is_here = distance <= allowed[cell]
    is_there = router.reply(is_here)
    return rows[is_there], Router(comm, ranks[is_there]), cell[is_here]


def _particles_in(labels: Iterable[str]) -> list[str]:
    """The names of their arrays."""
    return [f"carried_{n}_numbers" for n, label in enumerate(labels) if label == PARTICLES]


def _read_header(file: Path) -> dict[str, np.ndarray]:
    """The small arrays. Reading them checks their sums."""
    if not file.exists():
        raise FileNotFoundError(f"there is no checkpoint {file}")
    with zipfile.ZipFile(file) as zipped:
        if sum(item.file_size for item in zipped.infolist()) > limit_for(file.stat().st_size):
            raise zipfile.BadZipFile("it unpacks to far more than any checkpoint of its size")
        stored = [name.removesuffix(".npy") for name in zipped.namelist()]

        def read(name: str) -> np.ndarray:
            return np.load(io.BytesIO(zipped.read(f"{name}.npy")))

        if (version := read("format_version")) > FORMAT_VERSION:
            raise ValueError(f"{file} has format {version}, from a later wgstokes; upgrade it")
        names = format1.HEADER if version == 1 else [field.name for field in fields(Run)]
        names = [name for name in names if version > 2 or name not in _SINCE_FORMAT_3]
        names = [name for name in names if name not in _OPTIONAL or name in stored]
        spread = _particles_in(read("carried") if "carried" in stored else ())
        carried = [name for name in stored if name.startswith("carried") and name not in spread]
        names += [name for name in carried if not name.endswith("_values")]
        return {name: read(name) for name in ("format_version", "sizes", *names)}


def _sizes(spaces: Spaces) -> list[int]:
    return [spaces.dim, spaces.degree, spaces.mesh.topology.index_map(spaces.dim).size_global]
