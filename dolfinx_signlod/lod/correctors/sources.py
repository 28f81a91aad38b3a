"""Source correctors: the part of the solution in the kernel W of C that a load drives.

The corrected basis misses the function w in W with a(w, ·) = f on W. For a load in L² it is of
order H, which is the error of the paper's method. For a rough load or for boundary data it is not
small. Like Q_m, it is approximated by a sum over the coarse cells K:

    a(w_K, v) = f_K(v)    for all v in W(Pᵐ(K)).

This is (5.2) with another right-hand side, so the same engines solve it. It is not in the paper.
All functions and loads here are stored by cell.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR, ragged
from dolfinx_signlod.base.parallel import fetch
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.halo import Halo
from dolfinx_signlod.lod.correctors.problem import Corrector, corrector_problem
from dolfinx_signlod.lod.kernels.summation import reaching, subtract_correctors


def correct_function(
    basis: CorrectedBasis, v: np.ndarray, y: np.ndarray | None = None
) -> np.ndarray:
    """Return the corrector Q_m v = Σ_K Q_{K,m} v of any fine function. Collective.

    Only the cells on which v is not zero cost a patch problem. For moments, `y` has the coarse
    values that v - Q_m v is to have, which are 0 by default.
    """
    y = np.zeros(basis.constraints.size) if y is None else y
    return correct_source(
        basis, basis.matrices.A.apply(v), basis.constraints.corrector_values(v, y)
    )


def correct_source(
    basis: CorrectedBasis, f: np.ndarray, moments: list[np.ndarray] | None = None
) -> np.ndarray:
    """Return the source corrector Σ_K w_K for a load f. Collective.

    Only the cells on which the load is not zero cost a patch problem. `moments` has the values of
    C_K w_K for each own cell K, which are 0 by default.
    """
    matrices = basis.matrices
    layout = matrices.layout
    own_cells = matrices.partition.own_cells
    loads = layout.split(np.where(layout.fixed, 0, f))
    if moments is None:
        moments = [np.zeros(weights.shape[1]) for weights in basis.constraints.weights]
    loaded = [i for i, load in enumerate(loads) if load.any() or moments[i].any()]

    halo = Halo(basis.constraints, basis.plan.patches, basis.blocks, own_cells[loaded])
    problems = []
    inside = np.zeros(layout.size, SCALAR)  # the response of the cells' interiors
    for i in loaded:
        block = basis.blocks.of_cells[i]
        response, load = block.condense_source(matrices.cells[i], loads[i], moments[i])
        inside[layout.offsets[i] + block.inner] = response
        problems.append(corrector_problem(halo, int(own_cells[i]), load[None, :, None]))
    solved = basis.plan.solve(matrices, problems)
    return inside + basis.extend_rows(_sum_in_rows(basis, solved))


def _sum_in_rows(basis: CorrectedBasis, solved: dict[int, Corrector]) -> np.ndarray:
    """Add up the ranks' correctors, which have one column, in the rows of all own blocks."""
    partition = basis.matrices.partition
    reach = reaching(basis.plan.patches, partition.own_cells)
    homes = {cell: int(partition.owner[cell]) for cell in np.unique(reach.indices).tolist()}
    fetched = fetch(partition.comm, homes, solved.get)
    correctors = {cell: found for cell, found in fetched.items() if found is not None}
    differences = [np.zeros((1, block.num_rows, 1), SCALAR) for block in basis.blocks.of_cells]
    one_column = sp.csr_array(np.ones((partition.num_cells, 1)))
    subtract_correctors(differences, reach, one_column, one_column, correctors)
    return -ragged.join([z.ravel() for z in differences], SCALAR)
