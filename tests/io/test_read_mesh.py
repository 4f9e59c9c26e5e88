"""Mesh files as tools and people really save them. data/make_files.py describes the samples."""

import codecs
import re
import shutil
import unicodedata

import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, locate_entities_boundary, meshtags
from helpers import DATA, axis_vector, comm, integral, plane, unit_mesh, write_on_root
from hypothesis import given, settings
from hypothesis import strategies as st

import wgstokes as wg

V2, V4 = ((DATA / f"square_order1_v{v}_text.msh").read_text() for v in (2, 4))


def assert_is_the_unit_box(domain, inlet="inlet", outlet="outlet"):
    """Plane Poiseuille flow is exact only if cells, nodes and groups are all in place."""
    x = ufl.SpatialCoordinate(domain.mesh)
    u = axis_vector(len(x), x[1] * (1 - x[1]))
    problem = wg.StokesProblem(
        domain, bcs=[wg.Traction(on=outlet), wg.Velocity(u)], method="direct"
    )
    problem.solve()
    assert max(problem.errors(u, 2 * (1 - x[0]))) < 1e-9
    assert problem.flux(inlet) == pytest.approx(-1 / 6)
    assert integral(domain.mesh, 1 * ufl.dx(domain.mesh)) == pytest.approx(1)


def edit_rows(text, section, change):
    """Replace the rows of a format-2 section by `change(rows)`, and keep its count right."""
    body = re.search(rf"\${section}\n\d+\n(.*?)\$End", text, re.DOTALL)
    rows = change([line.split() for line in body[1].splitlines()])
    lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    return text.replace(body[0], f"${section}\n{len(rows)}\n{lines}$End")


def edit_elements(change, text=V2):
    return edit_rows(text, "Elements", lambda rows: [new for row in rows if (new := change(row))])


@pytest.mark.parametrize(
    "path",
    [*sorted(DATA.glob("square*.msh")), *sorted(DATA.glob("cube*.msh"))],
    ids=lambda p: p.stem,
)
def test_gmsh_formats(path):
    domain = wg.read_mesh(path, comm)
    dim = 2 if "square" in path.name else 3
    assert domain.mesh.geometry.dim == dim and domain.physical_groups["ends"] == (dim - 1, 3)
    assert (domain.cell_tags.find(4) == domain.cell_tags.find(5)).all()
    if "cube_order3" in path.name:  # every node of a straight cell lies where its order says
        x = ufl.SpatialCoordinate(domain.mesh)
        assert integral(domain.mesh, x[0] ** 2 * x[2] * ufl.dx(degree=4)) == pytest.approx(1 / 6)
    else:
        assert_is_the_unit_box(domain)


def with_gaps(text):
    text = edit_rows(text, "Nodes", lambda rows: [[7 * int(n) + 10**9, *x] for n, *x in rows][::-1])
    return edit_elements(lambda row: row[:5] + [7 * int(n) + 10**9 for n in row[5:]], text)


