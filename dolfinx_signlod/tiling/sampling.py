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
from dolfinx_signlod.equation.geometry import num_cells

#: Newton's method has converged by then in any cell that is not about to fold.
_NEWTON_STEPS = 8
#: A point is in a cell if its reference coordinates miss the reference cell by less than this.
_INSIDE = 1e-6


def basis_at(fine: FineSpace, x: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Return the basis functions by (point, local dof), and which points lie in an owned cell.

    The points are given by (point, 3). The rows of those in no owned cell are zero.
    """
    mesh = fine.V.mesh
    points, cells = _candidates(fine, x)
    X, misses = _pull_back(fine, x[points, : fine.dim], cells)
    order = np.lexsort((misses, points))
    best = order[np.unique(points[order], return_index=True)[1]]
    best = best[misses[best] < _INSIDE]

    dofs = fine.V.dofmap.list[cells[best]]
    values = fine.V.element.basix_element.tabulate(0, X[best].astype(mesh.geometry.x.dtype))
    places = np.repeat(points[best], dofs.shape[1]), dofs.ravel()
    basis = ragged.added_up((values.ravel(), places), (len(x), len(fine.x)))
    return basis, np.isin(np.arange(len(x)), points[best])


def _candidates(fine: FineSpace, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of a point and an owned cell that may hold it. A curved cell may bulge."""
    mesh = fine.V.mesh
    owned = np.arange(num_cells(mesh), dtype=np.int32)
    padding = fine.volumes.max(initial=0) ** (1 / fine.dim) / 8
    tree = geometry.bb_tree(mesh, fine.dim, padding=padding, entities=owned)
    hits = geometry.compute_collisions_points(tree, x)
    return np.repeat(np.arange(len(x)), np.diff(hits.offsets)), np.array(hits.array)


def _pull_back(fine: FineSpace, x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference coordinates of each point in its cell, and how far it is outside."""
    mesh = fine.V.mesh
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : fine.dim] - x[:, None]
    X = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(x), 1))
    is_affine = nodes.shape[1] == fine.dim + 1
    for _ in range(1 if is_affine else _NEWTON_STEPS):
        images = np.einsum("dpn,pni->pid", element.tabulate(1, X)[..., 0], nodes)
        gaps, jacobians = np.split(images, [1], axis=2)
        is_regular = np.linalg.det(jacobians) != 0
        step = np.ones_like(X)
        step[is_regular] = np.linalg.solve(jacobians[is_regular], gaps[is_regular])[..., 0]
        X = (X - step).clip(-1, 2)
    upper = X.sum(axis=1) if mesh.ufl_cell().is_simplex else X.max(axis=1)
    misses = np.maximum(-X.min(axis=1), upper - 1)
    return X, misses if is_affine else np.maximum(misses, np.abs(step).max(axis=1))
