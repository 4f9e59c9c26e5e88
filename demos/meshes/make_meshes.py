"""Write the meshes here that have no .geo file. It needs gmsh's Python module; the demos do not."""

from pathlib import Path

import gmsh
import meshio
import numpy as np

HERE = Path(__file__).parent


def periodic_cell(dim, fraction, centre, path, sizes=(0.07, 0.14)):
    """The unit cell around a cylinder or a sphere, with opposite sides meshed alike."""
    gmsh.clear()
    occ, radius = gmsh.model.occ, (fraction / (np.pi, 4 * np.pi / 3)[dim - 2]) ** (1 / dim)
    if dim == 2:
        cell, solid = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(*centre, 0, radius, radius)
    else:
        cell, solid = occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(*centre, radius)
    fluid, _ = occ.cut([(dim, cell)], [(dim, solid)])
    occ.synchronize()
    rest = {tag for _, tag in gmsh.model.getEntities(dim - 1)}
    for axis, unit in enumerate(np.eye(3)[:dim]):
        boxes = [(*(side * unit - 1e-3), *(1.001 - (1 - side) * unit)) for side in (0, 1)]
        low, high = (gmsh.model.getEntitiesInBoundingBox(*box, dim - 1)[0][1] for box in boxes)
        shift = np.eye(4)
        shift[:3, 3] = unit
        gmsh.model.mesh.setPeriodic(dim - 1, [high], [low], shift.ravel())
        for side, tag in enumerate((low, high)):
            gmsh.model.addPhysicalGroup(dim - 1, [tag], name=f"{'xyz'[axis]}{side}")
        rest -= {low, high}
    gmsh.model.addPhysicalGroup(dim - 1, list(rest), name="obstacle")
    gmsh.model.addPhysicalGroup(dim, [fluid[0][1]], name="fluid")
    gmsh.option.setNumber("Mesh.MeshSizeMax", sizes[dim - 2])
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.setOrder(5 - dim)
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.write(str(path))


def branching_cells():
    """A Y in millimetres: its points, cells, wall and ends."""
    gmsh.clear()
    occ, angles = gmsh.model.occ, np.radians([30, -42])
    ends = {"inlet": (-14, 0, 0)}
    ends |= {f"outlet_{i + 1}": (12 * np.cos(a), 12 * np.sin(a), 0) for i, a in enumerate(angles)}
    tubes = [occ.addCylinder(0, 0, 0, *ends["inlet"], 2.0), occ.addSphere(0, 0, 0, 2.05)]
    tubes += [occ.addCylinder(0, 0, 0, *ends[f"outlet_{i}"], r) for i, r in [(1, 1.6), (2, 1.3)]]
    occ.fuse([(3, tubes[0])], [(3, tag) for tag in tubes[1:]])
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.85)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.9)
    return *tetrahedra(), {name: np.array(end) for name, end in ends.items()}


def tetrahedra():
    """Mesh gmsh's model, and return its points, cells and boundary."""
    gmsh.model.mesh.generate(3)
    numbers, x, _ = gmsh.model.mesh.getNodes()
    x = x.reshape(-1, 3)[np.argsort(numbers)]

    def elements(kind, size):
        return gmsh.model.mesh.getElementsByType(kind)[1].reshape(-1, size).astype(int) - 1

    return x, elements(4, 4), elements(2, 3)


