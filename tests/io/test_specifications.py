"""Files that their formats' specifications allow, though few programs write them so."""

import itertools
import struct

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from helpers import ROOT, comm, integral, run, unit_mesh, write_on_root
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy

import wgstokes as wg

SQUARE = "*Node\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n*Element, type=CPS3\n1, 1, 2, 3\n2, 1, 3, 4\n"
IN_A_PART = f"""*Part, name=P\n{SQUARE}*Nset, nset=Set-1\n1, 2\n*End Part
*Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n"""
EDGES = "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74"


def volumes(mesh):
    """∫1 and ∫|det J| · d!. For straight cells of one size, the second shows a misplaced node."""
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    size = abs(ufl.JacobianDeterminant(mesh)) * count / [2, 6][mesh.topology.dim - 2]
    return [integral(mesh, f * ufl.dx(mesh)) for f in (1, size)]


def facets_of(data):
    """The length and the centre of each group of facets."""
    x, found = ufl.SpatialCoordinate(data.mesh), {}
    for name, group in data.physical_groups.items():
        if group.dim == 1:
            ds = ufl.ds(1, domain=data.mesh, subdomain_data=[(1, exterior(data, group.tag))])
            found[name] = [round(integral(data.mesh, f * ds), 9) for f in (1, x[0], x[1])]
    return found


def exterior(data, tag):
    topology = data.mesh.topology
    topology.create_connectivity(1, 2), topology.create_connectivity(2, 1)
    kind = fem.IntegralType.exterior_facet
    return fem.compute_integration_domains(kind, topology, data.facet_tags.find(tag))


def nodes_between(base, words):
    corners = np.array([(x, y, z) for z in (0, 1) for x, y in base])
    return np.array([corners[list(map(int, word))].mean(axis=0) for word in words.split()])


BOTTOM, RIGHT = [1, 0.5, 0], [1, 1, 0.5]
DECKS = {
    "short options": (SQUARE + "*Nset, ns=a, gen\n2, 3, 1\n", {"a": RIGHT}),
    "short, on the next line": (SQUARE + "*Nset, nset=a,\n gen\n1, 3\n", {"a": [2, 1.5, 0.5]}),
    "short keywords": (
        SQUARE.replace("Element, type", "Elem, t") + "*Surf, n=a, ty=elem\n1, S2\n",
        {"a": RIGHT},
    ),
    "a name in both scopes": (
        IN_A_PART
        + "*Nset, nset=Set-1, instance=P-1\n2, 3\n*Surface, type=NODE, name=a\nP-1.Set-1, 1.\n",
        {"a": BOTTOM, "P-1.Set-1": BOTTOM, "Set-1": RIGHT},
    ),
    "a reference point with a mass": (
        IN_A_PART + "*Node\n1, 5, 5, 7\n*Nset, nset=RP\n1,\n*Element, type=MASS, elset=m\n1, 1\n"
        "*Nset, nset=a, instance=P-1, generate\n1, 2\n*Nset, nset=b\nP-1.2, P-1.3\n",
        {"Set-1": BOTTOM, "a": BOTTOM, "b": RIGHT},
    ),
    "a surface and nodes of one name": (
        SQUARE + "*Nset, nset=a\n1, 2\n*Surface, name=a\n1, S2\n",
        {"a": RIGHT, "a (nodes)": BOTTOM},
    ),
}


@pytest.mark.parametrize(("deck", "groups"), DECKS.values(), ids=DECKS)
def test_abaqus_names_and_numbers(deck, groups, folder):
    data = wg.read_mesh(write_on_root(folder / "a.inp", deck))
    assert {name: v for name, v in facets_of(data).items() if v[0]} == groups
    assert volumes(data.mesh) == pytest.approx([1, 1])


@pytest.mark.parametrize("name", ["mesh/inner.inp", "inner.inp"])
def test_abaqus_includes_from_the_main_deck_or_from_the_last(name, folder):
    if comm.rank == 0:
        (folder / "mesh").mkdir()
    write_on_root(folder / "mesh/inner.inp", SQUARE)
    write_on_root(folder / "mesh/all.inp", f"*INCLUDE, INP={name}\n")
    mesh = wg.read_mesh(write_on_root(folder / "a.inp", "*INCLUDE, INPUT=mesh/all.inp\n")).mesh
    assert volumes(mesh) == pytest.approx([1, 1])


