"""Bad input raises on every rank, and names its cause. A rank that did not raise would hang."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import DATA, box_arrays, comm, largest, mesh_from, plane, stirring, unit_mesh

import wgstokes as wg
import wgstokes.geometry.cells


def in_one_corner(value):
    """So that only one rank meets it."""
    return lambda x: np.where(x[0] + x[1] < 0.2, value, 1.0)


LEFT = plane(0, 0)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"degree": 0}, ValueError, "degree must be at least 1"),
        ({"degree": 1.5}, TypeError, "degree must be an integer"),
        ({"quadrature_degree": -1}, ValueError, "quadrature_degree"),
        ({"viscosity": 0}, ValueError, "viscosity must be positive"),
        ({"viscosity": in_one_corner(-2)}, ValueError, "positive.*-2"),
        ({"viscosity": in_one_corner(np.nan)}, ValueError, "viscosity contains NaN"),
        ({"viscosity": (1, 2)}, ValueError, "must be a scalar"),
        ({"viscosity": lambda x: x}, ValueError, "must return shape"),
        ({"viscosity": "thick"}, TypeError, "viscosity must be real"),
        ({"viscosity": 1j}, TypeError, "viscosity must be real"),
        ({"viscosity": None}, TypeError, "viscosity must be real"),
        ({"resistance": -1}, ValueError, "resistance must be zero or positive"),
        ({"f": (np.inf, 0)}, ValueError, "f contains NaN or infinity"),
        ({"f": lambda x: (in_one_corner(np.nan)(x), 0)}, ValueError, "f contains NaN"),
        ({"f": (1, 2, 3)}, ValueError, "2 components"),
        ({"f": 1}, ValueError, "2 components"),
        ({"f": lambda x: x[0]}, ValueError, "must return shape"),
        ({"f": lambda x: x[:2].T}, ValueError, "must return shape"),
        ({"f": lambda x: None}, TypeError, "f must be real"),
        ({"f": lambda x: (1 // int(x[0].min() > 0.1), 0)}, ZeroDivisionError, "zero"),
        ({"method": "fast"}, ValueError, "'direct'"),
        ({"stress": "full"}, ValueError, "'symmetric'"),
        ({"method": "iterative", "petsc_options": {"pc_type": "lu"}}, ValueError, "factorise"),
        ({"bcs": wg.NoSlip()}, TypeError, "list"),
        ({"bcs": []}, ValueError, "16 boundary facets.*no condition"),
        ({"bcs": [wg.NoSlip(on=LEFT)]}, ValueError, "12 boundary facets.*no condition"),
        ({"bcs": [wg.NoSlip(), wg.Slip()]}, ValueError, "claimed twice"),
        ({"bcs": [wg.Slip(on=LEFT), wg.Traction(on=LEFT), wg.NoSlip()]}, ValueError, "4 .*twice"),
        ({"bcs": [wg.NoSlip(on=3)]}, ValueError, "no facet tags"),
        ({"bcs": [wg.NoSlip(on=2.5)]}, TypeError, "tags, names"),
        ({"bcs": [wg.Slip(on=plane(0, 0.5)), wg.NoSlip()]}, ValueError, "selects no facet"),
        ({"bcs": [wg.NoSlip(on=lambda x: x[0] - 0.3)]}, ValueError, "booleans"),
        ({"bcs": [wg.Slip(friction=in_one_corner(-1))]}, ValueError, "friction"),
        ({"bcs": [wg.Velocity(lambda x: (in_one_corner(np.nan)(x), 0))]}, ValueError, "NaN"),
        ({"bcs": [wg.Velocity((0.25, 0), on=LEFT), wg.NoSlip()]}, ValueError, "inflow of 0.25,"),
        ({"bcs": [wg.Velocity(lambda x: (1 + 1e-5 * x[0], 0))]}, ValueError, "outflow of 1e-05"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        wg.StokesProblem(unit_mesh(2, 4), **options).solve()


@pytest.mark.parametrize("on", ["inlett", 9, "fluid", 2**40])
def test_an_unknown_group_lists_the_known_ones(on):
    square = wg.read_mesh(DATA / "square_order1_v4_text.msh")
    with pytest.raises(ValueError, match="1 'inlet', 2 'outlet', 3 'ends'"):
        wg.StokesProblem(square, bcs=[wg.Traction(on=on), wg.NoSlip()])


def test_overlapping_cells_are_located(dim):
    x, cells = box_arrays(dim, 4, jitter=0)
    x[np.abs(x - 0.25).max(axis=1) < 1e-9] += [0.4, 0.06, 0.03][:dim]
    with pytest.raises(ValueError, match=r"overlap.*\[0\.[3-6]"):
        wg.StokesProblem(mesh_from(x, cells))


def test_unsupported_meshes():
    points, cells = box_arrays(2, 2)
    for mesh, message in [
        (meshes.create_unit_square(comm, 2, 2, meshes.CellType.quadrilateral), "quadrilateral"),
        (meshes.create_unit_cube(comm, 2, 2, 2, meshes.CellType.hexahedron), "hexahedron"),
        (meshes.create_unit_interval(comm, 4), "interval"),
        (meshes.create_unit_square(comm, 2, 2, gdim=3), "surface mesh"),
        (mesh_from(points * [1, 0], cells), "zero volume"),
        (
            mesh_from(np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)])),
            "2 disconnected",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            wg.StokesProblem(mesh)
    with pytest.raises(TypeError, match="read_mesh"):
        wg.StokesProblem("channel.msh")


def test_complex_petsc(monkeypatch):
    monkeypatch.setattr(
        wgstokes.geometry.cells, "PETSc", type("PETSc", (), {"ScalarType": np.complex128})
    )
    with pytest.raises(TypeError, match="real build"):
        wg.StokesProblem(unit_mesh(2, 2))


def test_data_and_tags_from_another_mesh():
    mesh, other = unit_mesh(2, 2), unit_mesh(2, 3)
    with pytest.raises(ValueError, match="another mesh"):
        wg.StokesProblem(mesh, f=ufl.SpatialCoordinate(other))
    tags = meshes.meshtags(other, 1, meshes.locate_entities_boundary(other, 1, LEFT), 1)
    with pytest.raises(ValueError, match="another mesh"):
        wg.StokesProblem(mesh, facet_tags=tags)


def test_results_need_a_solve():
    with pytest.raises(RuntimeError, match="solve"):
        wg.StokesProblem(unit_mesh(2, 2)).force(LEFT)


def test_no_convergence(method):
    options = {"ksp_max_it": 1}
    problem = wg.StokesProblem(unit_mesh(2, 8), f=stirring(2), method=method, petsc_options=options)
    with pytest.raises(wg.ConvergenceError, match="after 1 iterations") as caught:
        problem.solve()
    assert len(caught.value.residuals) == 2
    assert largest(problem.u.x.array) == 0


def test_a_failed_solve_keeps_the_last_solution():
    mesh = unit_mesh(2, 4)
    mu = fem.Constant(mesh, 1.0)
    problem = wg.StokesProblem(mesh, f=stirring(2), viscosity=mu)
    u, force = problem.solve()[0].x.array.copy(), problem.force(LEFT)
    mu.value = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    assert (problem.u.x.array == u).all() and (problem.force(LEFT) == force).all()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "nonsense"},
        {"pc_type": "nonsense"},
        {"snes_type": "nonsense"},
        {"ksp_rtol": 5},
        {"ksp_rtol": "tight"},
        {"ksp_max_it": -4},
        {"snes_max_it": "many"},
    ],
    ids=str,
)
def test_petsc_s_complaints_are_put_in_our_words(options, method):
    with pytest.raises(ValueError, match="petsc_options"):
        wg.NavierStokesProblem(
            unit_mesh(2, 2), f=stirring(2), method=method, petsc_options=options
        ).solve()


def test_petsc_s_complaints_in_a_step_and_for_a_scalar():
    problem = wg.StokesProblem(unit_mesh(2, 2), petsc_options={"scalar_ksp_type": "nonsense"})
    heat = wg.Scalar(problem, diffusivity=1, decay=1, source=1)
    for attempt in (heat.solve, wg.TimeStepper(problem, 0.1, carry=[heat]).step):
        with pytest.raises(ValueError, match=r"KSP type nonsense\); correct petsc_options"):
            attempt()


@pytest.mark.filterwarnings("error")
def test_an_assignment_that_changes_nothing_is_not_silent():
    problem = wg.NavierStokesProblem(unit_mesh(2, 2))
    heat, stepper = wg.Scalar(problem, diffusivity=1), wg.TimeStepper(problem, 0.1)
    for thing, name, advice in [
        (problem, "viscocity", "did you mean 'viscosity'"),
        (problem, "nu", "with an underscore"),
        (heat, "difusivity", "did you mean 'diffusivity'"),
        (heat, "initial", "when you create one"),
        (stepper, "tolerance", "when you create one"),
        (wg.Particles(problem, [0.5, 0.5]), "response_time", "when you create one"),
        (wg.Average(problem.u), "start", "when you create one"),
        (wg.WallStatistics(problem, plane(0, 0)), "start", "when you create one"),
        (wg.Waveform([0, 1, 2], [0, 1, 0]), "scael", "did you mean 'scale'"),
    ]:
        with pytest.warns(UserWarning, match=f"assigning '{name}' has no effect.*{advice}"):
            setattr(thing, name, 2)
        assert getattr(thing, name) == 2

    class Mine(wg.StokesProblem):
        pass

    mine = Mine(unit_mesh(2, 2))
    mine.reynolds = problem._mine = problem.viscosity = stepper.dt = 3


def test_what_is_no_field_is_named():
    problem = wg.StokesProblem(mesh := unit_mesh(2, 2))
    v, x = ufl.TestFunction(problem.V), ufl.SpatialCoordinate(mesh)
    for value, complaint in [
        (v[0] * ufl.dx, "f is a UFL form"),
        (v * x[0], "f holds a test or trial function"),
        (fem.Expression(x, np.zeros((1, 2))), "f is DOLFINx.s Expression"),
    ]:
        with pytest.raises(TypeError, match=complaint):
            problem.f = value


def test_a_locator_of_interior_facets(dim):
    mesh, middle = unit_mesh(dim, 2), plane(0, 0.5)
    with pytest.raises(ValueError, match="only interior facets"):
        wg.StokesProblem(mesh, bcs=[wg.NoSlip(middle), wg.NoSlip()])
    bcs = [wg.FlowRate(3, plane(0, 0), "plug"), wg.Pressure(2, plane(0, 1)), wg.Slip()]
    (problem := wg.StokesProblem(mesh, bcs=bcs)).solve()
    assert [problem.flux(middle), problem.mean_pressure(middle)] == pytest.approx([3, 2])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("degree", [0, 1])
def test_the_divergence_of_a_discontinuous_stress_is_not_silent(degree):
    mesh = unit_mesh(2, 2)
    broken, whole = (
        fem.Function(fem.functionspace(mesh, (*element, (2, 2))))
        for element in [("DG", degree), ("P", 1)]
    )
    with pytest.warns(UserWarning, match="jumps between cells"):
        wg.StokesProblem(mesh, f=2 * ufl.div(broken))
    wg.StokesProblem(mesh, f=ufl.div(whole) + broken[0, :])


def test_max_dt_without_a_tolerance_is_not_silent():
    with pytest.warns(UserWarning, match="max_dt bounds only"):
        wg.TimeStepper(wg.StokesProblem(unit_mesh(2, 2)), 0.5, max_dt=0.01)
