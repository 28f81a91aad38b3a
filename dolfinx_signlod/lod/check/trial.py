"""Testing a space with a trial load.

The paper's estimate (5.4) needs the form to be T-coercive in the kernel of I_H, equation (3.8).
That is proved for large contrasts only, and not at all for moments. Where it fails, the correctors
do not decay. So a new space solves for one smooth load, and the error of that solution is
estimated.

When an error is too large, and what to tell the user.

Errors are estimates of the relative error in the H¹ seminorm. The limits leave room for the
estimate's own error, so that a field which is not warned of is within 10 %.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.errors import warn
from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.base.reporting import phase
from dolfinx_signlod.equation.corners import has_critical_stairs
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.null_space import MeanZero
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.estimate import estimate_error
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.coarse_problem import CoarseProblem
from dolfinx_signlod.lod.constraints.constraints import Constraints, Lift
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis

#: A solution is warned of from this error on.
LIMIT = 0.088
#: A little lower, so that a space that passes serves loads like the trial load.
LIMIT_FOR_SPACE = 0.082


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


def passes(space: CheckedSpace) -> bool:
    """Tell whether a space has passed its test."""
    return space.error < LIMIT_FOR_SPACE


def judge_space(space: CheckedSpace, chosen: bool) -> None:
    """Warn if a space has failed its test. Collective.

    Args:
        space: The space.
        chosen: Whether "auto" has chosen its operator, so that the others did no better.
    """
    if passes(space):
        return
    remedies = [*_better_spaces(space), "solve(L, rtol=1e-8)"]
    if not (chosen or space.basis.constraints.are_moments):
        remedies.insert(0, "interpolation='auto'")
    name = space.basis.constraints.name
    where = " in the field or its dissipated power" if SCALAR.kind == "c" else ""
    warn(
        f"The LOD space should not be trusted: with interpolation={name!r}, a smooth test load "
        f"leaves a relative error of about {space.error:.2g}{where}. The correctors are resonant "
        f"and do not decay, or the coarse cells are too large. {_advice(space, remedies)}"
    )


def warn_of_solution(space: CheckedSpace, finding: str, corrected: bool, iterated: bool) -> None:
    """Warn of a solution, with the remedies that have not been tried.

    Args:
        space: Its space.
        finding: What is too large.
        corrected: Whether its load has had source correctors.
        iterated: Whether it was solved to an `rtol`.
    """
    if iterated:
        remedies = ["a smaller tolerance"]
    else:
        remedies = [*_better_spaces(space), "solve(L, rtol=1e-8)"]
        if not corrected:
            remedies.insert(0, "solve(L, source_correctors=True) for a rough or concentrated load")
    warn(f"The solution should not be trusted: {finding}. {_advice(space, remedies)}")


def _better_spaces(space: CheckedSpace) -> list[str]:
    remedies = ["a smaller H" if space.matrices.partition.coarse is None else "a finer coarse mesh"]
    if not space.basis.constraints.are_moments:
        remedies.append("interpolation='moments'")
    return [*remedies, "more layers"]


def _advice(space: CheckedSpace, remedies: list[str]) -> str:
    """Join the remedies to a sentence, after the likelier cause if the mesh is to blame."""
    *others, last = remedies
    advice = f"Try {', '.join(others)}, or {last}." if others else f"Try {last}."
    if has_critical_stairs(space.matrices.sigma):
        return (
            "The contrast is critical for the corners of the fine cells along the interface, so "
            "the fine problem itself is close to singular: fit the mesh to the interface, or add a "
            f"loss (Im sigma > 0). Otherwise: {advice[0].lower()}{advice[1:]}"
        )
    return advice
