"""The faults of `make mutate` keep up with the code."""

import pytest
from helpers import ROOT

from scripts.mutate import mutated, mutations

pytestmark = pytest.mark.serial


def test_each_mutation_applies_and_names_its_tests():
    for mutation in mutations():
        assert mutation["new"] in mutated(mutation)
        assert all((ROOT / "tests" / path).is_file() for path in mutation["tests"].split())
    folders = {path.parent.name for path in ROOT.glob("wgstokes/*/__init__.py")}
    assert folders <= {mutation["file"].partition("/")[0] for mutation in mutations()}
