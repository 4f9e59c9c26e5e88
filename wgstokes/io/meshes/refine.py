"""Refine a mesh where indicators are large, with its shape, tags and names kept."""

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh, MeshTags, RefinementOption
from scipy.spatial import KDTree

from wgstokes.geometry import simplex
from wgstokes.geometry.cells import Cells
from wgstokes.geometry.meshes import as_mesh_data, mesh_in_place
from wgstokes.geometry.periodic import note_periods, periods_of
from wgstokes.io.meshes.clean import CleanMesh, geometry_element
from wgstokes.io.meshes.distribute import distribute
from wgstokes.support.arguments import real_number
from wgstokes.support.parallel import accumulate, anywhere, global_indices, largest, total

_HALVINGS = 50
# A facet is cut from its longest edge, and ties go by the vertices' numbers, which differ on the
# two sides of a period. This slight distortion leaves no ties.
_SKEW = np.eye(3) + 1e-3 * np.array([[0, 2**0.5, 0.3], [0, 3**0.5, 5**-0.5], [0, 0, np.pi]])
_SAME_POINT = 1e-3  # of an edge's length
_ALIKE = 1e-6  # indicators this close are marked together, so that round-off decides nothing


def refine(mesh: Mesh | MeshData, indicators: fem.Function, fraction: float = 0.5) -> MeshData:
    """Refine the fewest cells that hold a fraction of the sum of the squared indicators.

    Their neighbours are refined as far as the mesh must stay conforming. The new mesh has the same
    shape, curved or not, and is spread evenly over the ranks. Sides that a `Periodic` condition has
    joined stay matched.

    Args:
        mesh: The mesh, alone or with its tags.
        indicators: One value for each cell, in DG0, as from `problem.estimate()`.
        fraction: Above 0, and at most 1.
    """
    data = as_mesh_data(mesh)
    if not 0 < real_number("fraction", fraction) <= 1:
        raise ValueError(f"fraction must be above 0 and at most 1, not {fraction:g}")
    cells = Cells(data.mesh)
    fine, parent, corners = _subdivide(cells, _marked(cells, _squares(cells, indicators), fraction))

    # The nodes of the finer cells, on the maps of their parents.
    element = geometry_element(cells.dim, cells.nodes.shape[1])
    dofmap = fem.functionspace(fine, basix.ufl.wrap_element(element)).dofmap
    nodes = dofmap.list[: len(parent)]
    x = cells.map(simplex.barycentric(element.points) @ corners, parent)[0]
    count, *sums = (accumulate(dofmap.index_map, nodes, v) for v in (1.0, *np.moveaxis(x, 2, 0)))
    points = (np.column_stack(sums) / count[:, None])[: dofmap.index_map.size_local]
    nodes = global_indices(dofmap.index_map)[nodes]

    vertices = nodes[:, : cells.dim + 1]
    tagged = [
        _facet_tags(cells, data.facet_tags, parent, corners, vertices),
        _inherited(cells, data.cell_tags, cells.rows[parent], vertices),
    ]
    ghosted = anywhere(cells.comm, data.mesh.topology.index_map(cells.dim).num_ghosts > 0)
    result = distribute(
        cells.comm,
        CleanMesh(points, nodes, tagged),
        data.physical_groups,
        GhostMode.shared_facet if ghosted else GhostMode.none,
        getattr(data.facet_tags, "origin", ""),
    )
    note_periods(result.mesh, periods_of(data.mesh))
    absent = [name for name in ("cell_tags", "facet_tags") if getattr(data, name) is None]
    return result._replace(**dict.fromkeys(absent))


def _squares(cells: Cells, indicators: fem.Function) -> np.ndarray:
    space = getattr(indicators, "function_space", None)
    if space is None or space.dofmap.list.shape[1] * space.dofmap.bs != 1:
        raise TypeError("indicators must be a Function in DG0, such as problem.estimate()")
    if space.mesh is not cells.mesh:
        raise ValueError("the indicators belong to another mesh; estimate them on this one")
    values = np.abs(indicators.x.array[space.dofmap.list[: cells.count, 0]])
    if anywhere(cells.comm, ~np.isfinite(values)):
        raise ValueError("the indicators contain NaN or infinity; they must be finite")
    return (values / (largest(cells.comm, values) or 1)) ** 2


