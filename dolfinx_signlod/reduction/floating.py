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
    is_floating = parts.sums(problem.fixed) == 0
    if not is_floating.any():
        return np.zeros(problem.parameters.count, dtype=bool)

    # A 1 is zero on a part if its sum with random weights is. That is linear in the terms.
    weights = np.random.default_rng(0).uniform(1, 2, problem.fine.num_owned)
    diffusion = typical.diffusion.getDiagonal().array_r.real
    sums = []
    sizes = []
    for A in system.matrices:
        sums.append(parts.sums(weights * multiply(A, np.ones(len(weights)))))
        sizes.append(parts.sums(np.abs(A.getDiagonal().array_r) + diffusion))
    felt = significant(system.coefficients @ sums, np.abs(system.coefficients) @ sizes) != 0
    typically_undetermined = mean_zero.undetermined if mean_zero else False
    return ((is_floating & ~felt) != typically_undetermined).any(axis=1)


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
