"""One binary VTU file, in which each rank writes a piece of its own.

DOLFINx's VTK writer rounds to decimal text, and spreads a result over files that cannot be
replaced together.
"""

import base64
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import numpy as np
from dolfinx import fem, plot

from wgstokes.geometry.cloud import Cloud
from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import shared_errors

_HEAD = (
    b'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="UnstructuredGrid" version="2.2" '
    b'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
)
_TAIL = b"</UnstructuredGrid>\n</VTKFile>\n"
_VERTEX = 1  # VTK's number for that kind of cell
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


def write_vtu(path: Path, content: Sequence[fem.Function] | Cloud) -> None:
    """Write particles, or functions that share one discontinuous Lagrange element. Collective."""
    comm = comm_of(content)
    with shared_errors(comm):
        piece = _of_particles(content) if isinstance(content, Cloud) else _of_functions(content)
        text = _HEAD * (comm.rank == 0) + piece + _TAIL * (comm.rank == comm.size - 1)
    offset = comm.exscan(len(text)) or 0
    with replacing(comm, path) as temporary:
        on_root(comm, temporary.touch)
        with shared_errors(comm), open(temporary, "r+b") as file:
            file.seek(offset)
            file.write(text)


def comm_of(content: Sequence[fem.Function] | Cloud) -> MPI.Intracomm:
    """The ranks that write it."""
    return (content.mesh if isinstance(content, Cloud) else content[0].function_space.mesh).comm


def _of_particles(cloud: Cloud) -> bytes:
    if not (count := len(cloud.numbers)):
        return b""
    to_3d, left = np.eye(cloud.positions.shape[1], 3), np.isfinite(cloud.exit_times)
    fields = [
        _array("number", "Int64", cloud.numbers),
        _array("velocity", "Float64", cloud.velocities @ to_3d),
        _array("has_left", "UInt8", left),
        _array("exit_time", "Float64", np.where(left, cloud.exit_times, 0)),
    ]
    return _piece(cloud.positions @ to_3d, np.full(count, _VERTEX), fields)


def _of_functions(functions: Sequence[fem.Function]) -> bytes:
    space = functions[0].function_space
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    if not count:
        return b""
    topology, types, x = plot.vtk_mesh(space, np.arange(count))
    nodes = topology.reshape(count, -1)[:, 1:]
    # From the first function's node numbers to positions in each cell, which all functions share.
    position = np.empty(len(x), dtype=int)
    position[space.dofmap.list[:count].ravel()] = np.arange(nodes.size)
    fields = []
    for function in functions:
        values = function.x.array.reshape(-1, *function.ufl_shape)
        values = values[
            function.function_space.dofmap.list[:count].ravel()[position[nodes.ravel()]]
        ]
        padding = [(0, 0), *((0, max(3 - size, 0)) for size in function.ufl_shape)]
        fields.append(_array(function.name, "Float64", np.pad(values, padding)))
    return _piece(x[nodes.ravel()], types, fields)


def _piece(x: np.ndarray, types: np.ndarray, fields: list[str]) -> bytes:
    """Cells of one size that share no points."""
    count = len(types)
    return (
        f'<Piece NumberOfPoints="{len(x)}" NumberOfCells="{count}">\n'
        f"<Points>\n{_array('points', 'Float64', x)}</Points>\n<Cells>\n"
        f"{_array('connectivity', 'Int64', np.arange(len(x)))}"
        f"{_array('offsets', 'Int64', len(x) // count * np.arange(1, count + 1))}"
        f"{_array('types', 'UInt8', types)}"
        f"</Cells>\n<PointData>\n{''.join(fields)}</PointData>\n</Piece>\n"
    ).encode()


def _array(name: str, kind: str, values: np.ndarray) -> str:
    data = values.astype(_TYPES[kind]).tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    return (
        f'<DataArray type="{kind}" Name={quoteattr(name)} NumberOfComponents="{values[0].size}" '
        f'format="binary">{encoded}</DataArray>\n'
    )
