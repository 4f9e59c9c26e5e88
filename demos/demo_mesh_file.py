"""Pressure-driven Stokes flow through any mesh file; all other boundaries are walls.

mpirun -n 2 python3 demos/demo_mesh_file.py channel.msh --inlet left --outlet right

A copy needs common.py and cases.py beside it.
"""

# # Your own mesh
#
# A pressure difference needs no knowledge of the inlet's shape, and gives the hydraulic resistance.

# +
from pathlib import Path

import common
import ufl
from common import comm, say

import wgstokes as wg


def group(text):
    return int(text) if text.lstrip("-").isdigit() else text


parser = common.parser(__doc__)
parser.add_argument("mesh", type=Path, help="a mesh file")
parser.add_argument("--inlet", type=group, nargs="+", required=True, help="tags or names")
parser.add_argument("--outlet", type=group, nargs="+", required=True, help="tags or names")
parser.add_argument("--cells", type=group, nargs="+", help="the cell groups that hold fluid")
parser.add_argument("--tags", type=Path, nargs="+", help="further files, with the tags")
parser.add_argument("--pressure-drop", type=float, default=1.0)
parser.add_argument("--viscosity", type=float, default=1.0)
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

try:
    domain = wg.read_mesh(arguments.mesh, comm, cells=arguments.cells, tags=arguments.tags)
    push = -arguments.pressure_drop * ufl.FacetNormal(domain.mesh)
    problem = wg.StokesProblem(
        domain,
        degree=arguments.degree,
        viscosity=arguments.viscosity,
        bcs=[wg.Traction(push, on=arguments.inlet), wg.Traction(on=arguments.outlet), wg.NoSlip()],
    )
    u, p = problem.solve()
except (ValueError, FileNotFoundError, wg.ConvergenceError) as error:
    raise SystemExit(f"error: {error}" if comm.rank == 0 else 1) from None

inflow, outflow = -problem.flux(arguments.inlet), problem.flux(arguments.outlet)
say(f"unknowns    {problem.b.size:,}")
say(f"inflow      {inflow:.8e}")
say(f"outflow     {outflow:.8e}")
if outflow:
    say(f"resistance  {arguments.pressure_drop / outflow:.8e}")

result = arguments.output / f"{arguments.mesh.stem}.vtu"
wg.write(result, u, p)
say(f"wrote {result}")
common.save_flow_picture(u, p, result.with_suffix(".png"))
# -
