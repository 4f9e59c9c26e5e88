"""Checkpoints of a time stepper, through io4dolfinx. docs/unsteady.md states the format."""

import zipfile
from dataclasses import dataclass
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType

import numpy as np
from dolfinx import fem

from wgstokes.geometry.spaces import Spaces
from wgstokes.io.files import on_root, replacing
from wgstokes.support.parallel import total

FORMAT_VERSION = 1


@dataclass(frozen=True)
class State:
    """The solution at start + steps · dt, and the velocity one step before, if there was a step."""

    u: fem.Function
    p: fem.Function
    previous: fem.Function | None
    start: float
    dt: float
    steps: int


def save(path: str | PathLike[str], spaces: Spaces, state: State) -> None:
    """Write a state in the order of the mesh's input, which no partition changes."""
    io4dolfinx, backend = _libraries()
    functions = {"velocity": state.u, "pressure": state.p, "previous_velocity": state.previous}
    header = {
        "format_version": FORMAT_VERSION,
        "sizes": _sizes(spaces),
        "fingerprint": _fingerprint(spaces),
        "start": state.start,
        "dt": state.dt,
        "steps": state.steps,
    }
    with replacing(spaces.comm, Path(path)) as file:
        folder = file.with_name(f"{file.name}.parts")
        on_root(spaces.comm, folder.mkdir)
        for name, function in functions.items():
            if function is not None:
                io4dolfinx.write_function_on_input_mesh(
                    folder, function, name=name, backend=backend.__name__
                )

        def finish() -> None:
            for name, value in header.items():
                np.save(folder / name, np.asarray(value))
            backend.pack(folder, file)

        on_root(spaces.comm, finish)


def load(path: str | PathLike[str], spaces: Spaces) -> State:
    """Read a state, after checking that it belongs to these spaces."""
    io4dolfinx, backend = _libraries()
    file = Path(path)
    header = on_root(spaces.comm, lambda: _read_header(file))
    if (header["sizes"] != (sizes := _sizes(spaces))).any():
        raise ValueError(
            f"{file} has dimension, degree and number of cells {header['sizes'].tolist()}, but "
            f"this problem has {sizes}; restart with the same mesh and degree"
        )
    if not np.allclose(header["fingerprint"], _fingerprint(spaces), rtol=1e-9, atol=0):
        raise ValueError(f"{file} belongs to another mesh; read or create the mesh as before")

    def read(name: str, space: fem.FunctionSpace) -> fem.Function:
        function = fem.Function(space)
        io4dolfinx.read_function(file, function, name=name, backend=backend.__name__)
        function.x.scatter_forward()
        return function

    start, dt, steps = (header[name].item() for name in ("start", "dt", "steps"))
    previous = read("previous_velocity", spaces.V) if steps else None
    return State(read("velocity", spaces.V), read("pressure", spaces.Q), previous, start, dt, steps)


def _read_header(file: Path) -> dict[str, np.ndarray]:
    if not file.exists():
        raise FileNotFoundError(f"there is no checkpoint {file}")
    try:
        with zipfile.ZipFile(file) as archive:
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        with np.load(file) as arrays:
            if (version := arrays["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"{file} has format {version}, from a later wgstokes; upgrade it")
            return {name: arrays[name] for name in ("sizes", "fingerprint", "start", "dt", "steps")}
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"{file} is not a whole wgstokes checkpoint: {error}") from None


def _sizes(spaces: Spaces) -> list[int]:
    return [spaces.dim, spaces.degree, spaces.mesh.topology.index_map(spaces.dim).size_global]


def _fingerprint(spaces: Spaces) -> np.ndarray:
    """Sums that change if cells or vertices are moved or reordered, but not with the partition."""
    cells = spaces.cells
    numbers = spaces.mesh.topology.original_cell_index[: cells.count, None] * (spaces.dim + 1)
    weights = 1 + ((numbers + np.arange(spaces.dim + 1)) ** 2 % 1009) / 1009
    corners = cells.nodes[:, : spaces.dim + 1, : spaces.dim] - cells.centre + cells.length
    return total(spaces.comm, np.einsum("cv,cva->ca", weights, corners))


def _libraries() -> tuple[ModuleType, ModuleType]:
    """io4dolfinx, which is optional, and our backend for it."""
    try:
        return import_module("io4dolfinx"), import_module("wgstokes.io.archive")
    except ImportError as error:
        raise ImportError(
            "checkpoints need io4dolfinx; install it beside your DOLFINx with "
            '`pip install --no-deps "io4dolfinx==1.5.*" "fenicsx-compat==0.4.*"`'
        ) from error
