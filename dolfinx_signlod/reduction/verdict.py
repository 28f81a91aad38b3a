"""Warning of the values of a sweep whose results should not be trusted."""

import numpy as np

from dolfinx_signlod.reduction.problem import SweptProblem
from dolfinx_signlod.support.errors import warn

#: The search for ill-posed values ends after this many in a row that are not.
_CLEAN_IN_A_ROW = 2


def warn_of_misses(
    problem: SweptProblem, residuals: np.ndarray, rtol: float, causes: dict[int, str]
) -> None:
    """Name the values that miss rtol. `causes` holds the error of each whose solve has failed."""
    missed = np.flatnonzero(residuals > rtol).tolist()
    if not missed:
        return
    cause = causes.get(missed[0]) or (
        "Either rtol is near round-off, or the problem is singular or nearly so, as on a lossless "
        "resonance: leave the value out, or add a loss (Im sigma > 0)."
    )
    warn(
        f"The sweep did not reach rtol={rtol:g} for {problem.parameters.describe(missed)}, so do "
        f"not trust those results. The relative residual is up to {residuals.max():.2g}. {cause}"
    )


def warn_of_ill_posed(problem: SweptProblem, indices: np.ndarray, efforts: np.ndarray) -> None:
    """Give the diagnoses of `solve`, going from the hardest of some values to the easiest.

    A diagnosis costs more than a value's share of the sweep. An ill-posed value lies amid the
    discrete resonances, so it is among the last to converge.
    """
    troubles = {}
    clean = 0
    for i in indices[np.argsort(-efforts[indices], kind="stable")].tolist():
        if clean >= _CLEAN_IN_A_ROW and np.isfinite(efforts[i]):
            break
        if trouble := problem.diagnose(i):
            troubles[i] = trouble
        clean = 0 if trouble else clean + 1
    if troubles:
        named = problem.parameters.describe(sorted(troubles))
        warn(f"The problem looks ill-posed for {named}. {troubles[min(troubles)]}")
