"""The moments of one aggregate K.

A function has three parts on K: its values in Ω₊, its values in Ω₋, and its trace on Γ. If a
constraint mixes these parts, an indefinite form has spurious critical contrasts on its kernel, at
which the method breaks down. So each part gets moments of its own:

    a side    ∫ |σ| q v over K ∩ Ω₊ or K ∩ Ω₋, for the polynomials q of degree ≤ p,
    a trace   Σ_i w_i q(x_i) v_i over the dofs on Γ that K owns, for q of degree ≤ p + 1.

The weight w_i is the diagonal entry of the |σ|-weighted mass matrix. The polynomials of each part
are orthonormal, and scaled so that the first moment is the mean. Where |σ| varies on a side,
`extra` adds moments with other weights.

The limits below are deliberately not round numbers. Otherwise a cell of a regular grid could meet
one exactly, and round-off would decide.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.lod.cells.cell import Cell, monomial_axes, monomials
from dolfinx_signlod.lod.kernels.gram_schmidt import orthonormalize, seen_by

#: On [-1/2, 1/2], each degree lowers the mean square of a monomial by this factor or more.
_SQUARE_PER_DEGREE = 0.25
#: A monomial is skipped if its part orthogonal to the lower ones has less than this fraction of
#: that mean square. The coordinates are scaled by the width of the aggregate, or of the trace.
_LEAST_ON_SIDE = 3.1e-3
_LEAST_ON_TRACE = 1.1e-2
#: Some dofs "see" a moment if they carry this fraction of its squared norm.
SEEN = 0.103
#: A moment of a side must have this fraction off Γ. Otherwise it would mix the side and the trace.
_OFF_INTERFACE = 0.703


class MomentSet(NamedTuple):
    """The constraints of one part of an aggregate, or of all parts one after the other."""

    weights: np.ndarray  # Cᵀ, by (dof, moment)
    offers: np.ndarray  # by (dof, moment): its polynomial, times the weight that it has in the lift
    is_mean: np.ndarray  # which moments are the first of their part
    inner: np.ndarray  # which moments can be eliminated with the interior


def side_moments(cell: Cell, on_interface: np.ndarray, dim: int, degree: int) -> list[MomentSet]:
    """Return the moments of degree ≤ `degree` over K ∩ Ω₊, and those over K ∩ Ω₋.

    `on_interface` marks the dofs on Γ, and `dim` is the dimension of the mesh. Only the
    `seen_moments` are kept, so a thin sliver of a side may have none.
    """
    count = len(monomial_axes(dim, degree))
    least = skip_limits(dim, degree, _LEAST_ON_SIDE)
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
    """Mark the moments of a side that are kept.

    The dofs strictly inside the side must carry the fraction `share` of a moment's squared norm,
    which makes all constraints independent on every patch. And most of that norm must lie off Γ.
    """
    diagonal = cell.diagonals[:, side].copy()
    seen = seen_by(~cell.skeleton & ~on_interface, weights, diagonal, share)
    seen[seen] = seen_by(~on_interface, weights.compress(seen, 1), diagonal, _OFF_INTERFACE)
    return seen


def nodal_moments(
    cell: Cell, dofs: np.ndarray, orphans: np.ndarray, dim: int, degree: int
) -> MomentSet:
    """Return the moments Σ_i w_i q(x_i) v_i over the mask `dofs`, such as the dofs of the trace.

    These moments make offers to the lift only at the mask `orphans`, where no side does.
    """
    chosen = dofs.nonzero()[0]
    w = cell.diagonals.take(chosen, axis=0).sum(axis=1)
    w /= w.sum()
    x = cell.polynomials[chosen, 1 : 1 + dim]  # the monomials of degree 1 are the coordinates
    width = (x.max(axis=0) - x.min(axis=0)).max() or 1.0
    values = monomials((x - w.dot(x)) / width, degree)
    least = skip_limits(dim, degree, _LEAST_ON_TRACE)
    polynomials = values.dot(orthonormalize(values, w[:, None] * values, least).T)
    own_weights = w[:, None] * polynomials
    weights, offers = np.zeros((2, cell.size, polynomials.shape[1]))
    weights[chosen] = own_weights
    offers[chosen] = orphans[chosen, None] * polynomials
    return _part(weights, offers, inner=seen_by(~cell.skeleton[chosen], own_weights, w, SEEN))


def join_parts(parts: list[MomentSet], size: int) -> MomentSet:
    """Concatenate the moments of some parts, of which there may be none."""
    if len(parts) == 1:
        return parts[0]
    no_columns = np.empty((size, 0))
    no_flags = np.empty(0, dtype=bool)
    none = MomentSet(no_columns, no_columns, no_flags, no_flags)
    return MomentSet._make(
        np.concatenate(arrays, axis=-1) for arrays in zip(none, *parts, strict=True)
    )


@cache
def skip_limits(dim: int, degree: int, share: float) -> np.ndarray:
    """Return, for each monomial, the squared norm below which `orthonormalize` skips it."""
    degrees = np.array([len(axes) for axes in monomial_axes(dim, degree)])
    return share * _SQUARE_PER_DEGREE**degrees


def _part(weights: np.ndarray, offers: np.ndarray, inner: np.ndarray) -> MomentSet:
    return MomentSet(weights, offers, is_mean=np.arange(len(inner)) == 0, inner=inner)
