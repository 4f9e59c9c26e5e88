"""The divergence B and the gradient Bᵀ, applied without a matrix."""

import functools

from petsc4py import PETSc

import numpy as np

from wgstokes import reference
from wgstokes.lift.batches import interleave
from wgstokes.lift.jumps import Jumps
from wgstokes.matrices import Layout, rectangular_operator


def divergence_operators(jumps: Jumps, velocity: Layout) -> tuple[PETSc.Mat, PETSc.Mat]:
    """B and Bᵀ, with the velocity's fixed dofs left out."""
    spaces, frame, cells = jumps.spaces, jumps.frame, jumps.spaces.cells
    to_modes = frame.to_modes.reshape(frame.modes, spaces.dim, -1)
    in_modes = np.einsum("jlm,mji->li", frame.derivative, to_modes)
    own = reference.node_orders(spaces.elements.pressure.basix_element.points)[cells.order_index]
    arguments = (
        *(jumps.count, frame.tables, jumps.batches),
        -spaces.elements.pressure_modes.T @ in_modes,
        interleave(np.sign(cells.determinant)),
        interleave(spaces.pressure_dofs[cells.all[:, None], own].astype(np.intc)),
    )
    divergence, gradient = (
        functools.partial(jumps.kernels.call, name, *arguments)
        for name in ("divergence", "gradient")
    )
    pressure = Layout(spaces.comm, spaces.Q.dofmap.index_map, np.zeros(0, dtype=int))
    return (
        rectangular_operator("WGDivergence", pressure, velocity, divergence, gradient),
        rectangular_operator("WGGradient", velocity, pressure, gradient, divergence),
    )
