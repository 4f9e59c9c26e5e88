"""The answer does not depend on the number of ranks, or on ghost cells."""

import json

import pytest
from helpers import ROOT, run

pytestmark = pytest.mark.serial


def results_on(ranks):
    return json.loads(run("-m", "support.ranks_script", ranks=ranks, cwd=ROOT / "tests").stdout)


@pytest.fixture(scope="module")
def serial():
    return results_on(1)


@pytest.mark.parametrize("ranks", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_the_same_answer(serial, ranks):
    found = results_on(ranks)
    assert found.keys() == serial.keys()
    for name, values in found.items():
        assert values == pytest.approx(serial[name], rel=1e-8, abs=1e-8), name


def test_mumps_has_room_on_three_ranks():
    """On this mesh and partition, its own estimate of its workspace falls short."""
    script = """
import wgstokes as wg
from helpers import stirring, unit_mesh
mesh, energies = unit_mesh(2, 8), []
for method in ("direct", "iterative"):
    problem = wg.StokesProblem(mesh, f=stirring(2), method=method)
    problem.solve()
    energies.append(problem.errors(0, 0).energy)
if mesh.comm.rank == 0:
    print(energies)
"""
    direct, iterative = json.loads(run("-c", script, ranks=3, cwd=ROOT / "tests").stdout)
    assert direct == pytest.approx(iterative, rel=1e-8) and direct > 0
