"""The λ with (J + λM)x = 0 that lie nearest to a number σ, by SLEPc.

They give the greatest eigenvalues θ = 1 / (σ − λ) of T = (J + σM)⁻¹M. The pressure and the fixed
dofs have no mass, and so give θ = 0. PETSc is real, so a complex σ takes the real form of T, on
pairs (Re x, Im x). That has the conjugate of each θ too.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.solvers.factors import Factors
from wgstokes.solvers.stopping import ConvergenceError
from wgstokes.support.operators import Shell, as_one_matrix, product
from wgstokes.support.options import Options
from wgstokes.support.parallel import total

_PRESET = {"eps_tol": 1e-10, "eps_max_it": 500}
_LEAST_BASIS = 30
_PIVOT = 1e-3  # the pressure's block is zero, so MUMPS must pivot
_MASSLESS = 1e-7  # of the greatest θ; round-off gives the pressure's the root of its own size
_TOO_NEAR = 1e4  # θ over the next ones, beyond which σ steps aside from that eigenvalue
_ASIDE = 1e-9  # of the matrices' typical rate, for a σ that is itself an eigenvalue


def nearest_modes(
    J: PETSc.Mat, M: PETSc.Mat, count: int, near: complex, options: Options
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The eigenvalues, and the owned entries of their complex vectors. Collective."""
    try:
        rates, vectors = _search(J, M, count + 1, near, options)
    except ConvergenceError:
        diagonals = [np.abs(matrix.getDiagonal().array_r) for matrix in (J, M)]
        stiffness, mass = (total(J.comm.tompi4py(), d[diagonals[1] > 0]) for d in diagonals)
        rates, vectors = _search(J, M, count + 1, near + _ASIDE * stiffness / mass, options)
    distances = np.abs(rates - near)
    if (far := distances[distances > _TOO_NEAR * distances.min(initial=np.inf)]).size:
        rates, vectors = _search(J, M, count + 1, near + far.min() / 100, options)
    is_massive = _MASSLESS * np.abs(rates - near) <= np.median(np.abs(rates - near)[:3])
    if is_massive.sum() < count:
        raise ValueError(
            f"this mesh has only {is_massive.sum()} modes within reach of {near}; ask for fewer, "
            "or refine it"
        )
    chosen = np.argsort(np.abs(rates - near), kind="stable")[:count]
    return rates[chosen], [vectors[number] for number in chosen]


def _search(
    J: PETSc.Mat, M: PETSc.Mat, count: int, shift: complex, options: Options
) -> tuple[np.ndarray, list[np.ndarray]]:
    """At least `count` pairs, the nearest first, as far as there are any."""
    SLEPc = _slepc()
    comm = J.comm.tompi4py()
    shifted = J.copy()
    shifted.axpy(shift.real, M)
    mass = M
    copies = 2 if shift.imag else 1
    if shift.imag:
        shifted = as_one_matrix([[shifted, M * -shift.imag], [M * shift.imag, shifted]])
        mass = as_one_matrix([[M, None], [None, M]])
    inverse = Factors(shifted, options, "eps_", "move `near` a little", _PIVOT)
    # In the norm of the mass, no choice of units or of basis hides a part of a vector.
    roots = np.sqrt(np.abs(mass.getDiagonal().array_r))
    roots = np.where(roots > 0, roots, np.where(product(mass, roots + 1, transposed=True), 1, 0))
    scale = 1 / np.where(roots > 0, roots, np.inf)

    def whole(z: np.ndarray) -> np.ndarray:
        return inverse(product(mass, scale * z))

    def multiply(z: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = roots * whole(z.array_r)

    operator = Shell("WGShiftInvert", multiply).matrix(comm, len(roots), len(roots))
    real, imaginary = operator.createVecs()
    eps = SLEPc.EPS().create(comm)
    eps.setOptionsPrefix(options.prefix)
    eps.setOperators(operator)
    eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
    wanted = min(copies * count, real.size - 2)
    eps.setDimensions(wanted, min(max(2 * wanted, _LEAST_BASIS), real.size))
    with options.applied(_PRESET):
        eps.setFromOptions()
    eps.solve()
    if eps.getConverged() < wanted:
        raise ConvergenceError(
            f"only {eps.getConverged() // copies} eigenvalues converged; move `near` closer to "
            "those that you seek, ask for fewer, or raise eps_max_it in petsc_options"
        )
    rates = []
    vectors = []
    for number in range(eps.getConverged()):
        theta = complex(eps.getEigenpair(number, real, imaginary))
        x = whole(real.array_r) + 1j * whole(imaginary.array_r)
        if shift.imag:
            a, b = np.split(x, 2)
            x, twin = a + 1j * b, a - 1j * b
            sizes = [total(comm, np.abs(v * roots[: len(v)]) ** 2) for v in (x, twin)]
            if sizes[0] < sizes[1] / 4:  # it is one of the conjugate's
                continue
        if theta:
            rates.append(shift - 1 / theta)
            vectors.append(x)
    eps.destroy()
    return np.array(rates), vectors


def _slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise ImportError(
            "eigenmodes needs SLEPc. It comes with DOLFINx's Docker image; with conda, run: "
            "conda install -c conda-forge slepc4py. problem.linearise() gives the matrices for "
            "any other eigensolver"
        ) from None
    return SLEPc
