"""A velocity from a datum, which may be a flow on another mesh."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from wgstokes.geometry.cells import adjugates
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.field import Data, Field
from wgstokes.support.parallel import total

_REACH = 0.5  # of a typical cell: how far beyond the other mesh its flow is continued
_LEAST_COVERED = 0.5  # of the points; less would come from other units or another place


@contextmanager
def _in_units_of(length: float, origin: np.ndarray, *meshes: Mesh) -> Iterator[None]:
    """Rescale meshes for a while, as DOLFINx seeks points with absolute tolerances."""
    originals = [mesh.geometry.x.copy() for mesh in meshes]
    try:
        for mesh, x in zip(meshes, originals, strict=True):
            mesh.geometry.x[:, : len(origin)] = (x[:, : len(origin)] - origin) / length
        yield
    finally:
        for mesh, x in zip(meshes, originals, strict=True):
            mesh.geometry.x[:] = x


def interpolated(spaces: Spaces, field: Field) -> np.ndarray:
    """The local velocity dofs of a vector field. A facet gets the mean of its cells. Collective."""
    element = spaces.elements.velocity.basix_element

    def dofs(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        jacobians = spaces.cells.jacobians(element.points, cells)
        adjugate = adjugates(jacobians.reshape(-1, spaces.dim, spaces.dim))[0]
        pulled = np.einsum("cqab,cqb->caq", adjugate.reshape(jacobians.shape), values)
        return pulled.reshape(len(cells), element.points.size) @ element.interpolation_matrix.T

    return spaces.from_reference_dofs(np.concatenate(field.in_cells(element.points, dofs)))


def on_this_mesh(value: Data, spaces: Spaces) -> Data:
    """A `Function` on another mesh, interpolated, and zero beyond that mesh; or else the value."""
    if (
        not isinstance(value, fem.Function)
        or value.function_space.mesh.ufl_domain() == spaces.mesh.ufl_domain()
    ):
        return value
    other = value.function_space.mesh
    d = spaces.dim
    if (other.topology.dim, other.geometry.dim, value.ufl_shape) != (d, d, (d,)):
        raise ValueError(f"initial must be a velocity on a mesh of dimension {d}")
    x = other.geometry.x[other.geometry.dofmaps[0]]
    size = total(spaces.comm, np.ptp(x, axis=1).max(axis=1)) / spaces.comm.allreduce(len(x))

    # A last component of 1 shows which points were found.
    degree = value.ufl_element().embedded_superdegree
    plain = fem.Function(fem.functionspace(other, ("DG", degree, (d,))))
    plain.interpolate(value)
    source = fem.Function(fem.functionspace(other, ("DG", degree, (d + 1,))))
    source.x.array[:] = np.insert(plain.x.array.reshape(-1, d), d, 1, axis=1).ravel()
    target = fem.Function(fem.functionspace(spaces.mesh, ("DG", spaces.degree, (d + 1,))))
    cells = spaces.cells.all.astype(np.int32)
    with _in_units_of(float(size), spaces.cells.centre, other, spaces.mesh):
        places = fem.create_interpolation_data(
            target.function_space, source.function_space, cells, _REACH
        )
        target.interpolate_nonmatching(source, cells, places)
    found = target.x.array.reshape(-1, d + 1)[target.function_space.dofmap.list[cells], d] > 0.5
    if (
        covered := total(spaces.comm, found.sum()) / spaces.comm.allreduce(found.size)
    ) < _LEAST_COVERED:
        raise ValueError(
            f"the mesh of initial covers only {covered:.0%} of this one; give both the same units "
            "and place"
        )
    return [target[axis] for axis in range(d)]
