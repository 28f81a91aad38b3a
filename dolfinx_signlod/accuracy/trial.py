"""Testing a space with a trial load.

The paper's estimate (5.4) needs the form to be T-coercive in the kernel of I_H, equation (3.8).
That is proved for large contrasts only, and not at all for moments. Where it fails, the correctors
do not decay. So a new space solves for one smooth load, and the error of that solution is
estimated.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.accuracy.error import estimate_error
from dolfinx_signlod.accuracy.residual import ResidualNorm
from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.constraints.constraints import Constraints
from dolfinx_signlod.constraints.lift import Lift
from dolfinx_signlod.correctors.basis import CorrectedBasis
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.solving.coarse_problem import CoarseProblem
from dolfinx_signlod.solving.mean_zero import MeanZero
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.timing import phase


class CheckedSpace(NamedTuple):
    """A space that is ready to solve, and how it did in the test."""

    coarse_problem: CoarseProblem
    norm: ResidualNorm
    error: float  # the estimate for the trial load; 0 if the space needs no test

    @property
    def basis(self) -> CorrectedBasis:
        """The corrected basis."""
        return self.coarse_problem.basis

    @property
    def matrices(self) -> CellMatrices:
        """The fine problem."""
        return self.basis.matrices


def check_space(coarse_problem: CoarseProblem, norm: ResidualNorm | None = None) -> CheckedSpace:
    """Return a space with its error for the trial load. Collective.

    The paper's method needs no test if σ has one sign, and gets the error 0. A `norm` of the same
    problem saves setting one up.
    """
    constraints = coarse_problem.basis.constraints
    norm = norm or ResidualNorm(constraints.lift_of_means())
    if not (constraints.are_moments or constraints.matrices.sigma.changes_sign):
        return CheckedSpace(coarse_problem, norm, 0.0)
    return CheckedSpace(coarse_problem, norm, trial_error(coarse_problem, norm))


def is_better(new: float, old: float) -> bool:
    """Tell whether an error is smaller by 1 % or more, so that round-off decides no tie."""
    return new < 0.99 * old


def trial_error(coarse_problem: CoarseProblem, norm: ResidualNorm) -> float:
    """Solve for the trial load, and estimate the relative error of the field and its power."""
    f = _trial_load(coarse_problem.basis.constraints)
    u = coarse_problem.solve(f).by_cell()
    return estimate_error(coarse_problem, norm, f, u, with_power=True)


@phase("check")
def trial_residual(coarse_problem: CoarseProblem, norm: ResidualNorm) -> float:
    """Solve for the trial load, and estimate the relative residual."""
    f = _trial_load(coarse_problem.basis.constraints)
    return norm.estimate(f, coarse_problem.solve(f).by_cell())


def _trial_load(constraints: Constraints) -> np.ndarray:
    """Return a smooth load without symmetries, which is compatible if it has to be."""
    matrices = constraints.matrices
    partition = matrices.partition
    if constraints.are_moments:
        points = partition.midpoints
        load_of = partial(_load_of_means, matrices)
    else:
        points = partition.coarse_mesh.x
        load_of = partial(_load_of_hats, constraints.lift)
    f = load_of(_density(matrices.fine, points))
    if not matrices.undetermined.any():
        return f
    uniform = load_of(np.ones(len(points)))
    return MeanZero(matrices.fine, matrices.parts, matrices.undetermined, uniform).balanced(f)


def _density(fine: FineSpace, x: np.ndarray) -> np.ndarray:
    """Return a positive wave at the points x, oblique and off centre so as to have no symmetry."""
    scaled = (x - fine.bounds[0]) / fine.diameter
    return 1 + 0.7 * np.sin(scaled @ [2.3, 1.7, 1.3] - 1.6)


def _load_of_hats(hats: Lift, density: np.ndarray) -> np.ndarray:
    """Return the load for a density at the coarse vertices."""
    return hats.extend(density) * hats.matrices.masses


def _load_of_means(matrices: CellMatrices, density: np.ndarray) -> np.ndarray:
    """Return the load for a density on the aggregates, spread over each side in proportion to |σ|.

    The ideal method is exact for it, so what it leaves is the error of localization alone.
    """
    partition = matrices.partition
    sides = matrices.sides
    amounts = density[:, None] * sides.volumes
    factors = np.divide(amounts, sides.weights, out=amounts, where=sides.weights > 0)
    cells = zip(matrices.cells, factors[partition.own_cells], strict=True)
    return ragged.join([cell.moments[:, :, 0] @ factor for cell, factor in cells], float)
