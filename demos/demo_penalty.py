"""Why no penalty matters: interior-penalty BDM against its penalty, on awkward meshes.

A copy needs common.py and cases.py beside it.
"""

# # No penalty to tune
#
# The usual H(div) method has the same spaces as ours, but adds η/h ⟨[u], [v]⟩ on each facet. Too
# small an η makes it unstable, too large a one makes it stiff, and the best depends on the mesh.

# +
import common
import numpy as np
import ufl
from common import comm, say
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import wgstokes as wg

PEER = "interior-penalty BDM"

parser = common.parser(__doc__)
parser.add_argument("--degree", type=int, default=2)
parser.add_argument("--levels", type=int, nargs="+", default=[5])
arguments = parser.parse_args()
k = arguments.degree


def stretch(x, n):
    x[:, 1] = 0.5 + 0.5 * np.tanh(7 * (x[:, 1] - 0.5)) / np.tanh(3.5)


def distort(x, n):
    inside = (np.abs(x[:, :2] - 0.5) < 0.5 - 1e-9).all(axis=1)
    x[inside, :2] += 0.24 / n * np.sin(x[inside, :2] @ [[3917, 1291], [2203, 5443]])


def interior_penalty(mesh, f, eta):
    """The problem in plain DOLFINx, with h the cell's diameter."""
    V, Q = fem.functionspace(mesh, ("BDM", k)), fem.functionspace(mesh, ("DG", k - 1))
    (u, v), (p, q) = ((ufl.TrialFunction(W), ufl.TestFunction(W)) for W in (V, Q))
    n, penalty = ufl.FacetNormal(mesh), eta / ufl.CellDiameter(mesh)
    a = inner(grad(u), grad(v)) * dx
    a += inner(avg(penalty) * jump(u) - dot(avg(grad(u)), n("+")), jump(v)) * dS
    a -= inner(dot(avg(grad(v)), n("+")), jump(u)) * dS
    a += (inner(penalty * u - dot(grad(u), n), v) - inner(dot(grad(v), n), u)) * ds
    mesh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, exterior_facet_indices(mesh.topology))
    return LinearProblem(
        [[a, -p * div(v) * dx], [-div(u) * q * dx, -1e-12 * p * q * dx]],
        [inner(f, v) * dx(degree=k + 10), ufl.ZeroBaseForm((q,))],
        bcs=[fem.dirichletbc(fem.Function(V), wall)],
        kind="mpi",
        petsc_options_prefix="interior_penalty_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_icntl_14": 400,
            "ksp_error_if_not_converged": True,
        },
    )


def distance(u, w):
    return (
        comm.allreduce(fem.assemble_scalar(fem.form(inner(u - w, u - w) * dx(degree=k + 10))))
        ** 0.5
    )


# -

# One smooth flow, on three meshes, for η from 1 to 1e5.

# +
etas, rows, summary = np.logspace(0, 5, 21), [], []
figure, axes = common.panels(len(arguments.levels), 3, (12, 3.8 * len(arguments.levels)))
shapes = {"uniform": lambda x, n: None, "stretched": stretch, "distorted": distort}
cases = [(level, name) for level in arguments.levels for name in shapes]
for ax, (level, name) in zip(axes, cases, strict=True):
    say(f"{name} mesh, level {level}")
    mesh = common.paper_mesh(2, level)
    shapes[name](mesh.geometry.x, 2 ** (level - 1))
    x, y = ufl.SpatialCoordinate(mesh)
    psi = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2
    exact = ufl.as_vector([psi.dx(1), -psi.dx(0)])
    f = -div(grad(exact))
    ours = distance(wg.StokesProblem(mesh, degree=k, f=f).solve()[0], exact)

    eta, errors = fem.Constant(mesh, 1.0), []
    rival = interior_penalty(mesh, f, eta)
    for eta.value in etas:
        errors.append(distance(rival.solve()[0], exact))
    case = {"mesh": name, "level": level, "wgstokes": ours}
    rows += [
        case | {"penalty": e, "interior_penalty": v} for e, v in zip(etas, errors, strict=True)
    ]
    summary.append(
        case
        | {
            "best_penalty": f"{etas[np.argmin(errors)]:.3g}",
            "best/ours": f"{min(errors) / ours:.2f}",
            "penalty_10/ours": f"{errors[4] / ours:.2f}",
            "penalty_1e5/ours": f"{errors[-1] / ours:.2f}",
        }
    )
    ax.loglog(etas, errors, "o-", markersize=4, color=common.COLOURS[PEER], label=PEER)
    ax.axhline(ours, color=common.COLOURS["wgstokes"], label="wgstokes")
    ax.set(xlabel="penalty η", title=f"‖u − uₕ‖, {name}, k = {k}")
    ax.legend()
# -

# A ratio below 1 means that the interior penalty wins there.

# +
common.report(rows, arguments.output / "penalty_sweep.csv", show=False)
common.report(summary, arguments.output / "penalty.csv")
common.save(figure, arguments.output / "penalty.png")
# -
