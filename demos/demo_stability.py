"""Linear stability: a channel, the wake of a cylinder, and a layer that is heated from below.

A copy needs common.py and cases.py beside it.
"""

# # When a steady flow gives way
#
# A disturbance grows as e^{λt}. `eigenmodes` finds the λ that lie nearest to a guess.

# +
import basix.ufl
import common
import numpy as np
import ufl
from cases import plane
from common import comm, say
from dolfinx import fem
from dolfinx.mesh import create_mesh, create_rectangle

import wgstokes as wg

parser = common.parser(__doc__)
parser.add_argument("--cases", nargs="+", default=["channel", "wake", "layer"])
arguments = parser.parse_args()


def where_it_is_zero(parameters, rates):
    return np.interp(0, np.real(rates), parameters)


def channel(ax):
    """Orr and Sommerfeld's problem, at Re = 10,000 and the wavenumber 1, with λ = −ic."""
    mesh = create_rectangle(comm, [[0, -1], [2 * np.pi, 1]], [6, 24])
    mesh.geometry.x[:, 1] = np.sin(np.pi / 2 * mesh.geometry.x[:, 1])
    bcs = [wg.Periodic(plane(0, 0), plane(0, 2 * np.pi)), wg.NoSlip()]
    problem = wg.NavierStokesProblem(
        mesh, degree=4, viscosity=1e-4, f=(2e-4, 0), bcs=bcs, method="direct"
    )
    problem.solve(initial=lambda x: (1 - x[1] ** 2, 0))
    rates, _ = problem.eigenmodes(10, near=-0.3j)
    say(f"wave speed {1j * rates[0]:.6f}; the published one is 0.237526+0.003740j")
    ax.plot(-rates.imag, rates.real, "o")
    ax.axhline(0, color="k", linewidth=0.5)
    ax.set(xlabel="frequency", ylabel="growth rate", title="Spectrum of the channel")


def ring(across, around):
    """Cells from a cylinder of diameter 1 out to a radius of 60, which crowd into its wake."""
    turn = np.linspace(-np.pi, np.pi, around, endpoint=False)
    x = np.outer(np.geomspace(0.5, 60, across + 1), np.exp(1j * (turn - 0.6 * np.sin(turn))))
    number = np.arange(x.size).reshape(x.shape)
    beside = np.roll(number, -1, axis=1)
    corners = [number[:-1], number[1:], beside[1:], beside[:-1]]
    quads = np.stack(corners, axis=2).reshape(-1, 4)[: None if comm.rank == 0 else 0]
    points = np.column_stack([x.real.ravel(), x.imag.ravel()])[: None if comm.rank == 0 else 0]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return create_mesh(comm, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3), domain, points)


def wake(ax):
    """The steady wake begins to shed vortices."""
    mesh = ring(40, 48)
    viscosity = fem.Constant(mesh, 1.0)
    bcs = [wg.NoSlip(on=lambda x: np.hypot(x[0], x[1]) < 1), wg.Traction(on=lambda x: x[0] > 40)]
    bcs += [wg.Velocity((1, 0))]
    problem = wg.NavierStokesProblem(mesh, viscosity=viscosity, bcs=bcs, method="direct")
    rates = []
    for viscosity.value in (1 / 45, 1 / 48):
        problem.solve()
        (rate,), ((mode, _),) = problem.eigenmodes(1, near=0.02 + 0.74j)
        rates.append(rate)
    strouhal = where_it_is_zero(np.imag(rates), rates) / (2 * np.pi)
    say(f"critical Reynolds number {where_it_is_zero([45, 48], rates):.1f}; published 46.6")
    say(f"Strouhal number {strouhal:.4f}; published 0.117")
    wg.plot(mode[1], ax=ax, title="The wake's mode, across the stream")
    ax.set(xlim=(-5, 25), ylim=(-10, 10))


def layer(ax):
    """One roll of the critical wavenumber, between walls without slip."""
    width = np.pi / 3.117
    mesh = create_rectangle(comm, [[0, 0], [width, 1]], [10, 10])
    problem = wg.NavierStokesProblem(
        mesh, bcs=[wg.Slip([plane(0, 0), plane(0, width)]), wg.NoSlip()]
    )
    bcs = [wg.Value(1, plane(1, 0)), wg.Value(0, plane(1, 1))]
    heat = wg.Scalar(problem, diffusivity=1, bcs=bcs)
    heat.solve()
    rayleigh = fem.Constant(mesh, 0.0)
    problem.f = (0, rayleigh * heat.c)
    rates = []
    for rayleigh.value in (1700, 1715):
        (rate,), ((roll, _),) = problem.eigenmodes(1, carry=[heat])
        rates.append(rate)
    say(f"critical Rayleigh number {where_it_is_zero([1700, 1715], rates):.2f}; published 1707.76")
    wg.plot(roll, ax=ax, title="The first roll")


figure, axes = common.panels(1, len(arguments.cases), (4.6 * len(arguments.cases), 3.8))
for name, ax in zip(arguments.cases, axes, strict=True):
    {"channel": channel, "wake": wake, "layer": layer}[name](ax)
common.save(figure, arguments.output / "stability.png")
# -
