"""The method of Ye and Zhang, in UFL.

Find u in BDM_k and p in discontinuous P_{k-1} such that, for all v and q,

    (μ ∇_w u, ∇_w v) − (p, div v) = (f, v) + ⟨t, v⟩,        (div u, q) = 0.

On each cell T the weak gradient ∇_w v is the P_{k+1} tensor with, for all such tensors τ,

    (∇_w v, τ)_T = (∇v, τ)_T + ⟨v̂ − v, τ n⟩_∂T,        that is, mass(∇_w v, τ) = lift(v, v̂ − v, τ).

The facet value v̂ is the average {v} between cells, the given velocity on a wall or an inlet, and
v itself on a slip or open boundary. Each form is a statement about one cell, so `ds` stands for
all of ∂T; pass a measure of your own to choose the facets.
"""

import ufl
from ufl import Form, Measure, div, dot, grad, inner, sym
from ufl.core.expr import Expr

__all__ = ["convection", "divergence", "friction", "lift", "load", "mass", "traction", "viscous"]


def lift(v: Expr, gap: Expr, tau: Expr, ds: Measure = ufl.ds) -> Form:
    """(∇v, τ) + ⟨v̂ − v, τn⟩, with `gap` = v̂ − v."""
    return inner(grad(v), tau) * ufl.dx + inner(gap, dot(tau, _normal(tau))) * ds


def mass(u: Expr, v: Expr, weight: Expr | float = 1.0) -> Form:
    """(σu, v): the left side of the lift, and the Brinkman term."""
    return weight * inner(u, v) * ufl.dx


def viscous(grad_u: Expr, grad_v: Expr, mu: Expr | float, symmetric: bool = False) -> Form:
    """(μ ∇_w u, ∇_w v), or (2μ sym ∇_w u, ∇_w v), given the two weak gradients."""
    return mu * inner(2 * sym(grad_u) if symmetric else grad_u, grad_v) * ufl.dx


def divergence(v: Expr, q: Expr) -> Form:
    """−(div v, q)."""
    return -div(v) * q * ufl.dx


def load(f: Expr, v: Expr) -> Form:
    """(f, v)."""
    return inner(f, v) * ufl.dx


def traction(t: Expr, v: Expr, ds: Measure = ufl.ds) -> Form:
    """⟨t, v⟩, on an open boundary."""
    return inner(t, v) * ds


def friction(u: Expr, v: Expr, beta: Expr | float, ds: Measure = ufl.ds) -> Form:
    """⟨β u_t, v⟩, on a slip wall; u_t is the tangential part of u."""
    n = _normal(v)
    return beta * inner(u - dot(u, n) * n, v) * ds


def convection(wind: Expr, u: Expr, jump: Expr, v: Expr, ds: Measure = ufl.ds) -> Form:
    """((w·∇)u, v) + ⟨min(w·n, 0) jump, v⟩: upwinding, for a divergence-free wind w.

    `jump` is the value upstream minus u: 2(û − u) between cells, and g − u on an inlet. On an open
    boundary it is −u/2, which removes just the energy that backflow would bring in.
    """
    normal_wind = dot(wind, _normal(v))
    inflow = (normal_wind - abs(normal_wind)) / 2
    return inner(dot(grad(u), wind), v) * ufl.dx + inflow * inner(jump, v) * ds


def _normal(function: Expr) -> Expr:
    return ufl.FacetNormal(ufl.domain.extract_unique_domain(function))
