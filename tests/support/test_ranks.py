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
