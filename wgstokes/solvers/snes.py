"""The loop of every nonlinear solve: PETSc's SNES, around steps that linearise for themselves."""

from collections.abc import Callable

from petsc4py import PETSc

from wgstokes.support.operators import Shell
from wgstokes.support.options import Options

MOST_STEPS = 60

type VectorMap = Callable[[PETSc.Vec, PETSc.Vec], None]
"""Sets its second argument from its first."""


def iterate(
    x: PETSc.Vec,
    residual: VectorMap,
    multiply: VectorMap | None,
    step: VectorMap,
    test: Callable[[PETSc.Vec], int],
    options: Options,
    most_steps: int = MOST_STEPS,
    prefix: str = "",
) -> int:
    """Improve x until the test gives a reason to stop, and return that. Collective.

    Args:
        x: The guess.
        residual: It serves monitors, and any line search that the user asks for.
        multiply: The last step's linearisation, for such a line search.
        step: Gives what is to be subtracted from an iterate.
        test: Gives one of `PETSc.SNES.ConvergedReason` for an iterate, after its `residual`.
        options: The user's.
        most_steps: Unless they have `snes_max_it`.
        prefix: What they put before `snes_` for this loop.
    """
    reasons = PETSc.SNES.ConvergedReason

    def converged(snes: PETSc.SNES, steps: int, _: tuple[float, float, float]) -> int:
        return test(snes.getSolution()) or reasons.DIVERGED_MAX_IT * (steps >= snes.max_it)

    snes = PETSc.SNES().create(x.comm)
    snes.setOptionsPrefix(options.prefix + prefix)
    snes.setFunction(lambda _, at, value: residual(at, value), x.duplicate())
    jacobian = Shell("WGJacobian", multiply or PETSc.Vec.copy)
    snes.setJacobian(lambda *_: None, jacobian.matrix(x.comm, x.local_size, x.local_size))
    snes.setConvergenceTest(converged)
    snes.ksp.setOptionsPrefix(f"{options.prefix}step_")
    snes.ksp.setType(PETSc.KSP.Type.PREONLY)
    snes.ksp.pc.setType(PETSc.PC.Type.PYTHON)
    snes.ksp.pc.setPythonContext(Shell("WGNewtonStep", lambda _, change: step(x, change)))
    preset = {"snes_type": "newtonls", "snes_linesearch_type": "basic", "snes_max_it": most_steps}
    try:
        with options.applied({prefix + name: value for name, value in preset.items()}):
            snes.setFromOptions()
        snes.solve(None, x)
        return snes.getConvergedReason()
    finally:
        snes.destroy()