def with_layers(path, x, cells, faces, ends, layers):
    """Tubes from the origin to `ends`, drawn in to make room for prisms up to the depths `layers`.

    "trunk" is the part of the wall around x = −7.
    """
    axes = {name: end / np.linalg.norm(end) for name, end in ends.items()}
    at = {name: np.abs((x - ends[name]) @ axis) < 1e-6 for name, axis in axes.items()}
    wall = faces[~np.any([flags[faces].all(axis=1) for flags in at.values()], axis=0)]
    inner = {frozenset(np.delete(cell, i)): cell[i] for cell in cells for i in range(4)}
    areas = np.cross(x[wall[:, 1]] - x[wall[:, 0]], x[wall[:, 2]] - x[wall[:, 0]])
    outward = x[wall[:, 0]] - x[[inner[frozenset(face)] for face in wall]]
    areas *= np.sign((areas * outward).sum(axis=1, keepdims=True))
    normals = np.zeros_like(x)
    np.add.at(normals, wall, areas[:, None])
    for name, axis in axes.items():
        normals[at[name]] -= np.outer(normals[at[name]] @ axis, axis)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)

    on_wall, shift = np.isin(np.arange(len(x)), wall), -layers[-1] * normals
    for _ in range(200):  # inside, each point moves as the cells around it do
        sums = np.zeros_like(x)
        np.add.at(sums, cells, shift[cells].mean(axis=1, keepdims=True))
        shift[~on_wall] = (sums / np.bincount(cells.ravel())[:, None])[~on_wall]
        for name, axis in axes.items():
            shift[at[name]] -= np.outer(shift[at[name]] @ axis, axis)
    sheets = [x + shift, *(x - depth * normals for depth in layers[-2::-1]), x]

    steps = len(x) * np.arange(len(layers))
    blocks = [("fluid", "tetra", cells)]
    blocks += [("fluid", "wedge", np.hstack([wall, wall + len(x)]) + step) for step in steps]
    edges = wall[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    for name, flags in at.items():
        rim = edges[flags[edges].all(axis=1)]
        blocks.append((name, "triangle", faces[flags[faces].all(axis=1)]))
        blocks += [(name, "quad", np.hstack([rim, rim[:, ::-1] + len(x)]) + s) for s in steps]
    outer, trunk = wall + len(x) * len(layers), np.abs(x[wall, 0].mean(axis=1) + 7) < 2
    blocks += [("wall", "triangle", outer), ("trunk", "triangle", outer[trunk])]

    write_named(path, np.vstack(sheets).round(9), blocks, [*ends, "wall", "trunk", "fluid"])


def write_named(path, x, blocks, names):
    """Blocks of a name, a kind of cell and its nodes."""
    tags = {name: tag for tag, name in enumerate(names, start=1)}
    values = [np.full(len(nodes), tags[name]) for name, _, nodes in blocks]
    mesh = meshio.Mesh(
        x,
        [block[1:] for block in blocks],
        cell_data={"gmsh:physical": values, "gmsh:geometrical": values},
        field_data={name: np.array([tag, 2 + (name == "fluid")]) for name, tag in tags.items()},
    )
    meshio.write(path, mesh, "gmsh22", binary=True)


def serpentine(path, turns="xxyyxzzxYYxZZxx", across=4):
    """A chain of unit cubes, in hexahedra; capitals go backwards. The inlet has two halves."""
    moves = [
        np.eye(3, dtype=int)["xyz".index(m.lower())] * (1 if m.islower() else -1) for m in turns
    ]
    cubes = np.cumsum([(0, 0, 0), *moves], axis=0)
    lowest = (across * cubes[:, None] + np.argwhere(np.ones([across] * 3))).reshape(-1, 3)
    corners = [(x, y, z) for x in (0, 1) for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    x, cells = np.unique((lowest[:, None] + corners).reshape(-1, 3), axis=0, return_inverse=True)
    cells, first, low = cells.reshape(-1, 8), lowest[:, 0] == 0, lowest[:, 2] < across / 2
    blocks = [("dye", "quad", cells[first & low, :4]), ("water", "quad", cells[first & ~low, :4])]
    blocks += [("outlet", "quad", cells[lowest[:, 0] == lowest[:, 0].max(), 4:])]
    write_named(
        path,
        x / across,
        [*blocks, ("fluid", "hexahedron", cells)],
        ["dye", "water", "outlet", "fluid"],
    )


if __name__ == "__main__":
    gmsh.initialize()
    periodic_cell(2, 0.2, (0.4, 0.62), HERE / "cylinder_array.msh")
    periodic_cell(3, 0.125, (0.45, 0.56, 0.5), HERE / "sphere_array.msh")
    with_layers(HERE / "branching_vessel.msh", *branching_cells(), layers=(0.13, 0.33))
    serpentine(HERE / "serpentine.msh")
