"""Other programs' formats. Each sample is the unit box, with an inlet at x = 0."""

import gzip
import io
import re
import zlib

import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx.mesh import meshtags
from helpers import (
    annulus,
    box_arrays,
    comm,
    curved_mesh,
    integral,
    mesh_from,
    run,
    shared_mesh,
    write_on_root,
)
from scipy.io import netcdf_file
from vtkmodules import vtkIOXML
from vtkmodules.util import numpy_support
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData

import wgstokes as wg


class Box:
    """Its cells, and the inlet as (cell, the vertex opposite) and as facets."""

    def __init__(self, dim, scratch):
        self.dim, self.scratch = dim, scratch
        self.x, self.cells = box_arrays(dim, 2)
        inside = self.x[self.cells, 0] > 1e-9
        self.cell = np.flatnonzero(inside.sum(axis=1) == 1)
        self.opposite = inside[self.cell].argmax(axis=1)
        self.facets = self.cells[self.cell][~inside[self.cell]].reshape(-1, dim)
        self.names = ["line", "triangle", "tetra"][dim - 2 : dim]

    def meshio(self, suffix, key, **options):
        tags = [np.full(len(self.facets), 3), np.full(len(self.cells), 1)]
        blocks = list(zip(self.names, (self.facets, self.cells), strict=True))
        mesh = meshio.Mesh(self.x, blocks, cell_data={key: tags})
        if suffix == ".med":
            mesh.cell_tags = {3: ["inlet"], 1: ["fluid"]}
        elif suffix in (".vol", ".vtu"):
            mesh.field_data = {"inlet": np.array([3, self.dim - 1])}
        meshio.write(path := self.scratch / f"sample{suffix}", mesh, **options)
        return path.read_bytes()

    def side_numbers(self, faces):
        missing = [(set(range(self.dim + 1)) - set(face)).pop() for face in faces]
        return 1 + np.argsort(missing)[self.opposite]

    def su2(self):
        text = f"% a comment\nNDIME= {self.dim}\nNELEM= {len(self.cells)}\n"
        text += rows([5 * self.dim - 5, *cell, i] for i, cell in enumerate(self.cells))
        text += f"NPOIN= {len(self.x)} {len(self.x)}\n" + rows(
            [*x, i] for i, x in enumerate(self.x)
        )
        text += f"NMARK= 1\nMARKER_TAG= inlet\nMARKER_ELEMS= {len(self.facets)}\n"
        text += rows([2 * self.dim - 1, *facet] for facet in self.facets)
        return text + "FFD_NBOX= 1\nFFD_CORNER_POINTS= 4\n0 0\n"

    def abaqus(self, surface):
        text = "*Heading\n** a comment\n*Node\n" + rows(
            ([10 * i + 5, *x] for i, x in enumerate(self.x)), ", "
        )
        text += f"*Element, type={('cpe3', 'FC3D4')[self.dim - 2]}, elset=fluid\n"
        text += rows(([i + 7, *(10 * cell + 5)] for i, cell in enumerate(self.cells)), ", ")
        if not surface:
            return text + "*Nset, nset=inlet\n" + rows([10 * np.unique(self.facets) + 5], ", ")
        faces = [[(0, 1), (1, 2), (2, 0)], [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)]]
        sides = self.side_numbers(faces[self.dim - 2])
        for side in set(sides):
            text += f"*Elset, elset=_S{side}, internal\n" + rows(
                [self.cell[sides == side] + 7], ", "
            )
        text += "*Surface, type=ELEMENT, name=inlet\n"
        return text + "".join(f"_s{side}, S{side}\n" for side in set(sides)) + "*Step\n*End Step\n"

    def exodus(self):
        faces = [[(0, 1), (1, 2), (2, 0)], [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]]
        arrays = {"coord": self.x.T, "connect1": self.cells + 1, "eb_prop1": [8], "ss_prop1": [3]}
        arrays |= {"elem_ss1": self.cell + 1, "side_ss1": self.side_numbers(faces[self.dim - 2])}
        arrays["ss_names"] = np.frombuffer(b"inlet\0\0\0", "S1")[None]
        with netcdf_file(self.scratch / "sample.e", "w") as file:
            for name, values in ((name, np.asarray(values)) for name, values in arrays.items()):
                for axis, size in enumerate(values.shape):
                    file.createDimension(f"{name}_{axis}", size)
                kind = {"f": "d", "i": "i", "S": "c"}[values.dtype.kind]
                axes = [f"{name}_{axis}" for axis in range(values.ndim)]
                file.createVariable(name, kind, axes)[:] = values
            file.variables["connect1"].elem_type = ("TRI3", "TETRA4")[self.dim - 2]
        return (self.scratch / "sample.e").read_bytes()

    def dolfin(self):
        meshio.write(
            path := self.scratch / "sample.xml", meshio.Mesh(self.x, [(self.names[1], self.cells)])
        )
        local = (self.cells[self.cell] < self.cells[self.cell, self.opposite, None]).sum(axis=1)
        values = "".join(
            f'<value cell_index="{c}" local_entity="{f}" value="3"/>\n'
            for c, f in zip(self.cell, local, strict=True)
        )
        tags = f'<mesh_value_collection dim="{self.dim - 1}">{values}</mesh_value_collection>'
        return path.read_text().replace("</mesh>", f"<domains>{tags}</domains></mesh>")

    def hdf5(self):
        with h5py.File(stream := io.BytesIO(), "w") as file:
            file["grid/coordinates"], file["grid/topology"] = self.x, self.cells
            file["marks/topology"], file["marks/values"] = self.facets, np.full(len(self.facets), 3)
        return stream.getvalue()

    def surface(self, mode):
        """The inlet as VTK itself writes it, with points of its own."""
        used, facets = np.unique(self.facets, return_inverse=True)
        surface, points, writer = vtkPolyData(), vtkPoints(), vtkIOXML.vtkXMLPolyDataWriter()
        points.SetData(numpy_support.numpy_to_vtk(self.x[used].astype(np.float32), deep=True))
        surface.SetPoints(points), surface.Allocate()
        for facet in facets:
            surface.InsertNextCell(5, 3, facet.tolist())
        writer.SetInputData(surface), writer.SetFileName(path := self.scratch / "sample.vtp")
        writer.SetDataMode(min(mode, 2)), writer.SetEncodeAppendedData(mode == 2), writer.Write()
        return path.read_bytes()


