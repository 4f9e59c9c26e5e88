"""Files of which each rank reads or writes its share."""

import zipfile

import numpy as np
import pytest
from dolfinx.io import XDMFFile
from helpers import DATA, comm, curved_mesh, unit_mesh, write_on_root
from hypothesis import given
from hypothesis import strategies as st

import wgstokes as wg
from wgstokes.command.main import main
from wgstokes.io import archive
from wgstokes.io.meshes.xdmf_shares import read_shares

pytestmark = pytest.mark.whole_on_any_ranks


def test_an_archive_is_numpys_and_its_checksums_are_right(folder):
    @given(st.lists(st.integers(0, 3000), min_size=comm.size, max_size=comm.size))
    def check(counts):
        rows = np.random.default_rng(sum(counts)).random((sum(counts), 2, 3))
        mine = np.split(rows, np.cumsum(counts))[comm.rank]
        archive.write(path := folder / "a.npz", comm, {"names": ["é", "b"]}, {"rows": mine})
        with zipfile.ZipFile(path) as file:
            assert file.testzip() is None
        with np.load(path) as arrays:
            assert np.array_equal(arrays["rows"], rows) and list(arrays["names"]) == ["é", "b"]
        assert np.array_equal(
            np.vstack(comm.allgather(archive.read_share(path, comm, "rows"))), rows
        )
        comm.barrier()

    check()


def test_one_bad_bit_in_the_last_share_is_found_by_all(folder):
    archive.write(path := folder / "a.npz", comm, {}, {"rows": np.full(5000, 1.5)})
    data = bytearray(path.read_bytes())
    data[data.rindex(np.float64(1.5).tobytes())] ^= 1
    comm.barrier()
    write_on_root(path, bytes(data))
    with pytest.raises(zipfile.BadZipFile):
        archive.read_share(path, comm, "rows")


@pytest.mark.parametrize(
    "source",
    ["square_order1_v4_text.msh", "square_order3_v4_binary.msh", "cube_order2_v2_binary.msh"],
)
def test_a_converted_mesh_keeps_its_groups_and_names(source, folder, capsys):
    """The groups "fluid" and "all" overlap."""
    original = write_on_root(
        folder / source, (DATA / source).read_bytes().replace(b"inlet", b"<in&>")
    )
    path = folder / "mesh.xdmf"
    assert main([str(original), "--convert", str(path)]) == 0
    assert read_shares(path, comm) or comm.size > 2
    before, after = wg.read_mesh(original, scale=2), wg.read_mesh(path, scale=2)
    assert after.physical_groups == before.physical_groups
    words = [wg.describe_mesh(domain).split() for domain in (before, after)]
    assert [w for w in words[0] if "e-1" not in w] == [w for w in words[1] if "e-1" not in w]
    with XDMFFile(comm, path, "r") as file:
        assert file.read_information("physical_groups")
    assert main([str(original), "--convert", str(path)]) == 1
    assert comm.rank or "exists" in capsys.readouterr().err


def test_dolfinxs_own_file_is_read_in_shares(folder, dim):
    mesh = curved_mesh(dim, n=3)
    with XDMFFile(comm, path := folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    share = read_shares(path, comm)[0]
    count = mesh.topology.index_map(dim).size_global
    assert abs(len(share.cells) - count / comm.size) < 1
    assert wg.describe_mesh(wg.read_mesh(path))[:150] == wg.describe_mesh(mesh)[:150]


@pytest.mark.parametrize(("value", "words"), [(np.nan, "not finite"), (0.25, "zero volume")])
def test_a_faulty_mesh_gets_the_usual_error(folder, value, words):
    mesh = unit_mesh(2, 4)
    x = mesh.geometry.x
    x[np.isclose(x[:, :2], 0.5).all(axis=1), 0] = value
    with XDMFFile(comm, path := folder / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
    with pytest.raises(ValueError, match=words):
        wg.read_mesh(path)
