"""The values of the basis functions of a space at many points.

DOLFINx evaluates one function at a time, and finds cells by their convex hulls. Here many functions
are wanted at the same points, and a curved interface must part them exactly.
"""

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import geometry

from dolfinx_signlod.base import ragged
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.geometry import is_curved, num_cells

#: Newton's method has converged by then in any cell that is not about to fold.
_NEWTON_STEPS = 8
#: A point is in a cell if its reference coordinates miss the reference cell by less than this.
_INSIDE = 1e-6


def basis_at(fine: FineSpace, x: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Return the basis functions by (point, local dof), and which points lie in an owned cell.

    The points are given by (point, 3). The rows of those in no owned cell are zero.
    """
    # A curved cell may bulge out of the box around its nodes, so the rest gets a second look.
    largest = fine.volumes.max(initial=0) ** (1 / fine.dim)
    points, cells, X = _locate(fine, x, np.arange(len(x)), _INSIDE * largest)
    if is_curved(fine.V.mesh):
        rest = _locate(fine, x, np.setdiff1d(np.arange(len(x)), points), largest / 8)
        points, cells, X = map(np.concatenate, zip((points, cells, X), rest, strict=True))

    dofs = fine.V.dofmap.list[cells]
    values = _tabulate(fine.V.element.basix_element, X)[0]
    places = np.repeat(points, dofs.shape[1]), dofs.ravel()
    basis = ragged.added_up((values.ravel(), places), (len(x), len(fine.x)))
    return basis, np.isin(np.arange(len(x)), points)


def _locate(
    fine: FineSpace, x: np.ndarray, wanted: np.ndarray, padding: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return those of the wanted points that lie in an owned cell, their cells, and their X."""
    mesh = fine.V.mesh
    owned = np.arange(num_cells(mesh), dtype=np.int32)
    tree = geometry.bb_tree(mesh, fine.dim, padding=padding, entities=owned)
    hits = geometry.compute_collisions_points(tree, x[wanted])
    points = np.repeat(wanted, np.diff(hits.offsets))
    X, misses = _pull_back(fine, x[points, : fine.dim], hits.array)
    order = np.lexsort((misses, points))
    best = order[np.unique(points[order], return_index=True)[1]]
    best = best[misses[best] < _INSIDE]
    return points[best], hits.array[best], X[best]


def _pull_back(fine: FineSpace, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference coordinates of each point in its cell, and how far it is outside."""
    mesh = fine.V.mesh
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : fine.dim] - x[:, None]
    X = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(x), 1))
    is_affine = nodes.shape[1] == fine.dim + 1
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        images = np.einsum("dpn,pni->pid", _tabulate(element, X), nodes)
        gaps, jacobians = np.split(images, [1], axis=2)
        is_regular = np.linalg.det(jacobians) != 0
        step = np.ones_like(X)
        step[is_regular] = np.linalg.solve(jacobians[is_regular], gaps[is_regular])[..., 0]
        X = (X - step).clip(-1, 2)
    upper = X.sum(axis=1) if mesh.ufl_cell().is_simplex else X.max(axis=1)
    misses = np.maximum(-X.min(axis=1), upper - 1)
    return X, misses if is_affine else np.maximum(misses, np.abs(step).max(axis=1))


def _tabulate(element: basix.finite_element.FiniteElement, X: np.ndarray) -> np.ndarray:
    """Return the basis and its gradient by (derivative, point, dof). Basix crashes on no points."""
    return element.tabulate(1, np.pad(X, [(0, 1), (0, 0)]))[:, :-1, :, 0]