def rows(table, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


# Each sample, and what selects its inlet.
TEXT = {
    "a.su2": (Box.su2, "inlet"),
    "surface.inp": (lambda box: box.abaqus(surface=True), "inlet"),
    "nodes.inp": (lambda box: box.abaqus(surface=False), "inlet"),
    "a.mesh": (lambda box: box.meshio(".mesh", "medit:ref"), 3),
    "a.vol": (lambda box: box.meshio(".vol", "netgen:index"), "inlet"),
    "a.vtk": (lambda box: box.meshio(".vtk", "CellEntityIds", binary=False), 3),
    "old.vtk": (lambda box: box.meshio(".vtk", "mine", binary=False, file_format="vtk42"), 3),
    "a.vtu": (lambda box: box.meshio(".vtu", "gmsh:physical"), 3),
    "a.xml": (Box.dolfin, 3),
}
BINARY = {
    "a.meshb": (lambda box: box.meshio(".meshb", "medit:ref"), 3),
    "binary.vtk": (lambda box: box.meshio(".vtk", "ModelFaceID"), 3),
    "a.med": (lambda box: box.meshio(".med", "cell_tags"), "inlet"),
    "a.exo": (Box.exodus, "inlet"),
    "a.h5": (Box.hdf5, 3),
}


@pytest.fixture
def box(dim, tmp_path):
    return Box(dim, tmp_path)


def sample(box, name):
    make, inlet = (TEXT | BINARY)[name]
    data = comm.bcast(make(box) if comm.rank == 0 else None)
    return data.encode() if isinstance(data, str) else data, inlet


def check(domain, inlet, size=1.0):
    mesh, x = domain.mesh, ufl.SpatialCoordinate(domain.mesh)
    tag = domain.physical_groups[inlet].tag if isinstance(inlet, str) else inlet
    ds = ufl.ds(
        1, domain=mesh, subdomain_data=meshtags(mesh, len(x) - 1, domain.facet_tags.find(tag), 1)
    )
    assert integral(mesh, 1 * ufl.dx(mesh)) == pytest.approx(size ** len(x), rel=1e-9, abs=0)
    assert integral(mesh, (1 + x[0]) * ds) == pytest.approx(size ** (len(x) - 1), rel=1e-9, abs=0)


@pytest.mark.parametrize("name", TEXT | BINARY)
def test_each_format(box, name, folder):
    data, inlet = sample(box, name)
    check(wg.read_mesh(write_on_root(folder / name, data)), inlet)
    packed = write_on_root(folder / f"{name}.gz".upper(), gzip.compress(data))
    check(wg.read_mesh(packed, scale=1e-3), inlet, 1e-3)


@pytest.mark.parametrize("name", TEXT)
def test_text_as_people_save_it(box, name, folder):
    data, inlet = sample(box, name)
    text = data.decode()
    variants = [text.replace("\n", end).encode() for end in ("\r\n", "\r", " \n")]
    variants += [text.encode("utf-8-sig"), text.encode("utf-16"), text.rstrip(), text + "\n\n"]
    if not name.endswith((".vtu", ".xml", ".vtk")):
        variants += [case(text).replace("INLET", "inlet") for case in (str.lower, str.upper)]
        variants.append(text.replace(" ", "\t").replace("\n", "\n\n"))
    for variant in variants:
        check(wg.read_mesh(write_on_root(folder / name, variant)), inlet)


@pytest.mark.parametrize("name", TEXT | BINARY)
def test_damaged_files(name, folder, tmp_path):
    data, _ = sample(Box(3, tmp_path), name)
    huge = re.sub(rb"(?<!\d )\b27\b", b"%d" % 10**13, data, count=1)  # the number of points
    cases = [data[:40], data[: len(data) // 4], gzip.compress(data)[:-9]]
    for damaged in cases + [huge] * (name in TEXT and not name.endswith(".inp")):
        with pytest.raises(ValueError, match=f"cannot read .*{name}"):
            wg.read_mesh(write_on_root(folder / name, damaged))


def test_files_that_unpack_too_far(folder):
    zeros = bytes(1 << 26)
    with pytest.raises(ValueError, match="larger than the limit"):
        wg.read_mesh(write_on_root(folder / "a.msh.gz", gzip.compress(zeros)))
    packed = zlib.compress(zeros)
    head = b"""<VTKFile compressor="vtkZLibDataCompressor"><UnstructuredGrid>
        <Piece NumberOfPoints="3" NumberOfCells="1"><Points>
        <DataArray format="appended" offset="0"/>
        </Points></Piece></UnstructuredGrid><AppendedData encoding="raw">_"""
    body = np.array([1, 72, 72, len(packed)], "<u4").tobytes() + packed
    with pytest.raises(ValueError, match="larger than the limit"):
        wg.read_mesh(write_on_root(folder / "a.vtu", head + body + b"</AppendedData></VTKFile>"))
    with pytest.raises(ValueError, match="without end"):
        wg.read_mesh(write_on_root(folder / "a.inp", "*INCLUDE, INPUT=a.inp\n"))


@pytest.mark.parametrize("mode", range(4), ids=["text", "inline", "appended", "raw"])
def test_simvascular(mode, folder, tmp_path):
    box = Box(3, tmp_path)
    if comm.rank == 0:
        (folder / "mesh-surfaces").mkdir()
        meshio.write(folder / "mesh-complete.mesh.vtu", meshio.Mesh(box.x, [("tetra", box.cells)]))
    surface = write_on_root(folder / "mesh-surfaces" / "Aorta ü.vtp", box.surface(mode))
    check(wg.read_mesh(folder), "Aorta ü")
    check(wg.read_mesh(folder / "mesh-complete.mesh.vtu", tags=[surface]), "Aorta ü")
    box.x += 0.01
    with pytest.raises(ValueError, match=r"Aorta ü\.vtp: its tags are on points"):
        wg.read_mesh(folder, tags=write_on_root(surface, box.surface(mode)))


@pytest.mark.parametrize("sort", [True, False], ids=["sorted", "as they appear"])
def test_dolfin_tag_files(box, sort, folder):
    sides = [tuple(np.delete(c, i)) for c in np.sort(box.cells, axis=1) for i in range(box.dim + 1)]
    facets = sorted(set(sides)) if sort else list(dict.fromkeys(sides))
    tags = [3 * (box.x[list(facet), 0] < 1e-9).all() for facet in facets]

    def write(name, dim, values):
        entities = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        text = f'<dolfin><mesh_function type="uint" dim="{dim}">{entities}</mesh_function></dolfin>'
        return write_on_root(folder / name, text)

    mesh = write_on_root(folder / "a.xml", re.sub("(?s)<domains>.*</domains>", "", box.dolfin()))
    files = (
        write("a_facet_region.xml", box.dim - 1, tags),
        write("b.xml", box.dim, [4] * len(box.cells)),
    )
    check(wg.read_mesh(mesh), 3)
    check(wg.read_mesh(mesh, tags=files, cells=4), 3)
    with pytest.raises(ValueError, match=r"c\.xml: its tags are for another mesh"):
        wg.read_mesh(mesh, tags=write("c.xml", box.dim - 1, tags[1:]))


def test_netgen_names_its_edges_in_a_newer_way(folder):
    text = """mesh3d\ndimension\n2\nfacedescriptors\n1\n1 0 0 0 1
        surfaceelements\n2\n2 1 0 0 3 1 2 3\n2 1 0 0 3 1 3 4
        edgesegmentsgi3\n2\n1 2 -1 -1 0 1 0\n4 1 -1 -1 0 1 1
        points\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0
        edgedescriptors\n2\n1 1 0 0 0 -1 1 0 floor\n2 1 0 0 0 -1 1 0 the inlet\nendmesh"""
    check(wg.read_mesh(write_on_root(folder / "a.vol", text)), "the inlet")


def test_our_own_pieces_are_joined(dim, folder):
    problem = wg.StokesProblem(mesh_from(*box_arrays(dim, 2, jitter=0)), degree=1)
    wg.write(folder / "flow.vtu", problem.p)
    domain = wg.tag_boundary(wg.read_mesh(folder / "flow.vtu"))
    assert integral(domain.mesh, 1 * ufl.ds(domain.mesh)) == pytest.approx(2 * dim)


@pytest.mark.serial
def test_a_missing_package_is_named(folder, tmp_path):
    path = write_on_root(folder / "a.med", sample(Box(2, tmp_path), "a.med")[0])
    write_on_root(folder / "h5py.py", "raise ImportError('not installed')")
    process = run("-m", "wgstokes", path, ranks=2, check=False, cwd=folder, timeout=60)
    assert process.returncode and re.search(r"a\.med: MED files need h5py", process.stderr)


def test_other_peoples_dolfin_files():
    assert shared_mesh("flag_channel.xml.gz").mesh.topology.index_map(2).size_global == 2326
    vessel = shared_mesh("vessel_cylinder.h5", cells=1)
    push = wg.Traction(-ufl.FacetNormal(vessel.mesh), on=2)
    problem = wg.StokesProblem(vessel, degree=1, bcs=[push, wg.Traction(on=3), wg.NoSlip(on=22)])
    problem.solve()
    assert problem.flux(3) == pytest.approx(1.4504468e-11, rel=1e-6, abs=0)


def areas(domain):
    count = max(comm.allgather(domain.facet_tags.values.max(initial=0)))
    ds = ufl.ds(domain=domain.mesh, subdomain_data=domain.facet_tags)
    return [integral(domain.mesh, 1 * ds(tag)) for tag in range(1, count + 1)]


def test_smooth_patches(dim):
    x, cells = box_arrays(dim, 3)
    domain = wg.tag_boundary(mesh_from(x * [1, 2, 3][:dim], cells))
    assert areas(domain) == pytest.approx([[2, 2, 1, 1], [6, 6, 3, 3, 2, 2]][dim - 2])
    problem = wg.StokesProblem(domain, bcs=[wg.Pressure(1, 1), wg.Pressure(0, 2), wg.NoSlip()])
    assert wg.evaluate(problem.solve()[0], [0.5] * dim)[0] > 0  # of two alike, the left is first
    assert len(areas(wg.tag_boundary(curved_mesh(dim)))) == 2 * dim
    assert len(areas(wg.tag_boundary(domain, angle=100))) == 1


def test_patches_follow_curved_cells():
    assert areas(wg.tag_boundary(annulus(3, 8, 1))) == pytest.approx(
        [4 * np.pi, 2 * np.pi], rel=1e-3
    )
    assert len(areas(wg.tag_boundary(annulus(1, 8, 1)))) == 16
    with pytest.raises(ValueError, match="angle must be"):
        wg.tag_boundary(annulus(1), angle=0)
