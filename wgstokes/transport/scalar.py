"""A scalar that the flow carries."""

from collections.abc import Sequence
from typing import Any

from dolfinx import fem

from wgstokes.physics.conditions import Region
from wgstokes.physics.field import Data
from wgstokes.problems.blocks import Block
from wgstokes.problems.carried import Carried
from wgstokes.problems.state import state_of
from wgstokes.problems.steady import Steady
from wgstokes.problems.stokes import StokesProblem
from wgstokes.results.sections import Section
from wgstokes.solvers.failures import solving
from wgstokes.support import limits
from wgstokes.support.arguments import whole_number
from wgstokes.support.attributes import WarnsOfTypos
from wgstokes.support.describe import describe, is_unset
from wgstokes.transport import coupling, together
from wgstokes.transport.conditions import ScalarCondition
from wgstokes.transport.scalar_block import ScalarBlock
from wgstokes.transport.scalar_state import ScalarState
from wgstokes.transport.sections import flux_through

_DATA = ("diffusivity", "source", "decay", "drift", "bcs", "bounds")


class Scalar(WarnsOfTypos):
    """∂c/∂t + div((u + drift)c − κ∇c) + decay · c = source, in discontinuous polynomials.

    `diffusivity`, `source`, `decay`, `drift`, `bcs` and `bounds` are also attributes, which may be
    assigned. Every method is collective.

    Args:
        problem: The flow.
        diffusivity: κ, which may be zero.
        source, decay: They may hold the `c` of any scalar, this one included.
        drift: A velocity beside the fluid's, such as that of settling. It does not cross walls.
        bcs: `Value`, `Influx` and `Transfer` conditions. Elsewhere, nothing diffuses in or out.
        initial: The first value of `c`.
        bounds: The least and the greatest value that `c` may take; either may be None.
        degree: By default, the velocity's.
        name: That of `c`, in files and in checkpoints.
    """

    _assignable = _DATA

    @solving()
    def __init__(
        self,
        problem: StokesProblem,
        *,
        diffusivity: Data,
        source: Data = 0,
        decay: Data = 0,
        drift: Data = 0,
        bcs: Sequence[ScalarCondition] = (),
        initial: Data = 0,
        bounds: tuple[float | None, float | None] | None = None,
        degree: int | None = None,
        name: str = "c",
    ) -> None:
        state = state_of(problem)
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}")
        degree = state.equations.setting.coordinates.degree if degree is None else degree
        given = dict(zip(_DATA, (diffusivity, source, decay, drift, bcs, bounds), strict=True))
        degree = whole_number("degree", degree, limits.DEGREE)
        self._carried = _SteadyScalar(state, degree, name, given, initial)

    def __repr__(self) -> str:
        data = {key: value for key, value in self._carried.given.items() if not is_unset(value)}
        return describe(self, name=self.c.name, **data)

    def __getattr__(self, name: str) -> Any:
        if name not in _DATA:
            raise AttributeError(f"'Scalar' object has no attribute {name!r}")
        return self._carried.equation().given[name]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _DATA:
            self._carried.assign(name, value)
        else:
            super().__setattr__(name, value)

    @property
    def c(self) -> fem.Function:
        """The values. Each solve or step overwrites this same function, and starts from it."""
        return self._carried.function

    @property
    def iterations(self) -> int:
        """The number of Krylov iterations in its last linear solve."""
        return self._carried.solver.iterations

    @solving()
    def solve(self) -> fem.Function:
        """Find the steady state in the problem's present `u`, and return `c`.

        Raises:
            ValueError: If the data are not valid, or determine no steady state.
            ConvergenceError: If the solver fails. `c` is then unchanged.
        """
        coupling.solve_steady([self._carried], None)
        return self.c

    def flux(self, on: Region | Section) -> float:
        """What leaves through a part of the boundary in unit time, or crosses a cut."""
        if isinstance(on, Section):
            return flux_through(self._carried, on)
        return self._carried.flux(self._carried.state.equations.setting.regions.select(on))

    def total(self) -> float:
        """The integral of `c`."""
        return self._carried.space.total(self._carried.values())


class _SteadyScalar(ScalarState):
    def block(self) -> Block:
        return ScalarBlock(self)

    def solve_with_flow(self, carried: Sequence[Carried], steady: Steady) -> None:
        scalars = [other for other in carried if isinstance(other, ScalarState)]
        if len(scalars) < len(carried):
            together.solve_steady(carried, steady)
        else:
            coupling.solve_steady(scalars, steady)
