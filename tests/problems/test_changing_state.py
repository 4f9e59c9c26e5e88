"""Every change either takes effect or raises, and nothing that is kept goes stale."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import cavity, channel, comm, difference, plane, stirring, unit_mesh

import wgstokes as wg


class Model:
    """A problem's data, as plain values and as the objects that one problem keeps."""

    def __init__(self, dim, kind, method):
        self.mesh, self.left, self.right, self.walls = channel(dim)
        self.kind, self.method, self.dim = kind, method, dim
        self.values = {"viscosity": 1.0, "density": 1.0, "resistance": 0.0, "push": 1.0}
        self.values |= {"inlet": 2.0, "outlet": "pressure", "stress": "gradient"}
        self.inlet = fem.Constant(self.mesh, 2.0)
        self.viscosity = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.viscosity.x.array[:] = 1
        self.problem = self.build(self.viscosity, self.inlet)

    def conditions(self, inlet):
        outlet = {"pressure": wg.Pressure, "open": wg.Traction, "circuit": wg.Windkessel}
        value = 3 * (self.values["outlet"] == "circuit")
        ends = wg.Pressure(inlet, self.left), outlet[self.values["outlet"]](value, self.right)
        return [*ends, *self.walls]

    def build(self, viscosity, inlet):
        return self.kind(
            self.mesh,
            viscosity=viscosity,
            f=lambda x: self.values["push"] * stirring(self.dim)(x),
            bcs=self.conditions(inlet),
            method=self.method,
            **{name: self.values[name] for name in ("density", "resistance", "stress")},
        )

    def fresh(self):
        return self.build(self.values["viscosity"], self.values["inlet"])

    def change(self, rng):
        name = str(rng.choice(list(self.values)))
        words = {"outlet": ["pressure", "open", "circuit"], "stress": ["gradient", "symmetric"]}
        value = str(rng.choice(words[name])) if name in words else rng.choice([0.5, 0.6, 1, 8])
        self.values[name] = value
        if name == "viscosity":
            self.viscosity.x.array[:] = value
            self.problem.viscosity = value if rng.random() < 0.5 else self.viscosity
        elif name == "inlet":
            self.inlet.value = value
        elif name == "outlet":
            self.problem.bcs = self.conditions(self.inlet)
        elif name != "push":
            setattr(self.problem, name, value)


@pytest.mark.parametrize("seed", range(6))
def test_any_history_gives_the_answer_of_a_new_problem(seed, folder):
    rng = np.random.default_rng(seed)
    kind = (wg.StokesProblem, wg.NavierStokesProblem)[seed % 2]
    model = Model(3 if seed > 3 else 2, kind, ("direct", "iterative")[seed % 4 in (1, 2)])
    problem, saved = model.problem, {}
    stepper = wg.TimeStepper(problem, 0.05)
    for number in range(12):
        for _ in range(rng.integers(3)):
            model.change(rng)
        action, fresh = rng.choice(["solve", "step", "step", "edit", "restore"]), model.fresh()
        if action == "edit":
            problem.u.x.array[:] *= 0.5
            fresh.u.x.array[:] = problem.u.x.array
            wg.TimeStepper(fresh, stepper.dt).step(), stepper.step()
        elif action == "solve":
            problem.solve(), fresh.solve()
        else:
            path = saved.get(model.values["outlet"]) if action == "restore" else None
            if path:
                stepper.restore(path)
            else:
                stepper.save(path := folder / f"{number}.npz")
                saved[model.values["outlet"]] = path
            stepper.dt = rng.choice([0.05, 0.03])
            (other := wg.TimeStepper(fresh, stepper.dt)).restore(path)
            stepper.step(), other.step()
        assert difference(problem.u, fresh.u) < 1e-7 and difference(problem.p, fresh.p) < 1e-7
        assert problem.force(plane(1, 0)) == pytest.approx(fresh.force(plane(1, 0)), abs=1e-6)
        assert problem.dissipation() == pytest.approx(fresh.dissipation(), rel=1e-6)


def test_a_moved_mesh_is_noticed_and_a_new_problem_sees_it(dim):
    mesh, left, right, walls = channel(dim)
    bcs = [wg.Pressure(24, left), wg.Pressure(0, right), *walls]
    problem = wg.StokesProblem(mesh, bcs=bcs)
    stepper = wg.TimeStepper(problem, 0.1)
    problem.solve()
    mesh.geometry.x[:, 1] *= 2
    for call in (problem.solve, stepper.step, problem.vorticity, lambda: problem.flux(right)):
        with pytest.raises(ValueError, match="mesh has moved"):
            call()
    problem = wg.StokesProblem(mesh, bcs=bcs)
    problem.solve()
    assert problem.flux(right) == pytest.approx(8)


def test_an_edited_velocity_is_carried_on(dim):
    problem = wg.StokesProblem(unit_mesh(dim, 2), bcs=[wg.Traction()])
    (stepper := wg.TimeStepper(problem, 0.01)).step()
    problem.u.interpolate(lambda x: np.ones_like(x[:dim]))
    list(stepper.run(0.05))
    assert wg.evaluate(problem.u, [0.4] * dim) == pytest.approx([1] * dim)


def test_what_cannot_change_raises():
    problem = cavity(unit_mesh(2, 2), f=np.array([1.0, 0.0]))
    for name in ("degree", "mesh", "method", "u", "V", "petsc_options"):
        with pytest.raises(AttributeError, match="cannot be replaced"):
            setattr(problem, name, 3)
    with pytest.raises(ValueError, match="read-only"):
        problem.f[0] = 2
    with pytest.raises(AttributeError):
        problem.bcs.append(wg.Slip())
    with pytest.raises(ValueError, match="viscosity must be positive"):
        problem.viscosity = -1
    assert problem.viscosity == 1


def test_a_callable_may_make_collective_calls(dim):
    mesh, left, right, walls = channel(dim)

    def pressure(x):
        return comm.allreduce(24 / comm.size) + 0 * x[0]

    bcs = [wg.Pressure(pressure, left), wg.Pressure(0, right), *walls]
    problem = wg.StokesProblem(
        mesh, viscosity=lambda x: pressure(x) / 12, bcs=bcs, stress="gradient"
    )
    problem.solve()
    assert problem.flux(right) == pytest.approx(0.5)


def test_500_problems_may_be_kept():
    mesh = unit_mesh(2, 2)
    problems = [cavity(mesh, wg.StokesProblem, viscosity=1 + i) for i in range(500)]
    for problem in problems:
        problem.solve()
    problems[0].viscosity = 500
    assert difference(problems[0].solve()[1], problems[-1].p) < 1e-9


def test_a_huge_limit_on_iterations(method):
    problem = cavity(unit_mesh(2, 4), method=method, petsc_options={"ksp_max_it": 2e9})
    assert difference(problem.solve()[0], cavity(problem.V.mesh).solve()[0]) < 1e-8
