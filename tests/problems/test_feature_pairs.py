"""Any history of changes gives the answer of a new problem, for every pair of features.

The new problem has its conditions and its cells in another order, and plain numbers for data.
"""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box_arrays, integral, mesh_from, plane, stirring

import wgstokes as wg

# A feature is one more entry here, and a line in `Model.build`. The first five cannot be assigned.
FEATURES = {
    "mesh": ["straight", "curved", "periodic", "refined"],
    "kind": [wg.StokesProblem, wg.NavierStokesProblem],
    "method": ["direct", "iterative"],
    "tolerance": [None, 1e-2],
    "cargo": [False, True],
    "terms": ["none", "rotation", "porous"],
    "inlet": ["pressure", "total", "developed", "free"],
    "outlet": ["pressure", "open", "circuit"],
    "wall": ["no slip", "slip", "friction"],
    "law": ["newtonian", "carreau", "formula"],
}
NUMBERS = ["viscosity", "density", "resistance", "push", "drive"]
POINTS = np.array([[0.21, 0.33, 0.4], [0.68, 0.81, 0.3], [0.47, 0.12, 0.6]])


def covering():
    """A few combinations in which each two values of different features meet."""
    rng, chosen = np.random.default_rng(0), []
    sizes = [len(values) for values in FEATURES.values()]

    def pairs(row):
        return set(itertools.combinations(enumerate(row), 2))

    rows = rng.permutation(list(itertools.product(*map(range, sizes))))[:600].tolist()
    left = set().union(*map(pairs, itertools.product(*map(range, sizes))))
    while left:
        chosen.append(best := max(rows, key=lambda row: len(pairs(row) & left)))
        left -= pairs(best)
    return [
        {name: FEATURES[name][n] for name, n in zip(FEATURES, row, strict=True)} for row in chosen
    ]


def mesh_of(kind, dim, seed):
    """The same cells for any seed, but numbered otherwise."""
    x, cells = box_arrays(
        dim, 3 if kind == "periodic" or dim == 2 else 2, jitter=0.2 * (kind == "straight")
    )
    rng = np.random.default_rng(seed)
    cells = rng.permutation(cells)
    if kind == "curved":
        return mesh_from(
            x, cells, order=2, bend=lambda x: x + 0.3 * np.prod(x * (1 - x), axis=1, keepdims=True)
        )
    mesh = mesh_from(x, cells)
    if kind == "refined":
        indicators = fem.Function(fem.functionspace(mesh, ("DG", 0)))
        indicators.interpolate(lambda x: np.exp(-9 * x[0] - 5 * x[1] - 3 * x[2]))
        return wg.refine(mesh, indicators).mesh
    return mesh


class Model:
    """A problem's data, as plain values and as the constants that one problem keeps."""

    def __init__(self, dim, features):
        self.dim, self.values = dim, features | dict.fromkeys(NUMBERS, 1.0)
        self.mesh = mesh_of(features["mesh"], dim, 0)
        # Refinement breaks ties by the numbering, so there both problems share a mesh.
        self.other_mesh = (
            self.mesh if features["mesh"] == "refined" else mesh_of(features["mesh"], dim, 1)
        )
        self.constants = {name: fem.Constant(self.mesh, 1.0) for name in NUMBERS}
        self.problem = self.build(self.mesh, self.constants)

    def data(self, mesh, numbers):
        drive, left, right, top = numbers["drive"], plane(0, 0), plane(0, 1), plane(1, 1)
        if self.values["mesh"] == "periodic":
            left, right, top = plane(1, 0), top, []
        inlets = {
            "pressure": wg.Pressure(8 * drive, left),
            "total": wg.Pressure(8 * drive, left, total=True),
        }
        inlets |= {name: wg.FlowRate(drive, left, name) for name in ("developed", "free")}
        outlets = {"pressure": wg.Pressure(0, right), "open": wg.Traction(0, right)}
        outlets["circuit"] = wg.Windkessel(3, right, capacitance=0.1, proximal=1)
        walls = {"no slip": wg.NoSlip(), "slip": wg.Slip(), "friction": wg.Slip(friction=2)}
        bcs = [
            inlets[self.values["inlet"]],
            outlets[self.values["outlet"]],
            walls[self.values["wall"]],
        ]
        bcs.append(wg.NoSlip(top) if top else wg.Periodic(plane(0, 0), plane(0, 1)))
        mu, porous = numbers["viscosity"], self.values["terms"] == "porous"
        laws = {"newtonian": mu, "carreau": wg.Carreau(mu, 0.2, 0.5, 0.6)}
        laws["formula"] = wg.ShearLaw(
            lambda rate: self.as_constant(mesh, mu) * (1 + 1 / (1 + rate))
        )
        return {
            "bcs": bcs,
            "viscosity": laws[self.values["law"]],
            "f": lambda x: self.values["push"] * stirring(self.dim)(x),
            "density": numbers["density"],
            "resistance": numbers["resistance"]
            * (ufl.as_matrix((np.eye(self.dim) + 2).tolist()) if porous else 1),
            "forchheimer": 3 * porous,
            "rotation": (self.values["terms"] == "rotation")
            * np.array([2, [1, 0, 2]][self.dim - 2]),
        }

    @staticmethod
    def as_constant(mesh, value):
        return value if isinstance(value, fem.Constant) else fem.Constant(mesh, value)

    def build(self, mesh, numbers, order=1):
        data = self.data(mesh, numbers)
        options = {"degree": 4 - self.dim, "stress": "symmetric", "method": self.values["method"]}
        return self.values["kind"](mesh, **data | {"bcs": data["bcs"][::order]}, **options)

    def fresh(self, **changes):
        return self.build(self.other_mesh, self.values | changes, order=-1)

    def change(self, rng):
        name = str(rng.choice([*NUMBERS, *list(FEATURES)[5:]]))
        if name in NUMBERS:
            self.values[name] = self.constants[name].value = float(rng.choice([0.6, 1, 2]))
            return
        self.values[name] = str(rng.choice(FEATURES[name]))
        data = self.data(self.mesh, self.constants)
        self.problem.bcs = list(rng.permutation(data["bcs"]))
        for name in ("viscosity", "resistance", "forchheimer", "rotation"):
            setattr(self.problem, name, data[name])

    def cargo(self, problem):
        """Nothing, or heat and then tracers."""
        if not self.values["cargo"]:
            return []
        heat = wg.Scalar(problem, diffusivity=0.1, source=1, bcs=[wg.Transfer(2)])
        return [heat, wg.Particles(problem, POINTS[:, : self.dim])]


