"""How singular the field is at a vertex of the mesh.

Near a vertex u behaves like r^λ Φ(θ). The materials around it fill "sectors", and

    (σ Φ')' + λ² σ Φ = 0

on the circle. A flat interface has the "exponent" λ = 1. Where σ changes sign, Re λ can be as small
as the loss, and cells of size h then miss a fraction (h / ℓ)^(Re λ) of a feature of size ℓ.

At a wall the sectors are mirrored, which gives the exponents of a Dirichlet and of a Neumann
condition together. In 3D each vertex on Γ is taken for a point of an edge with its solid angle.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.parallel import deliver
from dolfinx_signlod.equation import corners, geometry
from dolfinx_signlod.equation.coefficient import Coefficient, read_tensors
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace

#: Neighbouring cells whose σ differs by less than this fraction are of one material.
_SAME_MATERIAL = 0.2
#: Angles and the logarithms of σ are rounded to this, so that equal corners are solved for once.
_RESOLUTION = 2e-3
#: Φ is a polynomial of this degree on each sector. That resolves the exponents up to `_LARGEST`.
_DEGREE = 8
_LARGEST = 3


class Sectors(NamedTuple):
    """The sectors around some owned vertices, by (vertex, sector), filled up with the angle 0.

    An anisotropic σ has the value √(σ_rr σ_θθ) here, and stretches its angle by √(σ_rr / σ_θθ).
    """

    vertices: np.ndarray
    angles: np.ndarray
    values: np.ndarray
    data: np.ndarray  # what the caller has given for one of the cells of each sector


def exponents_at(sigma: Coefficient, marked: np.ndarray) -> np.ndarray:
    """Return λ at the local dofs that a mask selects, and 1 elsewhere. Collective."""
    fine = sigma.fine
    result = np.ones(fine.num_owned, dtype=complex)
    if fine.dim == 2:
        sectors = read_sectors(sigma, marked)
        result[sectors.vertices] = exponents(sectors.angles, sectors.values)
    elif fine.dim == 3:
        interface = corners.read_interface(sigma)
        chosen = marked[interface.vertices]
        shares = 0.5 + np.outer(interface.excess[chosen], [-1, 1])
        values = np.column_stack([np.ones(chosen.sum()), interface.lossy_ratios[chosen]])
        result[interface.vertices[chosen]] = exponents(2 * np.pi * shares, values)
    return fine.with_ghosts(result)


def read_sectors(sigma: Coefficient, marked: np.ndarray, data: np.ndarray | None = None) -> Sectors:
    """Return the sectors around the vertices that a mask of the local dofs selects. Collective.

    `data` is by (owned cell, column). Cells whose first column differs are in different sectors.
    """
    fine = sigma.fine
    cells, places = np.nonzero(marked[fine.cell_corners])
    dofs = fine.cell_corners[cells, places]
    starts, angles = _wedges(fine, cells, places)
    values, stretches = _polar_values(sigma, cells, starts + angles / 2)
    given = np.zeros((len(cells), 1)) if data is None else data[cells]

    index_map = fine.V.dofmap.index_map
    owners = np.append(np.full(fine.num_owned, fine.comm.rank), index_map.owners)[dofs]
    names = geometry.global_dofs(fine.V)[dofs]
    table = deliver(fine.comm, owners, [names, starts, angles, stretches, values, given])
    names, starts, angles, stretches, values, given = table

    order, is_wall = _going_round(names, starts, angles, values)
    owned = names[order] - index_map.local_range[0]
    return _merged(owned, (angles * stretches)[order], values[order], given[order], is_wall)


def _wedges(
    fine: DiffusionSpace, cells: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the direction at which some cells start at a corner, and their angle there."""
    mesh = fine.V.mesh
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    reference = basix.geometry(mesh.basix_cell())
    edges = basix.topology(mesh.basix_cell())[1]
    ends = np.array([[sum(e) - c for e in edges if c in e] for c in range(len(reference))])
    directions = reference[ends] - reference[:, None]  # (corner, edge, axis)
    derivatives = element.tabulate(1, reference)[1:, :, :, 0]  # (axis, corner, node)
    along_edges = np.einsum("cea,acn->cen", directions, derivatives)

    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] @ [1, 1j, 0]
    first, second = np.einsum("ien,in->ei", along_edges[places], nodes - nodes[:, :1])
    turns = np.angle(second / first)
    return np.angle(np.where(turns > 0, first, second)), np.abs(turns)