VARIANTS = {
    "windows": V4.replace("\n", "\r\n"),
    "old mac": V2.replace("\n", "\r"),
    "byte-order mark": codecs.BOM_UTF8 + V4.encode(),
    "utf-16": V2.encode("utf-16"),
    "padding": "\n" + V2.replace("\n", " \n\n").replace(" ", "\t"),
    "no last newline": V4.rstrip(),
    "comments": V4.replace("$Nodes\n", "$Comments\nmy $5 mesh\n$EndComments\n$Nodes\n"),
    "gaps in node numbers": with_gaps(V2),
    "unused nodes": edit_rows(V2, "Nodes", lambda rows: [[900, 5, 5, 5], *rows]),
    "inverted cells": edit_elements(lambda r: r[:5] + r[:4:-1] if int(r[0]) % 3 else r),
    "lifted plane": edit_rows(V2, "Nodes", lambda rows: [[*row[:3], 4.5] for row in rows]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name, folder):
    assert_is_the_unit_box(wg.read_mesh(write_on_root(folder / "My mesh.MSH", VARIANTS[name])))


@pytest.mark.parametrize(
    ("form", "encoding"), [("NFC", "utf-8"), ("NFD", "utf-8"), ("NFC", "cp1252")]
)
def test_names_with_spaces_and_accents(form, encoding, folder):
    text = V4.replace("inlet", unicodedata.normalize(form, "entrée d'eau")).encode(encoding)
    assert_is_the_unit_box(
        wg.read_mesh(write_on_root(folder / "a.msh", text)), inlet="entrée d'eau"
    )


def test_tag_zero_and_no_groups(folder):
    unnamed = re.sub(r"\$PhysicalNames.*\$EndPhysicalNames\n", "", V2, flags=re.DOTALL)
    text = edit_elements(lambda r: [*r[:3], 0, *r[4:]] if r[3] == "1" else r, unnamed)
    assert_is_the_unit_box(wg.read_mesh(write_on_root(folder / "a.msh", text)), 0, 2)
    text = edit_elements(lambda r: r[1] == "2" and [*r[:2], 0, *r[5:]], unnamed)
    domain = wg.read_mesh(write_on_root(folder / "b.msh", text))
    assert domain.physical_groups == {}
    assert_is_the_unit_box(domain, plane(0, 0), plane(0, 1))


def test_either_name_selects_a_facet_in_two_groups(dim):
    domain = wg.read_mesh(DATA / f"{'square' if dim == 2 else 'cube'}_order1_v4_text.msh")
    problem = wg.StokesProblem(domain, f=[1, 0, 0][:dim], bcs=[wg.Traction(on="ends"), wg.NoSlip()])
    problem.solve()
    assert problem.flux("outlet") == pytest.approx(-problem.flux("inlet")) != 0
    with pytest.raises(ValueError, match="claimed twice"):
        wg.StokesProblem(domain, bcs=[wg.Traction(on="ends"), wg.Slip(on="inlet"), wg.NoSlip()])


TWO_MATERIALS = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 1 "interface"\n2 2 "fluid"\n2 3 "solid"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 2 2 0\n$EndNodes
$Elements\n3\n1 1 2 1 1 2 3\n2 2 2 2 1 1 2 3\n3 2 2 3 2 2 3 4\n$EndElements\n"""


def test_keeping_some_cells_turns_an_interface_into_a_wall(folder):
    path, bcs = (
        write_on_root(folder / "two.msh", TWO_MATERIALS),
        [wg.NoSlip(on="interface"), wg.Traction()],
    )
    with pytest.raises(ValueError, match=r"two\.msh holds interior facets"):
        wg.StokesProblem(wg.read_mesh(path), bcs=bcs)
    problem = wg.StokesProblem(wg.read_mesh(path, cells="fluid"), f=(2, 0), bcs=bcs)
    problem.solve()
    assert problem.force("interface") == pytest.approx([1, 0], abs=1e-9)
    with pytest.raises(ValueError, match="2 'fluid', 3 'solid'"):
        wg.read_mesh(path, cells=["water"])


@pytest.mark.parametrize(
    "name", ["square_order1_v4_text", "square_order2_v2_binary", "cube_order2_v2_binary"]
)
@pytest.mark.parametrize("separate", [False, True])
def test_xdmf_from_dolfinx(name, separate, folder):
    source = wg.read_mesh(DATA / f"{name}.msh")
    source.mesh.name, source.facet_tags.name = "any name", "another"
    with XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.cell_tags, source.mesh.geometry)
        if not separate:
            file.write_meshtags(source.facet_tags, source.mesh.geometry)
    with XDMFFile(comm, folder / "tags.xdmf", "w") as file:
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
    domain = wg.read_mesh(
        folder / "mesh.xdmf", tags=folder / "tags.xdmf" if separate else None, cells=4
    )
    assert_is_the_unit_box(domain, 1, 2)


def test_two_sets_of_xdmf_tags_are_not_merged(folder):
    mesh = unit_mesh(2, 4)
    mesh.topology.create_connectivity(1, 2)
    with XDMFFile(comm, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        for axis, name in enumerate(("flow", "heat")):
            tags = meshtags(mesh, 1, locate_entities_boundary(mesh, 1, plane(axis, 0)), 1)
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    with pytest.raises(ValueError, match="two sets of tags both use the tag 1"):
        wg.read_mesh(folder / "mesh.xdmf")


def test_parametric_nodes(folder):
    text = edit_rows(V2, "Nodes", lambda rows: [[*row, 2, 1, 0.25, 0.5] for row in rows])
    assert_is_the_unit_box(
        wg.read_mesh(write_on_root(folder / "a.msh", text.replace("Nodes", "ParametricNodes")))
    )


def test_a_name_for_both_cells_and_facets(folder):
    domain = wg.read_mesh(
        write_on_root(folder / "a.msh", V4.replace('"inlet"', '"fluid"')), cells="fluid"
    )
    assert_is_the_unit_box(domain, inlet="fluid")


def test_xdmf_from_meshio():
    assert_is_the_unit_box(
        wg.read_mesh(DATA / "meshio_cells.xdmf", tags=DATA / "meshio_facets.xdmf"), 1, 2
    )
    assert_is_the_unit_box(wg.read_mesh(DATA / "meshio_mixed.xdmf"), 1, 2)


BROKEN = {
    "empty": "",
    "truncated": V4[: len(V4) // 2],
    "no .Elements": V2[: V2.index("$Elements")],
    "not a gmsh mesh": "solid part\nfacet normal 0 0 1\n",
    "4.1 or 2.2": V4.replace("4.1 0", "4.0 0"),
    "more than the file holds": re.sub(r"\$Nodes\n\d+", f"$Nodes\n{10**14}", V2),
    "count in the header": re.sub(r"\$Elements\n\d+", f"$Elements\n{10**14}", V2),
    "count in .Nodes": re.sub(r"\$Nodes\n\d+", f"$Nodes\n{10**14}", V4),
    "not a number": V2.replace("0.5", "0,5").replace("0.33", "0,33"),
    "cells of type 36": edit_rows(V2, "Elements", lambda rows: [*rows, [99, 36, 0, *range(1, 17)]]),
    "zero volume": edit_rows(V2, "Nodes", lambda rows: [[n, x, 0, 0] for n, x, _, _ in rows]),
    "not finite": edit_rows(V2, "Nodes", lambda rows: [[1, "nan", 0, 0], *rows[1:]]),
    "does not have": edit_rows(V2, "Nodes", lambda rows: rows[1:]),
    "surface mesh": edit_rows(V2, "Nodes", lambda rows: [[n, x, y, x] for n, x, y, _ in rows]),
    "no triangles": edit_elements(lambda row: row[1] == "1" and row),
    "disagree about the nodes": edit_rows(
        edit_rows(TWO_MATERIALS, "Nodes", lambda rows: rows + [[n, n, 1, 0] for n in range(5, 11)]),
        "Elements",
        lambda _: [[1, 9, 0, 1, 2, 3, 5, 6, 7], [2, 9, 0, 2, 3, 4, 8, 9, 10]],
    ),
    "overlap": edit_rows(
        TWO_MATERIALS.replace("4\n1 0 0 0", "5\n5 3 4 0\n1 0 0 0"),
        "Elements",
        lambda rows: [*rows, [4, 2, 0, 2, 3, 5]],
    ),
}


@pytest.mark.parametrize("cause", BROKEN)
def test_broken_gmsh_files(cause, folder):
    with pytest.raises(ValueError, match=rf"broken\.msh: .*{cause}"):
        wg.read_mesh(write_on_root(folder / "broken.msh", BROKEN[cause]))


def test_broken_xdmf_files(folder):
    text, path = (DATA / "meshio_cells.xdmf").read_text(), folder / "a.xdmf"
    with pytest.raises(FileNotFoundError, match=r"a\.xdmf"):
        wg.read_mesh(path)
    with pytest.raises(FileNotFoundError, match=r"meshio_cells\.h5"):
        wg.read_mesh(write_on_root(path, text))
    write_on_root(folder / "meshio_cells.h5", (DATA / "meshio_cells.h5").read_bytes()[:2000])
    with pytest.raises(ValueError, match=r"meshio_cells\.h5 is truncated"):
        wg.read_mesh(path)
    if comm.rank == 0:
        shutil.copy(DATA / "meshio_cells.h5", folder)
    for damaged, cause in [
        (text[:200], "truncated"),
        (text.replace('Dimensions="', 'Dimensions="99999999 '), "claims"),
        (text.replace("Triangle", "Polygon"), "type polygon"),
    ]:
        with pytest.raises(ValueError, match=rf"a\.xdmf: .*{cause}"):
            wg.read_mesh(write_on_root(path, damaged))


@pytest.mark.parametrize("path", sorted(DATA.glob("square_order*.msh")), ids=lambda p: p.stem)
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_damaged_byte_gives_a_mesh_or_a_value_error(path, folder, seed):
    rng, data = np.random.default_rng(seed), bytearray(path.read_bytes())
    data[rng.integers(len(data))] = rng.choice([*b"\xff\x009-. "])
    try:
        cells = wg.read_mesh(write_on_root(folder / "a.msh", data)).mesh.topology.index_map(2)
    except ValueError as error:
        assert "a.msh" in str(error)
    else:
        assert cells.size_global > 0


@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
@pytest.mark.parametrize("cells", [["1 2 3"], ["1 2 3", "2 4 3"]], ids=["one cell", "two cells"])
def test_fewer_cells_than_a_partitioner_takes(cells, ghosts, folder):
    elements = "".join(f"{i} 2 2 1 1 {cell}\n" for i, cell in enumerate(cells, 1))
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 1 1 0\n$EndNodes\n"
        f"$Elements\n{len(cells)}\n{elements}$EndElements\n"
    )
    mesh = wg.read_mesh(write_on_root(folder / "tiny.msh", text), ghost_mode=ghosts).mesh
    assert integral(mesh, 1 * ufl.dx(mesh)) == pytest.approx(len(cells) / 2)
