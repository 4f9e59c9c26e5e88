"""Checkpoints of a time stepper. docs/formats.md states the format.

Each cell is stored whole, with its nodes, and is found again by where it lies. So a checkpoint does
not depend on how the mesh was made, numbered or partitioned.
"""

import zipfile
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.io import archive, format1
from wgstokes.io.meshes.source import limit_for
from wgstokes.io.snapshot import Record, Run, Snapshot
from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import anywhere, shared_errors

__all__ = ["Record", "Run", "Snapshot", "load", "save"]

FORMAT_VERSION = 4
_SINCE_FORMAT_3 = ("capacitor_places", "port_places", "speeds")
_OPTIONAL = ("refusals", "axisymmetric")

_CELLS_AT_ONCE = 1 << 14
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
        header[f"carried_{number}_numbers"] = record.numbers
        if record.values is not None:
            rows[f"carried_{number}_values"] = record.values
    if snapshot.carried:
        header["carried"] = [record.label for record in snapshot.carried]
        header["carried_degrees"] = [-1 if r.values is None else r.degree for r in snapshot.carried]
    with replacing(comm, Path(path)) as file:
        folder = file.with_name(f"{file.name}.parts")
        on_root(comm, folder.mkdir)
        for name, array in rows.items():
            archive.write_rows(folder / f"{name}.npy", comm, array.astype("<f8"))

        def finish() -> None:
            for name, value in header.items():
                np.save(folder / name, np.asarray(value))
            archive.pack(folder, file)

        on_root(comm, finish)


def load(path: str | PathLike[str], spaces: Spaces) -> Snapshot:
    """Read a checkpoint of any format, after checking that it belongs to these spaces."""
    file = Path(path)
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
    with shared_errors(spaces.comm):
        found, arrays = _read_cells(file, spaces, wanted)
    if anywhere(spaces.comm, ~found):
        raise ValueError(f"{file} belongs to another mesh; read or create the mesh as before")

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
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which of this rank's cells the file has, and their rows of arrays, in their own orders.

    Each wanted array comes with its reference points, and the axis that runs along those.
    """
    cells = spaces.cells.at_start
    d = spaces.dim
    node_points = spaces.cells.element.basix_element.points
    found = np.zeros(cells.count, dtype=bool)
    arrays = {name: np.zeros((cells.count, *archive.shape_of(file, name)[1:])) for name in wanted}
    mine = cells.nodes[:, :, :d]
    allowed = _SAME_PLACE / np.linalg.norm(cells.barycentric_gradients, axis=2).max(axis=1)
    allowed += _ROUNDING * np.abs(mine).max(axis=(1, 2))
    tree = KDTree(mine[:, : d + 1].mean(axis=1))
    chunks = (archive.read_in_chunks(file, name, _CELLS_AT_ONCE) for name in ("nodes", *wanted))
    for nodes, *parts in zip(*chunks, strict=True) if cells.count else ():
        if nodes.shape[1] != len(node_points):
            break
        distance, cell = tree.query(nodes[:, : d + 1].mean(axis=1))
        nodes, cell, *parts = (a[distance <= allowed[cell]] for a in (nodes, cell, *parts))
        # Our vertex i is the stored cell's vertex order[i].
        order = np.linalg.norm(mine[cell, : d + 1, None] - nodes[:, None, : d + 1], axis=3).argmin(
            axis=2
        )
        turn = simplex.order_numbers(order).clip(max=len(simplex.vertex_orders(d)) - 1)
        row = np.arange(len(cell))[:, None]
        misfit = np.abs(nodes[row, simplex.node_orders(node_points)[turn]] - mine[cell]).max(
            axis=(1, 2)
        )
        found[cell] = misfit <= allowed[cell]
        for (name, (points, axis)), part in zip(wanted.items(), parts, strict=True):
            turned = np.moveaxis(part, axis, 1)[row, simplex.node_orders(points)[turn]]
            arrays[name][cell] = np.moveaxis(turned, 1, axis)
    return found, arrays


def _read_header(file: Path) -> dict[str, np.ndarray]:
    if not file.exists():
        raise FileNotFoundError(f"there is no checkpoint {file}")
    try:
        with zipfile.ZipFile(file) as zipped:
            if sum(item.file_size for item in zipped.infolist()) > limit_for(file.stat().st_size):
                raise zipfile.BadZipFile("it unpacks to far more than any checkpoint of its size")
            if damaged := zipped.testzip():
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        with np.load(file) as arrays:
            if (version := arrays["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"{file} has format {version}, from a later wgstokes; upgrade it")
            names = format1.HEADER if version == 1 else [field.name for field in fields(Run)]
            names = [name for name in names if version > 2 or name not in _SINCE_FORMAT_3]
            names = [name for name in names if name not in _OPTIONAL or name in arrays]
            names += [n for n in arrays if n.startswith("carried") and not n.endswith("_values")]
            return {name: arrays[name] for name in ("format_version", "sizes", *names)}
    except (zipfile.BadZipFile, KeyError, MemoryError) as error:
        raise ValueError(f"{file} is not a whole wgstokes checkpoint: {error}") from None


def _sizes(spaces: Spaces) -> list[int]:
    return [spaces.dim, spaces.degree, spaces.mesh.topology.index_map(spaces.dim).size_global]
