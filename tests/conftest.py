import os
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS
from hypothesis import HealthCheck, Phase, settings

# Tests run side by side, so one may wait for a form that another compiles; DOLFINx allows 10 s.
DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (300, "seconds")
# The tests' own forms run on a few cells, so compiling them is all that costs.
DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (["-O0", "-g0"], "flags")
os.environ.setdefault("WGSTOKES_FORM_FLAGS", "-O0")

# Seeded, and without shrinking, so that all ranks draw the same examples.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=5,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# Where ranks matter most: failures, files, and what moves between ranks.
ON_RANKS = ["support/", "bad_", "faulty", "nothing_lost", "checkpoint", "continuous", "particles"]
ON_RANKS += [
    "test_stability",
    "test_unknowns",
    "test_ports",
    "cut_through_the_axis",
    "[2-0-",
    "[2-1-",
]


# Cases that are dear from a cold cache, by the start of their names.
DEAR = (
    "test_the_steps_of_the_dockerfile",
    "test_examples[tutorial_3d]",
    "test_orr_and_sommerfeld",
    "test_other_register_widths_give",
    "test_the_same_answer[3]",
    "test_ports_on_curved_cells[3]",
    "test_in_2d_the_velocity_ignores_the_rotation[24-1e-06]",
    "test_every_datum_of_an_open_domain[3-",
    "test_ekmans_spiral[direct]",
    "test_polynomials[direct-2-4]",
    "test_polynomials[iterative-2-4]",
    "test_polynomials[iterative-3-3]",
    "test_poiseuille_flow_and_its_forces[3-iterative-3]",
    "test_layered_couette_flow[3-iterative-3]",
    "test_iterations_hardly_grow_with_16_times_the_unknowns[3-3-3-8]",
    "test_norm_equivalence_and_inf_sup_do_not_depend_on_h[2-4-",
    "test_beats_go_on_until_they_repeat[3]",
    "test_both_operators_equal_the_plain_one[3-3]",
    "test_it_equals_the_flow_under_its_force[iterative-sphere_array-1]",
    "test_divergence_free_and_pressure_robust[iterative-3-2]",
    "test_a_locator_of_interior_facets[3]",
    "test_the_answer_does_not_depend_on[2-5-",
    "test_a_steady_flow_stays_put[iterative-0.",
    "test_shear_laws[iterative]",
    "test_a_body_of_revolution_at_rest",
    "test_mumps_has_room_on_three_ranks",
    "test_the_cavity_at_re_1000_from_rest",
    "test_a_moved_mesh_is_noticed_and_a_new_problem_sees_it[3]",
    "test_kovasznay_flow[3-8-",
    "test_taylor_green_vortices_decay",
    "test_a_huge_gradient_changes_nothing[3-iterative-curved_mesh]",
    "test_order_in_space_at_any_peclet_number[3-1-4-curved_mesh]",
    *(
        f"test_any_history_gives_the_answer_of_a_new_problem[{seed}]"
        for seed in (5, 6, 7, 9, 10, 12, 16, 18, 19, 20, 21)
    ),
)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """With --quick, leave out the `DEAR` cases, and thin dimension × solver.

    One rank runs every test; one with both fixtures only in 2D with the direct solver and in 3D
    with the iterative one. Several ranks add 2D with the iterative solver, for the tests that have
    either fixture or are in `ON_RANKS`. A test marked `long` runs only that pair, and on one rank.
    Of a test's own list of dimensions, only 3D with the direct solver is left out; and all 3D, if
    it is marked `plane`.
    """
    if not config.getoption("--quick"):
        return
    dropped = [item for item in items if _is_thinned(item)]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if not _is_thinned(item)]


def _is_thinned(item):
    if item.name.startswith(DEAR):
        return True
    parameters = dict(getattr(getattr(item, "callspec", None), "params", {}))
    if parameters.get("dim") == 3 and item.get_closest_marker("plane"):
        return True
    is_3d = parameters.get("dim") == 3
    for mark in item.iter_markers("parametrize"):  # a test's own list
        names = mark.args[0]
        for name in [names] if isinstance(names, str) else names:
            del parameters[name]
    dim, method = parameters.get("dim"), parameters.get("method")
    if MPI.COMM_WORLD.size > 1:
        if item.get_closest_marker("whole_on_any_ranks"):
            return False
        is_repeated = dim or method or any(part in item.nodeid for part in ON_RANKS)
        is_long = bool(item.get_closest_marker("long")) or "test_derivatives" in item.nodeid
        return is_3d or method == "direct" or is_long or not is_repeated
    if item.get_closest_marker("long"):
        return dim == 3 or method == "direct"
    if is_3d and method == "direct":
        return True
    return bool(dim and method) and (dim == 2) != (method == "direct")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="thin dimension × solver")


def pytest_runtest_setup(item):
    if item.get_closest_marker("serial") and MPI.COMM_WORLD.size > 1:
        pytest.skip("runs on one rank")


def pytest_runtest_logreport(report):
    """The other ranks would wait for ever for one that has failed."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        text = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n"
        os.write(2, text.encode())
        time.sleep(0.5)  # for mpirun to pass that on
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(MPI.COMM_WORLD.bcast(tmp_path))
    MPI.COMM_WORLD.barrier()


@pytest.fixture(params=["direct", "iterative"])
def method(request):
    return request.param


@pytest.fixture(params=[2, 3])
def dim(request):
    return request.param
