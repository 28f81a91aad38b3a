"""The hierarchical basis H on the rim of a tile, and the matrices of the tile in that basis.

H extends a function on a piece to the larger pieces that it bounds. The function of a vertex
becomes the multilinear hat function. In 3D, a function on an edge is extended harmonically to its
two faces.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dolfinx_signlod.base import ROUND_OFF
from dolfinx_signlod.tiling.box import BETWEEN, LOWER, Box, closures, pieces

#: The Neumann problem of a tile is singular, so this fraction of the diagonal is added to S. The
#: Gram matrix gets the same shift, so that it measures a constant on a separate part of the tile.
_SHIFT = ROUND_OFF


class Hierarchical:
    """The matrices of a tile in the basis H, with the dofs ordered piece by piece.

    Attributes:
        schur: Hᵀ S H.
        gram: The matrix of ∫ |∇u|².
        stiffness: For each dof, the mean modulus of the diagonal of `schur` over its piece.
    """

    def __init__(
        self, H: sp.csc_array, spans: list[slice], schur: np.ndarray, gram: np.ndarray
    ) -> None:
        """Transform the two matrices. `spans` has the columns of H for each piece."""
        self.schur = _congruent(schur, H)
        self.gram = _congruent(gram, H)
        self.gram[np.diag_indices_from(self.gram)] *= 1 + _SHIFT
        self.stiffness = np.abs(self.schur.diagonal())
        for span in spans:
            self.stiffness[span] = self.stiffness[span].sum() / max(span.stop - span.start, 1)

    @cached_property
    def neumann(self) -> tuple[np.ndarray, np.ndarray]:
        """The LU factors of the tile's Neumann problem, in which the rim is free."""
        shifted = np.array(self.schur, order="F")
        sizes = np.abs(shifted.diagonal())
        shifted[np.diag_indices_from(shifted)] += _SHIFT * np.where(sizes, sizes, 1)
        return scipy.linalg.lu_factor(shifted, overwrite_a=True, check_finite=False)


def squared_norms(rows: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return ∫ |∇u|² for each row of coefficients."""
    return np.vecdot(rows, rows @ gram.T).real


def _congruent(matrix: np.ndarray, H: sp.csc_array) -> np.ndarray:
    """Return Hᵀ M H. Most columns of H are unit vectors, and BLAS is fastest for the others."""
    is_spread = np.diff(H.indptr) > 1
    dofs = H.indices[H.indptr[:-1]]
    spread = H[:, is_spread].toarray()
    half = matrix.take(dofs, axis=1)
    half[:, is_spread] = matrix @ spread
    result = half.take(dofs, axis=0)
    result[is_spread] = spread.T @ half
    return result


def hierarchical_basis(points: np.ndarray, dofs: list[np.ndarray], box: Box) -> sp.csc_array:
    """Return H. Its column j is 1 at the dof j, extended to the pieces that this dof bounds."""
    sides = pieces(box.dim)
    spans = sides == BETWEEN
    H = sp.lil_array(sp.eye_array(len(points)))
    for low, high in np.argwhere(closures(box.dim)):
        if low == high or spans[high].all() or not (len(dofs[low]) and len(dofs[high])):
            continue
        across = spans[high] & ~spans[low]
        targets = points[dofs[high]]
        nearness = np.where(sides[low] == LOWER, 1 - targets, targets)[:, across]
        weights = nearness.prod(axis=1, keepdims=True)
        if spans[low].any():
            along = spans[low].argmax()
            aspect = box.size[across.argmax()] / box.size[along]
            weights = _harmonic(points[dofs[low], along], targets[:, along], 1 - weights, aspect)
        H[np.ix_(dofs[high], dofs[low])] = weights
    return H.tocsc()


def _harmonic(nodes: np.ndarray, s: np.ndarray, t: np.ndarray, aspect: float) -> np.ndarray:
    """Return the weights that extend values at nodes of the edge t = 0 to the points (s, t).

    The values are expanded in sines, by the trapezoidal rule. On a face with the aspect ratio a,
    the sine with the wave number k = nπ has the harmonic extension

        sin(k s) sinh(k a (1 - t)) / sinh(k a).
    """
    ascending = np.pad(np.sort(nodes), 1, constant_values=(0, 1))
    lengths = (ascending[2:] - ascending[:-2])[nodes.argsort().argsort()] / 2
    k = np.pi * np.arange(1, len(nodes) + 1)
    decay = (
        np.exp(-k * aspect * t) * np.expm1(-2 * k * aspect * (1 - t)) / np.expm1(-2 * k * aspect)
    )
    return (np.sin(np.outer(s, k)) * decay) @ (2 * lengths * np.sin(np.outer(k, nodes)))
