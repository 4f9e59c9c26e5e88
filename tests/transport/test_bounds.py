"""Bounds create no mass, move no sink, and refuse nothing that stays within them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import comm, distorted_mesh, plane, stirring
from scipy.optimize import brentq

import wgstokes as wg


def stirred(dim):
    problem = wg.StokesProblem(distorted_mesh(dim), degree=4 - dim, f=stirring(dim))
    problem.solve()
    return problem


def plug_flow(dim, cells=16):
    """Along a channel of length 4."""

    create = meshes.create_rectangle if dim == 2 else meshes.create_box
    mesh = create(comm, [[0] * dim, [4, 1, 1][:dim]], [cells, 2, 1][:dim])
    bcs = [wg.FlowRate(1, plane(0, 0), "plug"), wg.Pressure(0, plane(0, 4)), wg.Slip()]
    problem = wg.StokesProblem(mesh, degree=4 - dim, bcs=bcs)
    problem.solve()
    return problem


@pytest.mark.parametrize("dt", [0.02, 0.3, 2])
@pytest.mark.parametrize("way", ["decay", "local decay", "source", "second order"])
@pytest.mark.long
def test_a_reaction_keeps_its_mass_in_steps_of_any_length(dim, way, dt):
    problem = stirred(dim)
    options = {"diffusivity": 1e-3, "bounds": (0, None)}
    parent = wg.Scalar(problem, initial=lambda x: 0.2 + (x[1] > 0.5), **options)
    product = wg.Scalar(problem, **options)
    rate = (
        5 * ufl.conditional(ufl.SpatialCoordinate(problem.V.mesh)[0] > 0.4, 1, 0.0)
        if way == "local decay"
        else 5
    )
    if way == "second order":
        rate = 5 * parent.c
    product.source = rate * parent.c
    if way == "source":
        parent.source = -product.source
    else:
        parent.decay = rate
    mass = parent.total()
    for _ in wg.TimeStepper(problem, dt, carry=[product, parent], frozen=True).run(6 * dt):
        assert parent.total() + product.total() == pytest.approx(mass, rel=1e-7)
        assert min(parent.c.x.array.min(), product.c.x.array.min()) >= 0
    assert product.total() > 0.1 * mass


@pytest.mark.parametrize("offset", [0, 300])
def test_a_relaxation_to_the_bound_goes_on(dim, offset):
    problem, top = stirred(dim), offset + 1
    options = {"source": 5 * top, "decay": 5, "initial": offset, "bounds": (offset, top)}
    saturation = wg.Scalar(problem, diffusivity=0.1, **options)
    list(wg.TimeStepper(problem, 0.25, carry=[saturation], frozen=True).run(3))
    assert saturation.total() == pytest.approx(top, abs=1e-3)


def sink(x):
    return -2.0 * ((x[0] > 2) & (x[0] < 3))


@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize(
    "data",
    [
        {"source": sink, "bounds": (0, None)},
        {"source": lambda x: -sink(x), "bounds": (0, 1.5)},
        {"decay": lambda x: -sink(x), "bounds": (0.5, 1)},
        {"influx": sink, "bounds": (0, None)},
    ],
    ids=["sink", "source", "decay", "wall"],
)
def test_data_that_drive_a_scalar_out_are_refused(dim, data, steady):
    problem, data = plug_flow(dim), dict(data)
    bcs = [wg.Value(1, plane(0, 0)), wg.Influx(data.pop("influx", 0), plane(1, 0))]
    c = wg.Scalar(problem, diffusivity=1e-3, bcs=bcs, initial=1, **data)
    with pytest.raises(ValueError, match=r"in the cell at \[[23]\..*outside its bounds"):
        c.solve() if steady else list(wg.TimeStepper(problem, 0.05, carry=[c], frozen=True).run(3))
    assert wg.evaluate(c.c, [0.1, 0.4, 0.5][:dim]) == pytest.approx(1, abs=1e-3)


def test_an_overshoot_is_made_up_for_nearby(dim):
    """A front overshoots far downstream of a ramp, which must stay as it is."""
    problem = plug_flow(dim, 32)

    def start(x):
        return np.where(x[0] < 3, 0.3 + x[0] / 10, 0.0)

    options = {"diffusivity": 0, "initial": start, "bcs": [wg.Value(0.3, plane(0, 0))]}
    bounded, free = (wg.Scalar(problem, bounds=b, **options) for b in ((0, None), None))
    list(wg.TimeStepper(problem, 0.02, carry=[bounded, free], frozen=True).run(0.2))
    x = np.linspace([0.1, 0.4, 0.5][:dim], [3.9, 0.4, 0.5][:dim], 77)
    found, unlimited = wg.evaluate(bounded.c, x), wg.evaluate(free.c, x)
    assert unlimited.min() < -1e-4 and found.min() >= 0
    assert found[:30] == pytest.approx(unlimited[:30], abs=1e-6)


@pytest.mark.parametrize("as_decay", [False, True])
@pytest.mark.parametrize(("most", "half"), [(1e3, 1e-3), (100, 1e-5), (100, 1e-2)])
@pytest.mark.long
def test_a_film_takes_up_what_monod_s_law_says(dim, most, half, as_decay):

    create = meshes.create_unit_square if dim == 2 else meshes.create_unit_cube
    problem = wg.StokesProblem(mesh := create(comm, *[10, 4] if dim == 2 else [10, 1, 1]))
    c = wg.Scalar(problem, diffusivity=1, bcs=[wg.Value(1, plane(0, 0))], bounds=(0, 1))
    film = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.8, fem.Constant(mesh, 1.0 * most), 0)
    rate = film / (fem.Constant(mesh, half) + c.c)
    c.decay, c.source = (rate, 0) if as_decay else (0, -rate * c.c)
    c.solve()
    # What diffuses to the film's face, where the value is c, is what a deep film takes up.
    face = brentq(lambda c: ((1 - c) / 0.8) ** 2 - 2 * most * (c - half * np.log1p(c / half)), 0, 1)
    assert -c.flux(plane(0, 0)) == pytest.approx((1 - face) / 0.8, rel=0.01)


def test_a_rate_with_a_root_and_a_gradient():
    """In plug flow, c′ = −√c − 0.1c′ gives c = (1 − x/2.2)², and then zero."""
    problem = plug_flow(2)
    c = wg.Scalar(problem, diffusivity=0, bcs=[wg.Value(1, plane(0, 0))], bounds=(0, 1), initial=1)
    c.source = -ufl.sqrt(c.c) - 0.1 * c.c.dx(0)
    x = np.array([0.6, 1.4, 3.3])
    found = wg.evaluate(c.solve(), np.column_stack([x, 0 * x + 0.3]))
    assert found == pytest.approx((1 - x / 2.2).clip(0) ** 2, abs=2e-3)
