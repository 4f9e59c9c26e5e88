"""The velocity preconditioner: one cycle BDM_k → continuous P_k → P_1 → algebraic multigrid."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.quality import is_distorted
from wgstokes.lift import single
from wgstokes.lift.nodal import Coefficients
from wgstokes.preconditioner.auxiliary import ContinuousSpace, kernels
from wgstokes.preconditioner.clusters import Clusters, needle_share
from wgstokes.preconditioner.coefficients import upwinded
from wgstokes.preconditioner.patches import PatchSolver
from wgstokes.preconditioner.smoother import ContinuousSmoother, NodalSmoother
from wgstokes.support.operators import (
    Layout,
    LocalMap,
    Shell,
    constrained_operator,
    rectangular_operator,
)
from wgstokes.system.discretisation import Discretisation

_UPWINDING = 0.2  # on the continuous levels, which have none of their own; times speed · h / degree
# Sweeps, and the lowest share of the spectrum that they damp. Across needles they must reach far.
# On distorted cells they must make up for patches that take the cells as straight.
_SMOOTHING, _ON_NEEDLES, _ON_DISTORTED = (2, 0.11), (6, 0.03), (4, 0.04)

type Action = Callable[[PETSc.Vec, PETSc.Vec], None]
type Level = tuple[PETSc.Mat, Shell, PETSc.Mat]
"""An operator, its smoother, and the interpolation from the next coarser level."""


def preset(cells: Cells, windy: bool) -> dict[str, Any]:
    """The default PETSc options of the smoothers, without the prefix `velocity_`."""
    if windy:  # Chebyshev smoothing needs a real spectrum
        return {
            "pc_mg_type": "kaskade",  # smoothing before the coarse level too saves no iterations
            "mg_levels_ksp_type": "fgmres",
            "mg_levels_ksp_max_it": 3,
            "mg_coarse_ksp_type": "preonly",
        }
    sweeps, lowest = _ON_DISTORTED if is_distorted(cells) else _SMOOTHING
    sweeps, lowest = _ON_NEEDLES if needle_share(cells) > 0.5 else (sweeps, lowest)
    return {
        "mg_coarse_ksp_type": "preonly",
        "mg_levels_ksp_type": "chebyshev",
        "mg_levels_ksp_max_it": sweeps,
        "mg_levels_esteig_ksp_type": "cg",
        "mg_levels_esteig_ksp_max_it": 8,
        "mg_levels_ksp_chebyshev_esteig": f"0,{lowest},0,1.15",
    }


class BasisChange:
    """From BDM's owned nodal dofs to DOLFINx's. Fixed dofs count as zero."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._layout = discretisation.velocity
        self._maps = [
            kernels(discretisation).bind(name, *discretisation.nodal.cells)
            for name in ("to_moments", "to_moments_transposed")
        ]

    def forward(self, v: np.ndarray) -> np.ndarray:
        """A velocity in DOLFINx's dofs. Collective."""
        u = np.empty_like(v)
        self._layout.apply(self._maps[0], self._layout, v, u)
        return u

    def transposed(self, force: np.ndarray) -> np.ndarray:
        """A force on DOLFINx's dofs, as one on the nodal dofs. Collective."""
        nodal = np.empty_like(force)
        self._layout.apply(self._maps[1], self._layout, force, nodal)
        return nodal

    def matrix(self) -> PETSc.Mat:
        """`forward`, for PETSc."""
        return rectangular_operator("WGBasis", self._layout, self._layout, *self._maps)


