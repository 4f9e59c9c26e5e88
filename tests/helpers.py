"""Meshes, flows and plain DOLFINx computations that the tests share."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import GhostMode

import wgstokes as wg
from demos.cases import cavity as cavity
from demos.cases import plane as plane
from demos.cases import unit_mesh as unit_mesh
from wgstokes.io.meshes.partition import cell_partitioner

comm = MPI.COMM_WORLD
ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
ELEMENTS = [(2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (3, 3)]


def box_arrays(dim, n, seed=0, jitter=0.2):
    """Points and cells of a distorted unit box, with vertices and cells in random order."""
    rng, regular = np.random.default_rng(seed), unit_mesh(dim, n, MPI.COMM_SELF)
    x, cells = regular.geometry.x[:, :dim].copy(), regular.geometry.dofmaps[0]
    x += jitter / n * rng.uniform(-1, 1, x.shape) * (np.abs(x - 0.5) < 0.5 - 1e-9)
    return shuffled(x, cells, rng)


def shuffled(x, cells, rng):
    order = rng.permutation(len(x))
    return x[order], rng.permutation(rng.permuted(np.argsort(order)[cells], axis=1))


def mesh_from(x, cells, comm=comm, ghosts=GhostMode.none, order=1, bend=None):
    """A mesh from arrays that every rank has. `bend` moves the nodes, after raising the order."""
    dim = x.shape[1]
    cell = "triangle" if dim == 2 else "tetrahedron"
    element = basix.ufl.element(
        "Lagrange", cell, order, basix.LagrangeVariant.equispaced, shape=(dim,)
    )
    if order > 1:
        X = element.basix_element.points
        nodes = (np.column_stack([1 - X.sum(axis=1), X]) @ x[cells]).reshape(-1, dim)
        _, first, number = np.unique(
            np.round(nodes * 1e7 + 0.123), axis=0, return_index=True, return_inverse=True
        )
        x, cells = nodes[first], number.reshape(len(cells), -1)
    x = x if bend is None else bend(x)
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    partitioner = cell_partitioner(comm, len(cells), ghosts)
    return meshes.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)


def distorted_mesh(dim, n=None, seed=0, **options):
    return mesh_from(*box_arrays(dim, n or {2: 4, 3: 2}[dim], seed), **options)


def curved_mesh(dim, order=2, n=None, **options):
    """The unit box with its half x > 0.5 bent."""

    def bend(x):
        return x + 0.25 * np.maximum(x[:, :1] - 0.5, 0) * np.sin(2.5 * np.roll(x, 1, axis=1) + 1)

    x, cells = box_arrays(dim, n or {2: 4, 3: 2}[dim], jitter=0)
    return mesh_from(x, cells, order=order, bend=bend, **options)


def annulus(order, around=32, across=4):
    """1 < r < 2."""
    grid = meshes.create_rectangle(MPI.COMM_SELF, [[1, 0], [2, 2 * np.pi]], [across, around])
    r, angle = grid.geometry.x[:, :2].T
    x = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    _, first, number = np.unique(
        np.round(x * 1e7 + 0.123), axis=0, return_index=True, return_inverse=True
    )

    def bend(x):
        """From the polygon to the circle."""
        step = 2 * np.pi / around
        offset = np.arctan2(x[:, 1], x[:, 0]) % step - step / 2
        return x * (np.cos(offset) / np.cos(step / 2))[:, None]

    return mesh_from(x[first], number[grid.geometry.dofmaps[0]], order=order, bend=bend)


def axis_vector(dim, value, axis=0):
    return ufl.as_vector([value if i == axis else 0 for i in range(dim)])


def polynomial_flow(mesh, k):
    """A divergence-free velocity of degree k, and a pressure of degree k − 1."""
    x, d = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    s = 0.3 + x[0] + 2 * x[1] - (x[2] if d == 3 else 0)
    along = ufl.as_vector([2, -1] if d == 2 else [1, 1, 3])
    u = s**k * along / 3**k + ufl.as_vector([x[(i + 1) % d] ** k for i in range(d)])
    return u, (x[0] - 0.5 * x[1]) ** (k - 1) + 0.5


def smooth_flow(mesh):
    x = ufl.SpatialCoordinate(mesh)
    if len(x) == 2:
        u = ufl.as_vector(
            [ufl.sin(2 * x[0]) * ufl.cos(2 * x[1]), -ufl.cos(2 * x[0]) * ufl.sin(2 * x[1])]
        )
    else:
        u = ufl.as_vector(
            [ufl.sin(2 * x[(i + 2) % 3]) + ufl.cos(2 * x[(i + 1) % 3]) for i in range(3)]
        )
    return u, ufl.sin(x[0] + 2 * x[1])


def stokes_force(u, p, viscosity=1.0):
    return -viscosity * ufl.div(ufl.grad(u)) + ufl.grad(p)


def manufactured(mesh, u, p, **options):
    """The solved problem with this exact solution."""
    problem = wg.StokesProblem(mesh, f=stokes_force(u, p), bcs=[wg.Velocity(u)], **options)
    problem.solve()
    return problem


def stirring(dim):
    """A force that is far from a gradient."""
    return lambda x: np.array(
        [np.sin(3 * x[1] + x[0]), x[1] * np.cos(4 * x[0] + x[2]), x[0] * x[1]]
    )[:dim]


def integral(mesh, form):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def norm(e, degree=10):
    domain = ufl.domain.extract_unique_domain(e)
    square = fem.form(ufl.inner(e, e) * ufl.dx(degree=degree))
    return domain.ufl_cargo().comm.allreduce(fem.assemble_scalar(square)) ** 0.5


def largest(values):
    return comm.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def gathered(matrix):
    """A PETSc matrix as a SciPy one, on every rank."""
    pointers, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_array(
        (values, columns, pointers), shape=(len(pointers) - 1, matrix.size[1])
    )
    return scipy.sparse.vstack(matrix.comm.tompi4py().allgather(rows), format="csr")


def shared_mesh(name, **options):
    path = ROOT.parent / "shared" / "meshes" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's work, and is not part of this repository")
    return wg.read_mesh(path, comm, **options)


def write_on_root(path, content):
    if comm.rank == 0:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    comm.barrier()
    return path


def examples_in(page):
    """The Python blocks of a Markdown page, as one script."""
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def launcher(ranks, python=sys.executable):
    beside = Path(python).with_name("mpirun")
    return [str(beside) if beside.exists() else shutil.which("mpirun"), "-n", str(ranks)]


def run(*command, ranks=None, timeout=600, check=True, env=None, cwd=ROOT):
    """Run a command, or with `ranks` a Python script under mpirun, and return the process."""
    if ranks:
        command = (*launcher(ranks), sys.executable, *command)
    open_mpi = {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    # Ranks that spin while they wait would starve the others, as tests run side by side.
    mpich = {"MPIEXEC_TIMEOUT": str(timeout), "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    environment = os.environ | open_mpi | mpich | (env or {})
    process = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout + 10,
    )
    assert not check or process.returncode == 0, process.stdout + process.stderr
    return process


def channel(dim, n=4, length=2.0, seed=0):
    """A distorted box of unit width, as a mesh, its two ends, and conditions for plane flow."""
    x, cells = box_arrays(dim, n if dim == 2 else max(n // 2, 2), seed)
    x[:, 0] *= length
    sides = [wg.Slip(on=[plane(2, 0), plane(2, 1)])] * (dim - 2)
    return mesh_from(x, cells), plane(0, 0), plane(0, length), [*sides, wg.NoSlip()]


def difference(a, b):
    """The largest difference of two functions' or arrays' values, over the largest of b."""
    a, b = (f.x.array if isinstance(f, fem.Function) else f for f in (a, b))
    return largest(a - b) / largest(b)


def read_vtu(path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def point_array(grid, name):
    return np.array(grid.GetPointData().GetArray(name))
