"""With any features, the answer does not depend on how the same study is put.

A study is stated in plain numbers. A `View` turns it into a problem, and its results back.
A new feature is one more entry in `FEATURES`, and its lines in `Study`.
"""

import dataclasses
import functools

import numpy as np
import pytest
from dolfinx import fem
from helpers import box_arrays, mesh_from
from scipy.spatial.transform import Rotation

import wgstokes as wg
from wgstokes.solvers import choice

pytestmark = pytest.mark.filterwarnings("ignore:the data hold a Constant that looks like the time")

FEATURES = {
    "kind": ["StokesProblem", "NavierStokesProblem"],
    "method": ["direct", "iterative", "split"],
    "time": ["steady", "fixed steps", "tolerance", "frozen"],
    "mesh": ["straight", "curved"],
    "terms": ["none", "rotation", "porous"],
    "law": ["newtonian", "carreau", "power", "formula"],
    "inlet": ["pressure", "total", "developed", "free", "velocity"],
    "outlet": ["pressure", "open", "circuit"],
    "wall": ["no slip", "slip", "friction"],
    "scalars": ["plain", "bounded", "reacting", "buoyant"],
}
POINTS = np.array([[0.21, 0.33, 0.4], [0.68, 0.81, 0.3], [0.47, 0.12, 0.6]])


def features_of(seed):
    """Any five seeds in a row have each value of each feature."""
    block, row = divmod(seed, 5)
    rng = np.random.default_rng(block)
    return {
        name: values[rng.permutation(5)[row] % len(values)] for name, values in FEATURES.items()
    }


@dataclasses.dataclass(frozen=True)
class View:
    length: float = 1.0
    time: float = 1.0
    density: float = 1.0
    degree: float = 1.0  # the scalars' unit
    offset: float = 0.0
    turn: float = 0.0
    shift: float = 0.0
    start: float = 0.0
    order: int = 1
    restarts: bool = False
    has_a_past: bool = False


VIEWS = {
    "small units": View(length=1e-5, time=1e-3, density=1e3, degree=1e-6),
    "large units": View(length=1e5, time=1e12, density=3e3, degree=1e3),
    "an offset": View(offset=273.15, start=100.0),
    "a rigid motion": View(turn=1.0, shift=7.0),
    "another order": View(order=-1),
    "a restart": View(restarts=True),
    "a past": View(has_a_past=True),
}


