"""Counts and files beyond their limits are refused at once."""

import zipfile

import pytest
from helpers import comm, unit_mesh

import wgstokes as wg
from wgstokes.command.case import read_case


def test_counts():
    problem = wg.StokesProblem(mesh := unit_mesh(2, 2))
    for name, attempt in [
        ("degree", lambda: wg.StokesProblem(mesh, degree=13)),
        ("quadrature_degree", lambda: wg.StokesProblem(mesh, quadrature_degree=61)),
        ("degree", lambda: wg.Scalar(problem, diffusivity=1, degree=200)),
        ("count", lambda: wg.sample_line(problem.u, (0, 0), (1, 1), count=10**12)),
    ]:
        with pytest.raises(ValueError, match=f"^{name} must be at most"):
            attempt()
    with pytest.raises(ValueError, match="dt must be finite"):
        wg.TimeStepper(problem, 10**400)


READERS = {
    "a.csv": wg.Waveform,
    "a.msh": wg.read_mesh,
    "a.toml": lambda path: read_case(path, comm),
    "a.pvd": lambda path: wg.TimeSeries(path, append=True).write(
        0, wg.StokesProblem(unit_mesh(2, 2)).p
    ),
}


@pytest.mark.parametrize("name", READERS)
def test_files(name, folder):
    if comm.rank == 0:
        with open(folder / name, "wb") as file:
            file.truncate(2**42)  # sparse, so it takes no room
    comm.barrier()
    with pytest.raises(ValueError, match=f"{name} has 4,398,046,511,104 bytes, but the limit"):
        READERS[name](folder / name)
    comm.barrier()
    (folder / name).unlink(missing_ok=True)


def test_a_checkpoint_that_unpacks_too_far(folder):
    if comm.rank == 0:
        with zipfile.ZipFile(folder / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("sizes.npy", bytes(1 << 26))
    with pytest.raises(ValueError, match="unpacks to far more"):
        wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2)), 0.1).restore(folder / "a.npz")
