"""Quadrilaterals, prisms, pyramids and hexahedra become simplices that conform."""

import itertools

import meshio
import numpy as np
import pytest
import ufl
from helpers import DATA, comm, integral, shared_mesh
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules import vtkCommonDataModel as vtk

import wgstokes as wg

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CUBE = np.vstack([CUBE, CUBE + np.array([0, 0, 1])])
FACES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
SECOND_ORDER = {
    "full": {"quad": "BiQuadraticQuad", "hexahedron": "TriQuadraticHexahedron"}
    | {"wedge": "BiQuadraticQuadraticWedge", "triangle": "QuadraticTriangle"},
    "serendipity": {"quad": "QuadraticQuad", "hexahedron": "QuadraticHexahedron"}
    | {"wedge": "QuadraticWedge", "pyramid": "QuadraticPyramid", "triangle": "QuadraticTriangle"},
}


def measure(domain, tag=None, kind=ufl.dx):
    tags = domain.cell_tags if kind is ufl.dx else domain.facet_tags
    return integral(
        domain.mesh,
        1
        * kind(
            "everywhere" if tag is None else tag, domain=domain.mesh, subdomain_data=tags, degree=6
        ),
    )


def mixed_cells(dim, n, rng, pyramids):
    """The unit box as shapes with their corners, each turned at random. Tag 1 is x < 1/n."""
    columns = rng.integers(2 + (dim == 3 and pyramids), size=(n, n))
    for index in itertools.product(range(n), repeat=dim):
        box = (CUBE[: 2**dim, :dim] + index) / n
        box = box[
            np.roll(np.arange(2**dim).reshape(-1, 4), columns.sum() + index[0], axis=1).ravel()
        ]
        tag = 1 + (index[0] > 0)
        if columns[index[:2]] == 0:
            yield ("quad", "hexahedron")[dim - 2], box, tag
        elif columns[index[:2]] == 1:
            for half in ([0, 1, 2, 4, 5, 6], [2, 3, 0, 6, 7, 4]):
                yield ("triangle", "wedge")[dim - 2], box[half[: 3 * dim - 3]], tag
        else:
            yield from (
                ("pyramid", np.vstack([box[face], box.mean(axis=0)]), tag) for face in FACES
            )
        if index[0] == 0:
            side = box[box[:, 0] == 0]
            yield ("line", "quad")[dim - 2], side[[0, 1, 3, 2][: len(side)]], 7


def with_middles(shape, corners, kind):
    """All nodes, where VTK's own classes say that they lie."""
    linear, quadratic = (
        getattr(vtk, f"vtk{n}")() for n in (shape.title(), SECOND_ORDER[kind][shape])
    )
    count = quadratic.GetNumberOfPoints()
    nodes = list(corners)
    for number in range(quadratic.GetNumberOfEdges()):
        for i in range(count):
            quadratic.GetPointIds().SetId(i, i)
        a, b, middle = (quadratic.GetEdge(number).GetPointId(i) for i in range(3))
        nodes += [None] * (middle + 1 - len(nodes))
        nodes[middle] = (corners[a] + corners[b]) / 2
    for point in np.reshape(quadratic.GetParametricCoords(), (-1, 3))[len(nodes) :]:
        linear.InterpolateFunctions(point, weights := [0.0] * len(corners))
        nodes.append(weights @ corners)
    return np.array(nodes)


