"""Testing a new space with a smooth load.

The paper's error estimate (5.4) needs the form to be T-coercive on the kernel of I_H, as in (3.8).
That is proved only for large contrasts, and not at all for moments. Where it fails, the method
breaks down. Even if σ has one sign, the constant in the estimate grows with the contrast.

So every space solves for a smooth test load, without source correctors, as a user of `project`
would. The relative error of that solution in the H¹ seminorm is then estimated.
"""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_signlod.base import phase, significant
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.estimate import ErrorEstimator
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.coarse_problem import CoarseProblem, Field
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis

#: A solution gets a warning from this estimated error on. The limit leaves room for the error of
#: the estimate itself, so that a field without a warning is within 10 %.
LIMIT = 0.088
#: A space passes below this error. It is a little lower, so that loads like the test load pass too.
LIMIT_FOR_SPACE = 0.082


class CheckedSpace(NamedTuple):
    """A space that is ready to solve, with the results of its test."""

    coarse_problem: CoarseProblem
    norm: ResidualNorm
    estimator: ErrorEstimator
    errors: list[float]  # the estimate for each of the `loads_for_test`
    solution_of_test: Field  # for the first of those loads

    @property
    def error(self) -> float:
        """The test error, which is the largest of the `errors`."""
        return float(np.max(self.errors))

    @property
    def passes(self) -> bool:
        """Whether the space has passed its test."""
        return self.error < LIMIT_FOR_SPACE

    @property
    def basis(self) -> CorrectedBasis:
        """The corrected basis."""
        return self.coarse_problem.basis

    @property
    def matrices(self) -> CellMatrices:
        """The fine problem."""
        return self.basis.matrices


def check_space(coarse_problem: CoarseProblem, norm: ResidualNorm | None = None) -> CheckedSpace:
    """Estimate the errors of the field and its dissipated power for the test loads. Collective.

    Passing a `norm` of the same problem saves setting up a new one.
    """
    constraints = coarse_problem.basis.constraints
    norm = norm or ResidualNorm(constraints.lift_of_means())
    estimator = ErrorEstimator(coarse_problem, norm)
    fields = []
    errors = []
    for f in loads_for_test(constraints):
        fields.append(coarse_problem.solve(f))
        errors.append(estimator.estimate(f, fields[-1].by_cell, with_power=True))
    return CheckedSpace(coarse_problem, norm, estimator, errors, fields[0])


def is_better(new: Any, old: Any) -> Any:
    """Tell whether an error is smaller by at least 1 %, so that round-off never decides."""
    return new < 0.99 * old


@phase("check")
def residual_of_test(coarse_problem: CoarseProblem, norm: ResidualNorm) -> float:
    """Solve for the first test load, and estimate the relative residual."""
    f = loads_for_test(coarse_problem.basis.constraints)[0]
    return norm.estimate(f, coarse_problem.solve(f).by_cell)


def loads_for_test(constraints: Constraints) -> list[np.ndarray]:
    """Return the test loads: `Constraints.smooth_loads` for a density without any symmetry."""
    matrices = constraints.matrices
    dim = matrices.fine.dim
    lower, upper = matrices.fine.bounds[:, :dim]
    wave_vector = np.array([2.3, 1.7, 1.3][:dim]) / (upper - lower)

    def density(x: np.ndarray) -> np.ndarray:
        """Return a positive, oblique, off-centre wave, which varies across a thin domain too."""
        return 1 + 0.7 * np.sin((x[:, :dim] - lower) @ wave_vector - 1.6)

    loads = constraints.smooth_loads(density)
    if not matrices.equation.null_space.loose.any():
        return loads
    uniform_loads = constraints.smooth_loads(lambda x: np.ones(len(x)))
    return [_balanced(matrices, *pair) for pair in zip(loads, uniform_loads, strict=True)]


def _balanced(matrices: CellMatrices, f: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Subtract a multiple of a uniform load, so that f sums to 0 on each `NullSpace.loose` part."""
    null_space = matrices.equation.null_space
    sums = [null_space.parts.sums(matrices.layout.on_fine(load)).real for load in (f, uniform)]
    balance = uniform * matrices.spread(null_space.loose * sums[0] / sums[1])
    return significant(f - balance, np.abs(balance))
