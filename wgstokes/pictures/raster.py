"""Turn triangles into pixels. Each rank draws its own, so only an image is ever gathered."""

from mpi4py import MPI

import numpy as np

_PIXELS, _LONGEST_SIDE = 400_000, 1600
_AT_ONCE = 1 << 20  # pairs of a triangle and a pixel
_OVERLAP = 1e-6  # in barycentric coordinates, so that no pixel falls between two triangles


class Raster:
    """A grid of pixels over all ranks' points (..., 2). Making one is collective.

    Attributes:
        x, y: The centres of the columns and of the rows.
        extent: Left, right, bottom and top.
    """

    def __init__(self, comm: MPI.Comm, points: np.ndarray) -> None:
        points = points.reshape(-1, 2)
        self._comm = comm
        low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        size = np.maximum(high - low, 1e-6 * (high - low).max())
        aspect = np.clip(size[0] / size[1], _PIXELS / _LONGEST_SIDE**2, _LONGEST_SIDE**2 / _PIXELS)
        self._counts = np.round(np.sqrt(_PIXELS * np.array([aspect, 1 / aspect]))).astype(int)
        self._low = low
        self._step = size / self._counts
        self.x, self.y = (
            low[i] + self._step[i] * (np.arange(self._counts[i]) + 0.5) for i in (0, 1)
        )
        self.extent = low[0], low[0] + size[0], low[1], low[1] + size[1]

    def draw(self, corners: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The nearest triangles' values, (rows, columns, n), or else NaN. Collective.

        Args:
            corners: (triangles, 3, 3): x, y and the height towards the viewer.
            values: (triangles, 3, n).
        """
        xy = (corners[:, :, :2] - self._low) / self._step - 0.5
        first = np.ceil(xy.min(axis=1) - _OVERLAP).clip(0).astype(int)
        spans = (
            (np.floor(xy.max(axis=1) + _OVERLAP).clip(max=self._counts - 1) - first + 1)
            .clip(0)
            .astype(int)
        )
        data = np.concatenate([corners[:, :, 2:], values], axis=2)
        image = np.zeros((self._counts.prod(), data.shape[2]))
        image[:, 0] = -np.inf
        covered = spans.prod(axis=1)
        groups = np.cumsum(covered) // _AT_ONCE
        for some in np.split(np.arange(len(xy)), np.flatnonzero(np.diff(groups)) + 1):
            triangle = np.repeat(some, covered[some])
            within = np.arange(len(triangle)) - np.repeat(
                np.cumsum(covered[some]) - covered[some], covered[some]
            )
            pixel = first[triangle] + np.column_stack(np.divmod(within, spans[triangle, 1]))
            self._paint(image, pixel, xy[triangle], data, triangle)
        return self._nearest(image).reshape(*self._counts[::-1], values.shape[2])

    def _paint(
        self,
        image: np.ndarray,
        pixel: np.ndarray,
        xy: np.ndarray,
        data: np.ndarray,
        triangle: np.ndarray,
    ) -> None:
        a, b = (np.roll(xy, shift, axis=1) - pixel[:, None] for shift in (-1, -2))
        areas = a[:, :, 0] * b[:, :, 1] - a[:, :, 1] * b[:, :, 0]
        with np.errstate(all="ignore"):
            shares = areas / areas.sum(axis=1, keepdims=True)
        inside = np.flatnonzero((shares >= -_OVERLAP).all(axis=1) & np.isfinite(shares).all(axis=1))
        found = np.einsum("pc,pcn->pn", shares[inside], data[triangle[inside]])
        place = pixel[inside] @ [1, self._counts[0]]
        np.maximum.at(image[:, 0], place, found[:, 0])
        nearest = found[:, 0] == image[place, 0]
        image[place[nearest]] = found[nearest]

    def _nearest(self, image: np.ndarray) -> np.ndarray:
        heights = image[:, 0].copy()
        self._comm.Allreduce(MPI.IN_PLACE, heights, MPI.MAX)
        image[:, 0] = (image[:, 0] == heights) & np.isfinite(heights)
        image[:, 1:] *= image[:, :1]
        self._comm.Allreduce(MPI.IN_PLACE, image)
        return image[:, 1:] / np.where(image[:, :1] > 0, image[:, :1], np.nan)