def _marked(cells: Cells, squares: np.ndarray, fraction: float) -> np.ndarray:
    """Dörfler's marking, by bisection on the threshold, so that no rank needs another's values."""
    if fraction == 1:
        return cells.all
    left_over = (1 - fraction) * total(cells.comm, squares)
    low = 0.0
    high = 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = total(cells.comm, squares[squares < middle**2]) <= left_over
        low, high = (middle, high) if enough else (low, middle)
    return np.flatnonzero((squares >= (1 - _ALIKE) * low**2) & (squares > 0))


def _subdivide(cells: Cells, marked: np.ndarray) -> tuple[Mesh, np.ndarray, np.ndarray]:
    """A finer straight mesh, each cell's parent, and its corners in the parent's reference cell."""
    d = cells.dim
    vertices = cells.entities(0)
    x = cells.nodes[:, : d + 1, :d] - cells.centre
    periods = periods_of(cells.mesh)
    if len(periods):
        x = x @ _SKEW[:d, :d]
        periods = periods @ _SKEW[:d, :d]
    count, *sums = (accumulate(cells.vertex_map, vertices, v) for v in (1.0, *np.moveaxis(x, 2, 0)))
    points = (np.column_stack(sums) / np.maximum(count, 1)[:, None])[: cells.vertex_map.size_local]
    coarse, rows = mesh_in_place(cells.comm, global_indices(cells.vertex_map)[vertices], points)
    coarse.topology.create_connectivity(d, 1)
    edges = dolfinx.mesh.compute_incident_entities(
        coarse.topology, rows[marked].astype(np.int32), d, 1
    )
    while True:
        fine, parent, _ = dolfinx.mesh.refine(coarse, edges, None, RefinementOption.parent_cell)
        missed = _unmatched_edges(coarse, fine, periods) if len(periods) else edges[:0]
        if not anywhere(cells.comm, len(np.setdiff1d(missed, edges)) > 0):
            break
        edges = np.union1d(edges, missed).astype(np.int32)
    made = fine.topology.original_cell_index - (cells.comm.exscan(len(parent)) or 0)
    parent = np.argsort(rows)[parent[made]]
    offsets = fine.geometry.x[fine.geometry.dofmaps[0][: len(parent)], :d] - x[parent, :1]
    corners = offsets @ np.linalg.inv(x[:, 1:] - x[:, :1])[parent]
    return fine, parent, np.round(2 * corners) / 2  # new vertices halve edges


def _unmatched_edges(coarse: Mesh, fine: Mesh, periods: np.ndarray) -> np.ndarray:
    """The boundary's edges that the fine mesh leaves whole, though it halves their images."""
    d = periods.shape[1]
    found = []
    for mesh, dim in [(fine, 0), (coarse, 1)]:
        mesh.topology.create_connectivity(d - 1, d)
        mesh.topology.create_connectivity(d - 1, dim)
        mesh.topology.create_connectivity(dim, d)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        entities = dolfinx.mesh.compute_incident_entities(mesh.topology, facets, d - 1, dim)
        found.append(mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, dim, entities), :d])
    vertices = KDTree(np.vstack(coarse.comm.allgather(found[0][:, 0])))
    middles = found[1].mean(axis=1)
    lengths = np.linalg.norm(found[1][:, 0] - found[1][:, 1], axis=1)
    own, *images = (
        vertices.query(middles + shift)[0] < _SAME_POINT * lengths
        for shift in (0, *periods, *-periods)
    )
    return entities[np.any(images, axis=0) & ~own]


def _facet_tags(
    cells: Cells, tags: MeshTags | None, parent: np.ndarray, corners: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A child's facet lies in its parent's facet i if λ_i = 0 at all its corners."""
    facets = simplex.facet_vertices(cells.dim)
    child, own, outer = np.nonzero((simplex.barycentric(corners)[:, facets] == 0).all(axis=2))
    parents = cells.entities(cells.dim - 1)[parent[child], outer]
    return _inherited(cells, tags, parents, nodes[child[:, None], facets[own]])


def _inherited(
    cells: Cells, tags: MeshTags | None, parents: np.ndarray, vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Entities' vertices and tags, once for each group that their parents are in."""
    rows = [np.zeros(0, dtype=int)]
    values = [np.zeros(0, dtype=int)]
    if tags is not None:
        index_map = cells.mesh.topology.index_map(tags.dim)
        known = cells.comm.allgather(np.unique(getattr(tags, "all_values", tags.values)))
        for tag in np.unique(np.concatenate(known)).tolist():
            rows.append(np.flatnonzero(accumulate(index_map, tags.find(tag), 1.0)[parents]))
            values.append(np.full(len(rows[-1]), tag))
    return vertices[np.concatenate(rows)], np.concatenate(values)
