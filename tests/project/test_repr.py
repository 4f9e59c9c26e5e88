"""Each public object says what it is."""

import ufl
from dolfinx import fem
from helpers import unit_mesh

import wgstokes as wg


def test_reprs_name_the_class_and_its_data():
    mesh = unit_mesh(2, 2)
    wall = wg.Slip(friction=fem.Constant(mesh, 2.0))
    law = wg.PowerLaw(1, 0.5)
    problem = wg.NavierStokesProblem(mesh, viscosity=law, f=ufl.SpatialCoordinate(mesh), bcs=[wall])
    assert repr(problem) == (
        "NavierStokesProblem(<8 cells in 2D>, degree=2, viscosity=PowerLaw(consistency=1, "
        "index=0.5), density=1.0, f=<UFL expression>, bcs=[Slip(friction=Constant(2.0))])"
    )
    y = fem.Function(problem.Q, name="charge")
    for item, part in [
        (wg.TimeStepper(problem, 0.5), "t=0.0, dt=0.5"),
        (wg.Scalar(problem, diffusivity=3, name="dye"), "name='dye', diffusivity=3"),
        (wg.Unknown(y, y * ufl.TestFunction(problem.Q) * ufl.dx), "<Function charge>"),
        (wg.Particles(problem, [[0.5, 0.5], [0.1, 0.2]]), "<2 points>"),
        (wg.InletTracers(problem, lambda x: x[0] < 0.1, 0.1), "<0 points>"),
        (wg.PeriodicState(wg.TimeStepper(problem, 0.5), 2), "period=2"),
        (wg.Compliant(3, on="wall"), "stiffness=3"),
        (wg.Average(problem.u), "of velocity"),
        (wg.WallStatistics(problem, lambda x: x[0] < 0.1), "on 2 facets"),
        (wg.Waveform([0, 1, 2], [0, 1, 0]), "3 rows from t = 0 to 2"),
        (wg.TimeSeries("flow.pvd"), "flow.pvd"),
        (wg.Value(lambda x: x[0], on="inlet"), "value=<lambda>, on='inlet'"),
    ]:
        assert type(item).__name__ in repr(item)
        assert part in repr(item)
