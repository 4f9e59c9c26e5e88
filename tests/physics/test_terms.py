"""A term is its UFL force: what the built-in ones override agrees with that."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import channel, plane, stirring

import wgstokes as wg
from wgstokes.physics import body_terms
from wgstokes.physics.term import Term


def plain_twin(kind):
    """The same force and datum, with nothing quicker."""
    kept = ("force", "_field", "potential", "vector", "_cross", "has_centrifugal_force")
    return type(
        "Twin", (Term,), {"name": "twin"} | {k: v for k, v in vars(kind).items() if k in kept}
    )


def data(dim):
    return {
        "resistance": np.eye(dim) + 2,
        "forchheimer": np.array(3.0),
        "rotation": np.array([2.0, [1, 0, 2]][dim - 2], dtype=float),
    }


@pytest.mark.parametrize("kind", list(body_terms.TERMS), ids=lambda kind: kind.name)
@pytest.mark.long
def test_the_force_alone_gives_the_same_flow_results_and_steps(dim, kind):
    body_terms.TERMS.append(plain_twin(kind))
    try:
        found, expected = (results(dim, name, data(dim)[kind.name]) for name in ("twin", kind.name))
    finally:
        body_terms.TERMS.pop()
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)


def results(dim, name, value):
    mesh, left, right, walls = channel(dim, 3)
    bcs = [wg.FlowRate(1, left), wg.Pressure(0, right), *walls]
    problem = wg.NavierStokesProblem(mesh, degree=4 - dim, density=2, f=stirring(dim), bcs=bcs)
    setattr(problem, name, control := fem.Constant(mesh, value))
    problem.solve()
    steady = [
        len(problem.residuals),
        problem.dissipation(),
        problem.force(plane(1, 0)),
        problem.derivative("dissipation", control),
        wg.evaluate(problem.estimate(), [0.3, 0.4, 0.45][:dim]),
    ]
    problem.f = None
    list(wg.TimeStepper(problem, 0.05).run(0.1))
    return np.concatenate([np.ravel(a) for a in (*steady, problem.mean_pressure(left))])
