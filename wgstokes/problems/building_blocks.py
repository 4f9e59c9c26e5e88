"""Building blocks for users' own block systems."""

from collections.abc import Sequence

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import MeshTags

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.spaces import Spaces, broken_function
from wgstokes.lift import gradient
from wgstokes.lift.assemble import Assembler
from wgstokes.lift.gaps import Gaps
from wgstokes.lift.jumps import Jumps
from wgstokes.lift.nodal import NodalCells
from wgstokes.lift.operator import VelocityOperator
from wgstokes.physics.boundary import Boundary, sides_in
from wgstokes.physics.conditions import Condition
from wgstokes.physics.coordinates import Coordinates
from wgstokes.physics.field import Data, Field
from wgstokes.physics.material import Material, sample
from wgstokes.physics.regions import Regions
from wgstokes.support.arguments import is_symmetric
from wgstokes.support.operators import Layout, constrained_operator
from wgstokes.support.parallel import collect_garbage


def viscous_matrix(
    V: fem.FunctionSpace,
    *,
    viscosity: Data = 1.0,
    stress: str = "gradient",
    bcs: Sequence[Condition] | None = None,
    facet_tags: MeshTags | None = None,
    matrix_free: bool = False,
) -> PETSc.Mat:
    """The matrix of (μ∇_w u, ∇_w v), with the friction of any slip walls.

    No degree of freedom is constrained: fix the normal velocity as for any H(div) method.

    Args:
        V: A BDM space.
        viscosity: μ.
        stress: "gradient" or "symmetric".
        bcs: They choose v̂ on the boundary: zero for `Velocity` and `NoSlip` (everywhere, by
            default), and v itself for `Slip` and `Traction`.
        facet_tags: The tags that `bcs` refer to.
        matrix_free: Return a shell that can only multiply, instead of a sparse matrix.
    """
    spaces, boundary = _resolve(V, bcs, facet_tags)
    collect_garbage(spaces.comm)
    mu = sample(spaces, Field(viscosity, "viscosity", spaces.cells))
    material = Material(mu, np.zeros((len(mu), 1)), boundary.friction(), is_symmetric(stress))
    operator = VelocityOperator(NodalCells(Jumps(spaces)), material, boundary)
    if not matrix_free:
        return Assembler(spaces)(operator.cell_matrices())
    layout = Layout(spaces.comm, V.dofmap.index_map, np.zeros(0, dtype=int))
    shell = constrained_operator("WGViscous", layout, operator.apply)
    return shell.matrix(spaces.comm, layout.size, layout.size)


def weak_gradient(
    v: fem.Function, *, bcs: Sequence[Condition] | None = None, facet_tags: MeshTags | None = None
) -> fem.Function:
    """∇_w v in discontinuous P_{k+1}; entry (i, j) stands for ∂v_i/∂x_j.

    Args:
        v: A function in a BDM space.
        bcs: They give v̂ on the boundary; by default it is zero.
        facet_tags: The tags that `bcs` refer to.
    """
    if not isinstance(v, fem.Function):
        raise TypeError(f"v must be a dolfinx.fem.Function, not {type(v).__name__}")
    spaces, boundary = _resolve(v.function_space, bcs, facet_tags)
    given = sides_in(boundary.velocities), boundary.project(boundary.velocities, spaces.dim)
    v.x.scatter_forward()
    values = gradient.weak_gradient(
        Jumps(spaces),
        Gaps(spaces, boundary.share, boundary.straight),
        v.x.array,
        spaces.cells.all,
        given,
    )
    return broken_function(spaces.gradient_space, values, "weak_gradient")


def _resolve(
    V: fem.FunctionSpace, bcs: Sequence[Condition] | None, facet_tags: MeshTags | None
) -> tuple[Spaces, Boundary]:
    element = V.ufl_element() if isinstance(V, fem.FunctionSpace) else None
    if (
        getattr(element, "element_family", None) != basix.ElementFamily.BDM
        or element.discontinuous  # type: ignore[union-attr]
        or len(V.component())
    ):
        raise TypeError('the space must be functionspace(mesh, ("BDM", k)); collapse a subspace')
    spaces = Spaces(Cells(V.mesh), V)
    boundary = Boundary(Coordinates(spaces), Regions(spaces, facet_tags, {}), bcs)
    if len(boundary.periods) or boundary.inlets:
        raise ValueError("Periodic and FlowRate need a whole problem; use StokesProblem's own A")
    return spaces, boundary
