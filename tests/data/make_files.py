"""Write this folder's mesh files with gmsh and meshio, which the tests themselves do not need.

All but the mixed ones are the unit square or cube. Its facets are "inlet" (x = 0, tag 1), "outlet"
(x = 1, tag 2) and "ends" (both, tag 3); the other walls have no group. Its cells are in "fluid" and
in "all".
"""

from pathlib import Path

import gmsh
import meshio

HERE = Path(__file__).parent


def generate(dim, order):
    gmsh.clear()
    occ = gmsh.model.occ
    occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    inlet, outlet = (
        gmsh.model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 2, dim - 1)[0][1]
        for x in (0, 1)
    )
    for tag, (name, facets) in enumerate(
        {"inlet": [inlet], "outlet": [outlet], "ends": [inlet, outlet]}.items(), start=1
    ):
        gmsh.model.addPhysicalGroup(dim - 1, facets, tag, name)
    gmsh.model.addPhysicalGroup(dim, [1], 4, "fluid")
    gmsh.model.addPhysicalGroup(dim, [1], 5, "all")
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.4 if dim == 2 else 1.5)
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(order)


def save(name, version, binary):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(HERE / f"{name}.msh"))


gmsh.initialize()
for dim, shape in ((2, "square"), (3, "cube")):
    for order, version, binary in ((1, 2.2, 0), (1, 4.1, 0), (2, 2.2, 1), (3, 4.1, 1)):
        generate(dim, order)
        save(
            f"{shape}_order{order}_v{int(version)}_{'binary' if binary else 'text'}",
            version,
            binary,
        )
generate(2, 1)
gmsh.model.mesh.partition(2)
save("square_partitioned", 4.1, 0)

# Three unit boxes in a row along x: hexahedra, prisms, and tetrahedra with pyramids.
for name, incomplete in (("full", 0), ("serendipity", 1)):
    gmsh.clear()
    geo = gmsh.model.geo
    line = geo.extrude([(0, geo.addPoint(0, 0, 0))], 0, 1, 0, [2])[1]
    edge, quadrilaterals, *_ = geo.extrude([line], 1, 0, 0, [1], recombine=True)
    triangles = geo.extrude([edge], 1, 0, 0, [1])[1]
    geo.extrude([quadrilaterals, triangles], 0, 0, 1, [2], recombine=True)
    geo.synchronize()
    geo.extrude(gmsh.model.getEntitiesInBoundingBox(1.9, -1, -1, 2.1, 2, 2, 2), 1, 0, 0)
    geo.synchronize()
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 2)
    gmsh.model.mesh.generate(3)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.model.mesh.setOrder(2)
    save(f"mixed_order2_{name}", 4.1, 1)

# The usual conversion for legacy FEniCS: cells and facets in two compressed files.
source = meshio.read(HERE / "square_order1_v2_text.msh")
tags = source.cell_data_dict["gmsh:physical"]
for name, kind in (("meshio_cells", "triangle"), ("meshio_facets", "line")):
    cells, data = [(kind, source.cells_dict[kind])], {"name_to_read": [tags[kind]]}
    meshio.write(HERE / f"{name}.xdmf", meshio.Mesh(source.points, cells, cell_data=data))
meshio.write(HERE / "meshio_mixed.xdmf", source, data_format="XML")
