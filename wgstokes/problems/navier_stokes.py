"""The Navier–Stokes problem."""

from wgstokes.problems.stokes import StokesProblem
from wgstokes.solvers.newton import Newton


class NavierStokesProblem(StokesProblem):
    """(u·∇)u − div(ν∇u) + σu + ∇p = f and div u = 0, with upwinded convection.

    It takes the arguments of `StokesProblem`. The density is one, so `viscosity` is ν.
    `solve` finds the steady flow, starting from the last solution or else from Stokes flow.
    `A` and `solver` are those of the last linearisation.

    Attributes:
        residuals: The residual of the last `solve`, before each nonlinear step and after the last.
    """

    _TASK = "newton"
    residuals: tuple[float, ...] = ()

    def _solve(self) -> None:
        stokes, right_side = self._prepare()
        x, self.iterations = self._stored(), 0
        if self._solved is None:
            stokes.solve(right_side, x)
            self.iterations = stokes.iterations
        newton = Newton(stokes, right_side, self._model.options, self._model.structure)
        try:
            right_side = newton.solve(x)
        finally:
            self.iterations += newton.iterations
            self.residuals = tuple(newton.residuals)
        self._accept(newton.solver, right_side, x)
