"""Splitting a functional of the field u into its constant, linear and quadratic parts.

A functional such as ∫ |u₀ + u|² is no polynomial in u, but it is one in p = u and q = ū, taken as
two unknowns. Its parts are then the derivatives at p = q = 0, which UFL forms:

    F = F(0) + F_p p + F_q q + F_pp(p, p) / 2 + F_pq(p, q) + F_qq(q, q) / 2.
"""

import itertools
from functools import cache
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr

from dolfinx_signlod.support.petsc import SCALAR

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


def _is_square(expr: Expr) -> bool:
    if not isinstance(expr, classes.Power):
        return False
    exponent = expr.ufl_operands[1]
    return isinstance(exponent, classes.RealValue) and float(exponent) == 2


def _degree(integrand: Expr, u: fem.Function) -> int:
    """Return the degree of an expression in u and ū together, or at least `_HIGHER`."""

    @cache
    def degree(expr: Expr) -> int:
        if not expr.ufl_operands:
            return int(expr is u)
        if _is_square(expr):
            base = expr.ufl_operands[0]
            return 2 * degree(base.ufl_operands[0] if isinstance(base, classes.Abs) else base)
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
        if _is_square(expr):
            if isinstance(operand, classes.Abs):
                operand = operand.ufl_operands[0]
                return rewrite(operand * ufl.conj(operand), under_conj)
            return rewrite(operand * operand, under_conj)
        return expr._ufl_expr_reconstruct_(*(rewrite(o, under_conj) for o in expr.ufl_operands))

    return expand_derivatives(rewrite(integrand, False))
