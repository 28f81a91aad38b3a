"""Testing a space with a trial load, and what to tell the user if an error is too large.

The paper's estimate (5.4) needs the form to be T-coercive in the kernel of I_H, equation (3.8).
That is proved for large contrasts only, and not at all for moments. Where it fails, the correctors
do not decay. Even for a σ of one sign, the constant in the estimate grows with the contrast.

So every space solves for a smooth load, without source correctors, as a user of `project` would.
The error of that solution is estimated, relative and in the H¹ seminorm. The limits leave room for
the estimate's own error, so that a field which is not warned of is within 10 %.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_signlod.base import SCALAR, phase, significant, warn
from dolfinx_signlod.equation.corners import has_critical_stairs
from dolfinx_signlod.equation.mesh_check import misleads
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.estimate import ErrorEstimator
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.coarse_problem import CoarseProblem, Field
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.constraints.moments import MOMENTS
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis

#: A solution is warned of from this error on.
LIMIT = 0.088
#: A little lower, so that a space that passes serves loads like the trial load.
LIMIT_FOR_SPACE = 0.082


class CheckedSpace(NamedTuple):
    """A space that is ready to solve, and how it did in the test."""

    coarse_problem: CoarseProblem
    norm: ResidualNorm
    estimator: ErrorEstimator
    errors: list[float]  # the estimate for each of the `trial_loads`
    trial_solution: Field  # for the first of them

    @property
    def error(self) -> float:
        """The test error, which is the largest of the `errors`."""
        return float(np.max(self.errors))

    @property
    def basis(self) -> CorrectedBasis:
        """The corrected basis."""
        return self.coarse_problem.basis

    @property
    def matrices(self) -> CellMatrices:
        """The fine problem."""
        return self.basis.matrices


def check_space(coarse_problem: CoarseProblem, norm: ResidualNorm | None = None) -> CheckedSpace:
    """Return a space with the error of the field and its power for the trial loads. Collective.

    A `norm` of the same problem saves setting one up.
    """
    constraints = coarse_problem.basis.constraints
    norm = norm or ResidualNorm(constraints.lift_of_means())
    estimator = ErrorEstimator(coarse_problem, norm)
    fields = []
    errors = []
    for f in trial_loads(constraints):
        fields.append(coarse_problem.solve(f))
        errors.append(estimator.estimate(f, fields[-1].by_cell, with_power=True))
    return CheckedSpace(coarse_problem, norm, estimator, errors, fields[0])


def is_better(new: Any, old: Any) -> Any:
    """Tell whether an error is smaller by 1 % or more, so that round-off decides no tie."""
    return new < 0.99 * old


@phase("check")
def trial_residual(coarse_problem: CoarseProblem, norm: ResidualNorm) -> float:
    """Solve for the trial load, and estimate the relative residual."""
    f = trial_loads(coarse_problem.basis.constraints)[0]
    return norm.estimate(f, coarse_problem.solve(f).by_cell)


def trial_loads(constraints: Constraints) -> list[np.ndarray]:
    """Return the `smooth_loads` for a density without symmetries. Collective."""
    matrices = constraints.matrices
    dim = matrices.fine.dim
    lower, upper = matrices.fine.bounds[:, :dim]
    wave_vector = np.array([2.3, 1.7, 1.3][:dim]) / (upper - lower)

    def density(x: np.ndarray) -> np.ndarray:
        """Return a positive wave, oblique and off centre, which varies across a thin domain too."""
        return 1 + 0.7 * np.sin((x[:, :dim] - lower) @ wave_vector - 1.6)

    loads = constraints.smooth_loads(density)
    if not matrices.equation.null_space.loose.any():
        return loads
    uniform_loads = constraints.smooth_loads(lambda x: np.ones(len(x)))
    return [_balanced(matrices, *pair) for pair in zip(loads, uniform_loads, strict=True)]


def _balanced(matrices: CellMatrices, f: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Return a load less the multiple of a uniform one that makes its sum 0 on each loose part."""
    null_space = matrices.equation.null_space
    sums = [null_space.parts.sums(matrices.layout.on_fine(load)).real for load in (f, uniform)]
    balance = uniform * matrices.spread(null_space.loose * sums[0] / sums[1])
    return significant(f - balance, np.abs(balance))


def passes(space: CheckedSpace) -> bool:
    """Tell whether a space has passed its test."""
    return space.error < LIMIT_FOR_SPACE


def judge_space(space: CheckedSpace, chosen: bool) -> None:
    """Warn if a space has failed its test, or else if its fine mesh misleads. Collective.

    Args:
        space: The space.
        chosen: Whether "auto" has chosen its operator, so that the others did no better.
    """
    sigma = space.matrices.sigma
    if passes(space):
        if sigma.changes_sign:
            u = space.trial_solution.by_cell
            if trouble := misleads(sigma, space.matrices.function(u)):
                warn(trouble)
        return
    remedies = [*_better_spaces(space), "solve(L, rtol=1e-8)"]
    name = space.basis.constraints.name
    if sigma.changes_sign and not chosen and name != MOMENTS:
        remedies.insert(0, "interpolation='auto'")
    where = " in the field or its dissipated power" if SCALAR.kind == "c" else ""
    cause = "The coarse cells are too large for this medium"
    if sigma.changes_sign:
        cause = "The correctors are resonant and do not decay, or the coarse cells are too large"
    warn(
        f"The LOD space should not be trusted: with interpolation={name!r}, a smooth test load "
        f"leaves a relative error{where} that is {describe_error(space.error)}. "
        f"{cause}. {_advice(space, remedies)}"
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


def describe_error(error: float) -> str:
    """Return an estimate in words. It is infinite if it would take a fine solve, and that fails."""
    return f"about {error:.2g}" if np.isfinite(error) else "unknown, since the fine solve fails"


def _better_spaces(space: CheckedSpace) -> list[str]:
    remedies = ["a smaller H" if space.matrices.partition.coarse is None else "a finer coarse mesh"]
    if space.basis.constraints.name != MOMENTS:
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
