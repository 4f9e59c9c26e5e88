"""Meshes that other people made for their own codes, against a separate implementation."""

import numpy as np
import pytest
import ufl
from helpers import integral, shared_mesh

import wgstokes as wg


def inflow(x):
    return 4 * 0.3 * x[1] * (0.41 - x[1]) / 0.41**2, 0


@pytest.mark.parametrize(
    ("k", "expected"),
    [
        (1, (0.2103245434, 0.05383064569, 6.509231137e-3, 0.082)),
        (2, (0.2099976461, 0.05279689759, 6.217284056e-3, 0.082)),
        (3, (0.2099962525, 0.05278170040, 6.215139929e-3, 0.082)),
    ],
)
def test_cylinder_channel(k, expected, method):
    channel = shared_mesh("cylinder_channel.msh")
    bcs = [wg.Velocity(inflow, on="left"), wg.Traction(on="right"), wg.NoSlip()]
    problem = wg.StokesProblem(channel, degree=k, viscosity=1e-3, bcs=bcs, method=method)
    _, p = problem.solve()
    left = ufl.ds(channel.physical_groups["left"].tag, subdomain_data=channel.facet_tags)
    pressure = integral(channel.mesh, p * left) / 0.41
    found = (
        problem.errors(0, 0).velocity_l2,
        pressure,
        problem.force("cylinder")[0],
        problem.flux("right"),
    )
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("k", "solver", "expected"),
    [
        (1, "auto", (3.174179755e-6, 1.534136655e-8)),
        (2, "auto", (3.756166005e-6, 1.860088268e-8)),
        pytest.param(1, "direct", (3.174179755e-6, 1.534136655e-8), marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_microchannel(k, solver, expected):
    bcs = [wg.Traction(on=(1, 2)), wg.NoSlip(on=0)]
    channel = shared_mesh("microchannel_3d.msh")
    problem = wg.StokesProblem(
        channel, degree=k, viscosity=1e-3, f=(1000, 0, 0), bcs=bcs, method=solver
    )
    problem.solve()
    assert (problem.errors(0, 0).velocity_l2, problem.flux(1)) == pytest.approx(
        expected, rel=1e-6, abs=0
    )


def test_a_meshed_solid():
    bcs = [
        wg.Velocity(inflow, on="inflow"),
        wg.Traction(on="outflow"),
        wg.NoSlip(on=["walls", "cylinder"]),
    ]
    with pytest.raises(ValueError, match=r"'cylinder' of .*with_solid.msh holds interior facets"):
        wg.StokesProblem(shared_mesh("cylinder_with_solid.msh"), bcs=bcs)
    problem = wg.StokesProblem(
        shared_mesh("cylinder_with_solid.msh", cells="fluid"), viscosity=1e-3, bcs=bcs
    )
    problem.solve()
    assert problem.force("cylinder")[0] == pytest.approx(6.288e-3, rel=0.01)  # as on a true circle


def test_a_curved_aerofoil(method):
    bcs = [wg.Velocity((1, 0), on="FARFIELD"), wg.NoSlip(on="NACA")]
    problem = wg.StokesProblem(shared_mesh("naca0012_order2.msh"), bcs=bcs, method=method)
    problem.solve()
    (drag, lift), errors = problem.force("NACA"), problem.errors(0, 0)
    assert drag == pytest.approx(errors.energy**2, rel=1e-6)  # its work is all dissipated
    assert abs(lift) < 1e-4 * drag and errors.divergence_l2 < 1e-9 * errors.energy


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*nearly singular")
def test_a_pipe_with_a_cell_that_nearly_folds():
    """Round-off in that cell must not pass for a stall. The pipe has Poiseuille's flux π/32."""
    bcs = [wg.Pressure(1, "inlet"), wg.Pressure(0, "outlet"), wg.NoSlip()]
    problem = wg.StokesProblem(
        shared_mesh("pipe_with_poor_cell.msh.gz"), bcs=bcs, method="iterative"
    )
    problem.solve()
    assert problem.iterations < 100
    assert problem.flux("outlet") == pytest.approx(np.pi / 32, rel=1e-3)
