"""One PETSc KSP with its preconditioner, for a block system and for others near it."""

from petsc4py import PETSc

import numpy as np

from wgstokes.preconditioner.coefficients import is_windy
from wgstokes.preconditioner.triangular import PreconditionerParts
from wgstokes.solvers import direct, iterative
from wgstokes.solvers.progress import count_iteration
from wgstokes.support.operators import Shell
from wgstokes.support.options import Options
from wgstokes.support.parallel import total
from wgstokes.support.reuse import Reuse
from wgstokes.system.block_system import BlockSystem

PRESET = {"ksp_type": "gmres", "ksp_gmres_restart": 50, "ksp_max_it": 1000}

_LONGEST_HISTORY = 10_000  # PETSc allocates it in advance
# A run that has gained this factor in so many iterations loses little by a restart. It spares the
# next ten vectors, or pairs of them, which PETSc's GMRES would allocate at once.
_QUICK_GAIN, _SHORT_BASIS = 1e-3, 15
_LONG_VECTOR = 100_000  # shorter ones are not worth sparing
_WIND_DRIFT = 0.25  # the rms change in the wind, or in a tensor, that a preconditioner bears


class _Weighted:
    """W A W, for W the first system's weights, with the nullspace projected out."""

    def __init__(self, system: BlockSystem) -> None:
        self.system = system
        self.weights = system.scaling.weights
        self._work, self._plain_b = np.empty((2, len(self.weights)))

    def multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        nullspace = self.system.nullspace
        image = y.array_w
        np.multiply(self.weights, x.array_r, out=self._work)
        # Without a user's terms, A itself is blind to the constant pressure.
        projects = nullspace.motions or self.system.exact
        if projects:
            nullspace.project_solution(self._work)
        self.system.multiply(self._work, image)
        if projects:
            nullspace.project_residual(image)
        image *= self.weights

    def before(self, _: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._plain_b[:] = b.array_r
        b.array_w[:] *= self.weights
        x.array_w[:] /= self.weights

    def after(self, _: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        b.array_w[:] = self._plain_b
        x.array_w[:] *= self.weights
        self.system.nullspace.project_solution(x.array_w)


class _EarlyEnd:
    """Ends a run that converges quickly before its basis grows long."""

    def __init__(self) -> None:
        self.gain = 0.0
        self._first = 0.0

    def test(self, _: PETSc.KSP, iteration: int, norm: float) -> bool:
        if not iteration:
            self._first = norm
        return iteration == _SHORT_BASIS and norm < self.gain * self._first


class Krylov:
    """The KSP iterates on the weighted system, but `ksp.solve` takes and gives plain vectors.

    Attributes:
        borrowed: Whether the system is another than the one that it was set up for.
    """

    def __init__(
        self,
        system: BlockSystem,
        options: Options,
        pc_parts: PreconditionerParts,
        mirrored: "Krylov | None" = None,
    ) -> None:
        self._weighted = weighted = _Weighted(system)
        method = direct if system.assembled else iterative
        comm = system.discretisation.comm
        size = len(weighted.weights)
        self._kind, self._fields, coefficients = _signature(system)
        self._reuse = Reuse(comm, method.SET_UP, coefficients, method.DRIFT)
        self.borrowed = False
        self._early = _EarlyEnd()

        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(options.prefix)
        ksp.setPreSolve(weighted.before)
        ksp.setPostSolve(weighted.after)
        ksp.setMonitor(count_iteration)
        operator = Shell("WGSystem", weighted.multiply).matrix(comm, size, size)
        preset = PRESET | method.preset(system, options)
        if options.get("ksp_type") in (None, "gmres"):
            preset["ksp_pc_side"] = "right"
        with options.applied(preset):
            if mirrored is None:
                method.configure(ksp, operator, system, weighted.weights, pc_parts)
            # A KSP of type "preonly" would not read these, and the stopping rule needs them.
            database = PETSc.Options(options.prefix)
            ksp.setTolerances(database.getReal("ksp_rtol"), max_it=database.getInt("ksp_max_it"))
            ksp.setFromOptions()
            ksp.addConvergenceTest(self._early.test)
            if mirrored is not None:
                weighted.weights = mirrored._weighted.weights
                self.borrowed = True
                ksp.setOperators(operator)
                ksp.pc.setType(PETSc.PC.Type.PYTHON)
                ksp.pc.setPythonContext(Shell("WGAdjoint", mirrored.ksp.pc.applyTranspose))
            ksp.setUp()

    def transposed(
        self, system: BlockSystem, options: Options, pc_parts: PreconditionerParts
    ) -> "Krylov":
        """A solver for a transposed system, which borrows this one's factorisation."""
        return Krylov(system, options, pc_parts, self)

    def adopt(self, system: BlockSystem) -> bool:
        """Turn to a system if the preconditioner will serve it, and say whether it will."""
        if system is self._weighted.system:
            return True
        comm = system.discretisation.comm
        kind, fields, coefficients = _signature(system)
        if kind != self._kind or not self._reuse.serves(coefficients):
            return False
        for old, new in zip(self._fields, fields, strict=True):
            if total(comm, (new - old) ** 2) > _WIND_DRIFT**2 * total(comm, old**2):
                return False
        self._weighted.system = system
        self.borrowed = True
        return True

    def reduce(
        self, residual: PETSc.Vec, step: PETSc.Vec, factor: float, most: int, in_part: bool
    ) -> list[float]:
        """Seek a step that reduces a residual by a factor, and return the residual's history.

        With `in_part` it may stop early to save memory, for a caller that will then go on.
        """
        ksp = self.ksp
        tolerances = self.ksp.getTolerances()
        if self.borrowed:
            most = min(most, self._reuse.most_iterations(factor))
        ksp.setTolerances(rtol=factor, atol=0.0, max_it=most)
        ksp.setConvergenceHistory(min(most, _LONGEST_HISTORY) + 2, reset=True)
        step.zeroEntries()
        self._early.gain = _QUICK_GAIN if in_part and step.size > _LONG_VECTOR else 0.0
        try:
            ksp.solve(residual, step)
        finally:
            ksp.setTolerances(*tolerances)
            self._early.gain = 0.0
        history = ksp.getConvergenceHistory().tolist()
        self._reuse.note(history, ksp.its, self.borrowed)
        return history


def _signature(system: BlockSystem) -> tuple:
    """What a preconditioner depends on: what must stay, a wind and a tensor, and coefficients."""
    means = system.operator.means
    convection = system.convection
    kind = (means.symmetric, len(system.nullspace.motions), system.assembled)
    wind = np.zeros(0)
    variant: tuple[bool, ...] = (bool(convection and convection.transposed and system.assembled),)
    if convection and not system.assembled and is_windy(system):
        # Newton's operator takes twice the iterations of Picard's, which would look like waste.
        variant = (convection.transposed, convection.exact)
        wind = convection.wind.ravel()
    tensor = np.zeros(0)
    variant = (*variant, system.material.is_skew, bool(system.exact))
    if means.tensor is not None:
        tensor = (
            means.tensor + means.resistance[:, None, None] * np.eye(means.tensor.shape[1])
        ).ravel()
    coefficients: tuple[np.ndarray, ...]
    coefficients = means.viscosity, means.resistance, means.drag, system.scaling.conductance
    if system.discretisation.boundary.moves:
        coefficients += (system.discretisation.spaces.stiffness,)
    if means.impedance is not None:
        coefficients += (means.impedance,)
    return (*kind, variant, means.tensor is None), (wind, tensor), coefficients
