"""Solving for all values of a sweep: in a reduced basis, and one by one where that fails.

Sweeps of problems without Dirichlet dofs, in which a constant may be undetermined.

The reduced basis treats the constants as a typical value does; see `solving.mean_zero`.

Warning of the values of a sweep whose results should not be trusted.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.base.errors import SignLODError, warn
from dolfinx_signlod.base.petsc import SCALAR, multiply
from dolfinx_signlod.equation.null_space import MeanZero
from dolfinx_signlod.equation.parts import significant
from dolfinx_signlod.fine.assembler import WholeMatrices
from dolfinx_signlod.fine.one_load import solve_once
from dolfinx_signlod.sweep.affine_system import (
    AffineSystem,
    SweptProblem,
    affine_system,
    relative_residuals,
)
from dolfinx_signlod.sweep.greedy import Greedy
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis
from dolfinx_signlod.sweep.terms import TooManyTerms
from dolfinx_signlod.sweep.vectors import Fields, norms, products

#: The search for ill-posed values ends after this many in a row that are not.
_CLEAN_IN_A_ROW = 2


class Swept(NamedTuple):
    """The fields of all values, with their true relative residuals."""

    fields: Fields
    residuals: np.ndarray
    efforts: np.ndarray  # the size of the basis that each value needed; infinite if none did


def solve_all(problem: SweptProblem, rtol: float, bar: tqdm) -> Swept:
    """Solve for every value, and warn of those that miss rtol or are ill-posed. Collective."""
    try:
        fields, residuals, efforts = _solve_reduced(problem, rtol, bar)
    except TooManyTerms:
        fields, residuals, efforts = _unsolved(problem)

    efforts[~(residuals <= rtol)] = np.inf
    solved_alone = {}
    causes = {}
    for i in np.flatnonzero(np.isinf(efforts)).tolist():
        try:
            u, residual = _solve_alone(problem, i, rtol)
        except SignLODError as error:
            causes[i] = str(error)
        else:
            if residual < residuals[i]:
                solved_alone[i] = u
                residuals[i] = residual
        PETSc.garbage_cleanup(problem.fine.comm)
        bar.update(min(1, bar.total - bar.n))

    residuals[np.isinf(residuals)] = 1  # nothing was found, and the field is 0
    warn_of_misses(problem, residuals, rtol, causes)
    warn_of_ill_posed(problem, np.flatnonzero(residuals <= rtol), efforts)
    return Swept(fields.replacing(solved_alone), residuals, efforts)


def _unsolved(problem: SweptProblem) -> Swept:
    count = problem.parameters.count
    fields = Fields(np.empty((0, problem.fine.num_owned), SCALAR), np.empty((count, 0), SCALAR))
    return Swept(fields, np.full(count, np.inf), np.full(count, np.inf))


def _solve_reduced(problem: SweptProblem, rtol: float, bar: tqdm) -> Swept:
    """Return the best fields that a reduced basis gives."""
    bar.set_postfix_str("assembling")
    system = affine_system(problem, rtol)
    typical = _typical_matrices(problem)
    mean_zero = typical.mean_zero(problem.parts, problem.fixed)
    differs = has_other_constants(problem, system, typical, mean_zero)
    if mean_zero is not None:
        system = with_compatible_loads(problem, system, mean_zero, ~differs)
    basis = ReducedBasis(problem.fine, system, typical.diffusion)
    greedy = Greedy(problem, system, basis, rtol)

    def show(good: int) -> None:
        bar.set_postfix_str(f"{basis.size} vectors", refresh=False)
        bar.update(good - bar.n)

    fields, efforts = greedy.run(typical.diffusion, mean_zero, show)
    if mean_zero is not None:
        for vector in fields.vectors:
            vector -= mean_zero.means(vector)[problem.parts.of_entries]
    residuals = _true_residuals(problem, system, fields)
    is_unusable = differs | ~np.isfinite(residuals)
    residuals[is_unusable] = np.inf
    fields.coefficients[is_unusable] = 0
    return Swept(fields, residuals, efforts)


def _typical_matrices(problem: SweptProblem) -> WholeMatrices:
    """Return the matrices for the value nearest to the middle whose σ is nowhere zero."""
    count = problem.parameters.count
    *others, last = np.argsort(np.abs(np.arange(count) - count // 2)).tolist()
    for i in others:
        with suppress(SignLODError):
            return problem.matrices(i)
    with problem.parameters.naming(last):
        return problem.matrices(last)


def _true_residuals(problem: SweptProblem, system: AffineSystem, fields: Fields) -> np.ndarray:
    """Return ‖f - A u‖ / ‖f - A g‖ on the free dofs of the fine mesh, for every value."""
    comm = problem.fine.comm
    data = Fields(system.boundary_values.terms, system.boundary_values.coefficients)
    load_norms = system.residual_norms(comm, data)
    return relative_residuals(system.residual_norms(comm, fields), load_norms)


def _solve_alone(problem: SweptProblem, i: int, rtol: float) -> tuple[np.ndarray, float]:
    """Solve for one value as `solve` does. Also returns the true relative residual.

    `solve` measures its residual without the solution's constant, so it is asked for more.
    """
    with problem.parameters.at(i):
        f = problem.present_load()
        g = problem.present_boundary_values()
    u = solve_once(problem.matrices(i), problem.fixed, f, g, rtol / 100)
    matrices = problem.matrices(i)  # the solve has changed its own
    if mean_zero := matrices.mean_zero(problem.parts, problem.fixed):
        f = mean_zero.balanced(f)
    residual_and_load = (f - products(matrices.A, np.array([u, g]))) * ~problem.fixed
    residual_norm, load_norm = np.split(norms(problem.fine.comm, residual_and_load), 2)
    return u, float(relative_residuals(residual_norm, load_norm)[0])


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
