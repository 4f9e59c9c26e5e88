"""One binary VTU file of one piece, in whose arrays each rank writes its own part.

DOLFINx's VTK writer rounds to decimal text, and spreads a result over files that cannot be
replaced together. meshio reads neither several pieces nor the versions from 2 on.
"""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx import fem, plot
from dolfinx.mesh import CellType

from wgstokes.geometry.cloud import Cloud
from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import global_indices, shared_errors

_VERTEX = 1  # VTK's number for that kind of cell
_TYPES = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8")} | dict.fromkeys("bu", ("UInt8", "u1"))

type _Chunk = tuple[int, bytes]
"""A place in the file, and the text that goes there."""


@dataclass(frozen=True)
class _Part:
    """A rank's cells, which have one size; its points, and the arrays on those.

    Attributes:
        connectivity: The cells' global numbers of points. By default, they share none.
    """

    points: np.ndarray
    types: np.ndarray
    fields: dict[str, np.ndarray]
    version: str = "1.0"
    connectivity: np.ndarray | None = None


def write_vtu(path: Path, content: Sequence[fem.Function] | Cloud) -> None:
    """Write particles, or functions that share one Lagrange element. Collective."""
    comm = comm_of(content)
    with shared_errors(comm):
        part = _of_particles(content) if isinstance(content, Cloud) else _of_functions(content)
    chunks = _chunks(comm, _document(comm, part))
    with replacing(comm, path) as temporary:
        on_root(comm, temporary.touch)
        with shared_errors(comm), open(temporary, "r+b") as file:
            for place, text in chunks:
                file.seek(place)
                file.write(text)


def comm_of(content: Sequence[fem.Function] | Cloud) -> MPI.Intracomm:
    """The ranks that write it."""
    return (content.mesh if isinstance(content, Cloud) else content[0].function_space.mesh).comm


def _of_particles(cloud: Cloud) -> _Part:
    to_3d = np.eye(cloud.positions.shape[1], 3)
    left = np.isfinite(cloud.exit_times)
    fields = {
        "number": cloud.numbers,
        "velocity": cloud.velocities @ to_3d,
        "has_left": left,
        "exit_time": np.where(left, cloud.exit_times, 0.0),
    }
    return _Part(cloud.positions @ to_3d, np.full(len(left), _VERTEX), fields)


def _of_functions(functions: Sequence[fem.Function]) -> _Part:
    space = functions[0].function_space
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    x, types, nodes = np.zeros((0, 3)), np.zeros(0), np.zeros(0, dtype=int)
    if count:
        topology, types, x = plot.vtk_mesh(space, np.arange(count))
        nodes = topology.reshape(count, -1)[:, 1:].ravel()
    # From the first function's node numbers to positions in each cell, which all functions share.
    position = np.zeros(len(x), dtype=int)
    position[space.dofmap.list[:count].ravel()] = np.arange(nodes.size)
    connectivity = None
    if not space.ufl_element().discontinuous:
        connectivity = global_indices(space.dofmap.index_map)[nodes]
        nodes = np.arange(space.dofmap.index_map.size_local)
    fields = {}
    for function in functions:
        values = function.x.array.reshape(-1, *function.ufl_shape)
        values = values[function.function_space.dofmap.list[:count].ravel()[position[nodes]]]
        padding = [(0, 0), *((0, max(3 - size, 0)) for size in function.ufl_shape)]
        fields[function.name] = np.pad(values, padding)
    # The version says in which order the nodes of curved hexahedra come.
    is_hexahedral = space.mesh.topology.cell_type == CellType.hexahedron
    reordered = is_hexahedral and space.ufl_element().embedded_superdegree > 1
    return _Part(x[nodes], types, fields, "2.2" if reordered else "1.0", connectivity)


def _document(comm: MPI.Intracomm, part: _Part) -> list[str | np.ndarray]:
    """The file's text, with this rank's part of each array in that array's place."""
    points, cells = len(part.points), len(part.types)
    first_point = comm.exscan(points) or 0
    connectivity = (
        first_point + np.arange(points) if part.connectivity is None else part.connectivity
    )
    first = comm.exscan(len(connectivity)) or 0

    def array(name: str, values: np.ndarray) -> list[str | np.ndarray]:
        kind, dtype = _TYPES[values.dtype.kind]
        width = f' NumberOfComponents="{math.prod(values.shape[1:])}"'
        head = f'<DataArray type="{kind}" Name={quoteattr(name)}{width} format="binary">'
        return [head, values.astype(dtype), "</DataArray>\n"]

    return [
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="UnstructuredGrid" version="{part.version}" byte_order="LittleEndian" '
        'header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{comm.allreduce(points)}" '
        f'NumberOfCells="{comm.allreduce(cells)}">\n<Points>\n',
        *array("points", part.points),
        "</Points>\n<Cells>\n",
        *array("connectivity", connectivity),
        *array("offsets", first + len(connectivity) // max(cells, 1) * np.arange(1, cells + 1)),
        *array("types", part.types.astype(np.uint8)),
        "</Cells>\n<PointData>\n",
        *(item for name, values in part.fields.items() for item in array(name, values)),
        "</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n",
    ]


def _chunks(comm: MPI.Intracomm, document: list[str | np.ndarray]) -> list[_Chunk]:
    """What this rank writes of a document. Collective."""
    chunks = []
    place = 0
    for item in document:
        if isinstance(item, str):
            text = item.encode() * (comm.rank == 0)
            start = 0
            length = len(item.encode())
        else:
            text, start, length = _encoded(comm, item.tobytes())
        chunks.append((place + start, text))
        place += length
    return chunks


def _encoded(comm: MPI.Intracomm, data: bytes) -> tuple[bytes, int, int]:
    """This rank's part of the base64 of all ranks' data; where it starts, and the whole length.

    The data follow their size. Base64 takes three bytes at a time, so each rank encodes the groups
    that start in its data, and borrows up to two bytes from the ranks after it.
    """
    size = comm.allreduce(len(data))
    data = size.to_bytes(8, "little") * (comm.rank == 0) + data
    start = comm.exscan(len(data)) or 0
    following = b"".join(comm.allgather(data[:2])[comm.rank + 1 :])
    first_group = -(-start // 3)
    end_group = -(-(start + len(data)) // 3)
    own = (data + following[:2])[3 * first_group - start : 3 * end_group - start]
    return base64.b64encode(own), 4 * first_group, 4 * -(-(8 + size) // 3)
