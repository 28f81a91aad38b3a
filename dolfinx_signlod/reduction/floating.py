"""Sweeps of problems without Dirichlet dofs, in which a constant may be undetermined.

The reduced basis treats the constants as a typical value does; see `solving.mean_zero`.
"""

from dataclasses import replace

import numpy as np

from dolfinx_signlod.cells.parts import significant
from dolfinx_signlod.reduction.problem import SweptProblem
from dolfinx_signlod.reduction.system import AffineSystem
from dolfinx_signlod.solving.assembled import WholeMatrices
from dolfinx_signlod.solving.fine_system import multiply
from dolfinx_signlod.solving.mean_zero import MeanZero
from dolfinx_signlod.support.petsc import SCALAR


def has_other_constants(
    problem: SweptProblem, system: AffineSystem, typical: WholeMatrices, mean_zero: MeanZero | None
) -> np.ndarray:
    """Mark the values whose undetermined parts are not the typical ones, as at a wave vector 0."""
    parts = problem.parts
    differs = np.zeros(problem.parameters.count, dtype=bool)
    is_floating = parts.sums(problem.fixed) == 0
    if not is_floating.any():
        return differs
    ones = np.ones(problem.fine.num_owned)
    row_sums = np.array([multiply(A, ones) for A in system.matrices])
    diagonals = np.abs([A.getDiagonal().array_r.copy() for A in system.matrices])
    row_sizes = 2 * diagonals + 2 * typical.diffusion.getDiagonal().array_r.real
    for i, coefficients in enumerate(system.coefficients):
        A1 = significant(coefficients @ row_sums, np.abs(coefficients) @ row_sizes)
        undetermined = is_floating & (parts.sums(A1 != 0) == 0)
        differs[i] = (undetermined != (mean_zero is not None and mean_zero.undetermined)).any()
    return differs


def with_compatible_loads(
    problem: SweptProblem, system: AffineSystem, mean_zero: MeanZero, counted: np.ndarray
) -> AffineSystem:
    """Refuse an incompatible load among the `counted` values, and balance all terms."""
    loads = system.loads
    imbalances = counted * [mean_zero.imbalance(c @ loads.terms) for c in loads.coefficients]
    worst = int(imbalances.argmax())
    mean_zero.judge(imbalances[worst], f"The load for {problem.parameters.describe([worst])}")
    terms = np.array([mean_zero.balanced(f) for f in loads.terms], SCALAR)
    return replace(system, loads=loads._replace(terms=terms.reshape(loads.terms.shape)))
