"""A mesh that is one cell thick."""

import numpy as np
import pytest
from dolfinx.mesh import create_box
from helpers import DATA, comm, plane, write_on_root

import wgstokes as wg


def slab(axis, count=4):
    """An SU2 file of count × 2 × 1 boxes in a channel of length 2, which is thin along an axis."""
    grid = np.arange((count + 1) * 6).reshape(count + 1, 3, 2)
    x = np.argwhere(grid >= 0) * [2 / count, 0.5, 0.1]

    def quads(face):
        return np.stack([face[:-1, :-1], face[1:, :-1], face[1:, 1:], face[:-1, 1:]], 2).reshape(
            -1, 4
        )

    def rows(kind, elements):
        return [" ".join(map(str, [kind, *row])) for row in elements]

    boxes = np.hstack([quads(grid[..., 0]), quads(grid[..., 1])])
    lines = ["NDIME= 3", f"NELEM= {len(boxes)}", *rows(12, boxes), f"NPOIN= {len(x)}"]
    lines += [" ".join(map(str, row)) for row in np.insert(x[:, :2], axis, x[:, 2], axis=1)]
    sides = {"inlet": grid[0], "outlet": grid[-1], "front": grid[..., 0], "back": grid[..., 1]}
    lines += [f"NMARK= {len(sides)}"]
    for name, face in sides.items():
        lines += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(quads(face))}", *rows(9, quads(face))]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("axis", range(3))
def test_it_is_read_as_its_face(axis, folder):
    domain = wg.read_mesh(write_on_root(folder / "slab.su2", slab(axis)), flatten=True)
    assert domain.mesh.topology.index_map(2).size_global == 16
    assert set(domain.physical_groups) == {"inlet", "outlet"}
    problem = wg.StokesProblem(
        domain, bcs=[wg.Pressure(24, "inlet"), wg.Pressure(0, "outlet"), wg.NoSlip()]
    )
    problem.solve()
    assert problem.flux("outlet") == pytest.approx(1)


def test_a_thicker_mesh_is_refused():
    with pytest.raises(ValueError, match="cannot be flattened"):
        wg.read_mesh(DATA / "cube_order2_v2_binary.msh", flatten=True)


def test_unflattened_it_gets_advice():
    mesh = create_box(comm, [[0, 0, 0], [2, 1, 1]], [20, 10, 1])
    with pytest.warns(UserWarning, match="flatten=True"):
        wg.StokesProblem(mesh, bcs=[wg.Slip([plane(2, 0), plane(2, 1)]), wg.NoSlip()])
