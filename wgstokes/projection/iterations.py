"""CG and GMRES for a few iterations on NumPy arrays, with residuals in the norm √(r · P⁻¹r).

That norm is free of the dofs' sizes, which differ widely on stretched cells. PETSc's GMRES lacks
it, and its solvers would repeat the product P⁻¹b that the caller has already formed.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import daxpy

type Operator = Callable[[np.ndarray], np.ndarray]
"""Returns a new array of owned entries. Collective."""


def dot(comm: MPI.Comm, a: np.ndarray, b: np.ndarray) -> float:
    """The inner product of owned entries. Collective."""
    return comm.allreduce(float(a @ b))


def add_multiple(y: np.ndarray, factor: float, x: np.ndarray) -> None:
    """y += factor · x, without a temporary array."""
    if len(y):
        daxpy(x, y, a=factor)


def conjugate_gradients(
    comm: MPI.Comm,
    multiply: Operator,
    precondition: Operator,
    b: np.ndarray,
    z: np.ndarray,
    rtol: float,
    atol: float,
    most: int,
) -> tuple[np.ndarray, int]:
    """The solution and the number of iterations, given z = `precondition`(b). Collective."""
    x = np.zeros_like(b)
    r = b.copy()
    direction = z
    square = dot(comm, b, z)
    enough = max(rtol**2 * square, atol**2)
    count = 0
    while square > enough and count < most:
        image = multiply(direction)
        if not (curvature := dot(comm, direction, image)) > 0:
            break
        add_multiple(x, square / curvature, direction)
        add_multiple(r, -square / curvature, image)
        z = precondition(r)
        before = square
        count = count + 1
        square = dot(comm, r, z)
        add_multiple(z, square / before, direction)
        direction = z
    return x, count


def gmres(
    comm: MPI.Comm,
    multiply: Operator,
    precondition: Operator,
    b: np.ndarray,
    z: np.ndarray,
    rtol: float,
    atol: float,
    most: int,
) -> tuple[np.ndarray, int]:
    """As `conjugate_gradients`, for any operator. The preconditioner must still be symmetric."""
    size = math.sqrt(max(dot(comm, b, z), 0))
    if not size > atol:
        return np.zeros_like(b), 0
    R, Z = np.empty((2, most, len(b)))  # a basis of residuals, and its preconditioned image
    H = np.zeros((most + 1, most))
    first = size * np.eye(most + 1)[0]
    r = b
    length = size
    for n in range(1, most + 1):
        np.divide(r, length, out=R[n - 1])
        np.divide(z, length, out=Z[n - 1])
        r = multiply(Z[n - 1])
        H[:n, n - 1] = shares = comm.allreduce(Z[:n] @ r)
        r -= shares @ R[:n]
        z = precondition(r)
        H[n, n - 1] = length = math.sqrt(abs(dot(comm, r, z)))
        if not math.isfinite(length):
            return np.zeros_like(b), n
        y = np.linalg.lstsq(H[: n + 1, :n], first[: n + 1])[0]
        if np.linalg.norm(H[: n + 1, :n] @ y - first[: n + 1]) <= max(rtol * size, atol):
            break
    return y @ Z[:n], n
