"""The basis functions of any element at given points, as a sparse matrix.

DOLFINx evaluates one function at a time, finds cells by their convex hulls, and gives up on a
strongly curved cell. Here many fields are wanted at the same points, and a curved interface must
separate them exactly. So the cell of a point is found by Newton's method on its reference
coordinates X.
"""

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import SignLODError, ragged
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.geometry import num_cells

#: After this many steps, Newton's method has converged if it has started near enough.
_NEWTON_STEPS = 8
#: If it fails from the centre of a cell, it starts from a lattice with this many steps to an edge.
_LATTICE_STEPS = 4
#: A point is in a cell if its reference coordinates miss the reference cell by less than this.
_INSIDE = 1e-6


def basis_at(fine: FineSpace, x: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Return the basis functions at some points, and which points lie in an owned cell.

    The points are given by (point, 3). The matrix has a column for each local dof, and a row for
    each component at each point. The rows of a point in no owned cell are zero. Collective.
    """
    mesh = fine.V.mesh
    cell = mesh.basix_cell()
    size = fine.volumes.max(initial=0) ** (1 / fine.dim)
    centre = basix.geometry(cell).mean(axis=0, keepdims=True)
    points, cells, X = _locate(mesh, x, np.arange(len(x)), _INSIDE * size, centre)
    if not _is_affine(mesh):  # a curved cell may also bulge out of the box around its nodes
        lattice = basix.create_lattice(cell, _LATTICE_STEPS, basix.LatticeType.equispaced, True)
        rest = _locate(mesh, x, np.setdiff1d(np.arange(len(x)), points), size / 2, lattice)
        points, cells, X = map(np.concatenate, zip((points, cells, X), rest, strict=True))

    values = _cell_basis(fine.V, cells, X)
    components = values.shape[1]
    rows = components * points[:, None, None] + np.arange(components)[:, None]
    rows, dofs = np.broadcast_arrays(rows, fine.cell_dofs[cells, None])
    entries = values.ravel(), (rows.ravel(), dofs.ravel())
    basis = ragged.added_up(entries, (components * len(x), len(fine.x)))
    return basis, np.isin(np.arange(len(x)), points)


def _cell_basis(V: fem.FunctionSpace, cells: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return the basis functions of each point's cell, by (point, component, dof of the cell)."""
    element = V.ufl_element()
    if element.is_mixed:
        values = np.empty((len(X), 0, 0))
        for i in range(V.num_sub_spaces):
            block = _cell_basis(V.sub(i), cells, X)
            _, components, dofs = block.shape
            values = np.pad(values, [(0, 0), (0, components), (0, dofs)])
            values[:, -components:, -dofs:] = block
        return values
    if element.sub_elements:  # each component is a copy of one scalar element
        copies = np.arange(V.value_size)
        if element.is_symmetric:  # only the lower triangle is stored, row by row
            columns, rows = np.sort(np.indices(V.value_shape).reshape(2, -1), axis=0)
            copies = rows * (rows + 1) // 2 + columns
        return np.kron(_cell_basis(V.sub(0), cells, X), np.eye(V.num_sub_spaces)[copies])
    if element.is_quadrature:
        raise SignLODError(
            "A quadrature element has no values between its points, so it cannot be sampled. Use "
            "a DG element."
        )

    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
    if not len(X):  # DOLFINx would divide by the number of cells
        return np.empty((0, V.value_size, element.dim))
    values = np.ascontiguousarray(_tabulate(element.basix_element, X)[0])
    if V.element.needs_dof_transformations:
        orientations = V.mesh.topology.get_cell_permutation_info()[cells]
        V.element.T_apply(values.ravel(), orientations, values.shape[2])
    if element.basix_element.map_type != basix.MapType.identity:
        J = np.ascontiguousarray(_cell_map(V.mesh, cells, X, 0)[..., 1:])
        values = element.basix_element.push_forward(values, J, np.linalg.det(J), np.linalg.inv(J))
    return values.mT


def _locate(
    mesh: Mesh, x: np.ndarray, wanted: np.ndarray, padding: float, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the wanted points that lie in an owned cell, their cells, and their X.

    Newton's method runs from each of some `starts`, in each cell whose padded box holds the point.
    """
    owned = np.arange(num_cells(mesh), dtype=np.int32)
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=owned)
    hits = geometry.compute_collisions_points(tree, x[wanted])
    points = np.repeat(wanted, np.diff(hits.offsets))
    cells = hits.array
    if len(starts) > 1:  # the padding suits the largest cell, so leave out far smaller ones
        rays = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]] - x[points, None]
        gaps = np.maximum(rays.min(axis=1), -rays.max(axis=1)).max(axis=1)
        is_near = gaps < np.ptp(rays, axis=1).max(axis=1) / 4
        points, cells = (np.repeat(array[is_near], len(starts)) for array in (points, cells))
    X = np.tile(starts, (len(cells) // len(starts), 1))
    X, misses = _pull_back(mesh, x[points, None, : X.shape[1]], cells, X)
    order = np.lexsort((misses, points))
    best = order[np.unique(points[order], return_index=True)[1]]
    best = best[misses[best] < _INSIDE]
    return points[best], cells[best], X[best]


def _pull_back(
    mesh: Mesh, x: np.ndarray, cells: np.ndarray, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Improve a guess of each point's X. Returns X, and how far it lies outside the cell."""
    is_affine = _is_affine(mesh)
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        gaps, jacobians = np.split(_cell_map(mesh, cells, X, x), [1], axis=2)
        is_regular = np.linalg.det(jacobians) != 0
        step = np.ones_like(X)
        step[is_regular] = np.linalg.solve(jacobians[is_regular], gaps[is_regular])[..., 0]
        X = (X - step).clip(-5, 6)
    upper = X.sum(axis=1) if mesh.ufl_cell().is_simplex else X.max(axis=1)
    misses = np.maximum(-X.min(axis=1), upper - 1)
    return X, misses if is_affine else np.maximum(misses, np.abs(step).max(axis=1))


def _cell_map(
    mesh: Mesh, cells: np.ndarray, X: np.ndarray, origins: np.ndarray | int
) -> np.ndarray:
    """Return F(X) - origin and then the Jacobian of a cell's map F, by (point, axis, column)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : X.shape[1]] - origins
    return np.einsum("dpn,pni->pid", _tabulate(element, X)[..., 0], nodes)


def _is_affine(mesh: Mesh) -> bool:
    return mesh.geometry.dofmaps[0].shape[1] == mesh.topology.dim + 1


def _tabulate(element: basix.finite_element.FiniteElement, X: np.ndarray) -> np.ndarray:
    """Return the basis and its gradient, by (derivative, point, dof, component).

    Basix crashes on an empty array of points, so this adds one.
    """
    return element.tabulate(1, np.pad(X, [(0, 1), (0, 0)]))[:, :-1]
