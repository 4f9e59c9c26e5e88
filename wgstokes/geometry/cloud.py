"""Particles, as files and pictures see them."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh


@dataclass(frozen=True)
class Cloud:
    """This rank's particles in a mesh. Each array has a row for each."""

    mesh: Mesh
    positions: np.ndarray
    numbers: np.ndarray
    velocities: np.ndarray
    exit_times: np.ndarray


def cloud_of(item: object) -> Cloud | None:
    """That of `wg.Particles`; None for anything else. Collective."""
    return item._cloud() if hasattr(item, "_cloud") else None
