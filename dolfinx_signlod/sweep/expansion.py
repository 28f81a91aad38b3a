"""Expanding a functional that is at most quadratic in the field, and projecting its parts.

A functional such as ∫ |u₀ + u|² is no polynomial in u, but it is one in p = u and q = ū, taken as
two unknowns. It is expanded about one field, and UFL forms the derivatives:

    F = F₀ + F_p δp + F_q δq + F_pp(δp, δp) / 2 + F_pq(δp, δq) + F_qq(δq, δq) / 2.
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

from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.base.petsc import own_rows
from dolfinx_signlod.equation import forms
from dolfinx_signlod.sweep.factors import is_square, square_as_product
from dolfinx_signlod.sweep.vectors import products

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
