"""The smooth solution that every solver is timed on. It vanishes on the unit square and cube.

The velocity is the curl of ψ = ∏ sin²(πx_i), or in 3D of (ψ, ψ, ψ), and the pressure is
∏ cos(πx_i). `library` supplies `sin` and `cos`: NumPy, UFL or NGSolve.
"""

from math import pi, prod


def flow(x, library):
    """The velocity and the body force, as lists of components, for μ = 1."""
    d = len(x)
    sines, cosines = [library.sin(pi * c) for c in x], [library.cos(pi * c) for c in x]
    # sin²(πx) and its first three derivatives, in each coordinate.
    factors = [
        (s * s, 2 * pi * s * c, 2 * pi**2 * (c * c - s * s), -8 * pi**3 * s * c)
        for s, c in zip(sines, cosines, strict=True)
    ]

    def psi(*axes):
        return prod(factors[i][axes.count(i)] for i in range(d))

    def curl(g):
        return [g[1], -g[0]] if d == 2 else [g[1] - g[2], g[2] - g[0], g[0] - g[1]]

    velocity = curl([psi(i) for i in range(d)])
    laplacian = curl([sum(psi(i, j, j) for j in range(d)) for i in range(d)])
    slopes = [-pi * sines[i] * prod(cosines[:i] + cosines[i + 1 :]) for i in range(d)]
    return velocity, [slope - part for slope, part in zip(slopes, laplacian, strict=True)]
