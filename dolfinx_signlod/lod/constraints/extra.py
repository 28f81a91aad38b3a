"""The extra moments of an aggregate, for a side on which |σ| varies.

The ideal method is exact for the loads in the span of the constraints. The moments ∫ |σ| q v make
the correctors decay at a high contrast, but their span holds only the loads |σ| q. Most loads act
where |σ| is small, which those moments hardly see. So two more kinds are tried, in this order:

    ∫ q v          for a smooth load, which is close to a polynomial q;
    ∫ q v / |σ|    for a load that follows the solution, as in an eigenvalue problem, since the
                   fine-scale response to a smooth load is proportional to 1 / |σ|.

Each is taken only if it differs from the moments before it. Where |σ| is constant on a side, or
varies slowly, none is. A constraint with the weights c has the squared norm Σ c_i² / w_i, with
w_i = ∫ |σ| φ_i². For a load f that is about ∫ f² / |σ|, which bounds the energy of the response
that the basis would miss.

Extra moments offer nothing to the lift, so their basis functions consist of a corrector alone.
"""

import numpy as np

from dolfinx_signlod.lod.cells.cell import Cell, factors
from dolfinx_signlod.lod.constraints.aggregate import SEEN, MomentSet, least_squares, seen_moments
from dolfinx_signlod.lod.kernels.gram_schmidt import orthonormalize

#: A moment differs from some others if they leave more than this share of its squared norm.
_LEAST_NEW = 0.0113
#: The inner dofs must carry a share of that norm, as for all moments. The share falls with the
#: `_evenness`, since a thin layer of a small |σ| along the rim can hold nearly all of the norm.
_LEAST_SEEN = 0.0103


def extra_moments(
    cell: Cell, weighted: MomentSet, on_interface: np.ndarray, dim: int, degree: int
) -> list[MomentSet]:
    """Return the extra moments that K ∩ Ω₊ and K ∩ Ω₋ need.

    Args:
        cell: The aggregate K.
        weighted: All its other moments.
        on_interface: The mask of its dofs on Γ.
        dim: The dimension of the mesh.
        degree: The highest degree of q.
    """
    if cell.extra_moments.size == 0:
        return []
    least = least_squares(dim, degree, _LEAST_NEW)
    count = len(factors(dim, degree))
    parts = []
    for side in (0, 1):
        diagonal = cell.diagonals[:, side]
        off_interface = (diagonal > 0) & ~on_interface
        if not (off_interface & ~cell.skeleton).any():
            continue
        evenness = _evenness(cell, side)
        if evenness > 1 - _LEAST_NEW:
            continue
        of_side = weighted.weights[off_interface].any(axis=0)
        weights = weighted.weights.compress(of_side, axis=1)
        num_weighted = weights.shape[1]
        for kind in range(cell.extra_moments.shape[2]):
            candidates = cell.extra_moments[:, side, kind, :count]
            weights = np.hstack([weights, _remainders(candidates, weights, diagonal, least)])
        share = max(SEEN * evenness, _LEAST_SEEN)
        taken = seen_moments(cell, side, weights, on_interface, share)
        taken[:num_weighted] = False
        parts.append(_part(weights.compress(taken, axis=1), weights[:, 0], diagonal))
    return parts


def _evenness(cell: Cell, side: int) -> float:
    """Return the squared cosine between the plain mean over a side and the one weighted by |σ|.

    It is about the harmonic mean of |σ| over the arithmetic one, and 1 for a constant |σ|.
    """
    diagonal = cell.diagonals[:, side]
    means = np.column_stack([cell.extra_moments[:, side, 0, 0], cell.moments[:, side, 0]])
    plain, weighted = _scaled(means, diagonal).T
    return (plain @ weighted / np.linalg.norm(plain) / np.linalg.norm(weighted)) ** 2


def _remainders(
    candidates: np.ndarray, known: np.ndarray, diagonal: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Return orthonormal moments for what some candidates add to the span of the known moments.

    Candidate j is passed over if the squared norm of its remainder is below `least[j]` times the
    squared norm of the first candidate. All weights are by (dof, moment).
    """
    scaled = _scaled(candidates, diagonal)
    scaled /= np.linalg.norm(scaled[:, 0])
    basis = np.linalg.qr(_scaled(known, diagonal)).Q
    rest = scaled - basis @ (basis.T @ scaled)
    return np.sqrt(diagonal)[:, None] * (rest @ orthonormalize(rest, rest, least).T)


def _scaled(weights: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Return c_i / √w_i, whose Euclidean norm is the norm of a constraint."""
    roots = np.sqrt(diagonal)[:, None]
    return np.divide(weights, roots, out=np.zeros(weights.shape), where=roots > 0)


def _part(orthonormal: np.ndarray, mean: np.ndarray, diagonal: np.ndarray) -> MomentSet:
    """Make moments like the higher ones of a side: of the size of its mean, and 0 for constants."""
    weights = orthonormal * np.linalg.norm(_scaled(mean[:, None], diagonal))
    weights -= np.outer(mean, weights.sum(axis=0))
    is_mean = np.zeros(weights.shape[1], dtype=bool)
    return MomentSet(weights, np.zeros_like(weights), is_mean, inner=~is_mean)
