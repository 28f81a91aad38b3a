"""The values of one field, or of many, at given points.

DOLFINx evaluates one function at a time, and finds cells by their convex hulls. Here many fields
are wanted at the same points, so the basis functions are evaluated once, as a sparse matrix. The
cell of a point is found by Newton's method, which is exact at a curved interface too.
"""

from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem, geometry
from numpy.typing import ArrayLike

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, ragged, require_same, total
from dolfinx_signlod.base.internals import local_space
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.geometry import describe_point, is_curved, num_cells
from dolfinx_signlod.equation.rewriting import Rewriter

#: This many points are sampled at a time, which bounds the memory.
_POINTS_AT_ONCE = 2**15
#: After this many steps, Newton's method has converged in any cell that is not about to fold.
_NEWTON_STEPS = 8
#: A point is in a cell if its reference coordinates miss the reference cell by less than this.
_INSIDE = 1e-6


def sample(
    fine: FineSpace,
    coefficients: np.ndarray,
    terms: np.ndarray,
    points: ArrayLike,
    rewriter: Rewriter,
) -> np.ndarray:
    """Return the fields `coefficients @ terms` at the user's points, on every rank. Collective.

    Args:
        fine: The space of the fields.
        coefficients: By (field, term). They are the same on all ranks.
        terms: By (term, owned dof).
        points: By (point, axis). They are the same on all ranks.
        rewriter: Of the problem's form. It warns of a point at which the field is not physical.

    Returns:
        The values by (field, point), and then by component if the field is a vector.

    Raises:
        SignLODError: If a point lies outside the mesh.
    """
    comm = fine.comm
    x = read_points(comm, points, fine.dim)
    shape = fine.V.value_shape
    with_ghosts = np.zeros((len(fine.x), len(terms)), SCALAR)
    for column, term in zip(with_ghosts.T, terms, strict=True):
        column[:] = fine.with_ghosts(term)

    values = np.zeros((len(coefficients), len(x), *shape), SCALAR)
    for some in batches(np.arange(len(x))):
        basis, is_found = basis_at(fine, np.pad(x[some], [(0, 0), (0, 3 - fine.dim)]))
        # Where a field jumps between the cells of two ranks, one of them gives its value.
        ranks = np.where(is_found, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, ranks, MPI.MIN)
        if (is_outside := ranks == comm.size).any():
            raise SignLODError(
                f"The point {describe_point(x[some[is_outside.argmax()]], fine.dim)} lies outside "
                "the mesh, or in a hole of it. Leave it out."
            )
        own = (coefficients @ (basis @ with_ghosts).T).reshape(len(coefficients), len(some), *shape)
        own[:, ranks != comm.rank] = 0
        values[:, some] = total(comm, own)
    rewriter.check_points(x)
    return values


def read_points(comm: MPI.Intracomm, points: ArrayLike, dim: int) -> np.ndarray:
    """Check the user's points, and return them by (point, axis). Collective."""
    with on_all_ranks(comm):
        x = np.atleast_2d(points)
        has_shape = x.ndim == 2 and dim <= x.shape[1] <= 3
        if not (has_shape and x.dtype.kind in "iuf" and np.isfinite(x).all()):
            raise SignLODError(
                f"points must be an array of finite coordinates with a row for each point, and "
                f"{dim} columns. It has the shape {x.shape}."
            )
    x = np.array(x[:, :dim], float, order="C")
    require_same(comm, ragged.digest(x), "points")
    return x


def batches(indices: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the indices of some points in runs that are short enough for `basis_at`."""
    for start in range(0, len(indices), _POINTS_AT_ONCE):
        yield indices[start : start + _POINTS_AT_ONCE]


def basis_at(fine: FineSpace, x: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
    """Return the basis functions at some points, and which points lie in an owned cell.

    The points are given by (point, 3). The matrix has a column for each local dof, and a row for
    each component at each point. The rows of a point in no owned cell are zero. Collective.
    """
    # A curved cell may bulge out of the box around its nodes, so the rest gets a second look.
    largest = fine.volumes.max(initial=0) ** (1 / fine.dim)
    points, cells, X = _locate(fine, x, np.arange(len(x)), _INSIDE * largest)
    if is_curved(fine.V.mesh):
        rest = _locate(fine, x, np.setdiff1d(np.arange(len(x)), points), largest / 8)
        points, cells, X = map(np.concatenate, zip((points, cells, X), rest, strict=True))

    if fine.is_diffusion:  # scalar Lagrange functions need no map
        values = _tabulate(fine.V.element.basix_element, X)[0, :, None]
    else:
        values = _mapped_basis(fine.V, x[points], cells)
    components = values.shape[1]
    rows = components * points[:, None, None] + np.arange(components)[:, None]
    rows, dofs = np.broadcast_arrays(rows, fine.cell_dofs[cells, None])
    entries = values.ravel(), (rows.ravel(), dofs.ravel())
    basis = ragged.added_up(entries, (components * len(x), len(fine.x)))
    return basis, np.isin(np.arange(len(x)), points)


def _mapped_basis(V: fem.FunctionSpace, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the basis functions of any element, by (point, component, dof of the point's cell).

    DOLFINx applies the Piola map and the orientation of the cell. It evaluates one basis function
    in all cells at once, in a space in which all cells have the same dofs. Collective.
    """
    element = V.ufl_element()
    if element.is_mixed:  # which DOLFINx does not evaluate
        values = np.empty((len(x), 0, 0))
        for sub_element in element.sub_elements:
            block = _mapped_basis(fem.functionspace(V.mesh, sub_element), x, cells)
            _, components, dofs = block.shape
            values = np.pad(values, [(0, 0), (0, components), (0, dofs)])
            values[:, -components:, -dofs:] = block
        return values
    blocks = V.dofmap.list.shape[1]
    dofmap = np.tile(np.arange(blocks, dtype=np.int32), (len(V.dofmap.list), 1))
    phi = fem.Function(local_space(V, V.mesh, dofmap, blocks), dtype=np.float64)
    values = np.empty((len(x), V.value_size, len(phi.x.array)))
    for j, unit_vector in enumerate(np.eye(len(phi.x.array))):
        phi.x.array[:] = unit_vector
        values[..., j] = phi.eval(x, cells).reshape(len(x), V.value_size)
    return values


def _locate(
    fine: FineSpace, x: np.ndarray, wanted: np.ndarray, padding: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the wanted points that lie in an owned cell, their cells, and their X."""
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
