"""The folder that holds a study's results."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from wgstokes.support.files import on_root


class ResultsFolder:
    """The files that a run writes. It leaves all others alone. Every method is collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self._comm = comm
        self.path = path
        self.checkpoint = path / "checkpoint.npz"
        self.history = path / "history.csv"
        self.beats = path / "beats.csv"
        self.series = path / "flow.pvd"
        self.wall = path / "wall.vtu"
        self.fields_picture = path / "fields.png"
        self.history_picture = path / "history.png"
        self.wall_series = path / "wall_stress.pvd"
        self.mean = path / "mean.vtu"
        self.particles = path / "particles.vtu"
        self.residence_times = path / "residence_times.csv"
        self._frames = path / "flow_steps"  # perhaps a link to a larger disk
        # The checkpoint is deleted first, so that it never outlives its history.
        self._own = (
            *(self.checkpoint, self.history, self.beats, self.series),
            *(self.wall, self.fields_picture, self.history_picture),
            *(self.wall_series, path / "wall_stress_steps", self.mean),
            *(self.particles, self.residence_times),
        )

    @contextmanager
    def claimed(self) -> Iterator[list[Path]]:
        """Create it, keep other runs out of it, and yield the files of an earlier run.

        This raises if it is not writable, or if another run is at work in it.
        """

        def claim() -> list[Path]:
            self.path.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(self.path))
            if os.path.lexists(self._frames):
                _check_writable(self._frames)
            return [file for file in self._own if file.exists()] + self._frame_files()[:1]

        with ExitStack() as held:
            yield on_root(self._comm, claim)

    def clear(self) -> None:
        """Delete an earlier run."""

        def delete() -> None:
            for file in (*self._own, *self._frame_files()):
                is_folder = file.is_dir() and not file.is_symlink()
                shutil.rmtree(file) if is_folder else file.unlink(missing_ok=True)

        on_root(self._comm, delete)

    def _frame_files(self) -> list[Path]:
        """With those that a killed run has left unfinished."""
        return [file for name in ("[0-9]*_*.vtu", ".*.vtu.*") for file in self._frames.glob(name)]


def _check_writable(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(
            f"cannot write to {folder} ({error.strerror}); mend it, or choose another --output"
        ) from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a lock on a file in the folder. The system lifts it if the run is killed."""
    _check_writable(folder)
    path = folder / ".lock"
    with open(path, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The run before may have deleted the file between the opening and the locking.
            is_free = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except (BlockingIOError, FileNotFoundError):
            is_free = False
        except OSError:  # this file system has no locks
            is_free = True
        if not is_free:
            raise FileExistsError(
                f"another run is at work in {folder}; wait for it to end, or choose another folder "
                "with --output"
            )
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