def read_back(cells, path, rng, bend=lambda x: x):
    x = np.vstack([nodes for _, nodes, _ in cells])
    points, number = np.unique(np.round(x, 12) + 0.0, axis=0, return_inverse=True)
    order = rng.permutation(len(points))
    rows = np.split(
        np.argsort(order)[number], np.cumsum([len(nodes) for _, nodes, _ in cells])[:-1]
    )
    linear = {"line": 2, "triangle": 3, "quad": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
    blocks = [
        (s + str(len(r)) * (len(r) > linear[s]), r[None])
        for (s, _, _), r in zip(cells, rows, strict=True)
    ]
    if comm.rank == 0:
        meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
        points = np.pad(bend(points[order]), [(0, 0), (0, 3 - x.shape[1])])
        meshio.write(path, meshio.Mesh(points, blocks, cell_data={"id": [[t] for *_, t in cells]}))
    return wg.read_mesh(path)


@pytest.mark.parametrize("kind", [None, "full", "serendipity"])
@given(seed=st.integers(0, 2**32 - 1))
def test_mixed_meshes_keep_volumes_areas_and_tags(dim, kind, folder, seed):
    rng = np.random.default_rng(seed)
    cells = list(mixed_cells(dim, 3, rng, pyramids=kind != "full"))
    if kind:
        cells = [(s, x if t == 7 else with_middles(s, x, kind), t) for s, x, t in cells]

    def bend(x):
        """It keeps volumes and the side x = 0, and second-order cells follow it exactly."""
        return x + bool(kind) * 0.4 * x[:, :1] ** 2 * np.eye(dim)[1]

    domain = read_back(cells, folder / "mixed.vtu", rng, bend)
    curve = (0.8 * np.hypot(1, 0.8) + np.arcsinh(0.8)) / 1.6 if kind else 1
    assert measure(domain, kind=ufl.ds) == pytest.approx(2 * dim - 2 + 2 * curve, rel=1e-7)
    found = measure(domain, 1), measure(domain, 2), measure(domain, 7, ufl.ds)
    assert found == pytest.approx((1 / 3, 2 / 3, 1))
    x = ufl.SpatialCoordinate(domain.mesh)
    assert integral(domain.mesh, x[1] * ufl.dx) == pytest.approx(0.5 + bool(kind) * 0.4 / 3)
    wg.StokesProblem(domain, degree=1)  # which refuses cells that overlap


def test_awkward_cells(folder):
    rng = np.random.default_rng(0)
    for turn in range(4):
        dart = np.roll([[0, 0], [3, 0.1], [0, 1], [1, 0.4]], turn, axis=0)
        assert measure(read_back([("quad", dart, 1)], folder / "a.vtu", rng)) == pytest.approx(1)
    prism = CUBE[[0, 1, 2, 2, 4, 5, 6, 6]].astype(float)
    assert measure(read_back([("hexahedron", prism, 1)], folder / "a.vtu", rng)) == pytest.approx(
        0.5
    )
    for _ in range(10):
        warped = CUBE + rng.uniform(-0.3, 0.3, CUBE.shape)
        wg.StokesProblem(read_back([("hexahedron", warped, 1)], folder / "a.vtu", rng), degree=1)


@pytest.mark.parametrize("name", ["mixed_order2_full", "mixed_order2_serendipity"])
def test_gmsh_orders_its_nodes_in_its_own_way(name):
    domain = wg.read_mesh(DATA / f"{name}.msh")
    x = ufl.SpatialCoordinate(domain.mesh)
    assert measure(domain, kind=ufl.ds) == pytest.approx(14)
    assert integral(domain.mesh, x[2] ** 2 * x[0] * ufl.dx(degree=8)) == pytest.approx(1.5)
    assert not wg.StokesProblem(domain, degree=1).solve()[0].x.array.any()


def test_other_peoples_quadrilaterals():
    plate = shared_mesh("flat_plate.su2")
    assert plate.mesh.topology.index_map(2).size_global == 2 * 4096
    assert set(plate.physical_groups) == {"inlet", "outlet", "farfield", "symmetry", "wall"}
    assert measure(plate, plate.physical_groups["wall"].tag, ufl.ds) == pytest.approx(0.3048)
    ring = shared_mesh("cylinder_with_quads.msh")
    assert ring.mesh.topology.index_map(2).size_global == 3231 + 2 * 196
    assert measure(ring, ring.physical_groups["wall"].tag, ufl.ds) == pytest.approx(np.pi, rel=1e-4)
