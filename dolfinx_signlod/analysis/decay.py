"""The element correctors of one coarse cell, and how fast they decay.

Localization rests on Proposition 5.1: outside the patch of k layers, a corrector is of order γᵏ
with γ < 1. Where the method breaks down, γ is close to 1, and these functions make that visible.
"""

import numpy as np
from dolfinx.fem import Function

from dolfinx_signlod.base import ragged, total
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.sources import correct_function
from dolfinx_signlod.lod.partition.patches import Patch
from dolfinx_signlod.lod.space import LODSpace


def _by_cell(basis: CorrectedBasis, cell: int) -> list[np.ndarray]:
    """Solve for the correctors of the coarse cell with the global index `cell`, stored by cell."""
    matrices = basis.matrices
    lift = basis.constraints.lift
    centre = matrices.partition.find_cells(cell)[0]
    on_centre = matrices.layout.repeat(matrices.partition.own_cells == centre)
    own_dofs = basis.constraints.rows[[centre]].toarray()[0]
    correctors = []
    for coarse_dof in ragged.row(lift.columns, centre):
        y = np.zeros(basis.constraints.size)
        y[coarse_dof] = 1
        correctors.append(correct_function(basis, lift.extend(y) * on_centre, y * own_dofs))
    return correctors


def element_correctors(space: LODSpace, cell: int) -> list[Function]:
    """Return the element correctors of one coarse cell K, the solutions of (5.2).

    Args:
        space: The space, which gives the patch and the constraints.
        cell: The global index of K.

    Returns:
        The fine function `Q_{K,m} φ_a` for the hat function of each vertex a of K. For moments
        there is one for each coarse dof whose lift reaches K.
    """
    basis = space._space.basis
    return [basis.matrices.function(q) for q in _by_cell(basis, cell)]


def corrector_decay(space: LODSpace, cell: int) -> np.ndarray:
    """Return how much of a cell's correctors lies outside its patches of 0, 1, 2, ... layers.

    The norm is the `|σ|`-energy norm, and its square is summed over the correctors of the cell. By
    Proposition 5.1 it should fall by a constant factor with each layer.

    Args:
        space: A space with m layers. More layers bring its correctors nearer to the global ones.
        cell: The global index of the coarse cell K.

    Returns:
        The m norms outside K, P¹(K), P²(K), ..., relative to the norm on the whole domain.
    """
    basis = space._space.basis
    matrices = basis.matrices
    partition = matrices.partition
    energies = np.zeros(partition.num_cells)
    for q in _by_cell(basis, cell):
        cells = zip(partition.own_cells, matrices.cells, matrices.layout.split(q), strict=True)
        for index, own, part in cells:
            energies[index] += abs(np.vdot(part, own.matrix(own.energy) @ part))
    energies = total(matrices.comm, energies)
    patches = [np.array([cell])]
    patches += [Patch(partition, cell, k, basis.plan.mirror).cells for k in range(1, space.layers)]
    tails = [energies[~np.isin(partition.index, cells)].sum() for cells in patches]
    return np.sqrt(np.array(tails) / (energies.sum() or 1))
