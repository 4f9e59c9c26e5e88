"""The levels of a moving mesh, to and from a checkpoint. docs/formats.md states the records."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.io.checkpoint import Record, as_values, from_values
from wgstokes.moving.mesh import MeshLevel, MovingMesh
from wgstokes.support.parallel import accumulate
from wgstokes.system.facet_moments import from_moments

NODES, SURFACES, WALLS = LABELS = "the mesh", "the mesh's surfaces", "the mesh's walls"


def records_of(mesh: MovingMesh, levels: Sequence[MeshLevel]) -> list[Record]:
    """All is counted from the mesh at the start. Collective."""
    discretisation = mesh.discretisation
    spaces = discretisation.spaces
    cells = spaces.cells
    d = spaces.dim
    degree = cells.element.embedded_superdegree
    start = spaces.unjoined.cells.at_start.coordinates
    moved = np.hstack([(level.x - start)[:, :d] for level in levels])[cells.node_numbers]
    records = [Record(NODES, np.zeros(0), degree, (_to_even_points(mesh) @ moved).mT)]
    if not discretisation.surfaces:
        return records
    corners = cells.node_numbers[:, : d + 1]
    at_base = np.tile((mesh.base - start)[corners, :d], len(levels))
    true = np.hstack([level.surface for level in levels])[cells.entities(0)] + at_base
    table = simplex.barycentric(simplex.even_points(d, 1))
    growths = np.array([level.growth for level in levels]) + mesh.first_growth()
    records.append(Record(SURFACES, growths, 1, (table @ true).mT))
    sides = discretisation.boundary.compliant
    values = []
    for level in levels:
        dofs = discretisation.velocity.zeros()
        dofs[spaces.normal_dofs(sides)] = np.einsum(
            "sim,sm->si", from_moments(spaces, sides), level.swept
        )
        values.append(as_values(spaces.unjoined, spaces.reference_dofs(dofs)).mT)
    return [*records, Record(WALLS, np.zeros(0), spaces.degree, np.hstack(values))]


def levels_of(mesh: MovingMesh, records: dict[str, Record], count: int) -> list[MeshLevel]:
    """Without their `values` and `velocity`; at the start, if there is no record. Collective."""
    discretisation = mesh.discretisation
    spaces = discretisation.spaces
    cells = spaces.cells
    d = spaces.dim
    start = spaces.unjoined.cells.at_start.coordinates
    moved = np.zeros((len(start), count * d))
    if NODES in records:
        in_cells = np.linalg.inv(_to_even_points(mesh)) @ _values(records[NODES]).mT
        moved = _means(spaces.mesh.geometry.index_map(), cells.node_numbers, in_cells)
    levels = [
        replace(mesh.present, x=start + np.pad(part, [(0, 0), (0, 3 - d)]))
        for part in np.split(moved, count, axis=1)
    ]
    if not (surfaces := discretisation.surfaces):
        return levels
    if SURFACES not in records:  # they start from where the mesh is
        return [mesh.with_surfaces_in_place(level) for level in levels]
    table = np.linalg.inv(simplex.barycentric(simplex.even_points(d, 1)))
    at_base = np.tile((mesh.base - start)[cells.node_numbers[:, : d + 1], :d], len(levels))
    true = table @ _values(records[SURFACES]).mT - at_base
    true = _means(cells.vertex_map, cells.entities(0), true) * surfaces.is_mobile[:, None]
    growths = records[SURFACES].numbers - mesh.first_growth()
    for number, level in enumerate(levels):
        columns = slice(d * number, d * (number + 1))
        dofs = from_values(spaces.unjoined, _values(records[WALLS])[:, columns].mT)
        swept = surfaces.moments(spaces.scattered(dofs))[surfaces.walls]
        levels[number] = replace(
            level, surface=true[:, columns], swept=swept, growth=float(growths[number])
        )
    return levels


def _values(record: Record) -> np.ndarray:
    assert record.values is not None
    return record.values


def _means(index_map: object, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    counted = np.insert(values, 0, 1, axis=2)
    sums = accumulate(index_map, numbers, counted, width=counted.shape[2])
    return sums[:, 1:] / sums[:, :1]


def _to_even_points(mesh: MovingMesh) -> np.ndarray:
    element = mesh.discretisation.spaces.cells.element.basix_element
    points = simplex.even_points(element.points.shape[1], element.degree)
    return element.tabulate(0, points)[0, :, :, 0]
