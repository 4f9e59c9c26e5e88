"""Set-ups that demos, benchmarks and tests share."""

from mpi4py import MPI

import numpy as np
from basix.ufl import element
from dolfinx import mesh as meshes

import wgstokes as wg

# Carreau's law for blood, and its density, in SI units.
BLOOD = wg.Carreau(at_rest=0.056, at_infinity=0.00345, time=3.313, index=0.3568)
BLOOD_DENSITY = 1060.0


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value)


def unit_mesh(dim, n, comm=MPI.COMM_WORLD):
    """The unit square or cube of Ye and Zhang's paper."""
    if dim == 2:
        return meshes.create_unit_square(comm, n, n, diagonal=meshes.DiagonalType.left)
    return meshes.create_unit_cube(comm, n, n, n)


def graded(mesh, amount):
    """The unit box, with its cells drawn towards the walls."""
    mesh.geometry.x[:] -= amount * np.sin(2 * np.pi * mesh.geometry.x) / (2 * np.pi)
    return mesh


def cavity(mesh, kind=wg.NavierStokesProblem, speed=lambda x: 1, **options):
    """The unit box, driven by a lid at y = 1."""
    lid = wg.Velocity(lambda x: [speed(x), 0, 0][: mesh.geometry.dim], on=plane(1, 1))
    return kind(mesh, bcs=[lid, wg.NoSlip()], **options)


def l_shape(dim, n=2):
    """(−1, 1)² without its lower right quarter; in 3D, one unit thick."""
    corners = np.array([[-1, -1, 0], [1, 1, 1]])[:, :dim]
    create = meshes.create_rectangle if dim == 2 else meshes.create_box
    box = create(MPI.COMM_WORLD, corners, [2 * n, 2 * n, n][:dim])
    return part_of(box, lambda x: (x[0] < 0) | (x[1] > 0))


def part_of(mesh, holds):
    """The mesh of the cells at whose centres a function holds."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    x = meshes.compute_midpoints(mesh, dim, cells)
    return meshes.create_submesh(mesh, dim, cells[holds(x.T)])[0]


def around_circle(radius, outline, layers):
    """Cells that grow from a circle about the origin, where they are curved, to a polygon.

    The polygon's corners are complex numbers. If its ends meet, the mesh closes.
    """
    comm = MPI.COMM_WORLD
    count = len(outline) - 1
    angles = np.interp(np.arange(2 * count + 1) / 2, range(count + 1), np.unwrap(np.angle(outline)))
    reach = np.abs(outline).repeat(2)[:-1]
    nodes = (np.geomspace(radius, reach, 2 * layers + 1) * np.exp(1j * angles)).ravel()
    offsets = [[0, 0], [2, 0], [2, 2], [2, 1], [1, 1], [1, 0]]  # of a triangle's nodes
    firsts = 2 * np.argwhere(np.ones((layers, count)))[:, None, None]
    i, j = np.add(firsts, [offsets, np.flip(offsets, axis=1)]).reshape(-1, 6, 2).transpose(2, 0, 1)
    is_closed = np.isclose(outline[0], outline[-1])
    cells = i * len(angles) + j % (len(angles) - is_closed)
    midpoints = nodes[cells[:, [[1, 2], [0, 2], [0, 1]]]].mean(axis=2)
    nodes[cells[:, 3:]] = np.where(i[:, 3:] > 0, midpoints, nodes[cells[:, 3:]])
    x = np.column_stack([nodes.real, nodes.imag])
    mine = slice(None if comm.rank == 0 else 0)
    return meshes.create_mesh(comm, cells[mine], element("P", "triangle", 2, shape=(2,)), x[mine])


def corner_flow(x):
    """The Stokes flow at the re-entrant corner of `l_shape`, which goes as r^0.544."""
    power, r = 0.54448373678246, np.hypot(x[0], x[1])
    angle = 3 * np.pi / 4 + np.arctan2(-x[0] - x[1], x[1] - x[0])
    a, b, c = 1 + power, 1 - power, np.cos(1.5 * np.pi * power)
    psi = (
        c * (np.sin(a * angle) / a - np.sin(b * angle) / b) - np.cos(a * angle) + np.cos(b * angle)
    )
    slope = (
        c * (np.cos(a * angle) - np.cos(b * angle)) + a * np.sin(a * angle) - b * np.sin(b * angle)
    )
    sin, cos = np.sin(angle), np.cos(angle)
    return r**power * np.array([a * psi * sin + slope * cos, slope * sin - a * psi * cos])
