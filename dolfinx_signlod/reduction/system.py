"""The fine systems A(μ_i) u = f(μ_i) of all values at once, as short sums of fixed terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_signlod.cells.piecewise import PiecewiseForm
from dolfinx_signlod.reduction.affine import (
    Affine,
    Samples,
    affine_samples,
    decompose,
    split_affine,
)
from dolfinx_signlod.reduction.problem import SweptProblem
from dolfinx_signlod.reduction.vectors import products
from dolfinx_signlod.solving.whole_matrix import MatrixAssembler
from dolfinx_signlod.support.internals import unwrap
from dolfinx_signlod.support.petsc import SCALAR

#: With more terms than this in A, a reduced basis costs as much as solving for each value.
_MOST_MATRIX_TERMS = 40


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A(μ_i) = Σ_q `coefficients[i, q]` A_q, with the loads and the Dirichlet data likewise.

    No Dirichlet condition is applied to the A_q. Vectors are over the owned dofs.
    """

    coefficients: np.ndarray
    matrices: list[PETSc.Mat]
    loads: Affine
    boundary_values: Affine
    fixed: np.ndarray

    def apply(self, indices: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return A(μ_i) u for some values i, with a field u for each. Collective."""
        result = np.zeros_like(fields)
        for A, coefficients in zip(self.matrices, self.coefficients[indices].T, strict=True):
            result += coefficients[:, None] * products(A, fields)
        return result

    def residuals(self, indices: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return f(μ_i) - A(μ_i) u in the rows of the free dofs, likewise. Collective."""
        residuals = self.loads.coefficients[indices] @ self.loads.terms
        residuals -= self.apply(indices, fields)
        residuals[:, self.fixed] = 0
        return residuals

    def right_hand_sides(self) -> Affine:
        """Return b = f - A g in the rows of the free dofs, for the Dirichlet data g. Collective."""
        data = self.boundary_values
        coefficients = [-factors[:, None] * data.coefficients for factors in self.coefficients.T]
        terms = np.vstack([self.loads.terms, *(products(A, data.terms) for A in self.matrices)])
        terms[:, self.fixed] = 0
        return Affine(np.hstack([self.loads.coefficients, *coefficients]), terms)


def affine_system(problem: SweptProblem, on_assembly: Callable[[], object]) -> AffineSystem:
    """Assemble the terms. `on_assembly` is called after each assembly. Collective.

    Raises:
        TooManyTerms: If the matrices have too little in common.
    """
    fine = problem.fine
    parameters = problem.parameters
    mesh = fine.V.mesh
    into_terms = partial(decompose, fine.comm, parameters, on_assembly=on_assembly)

    coefficients = []
    matrices: list[PETSc.Mat] = []
    pieces = split_affine(problem.a, parameters)
    for piece in pieces:
        compiled = problem.form if len(pieces) == 1 else PiecewiseForm(piece, mesh)
        form = compiled.everywhere(fine.V)
        assembler = MatrixAssembler(fine, form)
        samples = affine_samples(piece.integrals(), parameters, mesh)
        affine = into_terms(samples, partial(assembler.entries, form), _MOST_MATRIX_TERMS)
        coefficients.append(affine.coefficients)
        matrices += map(assembler.matrix, affine.terms)

    integrals = problem.L.integrals() if isinstance(problem.L, ufl.Form) else []
    samples = affine_samples(integrals, parameters, mesh)
    loads = into_terms(samples, problem.present_load, parameters.count)
    samples = _boundary_samples(problem)
    boundary_values = into_terms(samples, problem.present_boundary_values, parameters.count)
    return AffineSystem(np.hstack(coefficients), matrices, loads, boundary_values, problem.fixed)


def _boundary_samples(problem: SweptProblem) -> Samples | None:
    """Return the first value as the only sample, unless a Dirichlet condition is swept."""
    swept = [unwrap(constant) for constant in problem.parameters.values]
    if any(unwrap(bc.g) is constant for bc in problem.bcs for constant in swept):
        return None
    return Samples(np.zeros(1, dtype=int), np.ones((problem.parameters.count, 1), SCALAR))
