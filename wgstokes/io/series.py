"""Results for ParaView."""

import uuid
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from wgstokes.geometry.cloud import Cloud, cloud_of
from wgstokes.geometry.expressions import as_function
from wgstokes.io.vtu import comm_of, write_vtu
from wgstokes.io.vtx import Vtx
from wgstokes.support import limits
from wgstokes.support.arguments import real_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe
from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import accumulate, anywhere

_SAME_FUNCTIONS = "each time of a series needs the same functions, in the same order"
_INDEX = (
    '<?xml version="1.0" encoding="utf-8"?>\n<VTKFile type="Collection" version="1.0">\n'
    "  <Collection>\n{}  </Collection>\n</VTKFile>\n"
)


class _Entry(NamedTuple):
    """A piece in the index of a `.pvd` file."""

    time: float
    name: str
    line: str


def _entry(time: float, name: str) -> _Entry:
    return _Entry(time, name, f'    <DataSet timestep="{time!r}" file={quoteattr(name)} />\n')


def write(path: str | PathLike[str], *functions: object, continuous: bool = False) -> None:
    """Write functions on one mesh to a `.bp`, `.pvd` or `.vtu` file, under their names.

    They are stored as discontinuous polynomials of their full degree. An earlier file is replaced
    only once the new one is whole. UFL expressions count as functions. `Particles` take a `.pvd` or
    `.vtu` file of their own. If `continuous`, cells share their points, and each point has the mean
    of its cells' values.
    """
    file = _checked(path, (".bp", ".pvd", ".vtu"))
    if file.suffix.lower() == ".vtu":
        write_vtu(
            file, _particles(functions, file) or _Copies(functions, continuous).update(functions)
        )
    else:
        with TimeSeries(file, continuous=continuous) as series:
            series.write(0.0, *functions)


class TimeSeries(WarnsOfTypos):
    """A `.bp` or `.pvd` file that takes one time after another. Use it in a `with` statement.

    The file can be read after each `write`. The first `write` replaces an earlier file.

    Args:
        path: The file.
        append: Keep the earlier file's times up to the first one written; for `.pvd` only.
        continuous: As for `write`.
    """

    def __init__(
        self, path: str | PathLike[str], *, append: bool = False, continuous: bool = False
    ) -> None:
        self._continuous = continuous
        self._path = _checked(path, (".pvd",) if append else (".bp", ".pvd"))
        self._append = append
        self._closed = False
        self._copies: _Copies | None = None
        self._vtx: Vtx | None = None
        self._latest = -np.inf
        self._entries: list[_Entry] | None = None

    def __repr__(self) -> str:
        return describe(self, repr(str(self._path)))

    def write(self, t: float, *functions: object) -> None:
        """Add the functions' current values. Pass the same ones, at a later time, on each call."""
        if self._closed:
            raise ValueError(f"{self._path} is closed")
        if (t := real_number("t", t)) <= self._latest:
            raise ValueError(f"times must increase, but {t} follows {self._latest}")
        cloud = _particles(functions, self._path)
        if self._latest > -np.inf and bool(cloud) == bool(self._copies):
            raise ValueError(_SAME_FUNCTIONS)
        if cloud:
            self._write_pvd(t, cloud)
        else:
            self._copies = self._copies or _Copies(functions, self._continuous)
            copies = self._copies.update(functions)
            if self._path.suffix.lower() == ".pvd":
                self._write_pvd(t, copies)
            elif self._vtx is not None:
                self._vtx.write(t)
            else:
                self._vtx = Vtx(self._path, t, copies)
        self._latest = t

    def close(self) -> None:
        """Finish the file."""
        if self._vtx is not None:
            self._vtx.close()
        self._vtx = None
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is not None and self._vtx is not None and not self._vtx.others_follow():
            self._vtx = None
        self.close()

    def _write_pvd(self, t: float, content: list[fem.Function] | Cloud) -> None:
        """Write a piece under a new name, then the index, then drop the pieces that it left out."""
        comm = comm_of(content)
        path = self._path
        earlier = self._entries
        if earlier is None:
            earlier = on_root(comm, lambda: _read_index(path, self._append))
        entries = earlier if self._entries else [e for e in earlier if self._append and e.time < t]
        folder = Path(f"{path.stem}_steps")
        piece = folder / f"{len(entries):06}_{comm.bcast(uuid.uuid4().hex[:8])}.vtu"
        write_vtu(path.parent / piece, content)
        listed = [*entries, _entry(t, piece.as_posix())]
        with replacing(comm, path) as file:
            on_root(
                comm,
                lambda: file.write_text(_INDEX.format("".join(e.line for e in listed)), "utf-8"),
            )
        if comm.rank == 0 and entries is not earlier:
            for entry in set(earlier) - set(entries):
                if Path(entry.name).parent == folder:
                    (path.parent / entry.name).unlink(missing_ok=True)
        self._entries = listed