class Study:
    def __init__(self, dim, features, view):
        self.dim, self.features, self.view = dim, features, view
        self.speed = view.length / view.time
        self.stress = view.density * self.speed**2
        axis = np.array([0, 0, 1.0] if dim == 2 else [0.6, -0.48, 0.64])
        self.axes = Rotation.from_rotvec(view.turn * axis).as_matrix()[:dim, :dim]
        # A frame turns about the origin, so there the mesh may only turn too.
        self.origin = np.full(dim, view.shift * (features["terms"] != "rotation"))
        x, cells = box_arrays(dim, 5 - dim, jitter=0.2 * (features["mesh"] == "straight"))
        if view.order < 0:
            cells = cells[::-1].copy()
        bulge = 0.3 * (features["mesh"] == "curved")

        def bend(x):
            return self.placed(x + bulge * np.prod(x * (1 - x), axis=1, keepdims=True))

        self.mesh = mesh_from(x, cells, order=1 + bool(bulge), bend=bend)
        self.problem = getattr(wg, features["kind"])(
            self.mesh,
            degree=4 - dim,
            stress="symmetric",
            method=features["method"].replace("split", "iterative"),
            density=view.density,
            viscosity=self.viscosity(),
            bcs=self.conditions(),
            **self.terms(),
        )
        self.scalars = self.create_scalars()

    def placed(self, x):
        return self.view.length * x @ self.axes.T + self.origin

    def side(self, axis, value):
        def locator(x):
            plain = (x[: self.dim].T - self.origin) @ self.axes / self.view.length
            return np.isclose(plain[:, axis], value)

        return locator

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def pulse(self, scale):
        times = self.view.time * (self.view.start + np.array([0, 0.07, 0.2, 0.5]))
        return wg.Waveform(times, [1, 1.6, 0.7, 0.6], periodic=False, scale=scale)

    def viscosity(self):
        mu, time = 0.2 * self.stress * self.view.time, self.view.time
        scale, delay = self.constant(mu), self.constant(time)
        return {
            "newtonian": mu,
            "carreau": wg.Carreau(mu, 0.2 * mu, 0.5 * time, 0.6),
            "power": wg.PowerLaw(mu * time**-0.3, 0.7),
            "formula": wg.ShearLaw(lambda rate: scale * (1 + 1 / (1 + delay * rate))),
        }[self.features["law"]]

    def terms(self):
        view, dim = self.view, self.dim
        if self.features["terms"] == "rotation":
            return {"rotation": (2 if dim == 2 else self.axes @ [1, 0, 2]) / np.array(view.time)}
        if self.features["terms"] == "porous":
            tensor = self.axes @ (np.eye(dim) + 2) @ self.axes.T
            return {"resistance": tensor * view.density / view.time, "forchheimer": 3 / view.length}
        return {}

    def conditions(self):
        view, left, right = self.view, self.side(0, 0), self.side(0, 1)
        flux = self.speed * view.length ** (self.dim - 1)
        impedance = self.stress / flux
        inlets = {
            "pressure": wg.Pressure(self.pulse(3 * self.stress), left),
            "total": wg.Pressure(self.pulse(3 * self.stress), left, total=True),
            "developed": wg.FlowRate(self.pulse(flux), left),
            "free": wg.FlowRate(self.pulse(flux), left, "free"),
            "velocity": wg.Velocity(self.pulse(self.speed * self.axes[:, 0]), left),
        }
        outlets = {
            "pressure": wg.Pressure(0, right),
            "open": wg.Traction(0, right),
            "circuit": wg.Windkessel(3 * impedance, right, 0.1 * view.time / impedance, impedance),
        }
        friction = 2 * self.stress / self.speed
        walls = {"no slip": wg.NoSlip(), "slip": wg.Slip(), "friction": wg.Slip(friction=friction)}
        chosen = [
            kinds[self.features[key]]
            for key, kinds in [("inlet", inlets), ("outlet", outlets), ("wall", walls)]
        ]
        return [*chosen, wg.NoSlip(self.side(1, 1))][:: view.order]

    def create_scalars(self):
        view, kind = self.view, self.features["scalars"]
        low, high = view.offset, view.offset + view.degree
        bcs = [wg.Value(high, self.side(0, 0)), wg.Transfer(2 * self.speed, low, self.side(1, 1))]
        options = {
            "diffusivity": 0.03 * self.speed * view.length,
            "initial": low,
            "bounds": (low, high) if kind in ("bounded", "reacting") else None,
        }
        heat = wg.Scalar(self.problem, bcs=bcs[:: view.order], name="heat", **options)
        soot = wg.Scalar(self.problem, bcs=[wg.Value(low, self.side(0, 0))], name="soot", **options)
        warmth = (heat.c - self.constant(low)) / self.constant(view.degree)
        rate = self.constant(view.degree / view.time)
        soot.source = (
            0.2 * rate * warmth * (self.constant(high) - soot.c) / self.constant(view.degree)
            if kind == "reacting"
            else 0
        )
        if kind == "reacting":
            heat.source = -rate * warmth**2
        if kind == "plain":
            soot.source = rate * warmth
        if kind == "buoyant":
            self.problem.f = warmth * self.constant(3 * self.axes[:, 1] * self.stress / view.length)
        return [heat, soot]

    def live_a_past(self):
        """Other data are solved for, in steps too, and then all is put back."""
        problem = self.problem
        kept = {name: getattr(problem, name) for name in ("bcs", "f", "viscosity")}
        problem.bcs, problem.f, problem.viscosity = [wg.NoSlip()], None, 1.0
        problem.solve()
        problem.bcs = [
            wg.Pressure(-5, self.side(1, 0)),
            wg.Windkessel(2, self.side(0, 1), 1),
            wg.Slip(),
        ]
        problem.solve()
        list(wg.TimeStepper(problem, 0.3, carry=self.scalars).run(0.6))
        for name, value in kept.items():
            setattr(problem, name, value)
        for scalar in self.scalars:
            scalar.c.x.array[:] = 0

    def create_stepper(self):
        view, problem, points = self.view, self.problem, self.placed(POINTS[:, : self.dim])
        gravity = -self.axes[:, 1] * self.speed / view.time
        self.particles = wg.Particles(
            problem, points, response_time=0.1 * view.time, gravity=gravity
        )
        self.wall = wg.WallStatistics(problem, self.side(1, 1))
        self.average = wg.Average(problem.u)
        return wg.TimeStepper(
            problem,
            0.05 * view.time,
            start=view.start * view.time,
            tolerance=3e-2 if self.features["time"] == "tolerance" else None,
            frozen=self.features["time"] == "frozen",
            carry=[*self.scalars, self.particles, self.wall, self.average][:: view.order],
        )

    def results(self):
        view, problem, top = self.view, self.problem, self.side(1, 1)
        points, area = self.placed(POINTS[:, : self.dim]), view.length ** (self.dim - 1)
        found = {
            "u": wg.evaluate(problem.u, points) @ self.axes / self.speed,
            "p": wg.evaluate(problem.p, points) / self.stress,
            "force": problem.force(top) @ self.axes / (self.stress * area),
            "flux": problem.flux(self.side(0, 1)) / (self.speed * area),
            "dissipation": problem.dissipation() / (self.stress * self.speed * area),
            "c": [(wg.evaluate(s.c, points) - view.offset) / view.degree for s in self.scalars],
            "heat loss": self.scalars[0].flux(top) / (view.degree * self.speed * area),
        }
        if self.features["time"] != "steady":
            on_top = self.placed(np.array([0.4, 1, 0.3][: self.dim]))
            found["particles"] = (self.particles.positions - self.origin) @ self.axes / view.length
            found["TAWSS"] = wg.evaluate(self.wall.tawss, on_top) / self.stress
            found["mean"] = wg.evaluate(self.average.mean, points) @ self.axes / self.speed
        return found


