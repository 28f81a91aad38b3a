"""Evaluating a functional of the field for all values of a sweep.

A functional that is at most quadratic in the field, and affine in the Constants, is assembled for a
few values only, and projected onto the vectors of the sweep. Any other is assembled for each value.

A functional such as ∫ |u₀ + u|² is no polynomial in u, but it is one in p = u and q = ū, taken as
two unknowns. It is expanded about the field of one value, and UFL forms the derivatives:

    F = F₀ + F_p δp + F_q δq + F_pp(δp, δp) / 2 + F_pq(δp, δq) + F_qq(δq, δq) / 2.

These terms can be far larger than their sum, as for the loss in a good conductor. A value for which
they cancel too many digits is assembled after all.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from dolfinx_signlod.base import SCALAR, SignLODError, log, total
from dolfinx_signlod.base.petsc import own_rows
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.sweep.factors import is_square, split_affine, square_as_product
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.terms import affine_samples
from dolfinx_signlod.sweep.vectors import Affine, products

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

#: An expansion whose terms are this many times its sum still has eight digits.
_MOST_CANCELLATION = 1e8


class Part(NamedTuple):
    """A form of rank 0, 1 or 2, and whether ū or u goes into each of its arguments."""

    form: ufl.Form
    conjugated: tuple[bool, ...]  # for the test function, and then for the trial function


class Projected(NamedTuple):
    """A form of rank 0, 1 or 2, with the terms of a field in its arguments."""

    values: np.ndarray  # with an axis for each argument
    sizes: np.ndarray  # about how large the summands of each term are; their root for the rank 2

    def apply(self, coefficients: list[np.ndarray]) -> tuple[Any, Any]:
        """Return the form for each row of the coefficients of its arguments.

        The second result is about the size of the terms that went into the first.
        """
        if not coefficients:
            return self.values, self.sizes
        test, *trial = coefficients
        sums = test @ self.values
        sizes = np.abs(test) @ self.sizes
        return (np.einsum("ij,ij->i", sums, *trial), sizes**2) if trial else (sums, sizes)


def evaluate(form: ufl.Form, fine: FineSpace, parameters: Parameters, fields: Affine) -> np.ndarray:
    """Return a form for each value, with the field in place of its arguments. Collective."""
    check_functional(form, fine.user_space, "evaluate")
    u = fine.function(np.zeros(fine.num_owned))
    functional = of_field(form, u)
    results = np.zeros(parameters.count, SCALAR)
    for piece in split_affine(functional, parameters):
        sums, term_sizes = _expanded(piece, u, fine, parameters, fields)
        doubtful = np.flatnonzero(~(term_sizes <= _MOST_CANCELLATION * np.abs(sums)))
        if len(doubtful):
            log(fine.comm, f"Assembling a functional for {len(doubtful)} values, one by one.")
            sums[doubtful] = _value_by_value(piece, u, fine, parameters, fields, doubtful)
        results += sums
    if not (finite := np.isfinite(results)).all():
        named = parameters.describe(np.flatnonzero(~finite).tolist())
        raise SignLODError(f"The form is NaN or infinite for {named}. Check its coefficients.")
    return results


def check_functional(form: ufl.Form, V: fem.FunctionSpace, name: str) -> None:
    """Refuse a form that is no functional of a field in V. `name` is what takes it. Collective."""
    if not isinstance(form, ufl.Form) or not form.arguments():
        raise SignLODError(
            f"{name} takes a UFL form in which the trial or the test function stands for the "
            "field, such as u * dx or inner(u, v) * dx. Do not compile it with fem.form first."
        )
    forms.check_spaces([w.ufl_function_space() for w in form.arguments()], V, "The form")
    forms.check_data(form, V.mesh, "The form")


def of_field(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """Return a form with a function in place of its trial and its test function."""
    return ufl.replace(forms.with_shared_tags(form), dict.fromkeys(form.arguments(), u))


def assemble(form: ufl.Form, u: fem.Function) -> complex:
    """Return a form for one field, and refuse a result that is not finite. Collective."""
    value = u.function_space.mesh.comm.allreduce(
        fem.assemble_scalar(compile_functional(of_field(form, u)))
    )
    if not np.isfinite(value):
        raise SignLODError("The form is NaN or infinite. Check its coefficients.")
    return value


def compile_functional(form: ufl.Form) -> fem.Form:
    """Compile a form of the user, or a part of one. Collective."""
    with forms.compiling("the form"):
        return fem.form(form)


def _value_by_value(
    functional: ufl.Form,
    u: fem.Function,
    fine: FineSpace,
    parameters: Parameters,
    fields: Affine,
    indices: np.ndarray,
) -> np.ndarray:
    """Assemble a functional of u with the fields of some values in turn."""
    compiled = compile_functional(functional)
    results = []
    for i in indices.tolist():
        fine.fill(u, fields.of(i))
        with parameters.at(i):
            results.append(fem.assemble_scalar(compiled))
    return total(fine.comm, np.array(results, SCALAR))


def _expanded(
    functional: ufl.Form, u: fem.Function, fine: FineSpace, parameters: Parameters, fields: Affine
) -> tuple[np.ndarray, np.ndarray]:
    """Return a functional of u for each field by its expansion, and the size of the terms.

    That size is infinite if the functional is not affine, or not at most quadratic.
    """
    middle = parameters.count // 2
    fine.fill(u, fields.of(middle))
    sums = np.zeros(parameters.count, SCALAR)
    sizes = np.zeros(parameters.count)
    samples = affine_samples(functional.integrals(), parameters, fine.V.mesh)
    parts = None if samples is None else polynomial_parts(functional, u)
    if samples is None or parts is None:
        return sums, sizes + np.inf

    changes = Affine(fields.coefficients - fields.coefficients[middle], fields.terms)
    if fine.periodicity is not None and len(fields.terms):
        changes = changes._replace(terms=np.array([fine.unfold(term) for term in fields.terms]))
    for part in parts:
        compiled = compile_functional(part.form)
        slots = [changes.conjugate() if conjugated else changes for conjugated in part.conjugated]
        for i, coefficients in zip(samples.indices, samples.coefficients.T, strict=True):
            with parameters.naming(i):
                projected = project(compiled, [slot.terms for slot in slots])
            own_sums, own_sizes = projected.apply([slot.coefficients for slot in slots])
            sums += coefficients * own_sums
            sizes += np.abs(coefficients) * own_sizes
    return total(fine.comm, sums), total(fine.comm, sizes)


def project(form: fem.Form, terms: list[np.ndarray]) -> Projected:
    """Return this rank's share of a form, given a block of terms for each argument. Collective."""
    if form.rank == 0:
        value = np.array(fem.assemble_scalar(form))
        return Projected(value, np.abs(value))
    test = terms[0]
    if form.rank == 1:
        vector = forms.assemble_vector(form)
        return Projected(test @ vector, np.abs(test) @ np.abs(vector))
    matrix = assemble_matrix(form)
    matrix.assemble()
    values = test @ products(matrix, terms[1]).T
    row_sizes = abs(own_rows(matrix)).sum(axis=1)
    matrix.destroy()
    return Projected(values, np.sqrt(np.abs(test) ** 2 @ row_sizes))


def polynomial_parts(functional: ufl.Form, u: fem.Function) -> list[Part] | None:
    """Return the expansion about the present u, or None if it is not at most quadratic."""
    functional = expand_derivatives(functional)
    if any(_degree(integral.integrand(), u) > 2 for integral in functional.integrals()):
        return None
    unknowns = {False: u}
    if SCALAR.kind == "c":
        unknowns[True] = u.copy()
        unknowns[True].x.array[:] = u.x.array.conj()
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
