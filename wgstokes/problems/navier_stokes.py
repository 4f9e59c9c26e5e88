"""The Navier–Stokes problem."""

from wgstokes.problems.stokes import StokesProblem


class NavierStokesProblem(StokesProblem):
    """ρ(u·∇)u − div(μ∇u) + σu + ∇p = f and div u = 0, with upwinded convection.

    It takes the arguments of `StokesProblem`. `solve` finds the steady flow, starting from the last
    solution or else from Stokes flow. `A` and `solver` are those of the last linearisation.
    """

    _CONVECTS = True