def outcome(dim, seed, view, folder=None):
    study = Study(dim, features := features_of(seed), view)
    if view.has_a_past:
        study.live_a_past()
    if features["time"] == "steady":
        for _ in range(1 + view.restarts):
            study.problem.solve(carry=study.scalars[:: view.order])
        return study.results()
    study.problem.solve()
    stepper = study.create_stepper()
    list(stepper.run(view.time * (view.start + 0.1)))
    if view.restarts:
        stepper.save(folder / "state.npz")
        study = Study(dim, features, dataclasses.replace(view, order=-1))
        if features["time"] == "frozen":
            study.problem.solve()
        stepper = study.create_stepper()
        stepper.restore(folder / "state.npz")
    list(stepper.run(view.time * (view.start + 0.25)))
    return study.results()


plain_outcome = functools.cache(lambda dim, seed: outcome(dim, seed, View()))


@pytest.mark.parametrize(
    "view",  # several ranks repeat only the restart, which alone moves data among them
    [
        pytest.param(view, id=name, marks=() if view.restarts else pytest.mark.serial)
        for name, view in VIEWS.items()
    ],
)
@pytest.mark.parametrize(
    ("dim", "seed"),
    [
        *((2, n) for n in range(10)),
        *((3, n) for n in range(10, 11)),
        *(pytest.param(3, n, marks=pytest.mark.slow) for n in range(11, 15)),  # 3D costs most
    ],
)
def test_the_answer_does_not_depend_on(dim, seed, view, folder, monkeypatch):
    features = features_of(seed)
    splits = features["method"] == "split"
    if splits:
        monkeypatch.setitem(choice._LIMITS, "stepping", (0, 0))
    expected, found = plain_outcome(dim, seed), outcome(dim, seed, view, folder)
    # Split steps agree only to a share of BDF2's own error.
    allowed = 2e-3 if splits and features["time"] != "steady" else 2e-5
    misses = {
        key: np.abs(np.subtract(found[key], value)).max() / np.abs(value).max()
        for key, value in expected.items()
    }
    assert max(misses.values()) < allowed, (misses, features)
