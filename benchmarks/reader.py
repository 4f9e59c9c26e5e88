"""The time and memory that `read_mesh` takes, against the size of a gmsh file."""

import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from harness import row, table, timed, unit_mesh

import wgstokes as wg


def save(mesh, path):
    x, cells = mesh.geometry.x, mesh.geometry.dofmaps[0] + 1
    with open(path, "w") as file:
        file.write(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(x)}\n")
        np.savetxt(file, np.column_stack([np.arange(len(x)) + 1, x]), "%d %.16g %.16g %.16g")
        file.write(f"$EndNodes\n$Elements\n{len(cells)}\n")
        np.savetxt(
            file, np.column_stack([np.arange(len(cells)) + 1, cells]), "%d 4 2 1 1 %d %d %d %d"
        )
        file.write("$EndElements\n")


table("cells", "MB", "seconds per MB", "peak of Python's memory / file")
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "cube.msh")
    for n in (12, 26, 56):
        save(unit_mesh(3, n), path)
        size = path.stat().st_size
        seconds, _ = timed(lambda: wg.read_mesh(path))
        tracemalloc.start()
        wg.read_mesh(path)
        row(
            f"{6 * n**3:,}",
            size / 1e6,
            seconds / size * 1e6,
            tracemalloc.get_traced_memory()[1] / size,
        )
        tracemalloc.stop()
