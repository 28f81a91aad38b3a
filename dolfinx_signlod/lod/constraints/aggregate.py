"""The moments of one aggregate K.

An indefinite form has spurious critical contrasts on the kernel of a constraint that mixes the
three parts of a function: that in Ω₊, that in Ω₋, and its trace on Γ. So each part gets its own:

    a side    ∫ |σ| q v over K ∩ Ω₊ or K ∩ Ω₋, for the polynomials q of degree ≤ p,
    a trace   Σ_i w_i q(x_i) v_i over the dofs on Γ that K owns, for those of degree ≤ p + 1.

The weight w_i is the diagonal entry of the |σ|-weighted mass matrix. The polynomials of each part
are orthonormal, and scaled so that the first moment is the mean. Where |σ| varies on a side,
`extra` adds moments with other weights.

The limits below are uneven numbers, so that no cell of a regular grid meets one exactly and leaves
the choice to round-off.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.lod.cells.cell import Cell, factors, monomials
from dolfinx_signlod.lod.kernels.gram_schmidt import orthonormalize, seen_by

# In coordinates from -1/2 to 1/2, each degree lowers the mean square of a monomial by this or more.
_SQUARE_PER_DEGREE = 0.25
# A monomial is passed over if the lower ones leave less than this share of that size. Its
# coordinates are scaled by the width of the aggregate, or by that of the trace.
_LEAST_ON_SIDE = 3.1e-3
_LEAST_ON_TRACE = 1.1e-2
#: The share of a moment's squared norm that some dofs must carry for it to be "seen" by them.
SEEN = 0.103
#: The share that a moment of a side must have off Γ. Otherwise it would mix the side and the trace.
_OFF_INTERFACE = 0.703


class MomentSet(NamedTuple):
    """The constraints of one part of an aggregate, or of all parts one after the other."""

    weights: np.ndarray  # Cᵀ, by (dof, moment)
    offers: np.ndarray  # by (dof, moment): its polynomial, times the weight that it has in the lift
    is_mean: np.ndarray  # which moments are the first of their part
    inner: np.ndarray  # which moments can be eliminated with the interior


def side_moments(cell: Cell, on_interface: np.ndarray, dim: int, degree: int) -> list[MomentSet]:
    """Return the moments over K ∩ Ω₊ and those over K ∩ Ω₋.

    Only the `seen_moments` count, so a sliver of a side may have none.

    Args:
        cell: The aggregate K.
        on_interface: The mask of its dofs on Γ.
        dim: The dimension of the mesh.
        degree: The degree p.
    """
    count = len(factors(dim, degree))
    least = least_squares(dim, degree, _LEAST_ON_SIDE)
    inside = ~cell.skeleton & ~on_interface
    parts = []
    for side in (0, 1):
        diagonal = cell.diagonals[:, side].copy()
        if not diagonal.dot(inside):
            continue
        moments = cell.moments[:, side, :count] / cell.moments[:, side, 0].sum()
        coefficients = orthonormalize(cell.polynomials, moments, least).T
        weights = moments.dot(coefficients)
        seen = seen_moments(cell, side, weights, on_interface, SEEN)
        if seen[0]:  # a part without its mean could not lift a constant
            polynomials = cell.polynomials[:, :count].dot(coefficients.compress(seen, 1))
            offers = diagonal[:, None] * polynomials
            weights = weights.compress(seen, 1)
            parts.append(_part(weights, offers, inner=np.ones(weights.shape[1], bool)))
    return parts


def seen_moments(
    cell: Cell, side: int, weights: np.ndarray, on_interface: np.ndarray, share: float
) -> np.ndarray:
    """Mark the moments of a side that count.

    The dofs strictly inside the side must carry a `share` of a moment's squared norm, which makes
    all constraints independent on every patch. And the moment must not lean on Γ.
    """
    diagonal = cell.diagonals[:, side].copy()
    seen = seen_by(~cell.skeleton & ~on_interface, weights, diagonal, share)
    seen[seen] = seen_by(~on_interface, weights.compress(seen, 1), diagonal, _OFF_INTERFACE)
    return seen


def nodal_moments(
    cell: Cell, dofs: np.ndarray, orphans: np.ndarray, dim: int, degree: int
) -> MomentSet:
    """Return the moments Σ_i w_i q(x_i) v_i of the values at some dofs, such as those of the trace.

    Args:
        cell: The aggregate K.
        dofs: The mask of the dofs i.
        orphans: The mask of the dofs that no side lifts. Only they get offers from these moments.
        dim: The dimension of the mesh.
        degree: The highest degree of q.
    """
    chosen = dofs.nonzero()[0]
    w = cell.diagonals.take(chosen, axis=0).sum(axis=1)
    w /= w.sum()
    x = cell.polynomials[chosen, 1 : 1 + dim]  # the monomials of degree 1 are the coordinates
    width = (x.max(axis=0) - x.min(axis=0)).max() or 1.0
    values = monomials((x - w.dot(x)) / width, degree)
    least = least_squares(dim, degree, _LEAST_ON_TRACE)
    polynomials = values.dot(orthonormalize(values, w[:, None] * values, least).T)
    own_weights = w[:, None] * polynomials
    weights, offers = np.zeros((2, cell.size, polynomials.shape[1]))
    weights[chosen] = own_weights
    offers[chosen] = orphans[chosen, None] * polynomials
    return _part(weights, offers, inner=seen_by(~cell.skeleton[chosen], own_weights, w, SEEN))


def join_parts(parts: list[MomentSet], size: int) -> MomentSet:
    """Put the moments of some parts, of which there may be none, one after the other."""
    if len(parts) == 1:
        return parts[0]
    no_columns = np.empty((size, 0))
    no_flags = np.empty(0, dtype=bool)
    none = MomentSet(no_columns, no_columns, no_flags, no_flags)
    return MomentSet._make(
        np.concatenate(arrays, axis=-1) for arrays in zip(none, *parts, strict=True)
    )


@cache
def least_squares(dim: int, degree: int, share: float) -> np.ndarray:
    """Return what the lower ones must leave of the mean square of each monomial."""
    degrees = np.array([len(axes) for axes in factors(dim, degree)])
    return share * _SQUARE_PER_DEGREE**degrees


def _part(weights: np.ndarray, offers: np.ndarray, inner: np.ndarray) -> MomentSet:
    return MomentSet(weights, offers, is_mean=np.arange(len(inner)) == 0, inner=inner)
