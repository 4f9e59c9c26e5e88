"""DOLFINx's VTX writer, kept clear of the failures that ADIOS2 does not survive."""

import os
import shutil
import tempfile
from pathlib import Path

import dolfinx.io
from dolfinx import fem

from wgstokes.support.files import on_root, replacing
from wgstokes.support.parallel import others_follow, shared_errors

_METADATA, _BYTES_PER_NODE = 1 << 16, 48  # generous, for each rank; coordinates, numbers and cells
_abandoned: list[object] = []  # writers that only some ranks have left; destroying one would hang


class Vtx:
    """A writer that starts under a temporary name. Its open files move with their folder."""

    def __init__(self, path: Path, t: float, functions: list[fem.Function]) -> None:
        self._path = path
        self._comm = functions[0].function_space.mesh.comm
        nodes = len(functions[0].x.array) // functions[0].function_space.value_size
        padded = sum(
            3 ** len(f.ufl_shape)
            if max(f.ufl_shape, default=0) < 4
            else f.function_space.value_size
            for f in functions
        )
        self._step_size = _METADATA + nodes * (_BYTES_PER_NODE + 8 * padded)
        with replacing(self._comm, path) as self._first_name:
            self._check_room(self._first_name)
            self._writer = dolfinx.io.VTXWriter(self._comm, self._first_name, functions, "BP4")
            try:
                self._writer.write(t)
            except BaseException:
                self._writer.close()  # ADIOS2 aborts if it closes after its folder has gone
                raise

        def redirect() -> None:
            """ADIOS2 uses the first name once more, on closing."""
            self._first_name.parent.mkdir()
            self._first_name.symlink_to(path)

        on_root(self._comm, redirect)
        self._leaving = self._comm.Dup()

    def write(self, t: float) -> None:
        """Add a step. Collective."""
        self._check_room(self._path)
        self._writer.write(t)

    def _check_room(self, folder: Path) -> None:
        """Claim the space for a step and give it back, as ADIOS2 hangs or aborts without it."""
        with shared_errors(self._comm):
            whole = self._comm.allreduce(self._step_size)
            written = max((file.stat().st_size for file in folder.glob("*")), default=0)
            try:
                with tempfile.TemporaryFile(dir=folder.parent) as probe:
                    probe.truncate(written + whole)  # any one rank may write for all
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(probe.fileno(), 0, self._step_size)
                    self._comm.barrier()
            except OSError as error:
                self._comm.barrier()
                raise OSError(
                    error.errno,
                    f"no room for {whole:,} more bytes in {self._path} ({error.strerror}); "
                    "free some space",
                ) from None

    def others_follow(self) -> bool:
        """After an exception, whether all ranks have one. If not, the writer is left open."""
        together = others_follow(self._leaving)
        if not together:
            _abandoned.append(self)
        return together

    def close(self) -> None:
        """Finish the file. Collective."""
        self._writer.close()
        self._comm.barrier()
        self._leaving.Free()
        on_root(self._comm, lambda: shutil.rmtree(self._first_name.parent))
