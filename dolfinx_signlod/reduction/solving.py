"""Solving for all values of a sweep: in a reduced basis, and one by one where that fails."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.reduction import floating, verdict
from dolfinx_signlod.reduction.affine import TooManyTerms
from dolfinx_signlod.reduction.basis import ReducedBasis
from dolfinx_signlod.reduction.fields import Fields
from dolfinx_signlod.reduction.greedy import Greedy
from dolfinx_signlod.reduction.problem import SweptProblem, relative_residuals
from dolfinx_signlod.reduction.system import AffineSystem, affine_system
from dolfinx_signlod.reduction.vectors import norms, products
from dolfinx_signlod.solving.assembled import WholeMatrices, solve_once
from dolfinx_signlod.support.errors import SignLODError
from dolfinx_signlod.support.petsc import SCALAR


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
    verdict.warn_of_misses(problem, residuals, rtol, causes)
    verdict.warn_of_ill_posed(problem, np.flatnonzero(residuals <= rtol), efforts)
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
    differs = floating.has_other_constants(problem, system, typical, mean_zero)
    if mean_zero is not None:
        system = floating.with_compatible_loads(problem, system, mean_zero, ~differs)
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
