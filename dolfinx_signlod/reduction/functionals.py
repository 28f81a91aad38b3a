"""Evaluating a functional of the field for all values of a sweep.

A functional that is at most quadratic in the field, and affine in the Constants, is assembled for a
few values only, and projected onto the vectors of the sweep. Any other is assembled for each value.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from dolfinx_signlod.cells import forms
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.reduction.fields import Fields
from dolfinx_signlod.reduction.parameters import Parameters
from dolfinx_signlod.reduction.pieces import split_affine
from dolfinx_signlod.reduction.polynomial import Part, polynomial_parts
from dolfinx_signlod.reduction.samples import Samples, affine_samples
from dolfinx_signlod.reduction.vectors import products
from dolfinx_signlod.support.errors import SignLODError
from dolfinx_signlod.support.parallel import total
from dolfinx_signlod.support.petsc import SCALAR


def evaluate(form: ufl.Form, fine: FineSpace, parameters: Parameters, fields: Fields) -> np.ndarray:
    """Return a form for each value, with the field in place of its arguments. Collective."""
    V = fine.user_space
    if not isinstance(form, ufl.Form) or not form.arguments():
        raise SignLODError(
            "evaluate takes a UFL form in which the trial or the test function stands for the "
            "field, such as u * dx or inner(u, v) * dx. Do not compile it with fem.form first."
        )
    forms.check_spaces([w.ufl_function_space() for w in form.arguments()], V, "The form")
    forms.check_data(form, V.mesh, "The form")
    u = fine.function(np.zeros(fine.num_owned))
    functional = ufl.replace(forms.with_shared_tags(form), dict.fromkeys(form.arguments(), u))

    results = np.zeros(parameters.count, SCALAR)
    for piece in split_affine(functional, parameters):
        samples = affine_samples(piece.integrals(), parameters, V.mesh)
        parts = None if samples is None else polynomial_parts(piece, u)
        if samples is None or parts is None:
            results += _value_by_value(piece, u, fine, parameters, fields)
        else:
            unfolded = fields.unfolded(fine)
            results += sum(_projected(part, samples, parameters, unfolded) for part in parts)
    if not (finite := np.isfinite(results)).all():
        named = parameters.describe(np.flatnonzero(~finite).tolist())
        raise SignLODError(f"The form is NaN or infinite for {named}. Check its coefficients.")
    return results


def _compile(form: ufl.Form) -> fem.Form:
    with forms.compiling("the form"):
        return fem.form(form)


def _value_by_value(
    functional: ufl.Form, u: fem.Function, fine: FineSpace, parameters: Parameters, fields: Fields
) -> np.ndarray:
    """Assemble a functional of u with each field in turn. This leaves u at zero."""
    compiled = _compile(functional)
    results = np.empty(parameters.count, SCALAR)
    for i in range(parameters.count):
        fine.fill(u, fields.of(i))
        with parameters.at(i):
            results[i] = fem.assemble_scalar(compiled)
    u.x.array[:] = 0
    return total(fine.comm, results)


def _projected(
    part: Part, samples: Samples, parameters: Parameters, unfolded: Fields
) -> np.ndarray:
    """Return one part of an affine functional for each field, given in the user's space."""
    compiled = _compile(part.form)
    slots = [unfolded.conjugate() if conjugated else unfolded for conjugated in part.conjugated]
    results = np.zeros(parameters.count, SCALAR)
    for i, coefficients in zip(samples.indices, samples.coefficients.T, strict=True):
        with parameters.naming(i):
            results += coefficients * _apply(compiled, slots)
    return total(compiled.mesh.comm, results)


def _apply(form: fem.Form, slots: list[Fields]) -> np.ndarray | complex:
    """Return this rank's share of a form, with the fields of each value in its arguments."""
    if form.rank == 0:
        return fem.assemble_scalar(form)
    test = slots[0]
    if form.rank == 1:
        return test.coefficients @ (test.vectors @ forms.assemble_vector(form))
    trial = slots[1]
    matrix = assemble_matrix(form)
    matrix.assemble()
    projected = test.vectors @ products(matrix, trial.vectors).T
    matrix.destroy()
    return np.einsum("ij,ij->i", test.coefficients @ projected, trial.coefficients)