class _Copies:
    """Functions in one Lagrange space, with the evenly spaced nodes of VTK."""

    def __init__(self, items: Sequence[object], continuous: bool) -> None:
        functions = _functions(items)
        self._layout = _layout(functions)
        mesh = functions[0].function_space.mesh
        degrees = [function.ufl_element().embedded_superdegree for function in functions]
        degree = max(mesh.geometry.cmaps[0].degree, *degrees)
        variant = basix.LagrangeVariant.equispaced
        self._copies: list[fem.Function] = []
        self._means: list[fem.Function] = []

        def new_function(family: str, like: fem.Function, name: str) -> fem.Function:
            real = mesh.geometry.x.dtype
            shape = like.ufl_shape or None
            cell = mesh.basix_cell()
            element = basix.ufl.element(family, cell, degree, variant, shape=shape, dtype=real)
            return fem.Function(fem.functionspace(mesh, element), name=name, dtype=real)

        for function in functions:
            name = function.name
            while name in [copy.name for copy in self._copies] or name in _RESERVED:
                name += "_"
            self._copies.append(new_function("DG", function, name))
            if continuous:
                self._means.append(new_function("Lagrange", function, name))

    def update(self, items: Sequence[object]) -> list[fem.Function]:
        functions = _functions(items)
        if _layout(functions) != self._layout:
            raise ValueError(_SAME_FUNCTIONS)
        for copy, function in zip(self._copies, functions, strict=True):
            copy.interpolate(function)
            copy.x.scatter_forward()
            if anywhere(copy.function_space.mesh.comm, ~np.isfinite(copy.x.array)):
                raise ValueError(f"{function.name} contains NaN or infinity; nothing was written")
        for copy, mean in zip(self._copies, self._means, strict=False):
            _average(copy, mean)
        return self._means or self._copies


def _average(broken: fem.Function, mean: fem.Function) -> None:
    """Give each node of a continuous function the mean of its cells. Collective."""
    dofmap = mean.function_space.dofmap
    topology = mean.function_space.mesh.topology
    count = topology.index_map(topology.dim).size_local
    values = broken.x.array.reshape(-1, dofmap.bs)[broken.function_space.dofmap.list[:count]]
    counted = np.insert(values, 0, 1, axis=2)
    sums = accumulate(dofmap.index_map, dofmap.list[:count], counted, width=dofmap.bs + 1)
    mean.x.array[:] = (sums[:, 1:] / sums[:, :1]).ravel()


# The names of the mesh's own arrays in a VTX file.
_RESERVED = (
    "",
    "geometry",
    "connectivity",
    "types",
    "step",
    "NumberOfNodes",
    "NumberOfCells",
    "NumberOfEntities",
    "vtkOriginalPointIds",
    "vtkOriginalCellIds",
    "vtkGhostType",
    "vtk.xml",
)


def _particles(items: Sequence[object], path: Path) -> Cloud | None:
    clouds = [cloud for item in items if (cloud := cloud_of(item))]
    if clouds and (len(items) > 1 or path.suffix.lower() == ".bp"):
        raise ValueError("particles need a .pvd or .vtu file of their own")
    return clouds[0] if clouds else None


def _functions(items: Sequence[object]) -> list[fem.Function]:
    if not items:
        raise TypeError("give one or more dolfinx.fem.Function to write, such as u, p")
    return [as_function(item) for item in items]


def _layout(functions: Sequence[fem.Function]) -> list[tuple[Any, ...]]:
    # An expression without a function gets a new Mesh object around the same mesh each time.
    meshes = [function.function_space.mesh._cpp_object for function in functions]
    if any(mesh is not meshes[0] for mesh in meshes):
        raise ValueError("the functions are on different meshes; write them to separate files")
    if bad := [function.name for function in functions if not function.name.isprintable()]:
        raise ValueError(f"the name {bad[0]!r} has control characters, which the file cannot hold")
    return [(f.name, meshes[0], f.ufl_element()) for f in functions]


def _checked(path: str | PathLike[str], suffixes: Sequence[str]) -> Path:
    file = Path(path).absolute()
    if file.suffix.lower() not in suffixes:
        raise ValueError(f"cannot write {path} this way; end its name in {' or '.join(suffixes)}")
    return file


def _read_index(path: Path, needed: bool) -> list[_Entry]:
    try:
        if not path.is_file():
            return []
        text = limits.read_bytes(path, limits.INDEX_BYTES, "an index of frames")
        entries = ElementTree.fromstring(text).iter("DataSet")
        return [_entry(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        if needed:
            raise ValueError(f"cannot append to {path}, which is damaged: {error}") from None
        return []
