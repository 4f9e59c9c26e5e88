"""No reader drops, moves or mislabels anything silently, and other programs' files are named."""

import re

import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx.mesh import compute_midpoints
from helpers import comm, integral, run, write_on_root
from pytest import approx
from scipy.io import netcdf_file
from vtkmodules import vtkCommonDataModel, vtkFiltersSources, vtkIOLegacy, vtkIOXML

import wgstokes as wg

SQUARE = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n"
CELLS = "*ELEMENT, TYPE=CPS3\n1,1,2,3\n1001,1,3,4\n"


def read(folder, name, content):
    return wg.read_mesh(write_on_root(folder / name, content))


def volume(domain):
    return integral(domain.mesh, 1 * ufl.dx(domain.mesh))


def centres(domain, key):
    """The sorted midpoints of the facets in a group."""
    dim = domain.mesh.topology.dim - 1
    facets = domain.facet_tags.find(
        domain.physical_groups[key].tag if isinstance(key, str) else key
    )
    facets = facets[facets < domain.mesh.topology.index_map(dim).size_local]
    points = np.vstack(comm.allgather(compute_midpoints(domain.mesh, dim, facets)))
    return sorted(map(tuple, points[:, : dim + 1].round(9).tolist()))


@pytest.mark.parametrize(
    ("nodes", "wall"),
    [
        ("*NODE, SYSTEM=C\n1,1,0\n2,2,0\n3,2,90\n4,1,90\n", (1.5, 0)),
        ("*NODE, SYSTEM=S\n1,1\n2,2,0,0\n3,2,9d1\n4,1.D0,90,\n", (1.5, 0)),
        ("*NODE, SYSTEM=C\n1,1,90\n2,2,90\n3,2,180\n4,1,180\n", (0, 1.5)),
        ("*SYSTEM\n10,0,0\n" + SQUARE, (10.5, 0)),
        ("*SYSTEM\n1,1,0,1,5,0\n-3,1,0\n" + SQUARE, (1, 1.5)),
        ("*SYSTEM\n5,5,0\n*SYSTEM\n*NODE, INPUT=nodes.txt\n", (0.5, 0)),
        ("*Part\n*End Part\n*Instance\n2,3,0\n" + SQUARE, (2.5, 3)),
    ],
)
def test_abaqus_nodes_are_where_abaqus_puts_them(folder, nodes, wall):
    write_on_root(folder / "nodes.txt", SQUARE.removeprefix("*NODE\n"))
    assert centres(read(folder, "a.inp", nodes + CELLS + "*NSET, NSET=wall\n1,2\n"), "wall") == [
        wall
    ]


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ("*NSET, NSET=Wall\n1,2\n*NSET, NSET=WALL\n3\n", [(0.5, 0), (1, 0.5)]),
        ("*NSET,\n NSET=Wall,\n GENERATE\n3,900\n", [(0.5, 1)]),
        ("*ELSET, ELSET=e, GENERATE\n2,2000\n*SURFACE, NAME=Wall\ne,\n", [(0, 0.5), (0.5, 1)]),
        ("*ELEMENT, TYPE=T2D2, ELSET=e\n5,2,3\n*NSET, NSET=Wall, ELSET=e\n", [(1, 0.5)]),
        ("*NODE\n9,1,.5\n*ELEMENT, TYPE=T2D3, ELSET=Wall\n5,2,9,3\n", [(1, 0.5)]),
        ('*ELSET, ELSET="a, b"\n1\n*SURFACE, NAME=Wall\n"a, b", s2\n', [(1, 0.5)]),
    ],
)
def test_abaqus_sets(folder, rest, expected):
    assert centres(read(folder, "a.inp", SQUARE + CELLS + rest), "Wall") == expected


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        *[(f"*{word}\n1,2\n", f"{word} changes the mesh") for word in ("ELGEN", "NMAP", "NCOPY")],
        ("*ELEMENT, TYPE=CPS3\n7,1,2\n", "element 7 does not have the 3 nodes"),
        ("*ELSET, ELSET=a\nb\n", "uses the ELSET B before"),
        ("*SURFACE, NAME=s, COMBINE=UNION\na,b\n", "surface s is not a list"),
        ("*INCLUDE, INPUT=big.inp\n" * 600, "larger than the limit"),
    ],
    ids=lambda value: value[:12],
)
def test_abaqus_decks_that_are_refused(folder, rest, message):
    write_on_root(folder / "big.inp", "*HEADING\n" + "x" * 100_000)
    with pytest.raises(ValueError, match=message):
        read(folder, "a.inp", SQUARE + CELLS + rest)


