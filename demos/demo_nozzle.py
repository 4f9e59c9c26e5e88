"""The FDA's nozzle at a throat Reynolds number of 500: the speed on its axis, and as measured.

A copy needs common.py and cases.py beside it.
"""

# # The FDA's nozzle
#
# A blood analogue passes a cone of 20° into a throat 4 mm wide and 40 mm long, and leaves it as a
# jet through a sudden expansion at z = 0. The measurements are the means of the laboratories' PIV
# sets in the FDA's "CFD and Blood Damage Benchmarks", which scatter by 2 to 10%.
#
# The flow is axisymmetric, so a thin wedge between two slip planes is enough; or, with
# `--axisymmetric`, the half-section itself.

# +
import time

import basix.ufl
import common
import numpy as np
import ufl
from common import comm, say
from dolfinx.mesh import create_mesh

import wgstokes as wg

PIPE, THROAT = 6e-3, 2e-3  # radii in m
INLET, CONE, NARROW, OUTLET = -0.1, -0.04 - (PIPE - THROAT) / np.tan(np.radians(10)), -0.04, 0.16
FLOW_RATE = 5.20624e-6  # m³/s
SLOPE = np.tan(np.radians(5))  # of the wedge's sides, y = ±SLOPE x
STATIONS = 1e-3 * np.array([-88, -64, -48, -20, -8, 0, 8, 16, 24, 32, 60, 80])
MEASURED = np.array([87, 88, 200, 680, 733, 728, 726, 703, 667, 638, 537, 459]) / 1e3  # m/s

parser = common.parser(__doc__)
parser.add_argument("--cells", type=int, default=6, help="from the axis to the throat's wall")
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--axisymmetric", action="store_true")
arguments = parser.parse_args()
# -


# +
def half_section(n):
    """Points (r, z) and triangles, from a grid whose outer half exists only beyond the throat."""
    stops, counts = [INLET, CONE, NARROW, 0], np.cumsum([0, n // 2, n, n])
    z = np.interp(np.arange(counts[-1]), counts, stops)
    z = np.append(z, OUTLET * np.linspace(0, 1, 3 * n + 1) ** 1.5)
    r = np.interp(np.arange(2 * n + 1), [0, n, 2 * n], [0, THROAT, PIPE])
    widening = np.interp(z, [CONE, NARROW], [PIPE / THROAT, 1])
    points = np.column_stack([np.outer(widening, r).ravel(), np.repeat(z, len(r))])
    row, column = np.indices((len(z) - 1, 2 * n))
    corners = (row * len(r) + column)[(column < n) | (z[row] >= 0), None]
    return points, np.vstack([corners + np.array([0, step, len(r) + 1]) for step in (1, len(r))])


def wedge(points, triangles):
    """Three tetrahedra over each triangle, without those that collapse on the axis."""
    (r, z), count = points.T, len(points)
    x = np.vstack([np.column_stack([r, side * SLOPE * r, z]) for side in (-1, 1)])
    across = (np.arange(count) + count * (r > 0))[triangles]
    cells = np.vstack([np.hstack([triangles[:, : i + 1], across[:, i:]]) for i in range(3)])
    cells = cells[np.diff(np.sort(cells)).all(axis=1)]
    used, cells = np.unique(cells, return_inverse=True)
    return x[used], cells.reshape(-1, 4)


def mesh_of(x, cells):
    mine, dim = slice(None if comm.rank == 0 else 0), x.shape[1]
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    return create_mesh(comm, cells[mine], ufl.Mesh(element), x[mine])


def poiseuille(x):
    return *[0] * along, 2 * FLOW_RATE / (np.pi * PIPE**2) * (1 - (x[0] / PIPE) ** 2)


section = half_section(arguments.cells)
along = 1 if arguments.axisymmetric else 2  # the index of z
bcs = [
    wg.Velocity(poiseuille, on=lambda x: np.isclose(x[along], INLET)),
    wg.Pressure(0, on=lambda x: np.isclose(x[along], OUTLET)),
    wg.NoSlip(),
]
if not arguments.axisymmetric:
    bcs.append(wg.Slip(on=[lambda x, s=s: np.isclose(x[1], s * x[0]) for s in (-SLOPE, SLOPE)]))
problem = wg.NavierStokesProblem(
    mesh_of(*section) if arguments.axisymmetric else mesh_of(*wedge(*section)),
    axisymmetric=arguments.axisymmetric,
    degree=arguments.degree,
    viscosity=3.5e-3,
    density=1056,
    bcs=bcs,
    method="direct",  # a mesh one cell thick is as cheap to factorise as a 2D one
)
start = time.perf_counter()
u, p = problem.solve()
say(f"{problem.b.size:,} unknowns, solved in {time.perf_counter() - start:.1f} s")
# -


# +
def speed_on_axis(z):
    points = np.zeros((len(z), along + 1))
    points[:, 0], points[:, along] = 1e-3 * THROAT, z
    return wg.evaluate(u, points)[:, along]


speeds = speed_on_axis(STATIONS)
rows = [
    {"z": z, "speed": speed, "measured": measured}
    for z, speed, measured in zip(STATIONS, speeds, MEASURED, strict=True)
]
common.report(rows, arguments.output / "nozzle.csv")
say(f"greatest difference {np.abs(speeds / MEASURED - 1).max():.3f} of the measured speed")

figure, (ax,) = common.panels()
z = np.linspace(-0.095, 0.1, 200)
ax.plot(1e3 * z, speed_on_axis(z), label="wgstokes")
ax.plot(1e3 * STATIONS, MEASURED, "ko", label="PIV, from the FDA")
ax.set(xlabel="z (mm)", ylabel="speed on the axis (m/s)", title="FDA nozzle, Re = 500")
ax.legend()
common.save(figure, arguments.output / "nozzle.png")
# -
