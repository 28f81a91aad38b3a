"""Evaluating a functional of the field for all values of a sweep.

A functional that is at most quadratic in the field, and affine in the Constants, is assembled for a
few values only, and projected onto the vectors of the sweep. Any other is assembled for each value.

Splitting a functional of the field u into its constant, linear and quadratic parts.

A functional such as ∫ |u₀ + u|² is no polynomial in u, but it is one in p = u and q = ū, taken as
two unknowns. Its parts are then the derivatives at p = q = 0, which UFL forms:

    F = F(0) + F_p p + F_q q + F_pp(p, p) / 2 + F_pq(p, q) + F_qq(q, q) / 2.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from dolfinx_signlod.base.errors import SignLODError
from dolfinx_signlod.base.parallel import total
from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.sweep.factors import is_square, split_affine, square_as_product
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.samples import Samples, affine_samples
from dolfinx_signlod.sweep.vectors import Fields, products

#: These are linear in their operands. A conditional is so in its branches.
_LINEAR = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Variable,
    classes.Restricted,
    classes.Grad,
    classes.Conj,
    classes.Real,
    classes.Imag,
)
_HIGHER = 3  # stands for any degree above 2, and for what is no polynomial


class Part(NamedTuple):
    """A form of rank 0, 1 or 2, and whether ū or u goes into each of its arguments."""

    form: ufl.Form
    conjugated: tuple[bool, ...]  # for the test function, and then for the trial function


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


def polynomial_parts(functional: ufl.Form, u: fem.Function) -> list[Part] | None:
    """Return the parts of a functional of u, or None if it is not at most quadratic.

    The function u must be zero when the parts are assembled.
    """
    functional = expand_derivatives(functional)
    if any(_degree(integral.integrand(), u) > 2 for integral in functional.integrals()):
        return None
    unknowns = {False: u}
    if SCALAR.kind == "c":
        unknowns[True] = u.copy()
    split = map_integrands(lambda integrand: _in_unknowns(integrand, u, unknowns), functional)

    parts = [Part(functional, ())]
    V = u.function_space
    arguments = ufl.TestFunction(V), ufl.TrialFunction(V)
    for rank in (1, 2):
        for conjugated in itertools.combinations_with_replacement(unknowns, rank):
            form = split
            for is_conjugated, argument in zip(conjugated, arguments, strict=False):
                if not form.empty():
                    form = ufl.derivative(form, unknowns[is_conjugated], argument)
                    form = expand_derivatives(form)
            if not form.empty():
                # UFL wants the test function conjugated. The basis functions are real.
                form = ufl.replace(form, {arguments[0]: ufl.conj(arguments[0])})
                weight = 0.5 if conjugated in [(False, False), (True, True)] else 1
                parts.append(Part(weight * form, conjugated))
    return parts


def _degree(integrand: Expr, u: fem.Function) -> int:
    """Return the degree of an expression in u and ū together, or at least `_HIGHER`."""

    @cache
    def degree(expr: Expr) -> int:
        if not expr.ufl_operands:
            return int(expr is u)
        if is_square(expr):
            return sum(map(degree, square_as_product(expr)))
        first, *others = degrees = list(map(degree, expr.ufl_operands))
        if isinstance(expr, classes.Product):
            return sum(degrees)
        is_linear = (
            isinstance(expr, _LINEAR)
            or (isinstance(expr, classes.Division) and not any(others))
            or (isinstance(expr, classes.Conditional) and not first)
        )
        return max(degrees) if is_linear or not any(degrees) else _HIGHER

    return degree(integrand)


def _in_unknowns(integrand: Expr, u: fem.Function, unknowns: dict[bool, fem.Function]) -> Expr:
    """Write p for u and q for ū in an expression that is at most quadratic."""

    @cache
    def rewrite(expr: Expr, under_conj: bool) -> Expr:
        if not _degree(expr, u):
            return expr
        if expr is u:
            return ufl.conj(unknowns[True]) if under_conj and True in unknowns else u
        operand = expr.ufl_operands[0]
        if isinstance(expr, classes.Conj):
            return ufl.conj(rewrite(operand, not under_conj))
        if isinstance(expr, classes.Real):
            return rewrite((operand + ufl.conj(operand)) / 2, under_conj)
        if isinstance(expr, classes.Imag):
            return rewrite((operand - ufl.conj(operand)) / 2j, under_conj)
        if is_square(expr):
            first, second = square_as_product(expr)
            return rewrite(first * second, under_conj)
        return expr._ufl_expr_reconstruct_(*(rewrite(o, under_conj) for o in expr.ufl_operands))

    return expand_derivatives(rewrite(integrand, False))