class Hierarchy:
    """The levels' spaces, patches and transfers, which no coefficient changes."""

    def __init__(
        self,
        discretisation: Discretisation,
        clusters: Clusters,
        smoother: NodalSmoother,
        middle: bool,
    ) -> None:
        self._discretisation = discretisation
        self._smoother = smoother
        self.linear = ContinuousSpace(discretisation, linear=True)
        self._middle = ContinuousSpace(discretisation, linear=False) if middle else None
        self._single: tuple[int, single.SingleCells] | None = None
        if space := self._middle:
            numbers = space.free_numbers[space.nodes, 0] // discretisation.spaces.dim
            size = space.layout.size // discretisation.spaces.dim
            self._middle_smoother = ContinuousSmoother(discretisation, clusters, numbers, size)
            self._interpolation = space.interpolation(self.linear)

    def operator(self, c: Coefficients, exact: LocalMap | None, rounded: bool) -> Shell:
        """The finest level's, on nodal dofs.

        It is `exact`, given on DOLFINx's dofs; or else that of the coefficients, which may be
        `rounded` to single precision.
        """
        layout, nodal = self._discretisation.velocity, self._discretisation.nodal
        if not exact:
            local = (
                self._single_cells().operator(c)
                if rounded
                else functools.partial(nodal.apply, nodal.pack(c))
            )
            return constrained_operator("WGNodal", layout, local)
        change = BasisChange(self._discretisation)

        def multiply(x: PETSc.Vec, y: PETSc.Vec) -> None:
            layout.apply(exact, layout, change.forward(x.array_r), y.array_w)
            y.array_w[:] = change.transposed(y.array_r)
            y.array_w[layout.owned_fixed] = x.array_r[layout.owned_fixed]

        return Shell("WGNodal", multiply)

    def multigrid(self, c: Coefficients, finest: Shell, windy: bool, prefix: str) -> Action:
        """The cycle for an operator on nodal dofs, set up. It leaves the fixed ones at zero."""
        spaces, layout = self._discretisation.spaces, self._discretisation.velocity
        smoother = _smoother("WGSmooth", self._smoother.factorise(c, not windy), layout)
        embedding = (self._middle or self.linear).embedding()
        levels = [(finest.matrix(layout.comm, layout.size, layout.size), smoother, embedding)]
        weights = None
        if windy and self._discretisation.boundary.coordinates.is_revolved:
            # GMRES smooths what is largest in the residual, which would be the axis alone.
            weights = 1 / np.sqrt(self._smoother.revolved_diagonal(c))
            levels = [_weighted_level(levels[0], weights, layout)]
        coarse = self.linear.coefficients(c)
        if self._middle and coarse.tensor is not None:  # its components share one matrix
            most = coarse.resistance + np.abs(coarse.tensor).sum(axis=2).max(axis=1)
            coarse = replace(coarse, resistance=most, tensor=None)
        if self._middle:
            levels.append(self._middle_level(self._middle, coarse, windy))
        coarsest = self.linear.linear_operator(upwinded(coarse, spaces.cells, _UPWINDING))
        coarsest.setOption(PETSc.Mat.Option.SPD, not windy)

        pc = PETSc.PC().create(spaces.comm)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(levels[0][0])
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(levels) + 1)
        pc.getMGCoarseSolve().setOperators(coarsest)
        for number, (operator, shell, interpolation) in enumerate(reversed(levels), start=1):
            ksp = pc.getMGSmoother(number)
            ksp.setOperators(operator)
            ksp.pc.setType(PETSc.PC.Type.PYTHON)
            ksp.pc.setPythonContext(shell)
            pc.setMGInterpolation(number, interpolation)
        # The finest level's options keep their names whether or not there is a middle one.
        pc.getMGSmoother(len(levels)).setOptionsPrefix(
            f"{prefix}mg_levels_{min(spaces.degree, 2)}_"
        )
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
        return pc.apply if weights is None else _between(weights, pc.apply, layout)

    def _single_cells(self) -> single.SingleCells:
        version = self._discretisation.spaces.cells.version
        if not self._single or self._single[0] != version:
            self._single = version, single.SingleCells(self._discretisation.jumps)
        return self._single[1]

    def _middle_level(self, space: ContinuousSpace, c: Coefficients, windy: bool) -> Level:
        spaces = self._discretisation.spaces
        c = upwinded(c, spaces.cells, _UPWINDING / spaces.degree)
        # The components share a matrix, so the smoother holds all of them as firmly as any is held.
        drag = c.drag + (0.0 if c.impedance is None else c.impedance)
        drag[space.partly_held] += space.holding_stiffness(c)
        unbroken = replace(c, gaps=replace(c.gaps, share=0 * c.gaps.share), drag=drag)
        solver = self._middle_smoother.factorise(unbroken, not windy)
        smoother = _smoother("WGJacobi", solver, space.layout)
        return space.high_order_operator(c), smoother, self._interpolation


def _scaled_first(factors: np.ndarray, action: Action, layout: Layout) -> Action:
    work = layout.vector()

    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        np.multiply(factors, x.array_r, out=work.array_w)
        action(work, y)

    return apply


def _scaled_last(factors: np.ndarray, action: Action) -> Action:
    def apply(x: PETSc.Vec, y: PETSc.Vec) -> None:
        action(x, y)
        y.array_w[:] *= factors

    return apply


def _between(factors: np.ndarray, action: Action, layout: Layout) -> Action:
    return _scaled_last(factors, _scaled_first(factors, action, layout))


def _weighted_level(level: Level, weights: np.ndarray, layout: Layout) -> Level:
    """The same level, with its residuals multiplied by weights and its solutions divided."""
    operator, smoother, interpolation = level
    inverse = 1 / weights
    multiply = Shell("WGWeighted", _between(weights, operator.mult, layout))
    smooth = Shell("WGWeighted", _between(inverse, functools.partial(smoother.apply, None), layout))
    transfer = Shell(
        "WGWeighted",
        _scaled_last(inverse, interpolation.mult),
        _scaled_first(inverse, interpolation.multTranspose, layout),
    )
    return (
        multiply.matrix(layout.comm, *operator.local_size),
        smooth,
        transfer.matrix(layout.comm, *interpolation.local_size),
    )


def _smoother(event: str, solver: PatchSolver, layout: Layout) -> Shell:
    def smooth(x: PETSc.Vec, y: PETSc.Vec) -> None:
        result = y.array_w
        solver.solve(x.array_r, result)
        result[layout.owned_fixed] = 0

    return Shell(event, smooth)
