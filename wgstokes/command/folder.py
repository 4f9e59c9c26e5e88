"""The folder that holds a study's results."""

import shutil
import tempfile
from pathlib import Path

from mpi4py import MPI

from wgstokes.support.files import on_root


class ResultsFolder:
    """The files that a run writes. It leaves all others alone. Every method is collective."""

    def __init__(self, comm: MPI.Comm, path: Path) -> None:
        self._comm, self.path = comm, path
        self.checkpoint = path / "checkpoint.npz"
        self.history, self.beats = path / "history.csv", path / "beats.csv"
        self.series, self.wall = path / "flow.pvd", path / "wall.vtu"
        self.fields_picture, self.history_picture = path / "fields.png", path / "history.png"
        # The checkpoint is deleted first, so that it never outlives its history.
        self._own = (
            *(self.checkpoint, self.history, self.beats, self.series, path / "flow_steps"),
            *(self.wall, self.fields_picture, self.history_picture),
        )

    def open(self) -> list[Path]:
        """Create it, and return the files of an earlier run. This raises if it is not writable."""

        def look() -> list[Path]:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
            return [file for file in self._own if file.exists()]

        return on_root(self._comm, look)

    def clear(self) -> None:
        """Delete an earlier run."""

        def delete() -> None:
            for file in self._own:
                shutil.rmtree(file) if file.is_dir() else file.unlink(missing_ok=True)

        on_root(self._comm, delete)
