"""The viscous term of a body of revolution, for the flux density w = Ru.

R∇u has the rows and columns (r, z, θ). It is the plane weak gradient of w, plus the *hoop part*
Tw = (w_r e_θ ⊗ e_θ − w ⊗ e_r) / r. The term is (μ/R (∇_w w + Tw), ∇_w v + Tv), and a `Material`
holds μ/R. Values are at the material rule's points.
"""

import numpy as np

from wgstokes.geometry import simplex
from wgstokes.geometry.spaces import Spaces
from wgstokes.physics.material import Material, at_points


def radii(spaces: Spaces, cells: np.ndarray) -> np.ndarray:
    """r, (cells, q)."""
    return spaces.cells.positions(spaces.elements.material_rule[0], cells)[0]


def hoop_part(w: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Tw, (..., 3, 3), for w (..., 2) and r (...)."""
    tensors = np.zeros((*w.shape[:-1], 3, 3))
    tensors[..., :2, 0] = -w / r[..., None]
    tensors[..., 2, 2] = w[..., 0] / r
    return tensors


def _stress(material: Material, cells: np.ndarray, G: np.ndarray) -> np.ndarray:
    """That of tensors (cells, q, ...), without any tangent."""
    viscosity = material.viscosity[cells].reshape(len(cells), -1, *[1] * (G.ndim - 2))
    return viscosity * (G + G.mT if material.symmetric else G)


def _modes(spaces: Spaces) -> np.ndarray:
    return simplex.modes(spaces.degree + 1, spaces.elements.material_rule[0])


def _measure(spaces: Spaces, cells: np.ndarray) -> np.ndarray:
    points, weights = spaces.elements.material_rule
    return spaces.cells.determinants(points, cells) * weights


def viscous_matrices(
    spaces: Spaces, material: Material, cells: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """The term on some cells, given their `gradient_matrices`."""
    table = _modes(spaces)
    count, _, size = gradients.shape
    plane = table @ gradients.reshape(count, table.shape[1], 4 * size)
    basis = spaces.basis_values(spaces.elements.material_rule[0], cells)
    G = np.zeros((count, len(table), size, 3, 3))
    G[:, :, : basis.shape[2]] = hoop_part(basis, radii(spaces, cells)[:, :, None])
    G[..., :2, :2] += np.moveaxis(plane.reshape(count, len(table), 2, 2, size), 4, 2)
    stress = _stress(material, cells, G)
    if tangent := material.tangent:
        direction = tangent.direction[cells]
        along = 2 * tangent.factor[cells, :, None] * np.einsum("cqab,cqiab->cqi", direction, G)
        stress += along[..., None, None] * direction[:, :, None]
    stress *= _measure(spaces, cells)[..., None, None, None]
    rows, columns = (a.swapaxes(1, 2).reshape(count, size, 9 * len(table)) for a in (G, stress))
    return rows @ columns.mT


def hoop_work(
    spaces: Spaces, material: Material, cells: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """That of a plane weak gradient's stress on Tv, (cells, dofs)."""
    if not len(cells):
        return np.zeros(spaces.velocity_dofs[cells].shape)
    table = _modes(spaces)
    G = (table @ gradient.reshape(len(cells), -1, 4)).reshape(len(cells), -1, 2, 2)
    forces = -_stress(material, cells, G)[..., 0] / radii(spaces, cells)[..., None]
    basis = spaces.basis_values(spaces.elements.material_rule[0], cells)
    return np.einsum("cq,cqa,cqia->ci", _measure(spaces, cells), forces, basis)


def hoop_moments(
    spaces: Spaces, material: Material, cells: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """Those of the stress of Tw against the plane tensors, (cells, modes · 4), for local dofs w."""
    if not len(cells):
        return np.zeros((0, spaces.elements.gradient.dim))
    basis = spaces.basis_values(spaces.elements.material_rule[0], cells)
    values = np.einsum("cqia,ci->cqa", basis, w[spaces.velocity_dofs[cells]])
    stress = _stress(material, cells, hoop_part(values, radii(spaces, cells)))[..., :2, :2]
    moments = np.einsum("cq,qm,cqab->cmab", _measure(spaces, cells), _modes(spaces), stress)
    return moments.reshape(len(cells), -1)


def strain_rates(spaces: Spaces, plane: np.ndarray, w: np.ndarray) -> np.ndarray:
    """D of u, (cells, q, 3, 3), from the plane one of w and from the values of w."""
    r = radii(spaces, spaces.cells.all)
    hoop = hoop_part(w, r)
    D = (hoop + hoop.mT) / 2
    D[..., :2, :2] += plane
    return D / (2 * np.pi * r)[..., None, None]


def kernel_rows(spaces: Spaces, material: Material) -> np.ndarray:
    """What `weigh_revolved` in kernels.c reads after the viscosity, (cells, 2, q)."""
    resistance = at_points(spaces, material.resistance) * (material.tensor is None)
    weights = spaces.elements.material_rule[1]
    return np.stack([1 / radii(spaces, spaces.cells.all), resistance * weights], axis=1)