def _polar_values(
    sigma: Coefficient, cells: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return √(σ_rr σ_θθ) and √(σ_rr / σ_θθ) of some cells, given the direction of r in each."""
    if sigma.is_isotropic:
        return sigma.values[cells].astype(complex), np.ones(len(cells), dtype=complex)
    tensors = read_tensors(sigma.form, sigma.fine)[cells].astype(complex)
    radial = np.column_stack([np.cos(directions), np.sin(directions)])
    along_r = np.einsum("ij,ijk,ik->i", radial, tensors, radial)
    along_angle = np.trace(tensors, axis1=1, axis2=2) - along_r
    stretches = np.sqrt(along_r / along_angle)
    return along_angle * stretches, stretches


def _going_round(
    names: np.ndarray, starts: np.ndarray, angles: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Order the cells around each vertex, from a wall or else from the largest jump of σ.

    Returns that order, and for each vertex whether it lies on a wall.
    """
    order = np.lexsort((starts, names))
    _, first, vertex, counts = np.unique(
        names[order], return_index=True, return_inverse=True, return_counts=True
    )
    place: np.ndarray = np.arange(len(order)) - first[vertex]
    before = order[first[vertex] + (place - 1) % counts[vertex]]
    gaps = np.abs(np.exp(1j * starts[order]) - np.exp(1j * (starts + angles)[before]))
    is_after_wall = gaps > _SAME_MATERIAL
    jumps = np.where(is_after_wall, np.inf, np.abs(np.log(values[order] / values[before])))
    start = np.lexsort((-jumps, vertex))[first]
    turned = np.lexsort(((place - place[start][vertex]) % counts[vertex], vertex))
    return order[turned], is_after_wall[start]


def _merged(
    dofs: np.ndarray, angles: np.ndarray, values: np.ndarray, data: np.ndarray, is_wall: np.ndarray
) -> Sectors:
    """Join the cells, which go round vertex after vertex, to sectors. Mirror them at a wall."""
    is_new = np.diff(dofs, prepend=-1) != 0
    is_new[1:] |= np.abs(np.log(values[1:] / values[:-1])) > _SAME_MATERIAL
    is_new[1:] |= data[1:, 0] != data[:-1, 0]
    first = np.flatnonzero(is_new)
    sector = np.cumsum(is_new) - 1
    sums = np.zeros((3, len(first)), dtype=complex)
    for row, term in zip(sums, (angles, values, np.ones(len(dofs))), strict=True):
        np.add.at(row, sector, term)

    vertices, counts = np.unique(dofs[first], return_counts=True)
    totals = counts * (1 + is_wall)
    places = np.arange(totals.max(initial=1))
    unfolded = np.where(places < counts[:, None], places, 2 * counts[:, None] - 1 - places)
    chosen = ragged.offsets(counts)[:-1, None] + unfolded.clip(min=0)
    is_present = places < totals[:, None]
    mean_values = sums[1] / sums[2]
    return Sectors(vertices, sums[0][chosen] * is_present, mean_values[chosen], data[first][chosen])


def exponents(angles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the λ with the least real part for sectors by (vertex, sector), or 1 if that is less.

    Without any loss a critical corner has Re λ = 0, up to round-off.
    """
    result = np.ones(len(angles), dtype=complex)
    counts = np.count_nonzero(angles, axis=1)
    ratios = values / values[:, :1]
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        own_angles = angles[rows, :count].astype(complex)
        own_ratios = ratios[rows, :count].astype(complex)
        keys = np.hstack([own_angles, np.log(own_ratios)]).view(float) / _RESOLUTION
        _, first, kind = np.unique(np.rint(keys), axis=0, return_index=True, return_inverse=True)
        result[rows] = _least_exponents(own_angles[first], own_ratios[first])[kind.ravel()]
    return result


def _least_exponents(angles: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve K Φ = λ² M Φ, with one finite element on each sector."""
    stiffness, mass = _interval_matrices()
    size = angles.shape[1] * _DEGREE
    K = np.zeros((len(angles), size, size), dtype=complex)
    M = np.zeros_like(K)
    for sector, (angle, value) in enumerate(zip(angles.T, values.T, strict=True)):
        dofs = (sector * _DEGREE + np.array([0, _DEGREE, *range(1, _DEGREE)])) % size
        spread = np.eye(size)[dofs]
        K += np.multiply.outer(value / angle, spread.T @ stiffness @ spread)
        M += np.multiply.outer(value * angle, spread.T @ mass @ spread)

    shift = np.exp(2j)  # K and M may both be singular, but not for a λ² so far from both axes
    with np.errstate(all="ignore"):
        squares = shift + 1 / np.linalg.eigvals(np.linalg.pinv(K - shift * M) @ M)
        roots = np.sqrt(squares)
    vertices = np.arange(len(roots))
    roots[~(np.abs(roots) < _LARGEST)] = 1
    roots[vertices, np.abs(roots).argmin(axis=1)] = 1  # the exponent 0 of the constant is left out
    return roots[vertices, roots.real.argmin(axis=1)]


@cache
def _interval_matrices() -> tuple[np.ndarray, np.ndarray]:
    """Return the stiffness and the mass matrix of the unit interval, whose ends come first."""
    interval = basix.CellType.interval
    element = basix.create_element(
        basix.ElementFamily.P, interval, _DEGREE, basix.LagrangeVariant.gll_warped
    )
    points, weights = basix.make_quadrature(interval, 2 * _DEGREE)
    values, derivatives = element.tabulate(1, points)[:, :, :, 0]
    return derivatives.T * weights @ derivatives, values.T * weights @ values
