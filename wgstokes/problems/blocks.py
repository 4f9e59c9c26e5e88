"""The parts of a system that is solved as a whole: the flow, scalars and a user's unknowns."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from wgstokes.physics.field import Field
from wgstokes.support.operators import sum_of
from wgstokes.system.views import Derivative, View

type Inverse = Callable[[np.ndarray], np.ndarray]
type Tested = list[tuple[View, ufl.Form]]
"""Linear forms, each with the view of its test function."""


class Request(NamedTuple):
    """What to solve for: the steady equation, or that with d/dt = rate · the new value − past."""

    guess: np.ndarray
    rate: float = 0.0
    past: np.ndarray | None = None


class Block:
    """Some unknowns with their equations. Arrays are owned entries; every method is collective.

    Its derivative has two parts: its own operator, and what UFL finds in its `forms`.

    Attributes:
        label: For messages.
        free: 1 for each entry, but 0 for those that conditions fix.
        has_own_operator: Whether that is the whole derivative in its own unknowns.
    """

    label: str
    free: np.ndarray
    has_own_operator = False

    def functions(self) -> list[tuple[fem.Function, View]]:
        """What forms may hold of it."""
        raise NotImplementedError

    def forms(self, others: Sequence[fem.Function]) -> Tested:
        """Its equations, as far as they depend on these functions beyond its own operator."""
        raise NotImplementedError

    def mass_forms(self) -> Tested:
        """What its equations take the time derivative of."""
        raise NotImplementedError

    def fields(self) -> list[Field]:
        """The data of its own operator."""
        return []

    def lagging_data(self) -> list[Field]:
        """The data that its `forms` leave out. Newton's method converges linearly in those."""
        return []

    def begin(self, request: Request | None) -> np.ndarray:
        """Turn to a request, or to the steady equation. Give the guess, with what is fixed."""
        raise NotImplementedError

    def put(self, x: np.ndarray) -> None:
        """Update its functions."""
        raise NotImplementedError

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Minus its equations, once all blocks have been `put`."""
        raise NotImplementedError

    def linearise(self, exact: bool) -> None:
        """Set its own operator, at the last `residual`; unless `exact`, with a frozen wind."""

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """Apply its own operator. By default, that is the identity on the fixed entries."""
        return (1 - self.free) * x

    def matrix(self, exact: bool) -> PETSc.Mat:
        """Its own operator; unless `exact`, one near to that which suits a factorisation."""
        raise NotImplementedError

    def inverse(self, matrix: Callable[[], PETSc.Mat]) -> Inverse:
        """An approximate inverse of its diagonal block, whose matrix it may ask for."""
        raise NotImplementedError

    def weights(self, x: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Factors that give a residual the norm 1 when x is just accurate enough.

        `terms` are the sizes of what cancels in each row.
        """
        raise NotImplementedError

    def project(self, x: np.ndarray) -> None:
        """Remove a change's part in the nullspace."""

    def project_residual(self, r: np.ndarray) -> None:
        """The transpose of `project`."""

    def change(self, x: np.ndarray, step: np.ndarray) -> float:
        """The relative size of a step, if its operator may be frozen until that is small."""
        return 0.0

    def finish(self, x: np.ndarray) -> None:
        """Take x, whose residual was the last, as the solution."""


class Jacobian:
    """The derivative of the equations of some blocks. Every method is collective.

    Each rank's array has its entries of one block after another.

    Args:
        blocks: The blocks.
        of_mass: Whether it is instead that of their `mass_forms`, without their own operators.
    """

    def __init__(self, blocks: Sequence[Block], of_mass: bool = False) -> None:
        self.blocks = blocks
        self._of_mass = of_mass
        self._ends = np.cumsum([len(block.free) for block in blocks])
        self._couplings: dict[tuple[int, int], list[Derivative]] = {}
        functions = [block.functions() for block in blocks]
        for i, block in enumerate(blocks):
            columns = [
                j for j in range(len(blocks)) if of_mass or j != i or not block.has_own_operator
            ]
            others = [function for j in columns for function, _ in functions[j]]
            for rows, form in block.mass_forms() if of_mass else block.forms(others):
                for j in columns:
                    found = (Derivative.of(rows, form, *column) for column in functions[j])
                    if derivatives := list(filter(None, found)):
                        self._couplings.setdefault((i, j), []).extend(derivatives)

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """Views of each block's entries."""
        return np.split(array, self._ends[:-1])

    def assemble(self) -> None:
        """Take the couplings where the functions stand."""
        for derivatives in self._couplings.values():
            for derivative in derivatives:
                derivative.assemble()

    def couple(self, i: int, j: int, x: np.ndarray) -> np.ndarray | float:
        """What UFL gives the rows of block i, for an array of block j."""
        if (i, j) not in self._couplings:
            return 0.0
        x = self.blocks[j].free * x
        return self.blocks[i].free * sum(d.multiply(x) for d in self._couplings[i, j])

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """The image of an array."""
        parts = self.split(x)
        images = [block.multiply(part) for block, part in zip(self.blocks, parts, strict=True)]
        for i, j in self._couplings:
            images[i] += self.couple(i, j, parts[j])
        return np.concatenate(images)

    def block_matrix(self, i: int, j: int, exact: bool) -> PETSc.Mat | None:
        """One block as a matrix; `exact` is as for `Block.matrix`."""
        parts = []
        if (i, j) in self._couplings:
            parts.append(sum_of([derivative.matrix() for derivative in self._couplings[i, j]]))
            columns, rows = parts[0].createVecs()
            rows.array_w[:] = self.blocks[i].free
            columns.array_w[:] = self.blocks[j].free
            parts[0].diagonalScale(rows, columns)
        if i == j and not self._of_mass:
            parts.append(self.blocks[i].matrix(exact))
        return sum_of(parts) if parts else None

    def rows(self, exact: bool) -> list[list[PETSc.Mat | None]]:
        """All blocks as matrices."""
        numbers = range(len(self.blocks))
        return [[self.block_matrix(i, j, exact) for j in numbers] for i in numbers]

    def sweep(self) -> Inverse:
        """A block Gauss–Seidel preconditioner, which keeps to the couplings as they then are."""
        inverses = [
            block.inverse(functools.partial(self.block_matrix, i, i, False))
            for i, block in enumerate(self.blocks)
        ]

        def apply(residual: np.ndarray) -> np.ndarray:
            changes: list[np.ndarray] = []
            for i, part in enumerate(self.split(residual)):
                known = sum(self.couple(i, j, change) for j, change in enumerate(changes))
                changes.append(inverses[i](part - known))
            return np.concatenate(changes)

        return apply
