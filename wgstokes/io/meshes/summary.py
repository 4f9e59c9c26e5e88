"""A mesh in a few lines of text."""

import itertools
from collections.abc import Iterator

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from wgstokes.geometry.cells import Cells
from wgstokes.geometry.facets import Facets
from wgstokes.geometry.meshes import as_mesh_data
from wgstokes.geometry.quality import worst_cell
from wgstokes.support.parallel import accumulate, distinct, largest, total

_BINS = np.geomspace(1, 1e12, 12_000)  # quantiles to 0.3%, without gathering the cells


def describe_mesh(mesh: Mesh | MeshData) -> str:
    """The cells, the extent, the aspect ratios, and each tagged group, as text. Collective."""
    return "\n".join(_lines(as_mesh_data(mesh)))


def _lines(domain: MeshData) -> Iterator[str]:
    cells = Cells(domain.mesh)
    comm = cells.comm
    d = cells.dim
    facets = Facets(cells)
    order = cells.element.embedded_superdegree
    kind = ("triangles", "tetrahedra")[d - 2] + (f" of order {order}" if order > 1 else "")
    yield f"cells         {comm.allreduce(cells.count):,} {kind}"
    x = cells.nodes.reshape(-1, 3)[:, :d]
    low = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    ranges = zip("xyz", low, 2 * cells.centre - low, strict=False)
    yield "extent        " + ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in ranges)
    median, high, worst = _aspect_ratios(cells)
    yield f"aspect ratio  {median:.3g} median, {high:.3g} at 99%, {worst:.4g} at most"
    quality, where = worst_cell(cells)
    place = f", in the cell at ({', '.join(f'{x:.4g}' for x in where)})" if quality < 1 else ""
    yield f"least scaled Jacobian  {quality:.3g}{place}"
    if (pieces := facets.count_pieces()) > 1:
        yield f"pieces        {pieces}, which no facet joins"

    yield f"\n{'boundary':24} {'tag':>5} {'facets':>9} {('length', 'area')[d - 2]:>13}  centre"
    areas, moments = cells.facet_moments(*np.divmod(facets.exterior, d + 1))
    rest = np.ones(len(areas), dtype=bool)
    rows = []
    for name, tag, members in _groups(domain, cells, d - 1):
        rows.append((name, str(tag), members[facets.index[facets.exterior]]))
        rest &= ~rows[-1][2]
    for name, label, chosen in [*rows, ("(no tag)", "", rest)]:
        if count := int(total(comm, chosen)):
            area = float(total(comm, areas[chosen]))
            centre = total(comm, moments[chosen]) / area
            centre[np.abs(centre) < 1e-12 * cells.length] = 0
            place = ", ".join(f"{value:.4g}" for value in centre)
            yield f"{name:24} {label:>5} {count:9,} {area:13.6g}  ({place})"
        elif label not in ("", "0"):
            yield f"{name:24} {label:>5}   not on the boundary; choose the fluid with --cells"
    for number, (name, tag, members) in enumerate(_groups(domain, cells, d)):
        if not number:
            yield f"\n{'cell group':24} {'tag':>5} {'cells':>9}"
        yield f"{name:24} {tag:>5} {int(total(comm, members[: cells.count])):9,}"


def _aspect_ratios(cells: Cells) -> tuple[float, float, float]:
    """The median, 99th percentile and greatest of the longest edge over the least height."""
    corners = cells.straight.corners
    first, second = np.array(list(itertools.combinations(range(cells.dim + 1), 2))).T
    longest = np.linalg.norm(corners[:, first] - corners[:, second], axis=2).max(axis=1)
    ratios = longest * np.linalg.norm(cells.straight.barycentric_gradients, axis=2).max(axis=1)
    below = np.cumsum(cells.comm.allreduce(np.histogram(ratios, _BINS)[0]))
    bins = np.searchsorted(below, np.array([0.5, 0.99]) * below[-1])
    median, high = np.sqrt(_BINS[bins] * _BINS[bins + 1])
    return median, high, largest(cells.comm, ratios)


def _groups(domain: MeshData, cells: Cells, dim: int) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each group's names, its tag, and whether each local entity is in it."""
    tags = domain.cell_tags if dim == cells.dim else domain.facet_tags
    for tag in distinct(cells.comm, getattr(tags, "all_values", tags.values)) if tags else ():
        names = [name for name, group in domain.physical_groups.items() if group == (dim, tag)]
        members = accumulate(domain.mesh.topology.index_map(dim), tags.find(tag), 1.0) > 0
        text = ", ".join(name if name.isprintable() else repr(name) for name in names)
        yield text, tag, members
