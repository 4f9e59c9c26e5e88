"""`python -m wgstokes`."""

import re

import pytest
from helpers import DATA, run

import wgstokes as wg


def numbers_after(label, text):
    (line,) = re.findall(rf"^{label} +(.*)", text, re.MULTILINE)
    return [float(word) for word in re.findall(r"-?\d[\d.e+-]*", line)]


def test_a_description(command):
    status, text = command(DATA / "cube_order2_v2_binary.msh", "--scale", 2)
    assert not status and "tetrahedra of order 2" in text and "x from 0 to 2" in text
    assert numbers_after("outlet", text)[2:] == pytest.approx([4, 2, 1, 1])
    assert 1.2 < numbers_after("aspect ratio", text)[0] < 4
    assert numbers_after("least scaled Jacobian", text) == [1]


def test_a_mesh_without_tags_gets_some(command, folder):
    arguments = "--inlet", 1, "--outlet", 4, "--flow-rate", 2, "--output", folder
    status, text = command(DATA / "meshio_cells.xdmf", *arguments)
    assert not status and numbers_after("pressure drop", text) == pytest.approx([24])


def test_an_error_is_one_line(command):
    status, text = command(DATA / "square_order1_v4_text.msh", "--inlet", "x", "--outlet", 2)
    assert status == 1 and re.search("^error: no facet .* there are: .*'inlet'", text, re.MULTILINE)


@pytest.mark.serial
def test_a_flow_under_mpirun(tmp_path):
    arguments = DATA / "square_order1_v4_text.msh", "--inlet", "inlet", "--outlet", "outlet"
    text = run("-m", "wgstokes", *arguments, "--viscosity", 2, ranks=2, cwd=tmp_path).stdout
    assert numbers_after("outflow through outlet", text) == pytest.approx([1 / 24])
    assert sorted(file.suffix for file in (tmp_path / "results").iterdir()) == [".png", ".vtu"]


@pytest.mark.serial
def test_the_flags(command, capsys):
    mesh = DATA / "meshio_cells.xdmf"
    assert not command(mesh, "--t", DATA / "meshio_facets.xdmf", "--v", 2)[0]
    for arguments, status, text in [
        (["--version"], 0, f"wgstokes {wg.__version__}"),
        (["--help"], 0, "--template > case.toml"),
        (["case.toml", "--degree", 2], 2, "--degree is for a mesh"),
        ([mesh, "--resume"], 2, "--resume is for a case"),
    ]:
        with pytest.raises(SystemExit) as stop:
            command(*arguments)
        assert stop.value.code == status and text in "".join(capsys.readouterr())
