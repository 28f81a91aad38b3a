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
from dolfinx_signlod.base.petsc import multiply_into, own_rows
from dolfinx_signlod.equation import forms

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
    """Return this rank's part of a form, given a block of terms for each argument. Collective."""
    if form.rank == 0:
        value = np.array(fem.assemble_scalar(form))
        return Projected(value, np.abs(value))
    test = terms[0]
    if form.rank == 1:
        vector = forms.assemble_vector(form)
        return Projected(test @ vector, np.abs(test) @ np.abs(vector))
    matrix = assemble_matrix(form)
    matrix.assemble()
    images = np.empty(terms[1].shape, SCALAR)
    for image, term in zip(images, terms[1], strict=True):
        multiply_into(image, matrix, term)
    row_sizes = abs(own_rows(matrix)).sum(axis=1)
    matrix.destroy()
    return Projected(test @ images.T, np.sqrt(np.abs(test) ** 2 @ row_sizes))


class Expansion(NamedTuple):
    """The parts of a functional of u, as forms in the unknowns p = u and q = ū."""

    parts: list[Part]
    unknowns: dict[bool, fem.Function]  # by whether it is conjugated; real builds have no q

    @classmethod
    def of(cls, functional: ufl.Form, u: fem.Function) -> "Expansion | None":
        """Return the expansion of a functional of u, or None if it is not at most quadratic."""
        functional = expand_derivatives(functional)
        if any(_degree(integral.integrand(), u) > 2 for integral in functional.integrals()):
            return None
        unknowns = {False: u, True: u.copy()} if SCALAR.kind == "c" else {False: u}
        return cls(_parts(functional, unknowns), unknowns)

    def about_present_field(self) -> list[Part]:
        """Return the parts of the expansion about the values that u has now."""
        if True in self.unknowns:
            self.unknowns[True].x.array[:] = self.unknowns[False].x.array.conj()
        return self.parts


def _parts(functional: ufl.Form, unknowns: dict[bool, fem.Function]) -> list[Part]:
    """Return a functional, and its first and second derivatives unless they are zero."""
    u = unknowns[False]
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


def is_square(expr: Expr) -> bool:
    """Tell whether an expression is another one to the power 2."""
    if not isinstance(expr, classes.Power):
        return False
    exponent = expr.ufl_operands[1]
    return isinstance(exponent, classes.RealValue) and float(exponent) == 2


def square_as_product(square: Expr) -> tuple[Expr, Expr]:
    """Return w and w for w², or w and its conjugate for |w|²."""
    base = square.ufl_operands[0]
    if isinstance(base, classes.Abs):
        return base.ufl_operands[0], ufl.conj(base.ufl_operands[0])
    return base, base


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