def test_abaqus_hexahedra_of_27_nodes(folder):
    words = f"{EDGES} 04 15 26 37 01234567 0123 4567 0145 1256 2367 0347"
    points = nodes_between([(0, 0), (1, 0), (1, 1), (0, 1)], words)
    deck = "*Node\n" + "".join(f"{n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(points, 1))
    deck += "*Element, type=C3D27R\n1, " + ", ".join(map(str, range(1, 28)))
    assert volumes(wg.read_mesh(write_on_root(folder / "a.inp", deck)).mesh) == pytest.approx(
        [1, 1]
    )


@pytest.mark.parametrize(
    ("kind", "base", "words", "volume"),
    [
        ("H27", "00 01 11 10", f"{EDGES} 04 15 26 37 0123 0145 1256 2367 0347 4567 01234567", 1),
        ("P18", "00 01 10", "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0134 1245 0235", 0.5),
        ("TR7", "00 10 01", "0 1 2 01 12 20 012", 0.5),
    ],
)
def test_complete_cells_of_med(kind, base, words, volume, folder):
    points = nodes_between([tuple(map(int, corner)) for corner in base.split()], words)
    if comm.rank == 0:
        with h5py.File(folder / "a.med", "w") as file:
            step = file.create_group("ENS_MAA/cell/-1-1")
            step.create_dataset("NOE/COO", data=points.T.ravel()).attrs["NBR"] = len(points)
            step.create_dataset(f"MAI/{kind}/NOD", data=np.arange(len(points)) + 1).attrs["NBR"] = 1
    assert volumes(wg.read_mesh(folder / "a.med").mesh) == pytest.approx([volume, volume**2])


@pytest.mark.parametrize("degree", [1, 2])
def test_lagrange_boxes_from_dolfinx(dim, degree, folder):
    if comm.rank == 0:
        own = MPI.COMM_SELF
        mesh = create_unit_square(own, 2, 2, CellType.quadrilateral)
        mesh = mesh if dim == 2 else create_unit_cube(own, 2, 1, 1, CellType.hexahedron)
        with io.VTKFile(own, folder / "a.pvd", "w") as file:
            file.write_function(fem.Function(fem.functionspace(mesh, ("P", degree))))
    comm.barrier()
    assert volumes(wg.read_mesh(next(folder.glob("a*.vtu"))).mesh) == pytest.approx([1, 1])


@pytest.mark.parametrize("last_edges", ["26 37", "37 26"], ids=["VTK 9", "VTK 8"])
def test_both_orders_of_lagrange_hexahedra(last_edges, folder):
    words = f"{EDGES} 04 15 {last_edges} 0347 1256 0145 2367 0123 4567 01234567"
    points = nodes_between([(0, 0), (1, 0), (1, 1), (0, 1)], words)
    text = "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 27 double\n"
    text += " ".join(map(str, points.ravel())) + "\nCELLS 1 28\n27 " + " ".join(map(str, range(27)))
    mesh = wg.read_mesh(write_on_root(folder / "a.vtk", text + "\nCELL_TYPES 1\n72\n")).mesh
    assert volumes(mesh) == pytest.approx([1, 1])


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_vtk_with_strings_bits_and_tags_in_bytes(binary, folder):
    grid, points = vtkCommonDataModel.vtkUnstructuredGrid(), vtkCommonCore.vtkPoints()
    for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]:
        points.InsertNextPoint(x, y, 0)
    grid.SetPoints(points)
    grid.InsertNextCell(5, 3, [0, 1, 2]), grid.InsertNextCell(5, 3, [0, 2, 3])

    def array(kind, name, values):
        result = getattr(vtkCommonCore, f"vtk{kind}Array")()
        result.SetName(name)
        for value in values:
            result.InsertNextValue(value)
        return result

    grid.GetFieldData().AddArray(
        array("String", "names", ["", "left half", "x" * 70_000, "y" * 99])
    )
    grid.GetCellData().AddArray(array("String", "kinds", ["POINTS", ""]))
    grid.GetPointData().AddArray(array("Bit", "flags", [1, 0, 1, 1]))
    grid.GetCellData().SetScalars(tags := vtkCommonCore.vtkUnsignedCharArray())
    tags.SetName("region"), tags.SetNumberOfValues(2), tags.Fill(7), tags.SetTuple1(1, 201)
    writer = vtkIOLegacy.vtkUnstructuredGridWriter()
    (
        writer.SetInputData(grid),
        writer.SetFileName(str(folder / "a.vtk")),
        writer.SetFileType(1 + binary),
    )
    if comm.rank == 0:
        writer.Write()
    found = wg.read_mesh(folder / "a.vtk").cell_tags.values.tolist()
    assert sorted(itertools.chain(*comm.allgather(found))) == [7, 201]


