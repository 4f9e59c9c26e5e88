"""Everything works while a rank holds no cell, as on a tiny mesh or a submesh."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as meshes
from helpers import box_arrays, comm, integral, plane, stirring

import wgstokes as wg

pytestmark = pytest.mark.skipif(comm.size == 1, reason="needs several ranks")


def on_last_rank(dim, ranks):
    x, cells = box_arrays(dim, 3, jitter=0)
    if ranks.rank > 0:
        x, cells = x[:0], cells[:0]

    def to_last(_, parts, cells, ghosting):
        owners = np.full((cells.num_nodes, 1), parts - 1, dtype=np.int32)
        return graph.adjacencylist(owners)._cpp_object

    element = basix.ufl.element("P", ["triangle", "tetrahedron"][dim - 2], 1, shape=(dim,))
    partitioner = meshes.create_cell_partitioner(to_last, meshes.GhostMode.none, 2)
    return meshes.create_mesh(ranks, cells, ufl.Mesh(element), x, partitioner)


def steady(mesh, method, folder):
    dim, floor = mesh.geometry.dim, plane(1, 0)
    resistance = fem.Constant(mesh, 2.0)
    bcs = [wg.FlowRate(0.5, on=plane(0, 0)), wg.Windkessel(2.0, on=plane(0, 1)), wg.NoSlip()]
    law = wg.Carreau(1.0, 0.1, 1.0, 0.5)
    problem = wg.NavierStokesProblem(
        mesh, viscosity=law, resistance=resistance, bcs=bcs, method=method
    )
    u, p = problem.solve()
    shear, indicators = problem.wall_shear_stress(floor), problem.estimate()
    for name, fields in [("flow.vtu", (u, p)), ("flow.bp", (u, p)), ("wall.vtu", (shear,))]:
        wg.write(folder / name, *fields)
    for field in (u, shear):
        wg.plot(field, folder / "picture.png")
    finer = wg.refine(wg.tag_boundary(mesh), indicators, 1.0).mesh
    return [
        *problem.force(floor),
        *np.ravel(problem.torque(floor)),
        *wg.evaluate(u, [0.3, 0.4, 0.2][:dim]).ravel(),
        problem.mean_pressure(plane(0, 0)),
        problem.dissipation(),
        float(problem.derivative(u[1] ** 2 * ufl.dx, resistance)),
        integral(finer, ufl.SpatialCoordinate(finer)[0] * ufl.dx),
        *(
            mesh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.inner(f, f) * ufl.dx)))
            for f in (shear, indicators, problem.vorticity(), problem.shear_rate())
        ),
    ]


def unsteady(mesh, method, folder):
    bcs = [wg.Periodic(plane(0, 0), plane(0, 1)), wg.Slip(on=plane(1, 1)), wg.NoSlip()]
    problem = wg.NavierStokesProblem(mesh, f=stirring(mesh.geometry.dim), bcs=bcs, method=method)
    wall, average = wg.WallStatistics(problem, plane(1, 0)), wg.Average(problem.u)
    point, other = [0.3, 0, 0.2][: mesh.geometry.dim], on_last_rank(mesh.geometry.dim, mesh.comm)
    initial = fem.Function(fem.functionspace(other, ("P", 1, (len(point),))))
    initial.interpolate(lambda x: np.outer(np.eye(len(point))[0], x[1]))
    options = {"convection": "implicit", "initial": initial, "carry": [wall, average]}
    stepper = wg.TimeStepper(problem, 0.05, **options)
    with wg.TimeSeries(folder / "flow.pvd") as series:
        series.write(next(stepper.run(1)), problem.u)
    stepper.save(folder / "state.npz")
    stepper.restore(folder / "state.npz")
    stepper.step()
    return [
        stepper.courant,
        *problem.errors(0, 0)[:3],
        problem.flux(plane(0, 1)),
        problem.mean_pressure(wg.Section(point, np.ones(len(point)))),
        wg.evaluate(wall.tawss, point),
        wg.evaluate(average.rms, np.add(point, 0.1))[0],
    ]


@pytest.mark.whole_on_any_ranks
@pytest.mark.parametrize(
    ("job", "dim", "solver"),
    [
        (steady, 2, "iterative"),
        pytest.param(steady, 3, "direct", marks=pytest.mark.slow),
        (unsteady, 2, "direct"),
        (unsteady, 3, "iterative"),
    ],
)
def test_the_same_answer(job, dim, solver, folder, tmp_path_factory):
    mesh = on_last_rank(dim, comm)
    assert comm.allreduce(mesh.topology.index_map(dim).size_local, MPI.MIN) == 0
    found = job(mesh, solver, folder)
    alone = job(on_last_rank(dim, MPI.COMM_SELF), "direct", tmp_path_factory.mktemp("alone"))
    assert found == pytest.approx(alone, rel=1e-6, abs=1e-9)
