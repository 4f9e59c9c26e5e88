"""A mesh that is one cell thick, as finite-volume codes store a 2D case, read as its face."""

import numpy as np

from wgstokes.io.meshes.clean import CleanMesh
from wgstokes.io.meshes.raw import Group

_SAME_LEVEL = 1e-6  # of the thickness, as a file may be in single precision


def flattened(mesh: CleanMesh, groups: list[Group]) -> tuple[CleanMesh, list[Group]]:
    """Its lower face, in the other two coordinates, with the tags of its sides and its cells."""
    if mesh.points.shape[1] == 2:
        return mesh, groups
    heights = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
    axes = np.flatnonzero((np.minimum(heights, 1 - heights) < _SAME_LEVEL).all(axis=0))
    if not axes.size or mesh.cells.shape[1] > 4:
        raise ValueError(
            "it cannot be flattened, as it is not one first-order cell thick along x, y or z; "
            "leave out flatten"
        )
    is_low = heights[:, axes[-1]] < 0.5
    number = np.cumsum(is_low) - 1

    def footprints(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some simplices have all but one vertex on the face, and those vertices."""
        chosen = is_low[vertices].sum(axis=1) == vertices.shape[1] - 1
        standing = vertices[chosen]
        return chosen, number[standing[is_low[standing]]].reshape(-1, vertices.shape[1] - 1)

    tagged = []
    for vertices, tags in mesh.tagged:
        chosen, corners = footprints(vertices)
        tagged.append((corners, tags[chosen]))
    points = np.delete(mesh.points[is_low], axes[-1], axis=1)
    kept = [
        Group(name, dim - 1, tag)
        for name, dim, tag in groups
        if dim > 1 and tag in tagged[dim - 2][1]
    ]
    return CleanMesh(np.ascontiguousarray(points), footprints(mesh.cells)[1], tagged), kept