def item(values, **options):
    attributes = "".join(f' {key}="{value}"' for key, value in options.items())
    return f'<DataItem Dimensions="{len(values.split())}"{attributes}>{values}</DataItem>'


CORNERS = "XY", item("0 0 2 0 2 1 0 1 -1 0.5")
GRIDS = {
    "from one": ('Type="Triangle" BaseOffset="1"', item("1 2 3 1 3 4"), *CORNERS),
    "mixed, from one": ('Type="Mixed" BaseOffset="1"', item("4 1 2 3 3 3 1 3 4"), *CORNERS),
    "axes apart": (
        'Type="Quadrilateral"',
        item("0 1 2 3"),
        "X_Y",
        item("0 2 2 0") + item("0 0 1 1"),
    ),
    "binary": (
        'Type="Triangle"',
        '<DataItem Dimensions="2 3" Format="Binary" NumberType="Int" Endian="Big" Seek="4">a.bin'
        "</DataItem>",
        *CORNERS,
    ),
    "rectilinear": ('Type="2DRectMesh" Dimensions="2 3"', "", "VXVY", item("0 1 2") + item("0 1")),
    "even": (
        'Type="3DCoRectMesh" Dimensions="2 2 5"',
        "",
        "ORIGIN_DXDYDZ",
        item("0 0 0") + item("1 1 0.5"),
    ),
}


@pytest.mark.parametrize(("topology", "cells", "geometry", "points"), GRIDS.values(), ids=GRIDS)
def test_xdmf_layouts(topology, cells, geometry, points, folder):
    """Each is the box of length 2 along x."""
    write_on_root(folder / "a.bin", struct.pack(">7i", 9, 0, 1, 2, 0, 2, 3))
    text = f"""<Xdmf><Domain><Grid><Topology {topology}>{cells}</Topology>
        <Geometry Type="{geometry}">{points}</Geometry></Grid></Domain></Xdmf>"""
    mesh = wg.read_mesh(write_on_root(folder / "a.xdmf", text)).mesh
    x = ufl.SpatialCoordinate(mesh)
    assert [integral(mesh, f * ufl.dx(mesh)) for f in (1, x[0], x[1])] == pytest.approx([2, 2, 1])


def test_meshio_opens_our_files(dim, folder):
    mesh = unit_mesh(dim, 3)
    problem = wg.StokesProblem(mesh, bcs=[wg.Velocity(lambda x: np.roll(x[:dim], 1, axis=0) ** 2)])
    wg.write(folder / "a.vtu", *problem.solve())
    grid = meshio.read(folder / "a.vtu")
    corners = grid.points[grid.cells[0].data[:, : dim + 1], :dim]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(
        [2, 6][dim - 2]
    )
    x = grid.points[:, :dim]
    assert grid.point_data["velocity"][:, :dim] == pytest.approx(
        np.roll(x, 1, axis=1) ** 2, abs=1e-7
    )
    assert grid.point_data["pressure"].ravel() == pytest.approx(2 * x.sum(axis=1) - dim, abs=1e-6)

    start = np.linspace(0.1, 0.9, 7)[:, None] * np.ones(dim)
    wg.write(folder / "b.vtu", wg.Particles(problem, start))
    cloud = meshio.read(folder / "b.vtu")
    assert cloud.points[:, :dim] == pytest.approx(start[cloud.point_data["number"].ravel()])
    assert not cloud.point_data["has_left"].any()


@pytest.mark.serial
def test_meshio_opens_a_file_from_three_ranks(tmp_path):
    script = f"""
import helpers, ufl, wgstokes as wg
x = ufl.SpatialCoordinate(helpers.unit_mesh(2, 5))
wg.write("{tmp_path}/a.vtu", x[1])"""
    run("-c", script, ranks=3, cwd=ROOT / "tests")
    grid = meshio.read(tmp_path / "a.vtu")
    corners = grid.points[grid.cells[0].data, :2]
    assert len(np.unique(corners.mean(axis=1).round(9), axis=0)) == len(corners) == 50
    assert grid.point_data["x[1]"].ravel() == pytest.approx(grid.points[:, 1])
