"""Extending Dirichlet data into the domain, a-orthogonally to the kernel of the constraints.

The paper has u = 0 on the boundary. For other data g, the solution is sought as (1 - Q_m) g̃ plus a
function of the LOD space, where g̃ is any fine function that has the data. Q_m takes out what g̃
has in the fine-scale space, so g̃ may drop to zero within one fine cell.
"""

from dataclasses import replace

import numpy as np

from dolfinx_signlod.constraints.lift import Lift
from dolfinx_signlod.correctors.basis import CorrectedBasis
from dolfinx_signlod.correctors.sources import correct_function
from dolfinx_signlod.solving.field import Field

#: A rest below this share of the data is round-off, and not worth a patch problem.
_ROUND_OFF = 1e-14


def extend_boundary_data(basis: CorrectedBasis, g: np.ndarray) -> Field:
    """Return (1 - Q_m) of a function that has the data `g`, which is given on the owned dofs.

    For I_H the element correctors serve for the part of the data that the hat functions resolve.
    The rest, and all of it for moments, gets correctors of its own.
    """
    matrices = basis.matrices
    data = matrices.layout.by_cell(g)
    if basis.constraints.are_moments:
        return Field(basis, np.zeros(basis.constraints.size), data - correct_function(basis, data))
    hats = basis.constraints.lift
    g_H = _at_vertices(hats, data)
    rest = np.where(matrices.layout.fixed, data - hats.extend(g_H), 0)
    above_round_off = np.abs(rest) > _ROUND_OFF * np.abs(g_H).max()
    rest -= correct_function(basis, rest * above_round_off)
    return Field(basis, g_H, rest)


def _at_vertices(hats: Lift, data: np.ndarray) -> np.ndarray:
    """Return the data at each vertex; for one that is only next to Dirichlet dofs, their mean."""
    matrices = hats.matrices
    at_corners = matrices.per_cell(lambda cell: (cell.polynomials == 1) * 1.0)
    g_H = np.zeros(hats.columns.shape[1], data.dtype)
    for weights in (hats, replace(hats, blocks=at_corners)):  # the second overwrites the means
        norms = weights.restrict(matrices.layout.fixed)
        np.divide(weights.restrict(data), norms, out=g_H, where=norms > 0)
    return g_H
