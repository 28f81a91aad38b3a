"""The values of one field, or of many, at the user's points."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, ragged, require_same, total
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.rewriting import Rewriter
from dolfinx_signlod.outputs.basis import basis_at

#: This many points are sampled at a time, which bounds the memory.
_POINTS_AT_ONCE = 2**13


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
            point = tuple(x[some[is_outside.argmax()]].tolist())
            raise SignLODError(
                f"The point {point} lies outside the mesh, or in a hole of it. Leave it out. A "
                "point on a curved boundary may lie just outside the cells that approximate it: "
                "move it inwards a little."
            )
        own = (coefficients @ (basis @ with_ghosts).T).reshape(len(coefficients), len(some), *shape)
        own[:, ranks != comm.rank] = 0
        values[:, some] = total(comm, own)
    rewriter.check_points(x)
    return values


def read_points(comm: MPI.Intracomm, points: ArrayLike, dim: int) -> np.ndarray:
    """Check the user's points, and return them by (point, axis). Collective."""
    with on_all_ranks(comm):
        x = np.asarray(points)
        if x.ndim < 2:  # one point, or in 1D one number for each point
            x = x.reshape(-1, dim if dim == 1 or not x.size else x.size)
        has_shape = x.ndim == 2 and dim <= x.shape[1] <= 3
        if not (has_shape and x.dtype.kind in "iuf" and np.isfinite(x).all()) or x[:, dim:].any():
            raise SignLODError(
                f"points must be an array of real, finite coordinates with a row for each point, "
                f"and {dim} columns. Any further column must be 0. It has the shape {x.shape}."
            )
    x = np.array(x[:, :dim], float, order="C")
    require_same(comm, ragged.digest(x), "points")
    return x


def batches(indices: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the indices of some points in runs that are short enough for `basis_at`."""
    for start in range(0, len(indices), _POINTS_AT_ONCE):
        yield indices[start : start + _POINTS_AT_ONCE]