@pytest.mark.parametrize(
    "kind", ["VOXEL", "QUADRATIC_WEDGE", "QUADRATIC_PYRAMID", "QUADRATIC_TETRA"]
)
@pytest.mark.serial
def test_vtk_cells_as_vtk_writes_them(folder, kind):
    source = vtkFiltersSources.vtkCellTypeSource()
    source.SetBlocksDimensions(2, 1, 1)
    source.SetCellType(getattr(vtkCommonDataModel, "VTK_" + kind.replace("VOXEL", "HEXAHEDRON")))
    source.Update()
    grid = source.GetOutput()
    if kind == "VOXEL":
        boxes = [[grid.GetCell(c).GetPointId(i) for i in (0, 1, 3, 2, 4, 5, 7, 6)] for c in (0, 1)]
        grid.Allocate()
        for corners in boxes:
            grid.InsertNextCell(vtkCommonDataModel.VTK_VOXEL, 8, corners)
    writers = [(vtkIOXML.vtkXMLUnstructuredGridWriter(), "a.vtu")]
    for version, form in [(42, 1), (42, 2), (51, 1), (51, 2)]:
        writers.append((writer := vtkIOLegacy.vtkUnstructuredGridWriter(), "a.vtk"))
        writer.SetFileVersion(version), writer.SetFileType(form)
    for writer, name in writers:
        writer.SetInputData(grid), writer.SetFileName(folder / name), writer.Write()
        assert volume(wg.read_mesh(folder / name)) == approx(2)


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_vtk_grids(folder, form):
    head = f"# vtk DataFile Version 3.0\na\n{form}\nDATASET STRUCTURED_POINTS\nORIGIN 1 0 0\n"
    for sizes, expected in [("3 2 1", 3), ("3 2 4", 18)]:
        assert volume(
            read(folder, "a.vtk", f"{head}DIMENSIONS {sizes}\nSPACING .5 3 2\n")
        ) == approx(expected)
    with pytest.raises(ValueError, match="larger than the limit"):
        read(folder, "a.vtk", f"{head}DIMENSIONS 1000000 1 1\n")


@pytest.mark.parametrize("edge", [(0, 3), (0, 3, 8), (0, 8, 3)])
@pytest.mark.parametrize("kind", ["Polys", "Lines"])
def test_simvascular_in_2d(folder, edge, kind):
    points = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 1), (1, 2), (0, 1)]) / 2
    cells = np.array([(0, 1, 2, 4, 5, 6), (0, 2, 3, 6, 7, 8)])[:, : 3 * (len(edge) - 1)]
    points = np.pad(points, [(0, 0), (0, 1)])
    if comm.rank == 0:
        (folder / "mesh-surfaces").mkdir()
        name = "triangle" + "6" * (len(edge) == 3)
        meshio.write(folder / "mesh-complete.mesh.vtu", meshio.Mesh(points, [(name, cells)]))
    array = '<DataArray type="{}" Name="{}" format="ascii">{}</DataArray>'.format
    text = f'<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="{len(edge)}" '
    text += f'NumberOf{kind}="1">'
    text += (
        f"<Points>{array('Float32', 'x', ' '.join(map(str, points[list(edge)].ravel())))}</Points>"
    )
    text += f"<{kind}>{array('Int32', 'connectivity', '0 1 2'[: 2 * len(edge)])}"
    text += f"{array('Int32', 'offsets', len(edge))}</{kind}></Piece></PolyData></VTKFile>"
    write_on_root(folder / "mesh-surfaces" / "inlet.vtp", text)
    assert centres(wg.read_mesh(folder), "inlet") == [(0, 0.5)]


