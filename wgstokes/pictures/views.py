"""What to show of a function: the plane itself, a slice, or a wall."""

import importlib.util
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from wgstokes.pictures.raster import Raster
from wgstokes.pictures.samples import Samples
from wgstokes.support.parallel import anywhere, total

_ALIGNED = 0.995  # the cosine from which a direction counts as an axis
_ROUND = 0.8  # the ratio of two spreads, beyond which neither stands out
_OFF_CENTRE = 1e-7  # of the extent; keeps a slice from running along facets
_AMBIENT, _SECONDS = 0.45, 120  # a wall's light where it faces away; PyVista's time to draw it
_MOST_GATHERED = 400_000  # triangles; a finer wall is drawn by the ranks together


@dataclass(frozen=True)
class View:
    """An image of a function.

    Attributes:
        values: (rows, columns, components), with NaN outside the mesh.
        labels: Of the two axes.
        outline: (rows, columns), where the mesh lies in front of a slice or behind it.
        light: (rows, columns), on a wall.
        pieces: This rank's triangles of a wall, as seen, with their values.
    """

    raster: Raster
    values: np.ndarray
    labels: tuple[str, str] = ("x", "y")
    outline: np.ndarray | None = None
    light: np.ndarray | None = None
    pieces: np.ndarray | None = None


def plane(samples: Samples, mirror: bool = False) -> View:
    """A 2D mesh, perhaps with its mirror image in x = 0."""
    pieces = samples.pieces()
    if mirror:
        image = pieces.copy()
        image[:, :, [0, 3] if pieces.shape[2] > 4 else 0] *= -1
        pieces = np.concatenate([pieces, image])
    raster = Raster(samples.comm, pieces[:, :, :2])
    labels = ("r", "z") if mirror else ("x", "y")
    return View(raster, raster.draw(pieces[:, :, :3], pieces[:, :, 3:]), labels)


def cut(samples: Samples, normal: np.ndarray | None, origin: np.ndarray | None) -> View:
    """A slice; by default through the centre, and across the mesh's thinnest direction."""
    centre, frame = _frame(samples, normal)
    view = _outlined(samples, frame)
    raster = view.raster
    origin = centre if origin is None else origin
    for side in (1, -1):  # the plane may be the boundary itself
        pieces = samples.slice(origin + side * _OFF_CENTRE * np.ptp(raster.x) * frame[2], frame[2])
        if anywhere(samples.comm, len(pieces) > 0):
            break
    else:
        raise ValueError(f"the plane through {origin} misses the mesh; give another `origin`")
    return replace(view, values=raster.draw(pieces[:, :, :3] @ frame.T, pieces[:, :, 3:]))


def shadow(samples: Samples, normal: np.ndarray | None) -> tuple[View, np.ndarray]:
    """The mesh's outline with no values, and the rows right and up."""
    frame = _frame(samples, normal)[1] if samples.dim == 3 else np.eye(3)
    return _outlined(samples, frame), frame[:2]


def _outlined(samples: Samples, frame: np.ndarray) -> View:
    raster = Raster(samples.comm, samples.nodes @ frame[:2].T)
    faces = samples.hull() @ frame.T
    right, up = ("xyz"[axis.argmax()] if axis.max() == 1 else "" for axis in frame[:2])
    drawn = raster.draw(faces, faces[:, :, :1])
    return View(raster, np.nan * drawn, (right, up), np.isfinite(drawn[:, :, 0]))


def wall(samples: Samples, normal: np.ndarray | None) -> View:
    """A surface in 3D, seen against `normal`; by default a little askew of its broadest side."""
    frame = _frame(samples, normal)[1]
    if normal is None:
        frame = _frame(samples, np.array([0.25, 0.3, 1]) @ frame, frame[0])[1]
    pieces = samples.pieces()
    pieces[:, :, :3] = corners = pieces[:, :, :3] @ frame.T
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = _AMBIENT + (1 - _AMBIENT) * np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    raster = Raster(samples.comm, corners[:, :, :2])
    image = raster.draw(corners, np.insert(pieces[:, :, 3:], 0, light[:, None], axis=2))
    return View(raster, image[:, :, 1:], ("", ""), light=image[:, :, 0], pieces=pieces)


def through_pyvista(
    samples: Samples, view: View, colour: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray | None:
    """A wall's RGB image, or None where PyVista is missing or cannot draw. Collective."""
    comm = samples.comm
    pieces = view.pieces
    image = None
    if pieces is None or not comm.bcast(importlib.util.find_spec("pyvista") is not None):
        return None
    if total(comm, len(pieces)) > _MOST_GATHERED:
        return None
    parts = comm.gather((pieces[:, :, :3], (255 * colour(pieces[:, :, 3:])).astype(np.uint8)))
    if parts:
        corners, colours = map(np.concatenate, zip(*parts, strict=True))
        size = len(view.raster.x), len(view.raster.y)
        with tempfile.TemporaryDirectory() as folder:
            files = Path(folder, "surface.npz"), Path(folder, "image.npy")
            np.savez(
                files[0], corners=corners, colours=colours, extent=view.raster.extent, size=size
            )
            script = Path(__file__).with_name("render.py")
            try:
                subprocess.run(
                    [sys.executable, script, *files],
                    capture_output=True,
                    timeout=_SECONDS,
                    check=True,
                )
                image = np.load(files[1])
            except (OSError, subprocess.SubprocessError):
                image = None
    return comm.bcast(image)


def _frame(
    samples: Samples, normal: np.ndarray | None, along: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mesh's centre, and the rows right, up and towards the viewer."""
    comm = samples.comm
    corners = samples.nodes[:, : samples.dim + 1]
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.mT)))
    x = corners.mean(axis=1)
    centre = total(comm, sizes[:, None] * x) / total(comm, sizes)
    spread = comm.allreduce((sizes[:, None] * (x - centre)).T @ (x - centre))
    spreads, axes = np.linalg.eigh(spread)
    if normal is None:
        normal = _snapped(axes[:, 0], spread, spreads[0], np.eye(3)[::-1])
    normal = normal / np.linalg.norm(normal)
    flat = np.eye(3) - np.outer(normal, normal)
    if along is None:
        spreads, axes = np.linalg.eigh(flat @ spread @ flat)
        along = _snapped(axes[:, 2], spread, spreads[2], np.eye(3)[np.abs(normal) < 1 - _ALIGNED])
    right = flat @ along / np.linalg.norm(flat @ along)
    up = np.cross(normal, right)
    turn = np.sign(up[np.abs(up).argmax()]) if np.abs(up).max() == 1 else 1
    return centre, np.array([right, turn * up, normal])


def _snapped(direction: np.ndarray, spread: np.ndarray, own: float, axes: np.ndarray) -> np.ndarray:
    """The first axis along which the mesh spreads about as much, or else the direction."""
    for axis in axes:
        low, high = sorted([own, axis @ spread @ axis])
        if low > _ROUND * high or abs(axis @ direction) > _ALIGNED:
            return axis
    return direction * np.sign(direction[np.abs(direction).argmax()])
