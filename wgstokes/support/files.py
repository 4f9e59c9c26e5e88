"""Replace a file or a folder only once its successor is whole."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from wgstokes.support.parallel import shared_errors

_DOTS_PER_INCH = 130


def on_root[T](comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Do something on rank 0; every rank gets its result or its error."""
    with shared_errors(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)


def sync(path: Path) -> None:
    """Wait until a file is on its disk."""
    with open(path, "rb") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move it to `path` if the block succeeds. Collective."""

    def begin() -> Path:
        if path.is_dir() and any(path.iterdir()) and not (path / "md.idx").exists():
            raise IsADirectoryError(
                f"{path} is a folder that holds other files; choose another name"
            )
        folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
        folder.mkdir(parents=True)
        return folder

    def finish() -> None:
        new = folder / path.name
        old = folder / "replaced"
        if new.is_file():
            sync(new)
        if new.is_dir() and path.exists():  # a folder cannot replace another in one step
            path.rename(old)
        try:
            new.replace(path)
        finally:
            if old.exists() and not path.exists():
                old.rename(path)

    folder = on_root(comm, begin)
    try:
        yield folder / path.name
        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)


def save_figure(comm: MPI.Comm, figure: Any, path: Path) -> None:
    """Write rank 0's figure from Matplotlib. Collective."""
    with replacing(comm, path) as file:
        on_root(comm, lambda: figure.savefig(file, dpi=_DOTS_PER_INCH, bbox_inches="tight"))
