"""CG and GMRES for a few iterations on NumPy arrays, with residuals in the norm √(r · P⁻¹r).

That norm is free of the dofs' sizes, which differ widely on stretched cells. PETSc's GMRES lacks
it, and its solvers would repeat the product P⁻¹b that the caller has already formed.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import daxpy

from wgstokes.support.parallel import dot, summed

type Operator = Callable[[np.ndarray], np.ndarray]
"""Returns a new array of owned entries. Collective."""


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
    """The solution and the number of iterations, given z = `precondition`(b). Collective.

    It preconditions each image, and not the residual. So one reduction gives the step's length and
    what the step leaves. b is scaled to a norm of one, for an operator in single precision.
    """
    x = np.zeros_like(b)
    size = math.sqrt(max(dot(comm, b, z), 0))
    if not size > atol:
        return x, 0
    r = b / size
    z = z / size
    direction = z.copy()
    square = 1.0
    enough = max(rtol, atol / size) ** 2
    count = 0
    while square > enough and count < most:
        image = multiply(direction)
        smoothed = precondition(image)
        products = np.array([direction @ image, image @ smoothed, r @ z])
        curvature, image_square, before = summed(comm, products)
        if not (curvature > 0 and before > 0):
            break
        length = before / curvature
        add_multiple(x, size * length, direction)
        add_multiple(r, -length, image)
        add_multiple(z, -length, smoothed)
        square = length**2 * image_square - before
        direction *= square / before
        direction += z
        count += 1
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
        H[:n, n - 1] = shares = summed(comm, Z[:n] @ r)
        r -= shares @ R[:n]
        z = precondition(r)
        H[n, n - 1] = length = math.sqrt(abs(dot(comm, r, z)))
        if not math.isfinite(length):
            return np.zeros_like(b), n
        y = np.linalg.lstsq(H[: n + 1, :n], first[: n + 1])[0]
        if np.linalg.norm(H[: n + 1, :n] @ y - first[: n + 1]) <= max(rtol * size, atol):
            break
    return y @ Z[:n], n
