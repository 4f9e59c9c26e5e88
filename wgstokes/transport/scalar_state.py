"""The state of one scalar: its equation, its coefficients, and the function that users see."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from wgstokes.geometry import simplex
from wgstokes.physics.field import Data, Field
from wgstokes.problems.carried import CarriedUnknown
from wgstokes.problems.state import State
from wgstokes.support.parallel import anywhere, total
from wgstokes.transport.bounds import driven_out, limit
from wgstokes.transport.equation import Equation, ScalarSystem
from wgstokes.transport.solver import ScalarSolver
from wgstokes.transport.space import ScalarSpace
from wgstokes.transport.stretch import Stretch
from wgstokes.transport.wind import wind_of

FULL_ACCURACY = 1e-12
_ROUND_OFF = 1e-14  # of a scalar's size: the error that no solve can be asked to go below


class ScalarState(CarriedUnknown):
    """Every method is collective. No array of coefficients is ever changed in place."""

    def __init__(
        self, state: State, degree: int, name: str, given: Mapping[str, Any], initial: Data
    ) -> None:
        self.state = state
        self.name = name
        self.label = f"Scalar {name}"
        self._degree = degree
        mesh = state.u.function_space.mesh
        self.given = given
        self._equation: Equation | None = None
        self.function = fem.Function(fem.functionspace(mesh, ("DG", degree)), name=name)
        self.dofs = self.function.function_space.dofmap.list[
            : state.equations.setting.spaces.cells.count
        ]
        self.to_nodes = simplex.modes(degree, self.function.ufl_element().basix_element.points).T
        self._solved: tuple[ScalarSystem, np.ndarray] | None = None
        self.reaches_far = False
        self.stretch: Stretch | None = None  # that of the step that is being taken
        equation = self.equation()
        first = Field(initial, f"the initial value of {name}", self.space.spaces.cells)
        self.update_function(self.limited(equation.project(first)))

    def belongs_to(self, state: State) -> bool:
        """Whether it was made for this problem."""
        return state is self.state

    def equation(self) -> Equation:
        """That of the present data, on the cells as the flow's conditions now join them."""
        equations = self.state.equations
        spaces = equations.discretisation.spaces
        setting = equations.setting
        if self._equation is None or self._equation.space.spaces is not spaces:
            space = ScalarSpace(spaces, self._degree, setting.coordinates)
            self._equation = Equation(space, setting.regions, self.name, self.given)
            self.solver = ScalarSolver(space, setting, self.name)
        self._equation.space.follow_mesh()
        return self._equation

    @property
    def space(self) -> ScalarSpace:
        """That of `equation`."""
        return self.equation().space

    def assign(self, name: str, value: object) -> None:
        """Replace a datum, or raise and change nothing."""
        given = self.equation().given | {name: value}
        regions = self.state.equations.setting.regions
        self._equation = Equation(self.space, regions, self.name, given)
        self.given = self._equation.given

    def readers(self) -> list[Field]:
        """What may hold other functions."""
        return self.equation().fields()

    def values(self) -> np.ndarray:
        """The coefficients of `function`: the same array while the user has not changed that."""
        array = self.function.x.array
        comm = self.space.comm
        if anywhere(comm, not np.array_equal(array, self._function_values)):
            if anywhere(comm, not np.isfinite(array.sum())):
                raise ValueError(f"{self.name} contains NaN or infinity; set it to finite values")
            self.update_function(array[self.dofs] @ np.linalg.inv(self.to_nodes))
        return self._values

    def update_function(
        self, c: np.ndarray, solved: tuple[ScalarSystem, np.ndarray] | None = None
    ) -> None:
        """Put coefficients in `function`, with the system and the solution they came from."""
        self.fill(self.function, c)
        if solved and (bounds := self.equation().bounds):  # they stray by round-off at most
            np.clip(self.function.x.array, *bounds, out=self.function.x.array)
        self._values, self._solved, self._function_values = c, solved, self.function.x.array.copy()

    def fill(self, function: fem.Function, c: np.ndarray) -> None:
        """Put coefficients in a function of the scalar's space."""
        function.x.array[self.dofs] = c @ self.to_nodes
        function.x.scatter_forward()

    def snapshot(self) -> Callable[[], None]:
        """A function that brings the present values back, after trial ones."""
        kept = self.values(), self._solved, self._function_values

        def bring_back() -> None:
            self._values, self._solved, self._function_values = kept
            self.function.x.array[:] = self._function_values

        return bring_back

    def limited(self, c: np.ndarray) -> np.ndarray:
        """Coefficients brought within the bounds, if there are any."""
        bounds = self.equation().bounds
        return limit(self.space, c, *bounds)[0] if bounds else c

    def system(
        self,
        rate: float | np.ndarray = 0.0,
        past: np.ndarray | None = None,
        source: Field | None = None,
        decays: bool = True,
        losses: float | np.ndarray = 0.0,
    ) -> ScalarSystem:
        """The linear equation in the present flow, with the data's current values."""
        boundary = self.state.equations.discretisation.boundary
        stretch = self.stretch if self.state.mesh_velocity and np.any(rate) else None
        return self.equation().system(
            wind_of(self.state), boundary, rate, past, source, decays, losses, stretch
        )

    def solve(self, system: ScalarSystem, guess: np.ndarray, accuracy: float) -> np.ndarray:
        """Reduce a guess's error by a factor. Whatever that is, the total then balances."""
        operator = system.operator
        one = self.space.reference.one
        c = guess + self.solver.solve(
            operator, system.residual(guess), accuracy, _ROUND_OFF * self.space.rms(guess)
        )
        if accuracy > FULL_ACCURACY:
            missing = total(self.space.comm, system.residual(c) @ one)
            c += missing / operator.loss_of_one * one
        return c

    def accept(
        self, system: ScalarSystem, c: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        """Keep the solution of a system, within the bounds; `weights` are as for `limit`.

        Then `reaches_far` says whether that took a notable amount from afar, or found no room.
        """
        limited = c
        if system.stretch:
            moving = self.state.equations.discretisation.boundary.moving
            limited = system.stretch.balanced(system.operator, c, moving)
        self.reaches_far = False
        if bounds := self.equation().bounds:
            limited, self.reaches_far = limit(self.space, limited, *bounds, weights)
        self.update_function(limited, (system, c))

    def why_out_of_bounds(self) -> str:
        """The complaint, if the data have driven the last solution out of its bounds."""
        bounds = self.equation().bounds
        if not bounds or not self._solved:
            return ""
        if not (worst := driven_out(*self._solved, *bounds)):
            return ""
        mean, where = worst
        return (
            f"the sources and given fluxes drive the mean of {self.name} in the cell at {where} to "
            f"{mean:.6g}, outside its bounds ({bounds[0]:g}, {bounds[1]:g}); widen them, or let "
            "those data fade at the bound, as -rate * c / (small + c) does"
        )

    def flux(self, sides: np.ndarray) -> float:
        """Through sides, as the last solve or step had it; or else of the present values."""
        c = self.values()
        system, c = self._solved or (self.system(), c)
        return system.flux(c, sides)