def results(problem, cargo):
    dim, side = problem.V.mesh.geometry.dim, plane(1, 1)
    points, estimate = POINTS[:, :dim], problem.estimate()
    fields = problem.u, problem.p, problem.vorticity(), problem.shear_rate()
    shear = problem.wall_shear_stress(side)
    numbers = [
        problem.force(side),
        problem.torque(side),
        problem.flux(side),
        problem.mean_pressure(side),
    ]
    owned = estimate.x.array[: estimate.function_space.dofmap.index_map.size_local]
    numbers += [problem.dissipation(), problem.V.mesh.comm.allreduce(owned @ owned) ** 0.5]
    numbers.append(integral(shear.function_space.mesh, shear[0] * ufl.dx))
    for heat in cargo[:1]:
        numbers += [heat.total(), heat.flux(side), wg.evaluate(heat.c, points)]
    return np.concatenate(
        [np.ravel(a) for a in (*numbers, *(wg.evaluate(f, points) for f in fields))]
    )


def check_derivative(model):
    """Of the dissipation in the drive, against differences of new problems."""
    try:
        slope = model.problem.derivative("dissipation", model.constants["drive"])
    except ValueError as error:
        assert "shapes a developed profile" in str(error) and model.values["wall"] == "friction"
        return
    ends = [model.fresh(drive=model.values["drive"] + h) for h in (1e-3, -1e-3)]
    above, below = (problem.solve() and problem.dissipation() for problem in ends)
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-4)


CASES = [(2, features) for features in covering()]
CASES += [(3, features) for _, features in CASES if features["law"] != "formula"][:3]


@pytest.mark.parametrize(
    # Every pair meets in 2D. 3D costs most, so make test runs one such case.
    "seed",
    [pytest.param(n, marks=[pytest.mark.slow] * (n > len(CASES) - 3)) for n in range(len(CASES))],
)
@pytest.mark.long
def test_any_history_gives_the_answer_of_a_new_problem(seed, folder):
    rng, model = np.random.default_rng(seed), Model(*CASES[seed])
    problem, options, saved = model.problem, {"tolerance": model.values["tolerance"]}, []
    problem.solve()
    check_derivative(model)
    stepper = wg.TimeStepper(problem, 0.05, carry=(cargo := model.cargo(problem)), **options)
    for number, action in enumerate(
        ["step", *rng.permutation(["solve", "step", "edit", "restore"])]
    ):
        for _ in range(rng.integers(3) * bool(number)):
            model.change(rng)
        its_cargo = model.cargo(fresh := model.fresh())
        if action == "solve":
            problem.solve(cargo[:1]), fresh.solve(its_cargo[:1])
        else:
            problem.u.x.array[:] *= 0.5 if action == "edit" else 1
            if action == "restore":
                stepper.restore(saved[0])
            saved.append(folder / f"{number}.npz")
            stepper.dt = float(rng.choice([0.05, 0.03]))
            stepper.save(saved[-1])
            (other := wg.TimeStepper(fresh, stepper.dt, carry=its_cargo, **options)).restore(
                saved[-1]
            )
            stepper.step(), other.step()
            assert stepper.t == pytest.approx(other.t, rel=1e-5)
            if cargo:
                assert cargo[1].positions == pytest.approx(its_cargo[1].positions, abs=1e-5)
        assert results(problem, cargo) == pytest.approx(
            results(fresh, its_cargo), rel=2e-6, abs=2e-6
        ), (
            action,
            model.values,
        )
