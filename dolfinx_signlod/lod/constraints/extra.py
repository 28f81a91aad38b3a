"""The extra moments of an aggregate, for a side on which |σ| varies.

Without localization, the method is exact for the loads in the span of the constraints. The moments
∫ |σ| q v make the correctors decay at a high contrast, but they span only the loads |σ| q. Most
loads have their largest effect where |σ| is small, and these moments hardly see that region. So two
more kinds are tried, in this order:

    ∫ q v          for a smooth load, which is close to a polynomial q;
    ∫ q v / |σ|    for a load that follows the solution, as in an eigenvalue problem, since the
                   fine-scale response to a smooth load is proportional to 1 / |σ|.

Each is taken only if it differs enough from the moments before it, so none is taken where |σ| is
constant or varies slowly. The difference is measured as follows. A constraint with the weights c
has the squared norm Σ c_i² / w_i, with w_i = ∫ |σ| φ_i². For a load f this is about ∫ f² / |σ|,
which bounds the energy of the response that the basis would miss.

Extra moments contribute nothing to the lift, so their basis functions consist of a corrector alone.
"""

import numpy as np

from dolfinx_signlod.lod.cells.cell import Cell, monomial_axes
from dolfinx_signlod.lod.constraints.aggregate import SEEN, MomentSet, seen_moments, skip_limits
from dolfinx_signlod.lod.kernels.gram_schmidt import orthonormalize

#: A moment is new if its part orthogonal to the others has more than this fraction of its squared
#: norm.
_LEAST_NEW = 0.0113
#: As for all moments, the inner dofs must carry a fraction of that norm. The fraction falls with
#: the `_evenness`, down to this limit, since a thin layer of small |σ| along the boundary of the
#: aggregate can hold nearly all of the norm.
_LEAST_SEEN = 0.0103


def extra_moments(
    cell: Cell, weighted: MomentSet, on_interface: np.ndarray, dim: int, degree: int
) -> list[MomentSet]:
    """Return the extra moments that the two sides of an aggregate need.

    `weighted` holds all its other moments. The remaining arguments are as for `side_moments`.
    """
    if cell.extra_moments.size == 0:
        return []
    least = skip_limits(dim, degree, _LEAST_NEW)
    count = len(monomial_axes(dim, degree))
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
    """Return the squared cosine between the plain mean over a side and the mean weighted by |σ|.

    It is about the harmonic mean of |σ| divided by the arithmetic mean, and 1 for a constant |σ|.
    """
    diagonal = cell.diagonals[:, side]
    means = np.column_stack([cell.extra_moments[:, side, 0, 0], cell.moments[:, side, 0]])
    plain, weighted = _scaled(means, diagonal).T
    return (plain @ weighted / np.linalg.norm(plain) / np.linalg.norm(weighted)) ** 2


def _remainders(
    candidates: np.ndarray, known: np.ndarray, diagonal: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """Return orthonormal moments for what some candidates add to the span of the known moments.

    Candidate j is skipped if the squared norm of its remainder is below `least[j]` times the
    squared norm of the first candidate. Each column of the arrays is one moment.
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
    """Scale moments to the norm of the side's mean, and make them 0 for a constant function."""
    weights = orthonormal * np.linalg.norm(_scaled(mean[:, None], diagonal))
    weights -= np.outer(mean, weights.sum(axis=0))
    is_mean = np.zeros(weights.shape[1], dtype=bool)
    return MomentSet(weights, np.zeros_like(weights), is_mean, inner=~is_mean)
