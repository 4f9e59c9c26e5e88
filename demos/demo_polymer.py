"""An Oldroyd-B fluid past a cylinder between two walls.

A copy needs common.py, cases.py and meshes/confined_cylinder.msh beside it.
"""

# # A polymer
#
# Its stress τ is a tensor unknown, with τ + λ(u·∇τ − Gτ − τGᵀ) = μ_p (G + Gᵀ) for G = ∇u. It works
# on the weak gradient of the test function, so `force` includes it.

# +
import basix.ufl
import common
import ufl
from common import comm, say
from dolfinx import fem
from ufl import dot, dx, grad, inner

import wgstokes as wg

SOLVENT, PUBLISHED = 0.59, 123.19  # its share of the viscosity; the drag at λ = 0.3

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
arguments = parser.parse_args()

channel = wg.read_mesh(common.MESHES / "confined_cylinder.msh", comm)
mesh = channel.mesh
ends = wg.Velocity(lambda x: (1.5 * (1 - x[1] ** 2 / 4), 0), on="ends")
problem = wg.StokesProblem(
    channel, degree=arguments.degree, viscosity=SOLVENT, bcs=[ends, wg.NoSlip()]
)
u, G = problem.u, problem.grad(problem.u)

element = basix.ufl.element("Lagrange", "triangle", arguments.degree, shape=(2, 2), symmetry=True)
tau = fem.Function(fem.functionspace(mesh, element), name="stress")
test = ufl.TestFunction(tau.function_space)
time = fem.Constant(mesh, 0.3)
convected = dot(grad(tau), u) - G * tau - tau * G.T

# The stress of the developed flow comes in with it.
shear = -0.75 * ufl.SpatialCoordinate(mesh)[1]
developed = (1 - SOLVENT) * ufl.as_matrix([[2 * time * shear**2, shear], [shear, 0]])
inflow = ufl.max_value(-dot(u, ufl.FacetNormal(mesh)), 0)
residual = inner(tau + time * convected - (1 - SOLVENT) * (G + G.T), test) * dx
residual += time * inflow * inner(tau - developed, test) * ufl.ds

problem.terms = [inner(tau, problem.grad(problem.v)) * dx]
problem.solve(carry=[wg.Unknown(tau, residual)])
drag, _ = problem.force("cylinder")
say(f"drag {drag:.3f} after {len(problem.residuals) - 1} steps of Newton's method")
say(f"the published value is {PUBLISHED}")

figure, (top, bottom) = common.panels(2, 1, (9, 4.8))
wg.plot(u, ax=top)
wg.plot(tau[0, 0], ax=bottom, title="polymer stress τ_xx")
common.save(figure, arguments.output / "polymer.png")
# -
