"""The Navier–Stokes problem."""

from wgstokes.problems.stokes import StokesProblem


class NavierStokesProblem(StokesProblem):
    """ρ(u·∇)u − div(μ∇u) + σu + ∇p = f and div u = 0, with upwinded convection.

    It takes the arguments of `StokesProblem`. `solve` finds the steady flow, starting from `u`
    and `p`, or from Stokes flow if `u` is zero. `A`, `b` and `solver` are those of Newton's method
    at the solution.
    """

    _CONVECTS = True
