"""Solving for all values of a sweep: in a reduced basis, and one by one where that fails."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.cells.parts import significant
from dolfinx_signlod.reduction.affine import TooManyTerms
from dolfinx_signlod.reduction.basis import ReducedBasis
from dolfinx_signlod.reduction.fields import Fields
from dolfinx_signlod.reduction.greedy import Greedy
from dolfinx_signlod.reduction.problem import SweptProblem, relative_residuals
from dolfinx_signlod.reduction.system import AffineSystem, affine_system
from dolfinx_signlod.reduction.vectors import norms
from dolfinx_signlod.solving.assembled import WholeMatrices, solve_once
from dolfinx_signlod.solving.fine_system import multiply
from dolfinx_signlod.solving.mean_zero import MeanZero
from dolfinx_signlod.support.errors import SignLODError, warn
from dolfinx_signlod.support.petsc import SCALAR

#: The fine residuals of so many values are formed together.
_BATCH = 16
#: The search for ill-posed values ends after this many in a row that are not.
_CLEAN_IN_A_ROW = 3


class Swept(NamedTuple):
    """The fields of all values, with their true relative residuals."""

    fields: Fields
    residuals: np.ndarray


def solve_all(problem: SweptProblem, rtol: float, bar: tqdm) -> Swept:
    """Solve for every value, and warn of those that miss rtol or are ill-posed. Collective."""
    count = problem.parameters.count
    try:
        fields, residuals, effort = _solve_reduced(problem, rtol, bar)
    except TooManyTerms:
        fields = Fields(np.empty((0, problem.fine.num_owned), SCALAR), np.empty((count, 0), SCALAR))
        residuals = np.full(count, np.inf)
        effort = np.full(count, np.inf)

    solved_alone = {}
    causes = {}
    for i in np.flatnonzero(~(residuals <= rtol) | np.isinf(effort)).tolist():
        effort[i] = np.inf
        try:
            u, residual = _solve_alone(problem, i, rtol)
            if not residual >= residuals[i]:
                solved_alone[i] = u
                residuals[i] = residual
        except SignLODError as error:
            causes[i] = str(error)
        PETSc.garbage_cleanup(problem.fine.comm)
        bar.update(min(1, count - bar.n))
    residuals[np.isinf(residuals)] = 1  # the field is 0
    _warn_of_misses(problem, residuals, rtol, causes)
    _warn_of_ill_posed(problem, np.flatnonzero(residuals <= rtol), effort)
    return Swept(fields.replacing(solved_alone), residuals)


def _solve_reduced(
    problem: SweptProblem, rtol: float, bar: tqdm
) -> tuple[Fields, np.ndarray, np.ndarray]:
    """Return the fields in a reduced basis, their true residuals, and the effort that each took.

    The effort is the size of the basis that the value needed, or infinite if none was enough.
    """
    bar.set_postfix_str("assembling")
    system = affine_system(problem, on_assembly=lambda: bar.update(0))
    typical = _typical_matrices(problem)
    mean_zero = typical.mean_zero(problem.parts, problem.fixed)
    differs = _has_other_constants(problem, system, typical, mean_zero)
    if mean_zero is not None:
        system = _with_compatible_loads(problem, system, mean_zero, ~differs)
    basis = ReducedBasis(problem.fine, system, typical.diffusion)
    del typical

    def show(good: int) -> None:
        bar.set_postfix_str(f"{basis.size} vectors", refresh=False)
        bar.update(good - bar.n)

    fields, is_good, sizes = Greedy(problem, system, basis, rtol).run(mean_zero, show)
    if mean_zero is not None:
        for vector in fields.vectors:
            vector -= mean_zero.means(vector)[problem.parts.of_entries]
    residuals = _true_residuals(problem, system, fields)
    residuals[differs] = np.inf
    return fields, residuals, np.where(is_good, sizes, np.inf)


def _typical_matrices(problem: SweptProblem) -> WholeMatrices:
    """Return the matrices for the value nearest to the middle whose σ is nowhere zero."""
    count = problem.parameters.count
    *others, last = np.argsort(np.abs(np.arange(count) - count // 2)).tolist()
    for i in others:
        with suppress(SignLODError):
            return problem.matrices(i)
    with problem.parameters.naming(last):
        return problem.matrices(last)


def _has_other_constants(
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


def _with_compatible_loads(
    problem: SweptProblem, system: AffineSystem, mean_zero: MeanZero, counted: np.ndarray
) -> AffineSystem:
    """Refuse an incompatible load among the `counted` values, and balance all terms."""
    loads = system.loads
    imbalances = counted * [mean_zero.imbalance(c @ loads.terms) for c in loads.coefficients]
    worst = int(imbalances.argmax())
    mean_zero.judge(imbalances[worst], f"The load for {problem.parameters.describe([worst])}")
    terms = np.array([mean_zero.balanced(f) for f in loads.terms], SCALAR)
    return replace(system, loads=loads._replace(terms=terms.reshape(loads.terms.shape)))


def _true_residuals(problem: SweptProblem, system: AffineSystem, fields: Fields) -> np.ndarray:
    """Return ‖f - A u‖ / ‖f - A g‖ on the free dofs of the fine mesh, for every value."""
    comm = problem.fine.comm
    count = problem.parameters.count
    right_hand_sides = system.right_hand_sides()
    results = []
    for batch in np.split(np.arange(count), range(_BATCH, count, _BATCH)):
        r = system.residuals(batch, fields.of(batch))
        b = right_hand_sides.coefficients[batch] @ right_hand_sides.terms
        results.append(relative_residuals(norms(comm, r), norms(comm, b)))
    return np.concatenate(results)


def _solve_alone(problem: SweptProblem, i: int, rtol: float) -> tuple[np.ndarray, float]:
    """Solve for one value as `solve` does. Also returns the true relative residual."""
    with problem.parameters.at(i):
        f = problem.present_load()
        g = problem.present_boundary_values()
    u = solve_once(problem.matrices(i), problem.fixed, f, g, rtol / 100)
    matrices = problem.matrices(i)  # the solve has changed its own
    if mean_zero := matrices.mean_zero(problem.parts, problem.fixed):
        f = mean_zero.balanced(f)
    r, b = ((f - multiply(matrices.A, v)) * ~problem.fixed for v in (u, g))
    residual_norm, load_norm = norms(problem.fine.comm, np.array([r, b]))[:, None]
    return u, float(relative_residuals(residual_norm, load_norm)[0])


def _warn_of_misses(
    problem: SweptProblem, residuals: np.ndarray, rtol: float, causes: dict[int, str]
) -> None:
    missed = np.flatnonzero(residuals > rtol).tolist()
    if not missed:
        return
    cause = causes.get(missed[0]) or (
        "Either rtol is near round-off, or the problem is singular or nearly so, as on a lossless "
        "resonance: leave the value out, or add a loss (Im sigma > 0)."
    )
    warn(
        f"The sweep did not reach rtol={rtol:g} for {problem.parameters.describe(missed)}, so do "
        f"not trust the results there. The relative residual is up to {residuals.max():.2g}. {cause}"
    )


def _warn_of_ill_posed(problem: SweptProblem, indices: np.ndarray, effort: np.ndarray) -> None:
    """Give the diagnoses of `solve`, going from the hardest of some values to the easiest.

    A diagnosis costs more than a value's share of the sweep. An ill-posed value lies amid the
    discrete resonances, so it is among the last to converge.
    """
    troubles = {}
    clean = 0
    for i in indices[np.argsort(-effort[indices], kind="stable")].tolist():
        if clean >= _CLEAN_IN_A_ROW and np.isfinite(effort[i]):
            break
        if trouble := problem.diagnose(i):
            troubles[i] = trouble
        clean = 0 if trouble else clean + 1
    if troubles:
        named = problem.parameters.describe(sorted(troubles))
        warn(f"The problem looks ill-posed for {named}. {troubles[min(troubles)]}")
