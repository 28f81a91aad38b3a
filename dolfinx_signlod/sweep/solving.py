"""Solving for all values of a sweep: in a reduced basis, and one by one where that fails."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.base import SCALAR, SignLODError, log
from dolfinx_signlod.base.errors import OutOfMemory
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.equation.null_space import NullSpace
from dolfinx_signlod.fine.assembler import assemble_matrices, energy_matrix
from dolfinx_signlod.fine.forward_error import Checked
from dolfinx_signlod.fine.one_load import lost_in_round_off, solve_with_error
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.sweep.affine_system import affine_system
from dolfinx_signlod.sweep.constants import Constants
from dolfinx_signlod.sweep.greedy import Greedy
from dolfinx_signlod.sweep.problem import SweptProblem
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis
from dolfinx_signlod.sweep.terms import TooManyTerms
from dolfinx_signlod.sweep.vectors import Affine, inner_products, norms, products, relative_sizes

#: The relative error of a sum of terms is at most this times rtol. A residual feels it up to
#: ‖A‖ ‖u‖ / ‖b‖ times as much.
_ACCURACY_OF_TERMS = 1e-5
#: A residual whose rows are divided by their diagonal may be this many times rtol. The basis does
#: not aim at that norm, which is larger only where a high contrast hides a part of the domain.
_MOST_SCALED = 10


class Swept(NamedTuple):
    """The fields of all values, with what is known of their accuracy."""

    fields: Affine
    errors: np.ndarray  # relative, and estimated
    corrections: Affine  # the estimated error fields
    residuals: np.ndarray  # relative, and measured
    efforts: np.ndarray  # the size of the basis that each value needed; infinite if none did
    sharpness: np.ndarray  # about the fraction of each field's energy that lies in single cells
    causes: dict[int, str]  # why the values that miss rtol do so


def solve_all(problem: SweptProblem, rtol: float, progress: bool | None) -> Swept:
    """Solve for every value. Collective."""
    comm = problem.fine.comm
    with progress_bar(comm, progress, "sweep", "value", problem.parameters.count) as bar:
        return _solve_all(problem, rtol, bar)


def _solve_all(problem: SweptProblem, rtol: float, bar: tqdm) -> Swept:
    comm = problem.fine.comm
    try:
        swept = _solve_reduced(problem, rtol, bar)
    except TooManyTerms:
        log(comm, "The matrices have too little in common for a reduced basis.")
        swept = _unsolved(problem)

    solved_alone = {}
    for i in np.flatnonzero(np.isinf(swept.efforts)).tolist():
        log(comm, f"Solving for {problem.parameters.describe([i])} alone.")
        try:
            solution, swept.residuals[i] = _solve_alone(problem, i, rtol)
        except OutOfMemory:
            raise
        except SignLODError as error:
            swept.causes[i] = str(error)
        else:
            solved_alone[i] = solution
            swept.errors[i] = solution.relative_error
            if solution.relative_error > rtol:
                swept.causes[i] = lost_in_round_off(problem.equation, solution.relative_error)
        PETSc.garbage_cleanup(comm)
        bar.update(min(1, bar.total - bar.n))

    for sizes in (swept.errors, swept.residuals):
        sizes[np.isinf(sizes)] = 1  # nothing is known of the field
    return swept._replace(
        fields=swept.fields.replacing({i: own.x for i, own in solved_alone.items()}),
        corrections=swept.corrections.replacing({i: own.error for i, own in solved_alone.items()}),
    )


def _unsolved(problem: SweptProblem) -> Swept:
    count = problem.parameters.count
    fields = Affine(np.empty((count, 0), SCALAR), np.empty((0, problem.fine.num_owned), SCALAR))
    errors, residuals, efforts = np.full((3, count), np.inf)
    return Swept(fields, errors, fields, residuals, efforts, np.zeros(count), {})


class _Typical(NamedTuple):
    """What one value tells of the problem."""

    null_space: NullSpace
    energy: PETSc.Mat | None  # of ∫ |σ| ∇u·∇v, if there is a σ
    offset: np.ndarray  # the c of each part, if it is worth taking out
    variation: float  # about the fraction of the field that is not this constant


def _solve_reduced(problem: SweptProblem, rtol: float, bar: tqdm) -> Swept:
    """Return the best fields that a reduced basis gives."""
    comm = problem.fine.comm
    bar.set_postfix_str("assembling")
    typical = _typical_value(problem)
    tolerance = _ACCURACY_OF_TERMS * min(rtol, 1e-4) * typical.variation
    system = affine_system(problem, typical.energy, tolerance, bool(typical.null_space.loose.any()))
    constants = Constants(problem, system, typical.null_space, tolerance)
    shifted = constants.shifted_system(typical.offset)
    load_norms = system.residual_norms(comm, system.boundary_values)
    if typical.variation < 1:
        load_norms[1] = shifted.residual_norms(comm, shifted.boundary_values)[1]
    energy = system.energy
    basis = ReducedBasis(problem.fine, shifted)

    def fine_system(i: int, A: PETSc.Mat) -> FineSystem:
        return FineSystem(A, energy.copy(), constants.null_space(i, A))

    def show(good: int) -> None:
        bar.set_postfix_str(f"{basis.size} vectors", refresh=False)
        bar.update(good - bar.n)

    greedy = Greedy(problem.fine, shifted, basis, load_norms[0], rtol)
    fields, errors, corrections, efforts = greedy.run(fine_system, show)
    fields = constants.settled(shifted, fields)
    residuals, scaled = relative_sizes(shifted.residual_norms(comm, fields), load_norms)
    efforts[~((residuals <= rtol) & (scaled <= _MOST_SCALED * rtol))] = np.inf
    errors += constants.errors_of_storing(fields, rtol)
    efforts[errors > rtol] = np.inf
    errors[np.isinf(efforts)] = np.inf
    is_unusable = ~np.isfinite(residuals)
    residuals[is_unusable] = np.inf
    fields.coefficients[is_unusable] = 0
    sharpness = _sharpness(problem, energy, fields)
    return Swept(constants.restored(fields), errors, corrections, residuals, efforts, sharpness, {})


def _sharpness(problem: SweptProblem, E: PETSc.Mat, fields: Affine) -> np.ndarray:
    """Return ‖D^(-1/2) E u‖² / uᴴ E u over the free dofs, with the diagonal D of the energy E."""
    images = products(E, fields.terms)
    scaled = images * (~problem.equation.fixed / E.getDiagonal().array_r.real ** 0.5)
    c = fields.coefficients
    sharp, whole = (
        np.abs(np.vecdot(c, c @ inner_products(problem.fine.comm, *pair).T))
        for pair in [(scaled, scaled), (fields.terms, images)]
    )
    return problem.fine.comm.bcast(relative_sizes(sharp, whole))


def _typical_value(problem: SweptProblem) -> _Typical:
    """Read the value nearest to the middle for which the problem is not refused."""
    count = problem.parameters.count
    *others, last = np.argsort(np.abs(np.arange(count) - count // 2), kind="stable").tolist()
    for i in others:
        with suppress(SignLODError), problem.at(i) as equation:
            return _read_typical(equation, problem.load)
    with problem.parameters.naming(last):
        return _read_typical(problem.equation.reread(), problem.load)


def _read_typical(equation: Equation, load: Load) -> _Typical:
    null_space = equation.null_space
    if not isinstance(equation, Diffusion):
        return _Typical(null_space, None, np.zeros(1), 1.0)
    f = equation.assemble_load(load)
    g = equation.boundary_values()
    energy = energy_matrix(equation.sigma)
    c = null_space.middle_of_range(g) + null_space.best_fit(f)

    # Divided by the diagonal, the load has the units of the data.
    shifted = f - c[equation.parts.of_dofs] * null_space.A1, null_space.shifted_data(g, c)
    diagonal = energy.getDiagonal().array_r.real + np.abs(null_space.A1)
    sizes = [np.where(equation.fixed, g, f / diagonal) for f, g in ((f, g), shifted)]
    before, after = norms(equation.fine.comm, np.array(sizes))
    if after >= before / 2:
        return _Typical(null_space, energy, np.zeros_like(c), 1.0)
    return _Typical(null_space, energy, c, after / before)


def _solve_alone(problem: SweptProblem, i: int, rtol: float) -> tuple[Checked, float]:
    """Solve for one value as `solve` does. Also returns the relative residual.

    `solve` measures its residual without the solution's constant, so it is asked for more. Once it
    has succeeded, whatever lies above rtol comes from rounding the field.
    """
    fine = problem.fine
    with problem.at(i) as equation:
        u, error, _, of_storing = solve_with_error(
            equation, problem.load, rtol / 100, rtol, always=True
        )
        f = equation.assemble_load(problem.load)
        g = equation.boundary_values()
        A, _ = assemble_matrices(equation)
        f = equation.null_space.balanced(f)
    residual_and_load = (f - products(A, np.array([u, g]))) * ~equation.fixed
    residual_norm, load_norm = np.split(norms(fine.comm, residual_and_load), 2)
    error_norm, field_norm = np.array([[fine.norm(error)], [fine.norm(u)]])
    relative_error = np.nan_to_num(relative_sizes(error_norm, field_norm)[0], nan=np.inf)
    relative_error += of_storing
    error = np.nan_to_num(error, posinf=0, neginf=0)
    return Checked(u, error, relative_error), relative_sizes(residual_norm, load_norm)[0]
