"""A scalar's flux through a plane cut."""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import legendre_element
from wgstokes.results import sections
from wgstokes.support.parallel import total
from wgstokes.transport.scalar_state import ScalarState
from wgstokes.transport.wind import Wind


def flux_through(scalar: ScalarState, section: sections.Section) -> float:
    """∫((u + drift)c − κ∇c)·n. Along facets it is the mean of both sides. Collective."""
    space = scalar.space
    spaces = space.spaces
    sections.rules(spaces, section)  # raises if it misses the mesh
    origin, normal, radius = sections.plane_of(spaces, section)
    degree = space.reference.degree
    c = scalar.values()
    wind = scalar.system().operator.wind
    if velocity := scalar.state.mesh_velocity:  # the plane stays where it is
        wind = Wind(spaces, wind.source + spaces.unjoined.scattered(velocity.flux))
    diffusivity = scalar.equation().diffusivity() * space.reference.rule[1] @ space.reference.values
    results = []
    for side in (1, -1):
        cut = sections.cut(spaces, origin, side * normal, radius, spaces.degree + 2 * degree)
        table = legendre_element(spaces.dim, degree).basix_element.tabulate(1, cut.X)[..., 0]
        value, *slopes = np.einsum("jqm,qm->jq", table, c[cut.cell])
        w = np.einsum("qm,qma->qa", simplex.modes(spaces.degree, cut.X), wind.modes[cut.cell])
        carried = (w * cut.areas).sum(axis=1) * np.sign(spaces.cells.own_frame[1][cut.cell])
        inverse = np.linalg.inv(spaces.cells.map(cut.X[:, None], cut.cell)[1][:, 0])
        across = np.einsum("jq,qja,qa->q", slopes, inverse, cut.true_areas)
        kappa = np.einsum("qm,qm->q", table[0], diffusivity[cut.cell])
        flux = side * (carried * value - kappa * across).sum()
        results.append(total(spaces.comm, np.array([[flux, cut.sizes.sum()]])))
    fluxes, areas = np.transpose(results)
    return float(fluxes.sum() * areas.max() / areas.sum())
