"""Write the pipes of wall_stress.py to a folder. It needs gmsh's Python module, and meshio."""

import importlib
import sys
from pathlib import Path

import gmsh
import numpy as np

sys.path.append(str(Path(__file__).parents[2] / "demos" / "meshes"))
meshes = importlib.import_module("make_meshes")

gmsh.initialize()
for size in (0.5, 0.33, 0.22):
    gmsh.clear()
    gmsh.model.occ.addCylinder(-3, 0, 0, 6, 0, 0, 1)
    gmsh.model.occ.synchronize()
    for limit in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{limit}", size)
    ends = {"inlet": np.array([-3, 0, 0]), "outlet": np.array([3, 0, 0])}
    depths = size * np.cumsum([0.04, 0.06, 0.09])
    meshes.with_layers(Path(sys.argv[1], f"pipe_{size}.msh"), *meshes.tetrahedra(), ends, depths)