@pytest.mark.parametrize("sets", [[(1, 3), (2, 2)], [(1, 5), (2, 4)], [(1, 3)]], ids=str)
def test_exodus_sides_of_triangles(folder, sets):
    """Side 3 is the first edge or the last. Here the first edge of element 1 is the diagonal."""
    arrays = {"coord": np.array([[0.0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0]])}
    arrays["connect1"] = np.array([[4, 2, 1], [4, 2, 3]], dtype=np.int32)
    for number, pair in enumerate(sets, start=1):
        arrays[f"elem_ss{number}"], arrays[f"side_ss{number}"] = np.array(pair, np.int32)[:, None]
    if comm.rank == 0:
        with netcdf_file(folder / "a.e", "w") as file:
            for name, values in arrays.items():
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                list(map(file.createDimension, axes, values.shape))
                file.createVariable(name, values.dtype.char, axes)[:] = values
            file.variables["connect1"].elem_type = "TRI3"
    domain = wg.read_mesh(folder / "a.e")
    assert [centres(domain, n + 1) for n in range(len(sets))] == [[(0, 0.5)], [(1, 0.5)]][
        : len(sets)
    ]


def test_xdmf_references(folder):
    text = """<Xdmf><Domain><DataItem Name="c" Dimensions="2 3">0 1 2 0 2 3</DataItem>
        <DataItem Name="x" Dimensions="4 2">0 0 3 0 3 1 0 1</DataItem>
        <Geometry Name="g" Type="XY"><DataItem Reference="/Xdmf/Domain/DataItem[2]"/></Geometry>
        <Grid><Topology Type="Triangle"><DataItem Reference="XML">
        /Xdmf/Domain/DataItem[@Name="c"]</DataItem></Topology>
        <Geometry Reference="XML">/Xdmf/Domain/Geometry[@Name="g"]</Geometry>
        </Grid></Domain></Xdmf>"""
    assert volume(read(folder, "a.xmf", text)) == approx(3)
    with pytest.raises(ValueError, match="leads nowhere"):
        read(folder, "a.xmf", text.replace('Name="c" D', "D"))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "MFEM.*PrintVTK"),
        ("a.msh", '(0 "written by a mesher")\n(2 2)\n', "Fluent.*foamToVTK"),
        ("a.msh", "3 1 3\r\n0 0 1\r\n1 0 1\r\n", "FreeFEM.*savemesh"),
        ("points", "/* a banner */\nFoamFile\n{\n}", "OpenFOAM.*foamToVTK"),
        ("case.foam", "", "OpenFOAM"),
        (
            "a.mesh",
            "MeshVersionFormatted 2\nDimension 2\nTrianglesP2\n0\n",
            "Trianglesp2 is not read",
        ),
    ],
)
def test_other_formats_are_named(folder, name, content, message):
    with pytest.raises(ValueError, match=message) as error:
        read(folder, name, content)
    assert "damaged" not in str(error.value)


def test_petsc_and_openfoam_are_named(folder):
    if comm.rank == 0:
        (folder / "constant" / "polyMesh").mkdir(parents=True)
        (folder / "constant" / "polyMesh" / "owner").touch()
        with h5py.File(folder / "a.h5", "w") as file:
            file["topology/cones"] = [3, 0, 0, 0]
    for path, program in [(folder / "a.h5", "PETSc"), (folder, "OpenFOAM")]:
        with pytest.raises(ValueError, match=f"format of {program}"):
            wg.read_mesh(path)


@pytest.mark.parametrize("name", ["a.msh", "a.txt", "mesh"])
def test_the_content_outranks_the_suffix(folder, name):
    assert volume(read(folder, name, "** a deck\n" + SQUARE + CELLS)) == approx(1)


@pytest.mark.serial
def test_a_number_given_to_the_command_may_be_a_name(folder):
    """The wall has the tag 1 and the name "2"; the inlet has the tag 2 and the name "1"."""
    sets = [("2", "1,2"), ("1", "1,4"), ("out", "2,3")]
    deck = SQUARE + CELLS + "*ELSET, ELSET=7\n1,1001\n"
    deck += "".join(f"*NSET, NSET={name}\n{nodes}\n" for name, nodes in sets)
    words = write_on_root(folder / "a.inp", deck), "--cells", 7, "--inlet", 1, "--outlet", "out"
    text = run("-m", "wgstokes", *words, ranks=1, cwd=folder).stdout
    assert float(re.search(r"inflow through 1 +(\S+)", text)[1]) == approx(1 / 12)
