"""How well an old corrector solves its patch problem after the form has changed.

`update` keeps a corrector whose indicator is below the user's tolerance. With the new matrix M and
right-hand sides B of the patch, the old solutions X, and the |σ|-energy matrix E_K of the centre,

    indicator = ‖D (B - M X)‖ / √trace(Pᵀ E_K P).

D is the scaling of the patch, so the numerator is a diagonal stand-in for the dual energy norm.
"""

import numpy as np

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.correctors.problem import Corrector, CorrectorProblem

_ROUND_OFF = 1e-13


def error_indicator(
    problem: CorrectorProblem, old: Corrector, cell: Cell, lift: np.ndarray
) -> float:
    """Return the indicator, which is infinite if the patch has other unknowns than before.

    Args:
        problem: The new problem.
        old: The corrector of the same coarse cell for an earlier form.
        cell: The new matrices of that cell.
        lift: P on it, by (dof, column).
    """
    unknowns = problem.unknowns
    residual = problem.right_hand_sides()
    if not (
        residual.shape == old.values.shape
        and np.array_equal(unknowns.of_rows, old.unknowns.of_rows)
        and np.array_equal(unknowns.offsets, old.unknowns.offsets)
    ):
        return np.inf

    live = unknowns.of_rows >= 0
    for role, values in enumerate(old.values):
        in_rows = np.zeros((len(live), values.shape[1]), values.dtype)
        in_rows[live] = values[unknowns.of_rows[live]]
        by_block = zip(problem.blocks(), np.split(in_rows, unknowns.offsets[1:-1]), strict=True)
        products = np.concatenate([block.matrix(role) @ z for block, z in by_block])
        np.subtract.at(residual[role], unknowns.of_rows[live], products[live])
    energies = cell.matrix(cell.energy)
    energy = np.vdot(lift, energies @ lift)
    if not energy > _ROUND_OFF * energies.diagonal().sum():  # the lift is a constant
        return np.inf
    return float(np.linalg.norm(residual * problem.scaling()[:, None]) / energy**0.5)
