"""Reading off a form how it depends on the Constants of a sweep.

A form is "affine" if it is a sum of fixed forms F_q with scalar factors θ_q,

    F(μ) = Σ_q θ_q(μ) F_q.

ε, 1/ε and k² are such factors. An incident wave exp(ikx) has none, since it mixes k with x. Only
the factors are read off here. `sweep.terms` then finds the terms by assembling F itself.
"""

import itertools
from collections.abc import Collection, Iterable
from functools import cache

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.base.parallel import first_found
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.forms import EVERYWHERE, subdomain_ids, with_shared_tags
from dolfinx_signlod.outputs.expansion import is_square, square_as_product
from dolfinx_signlod.sweep.parameters import Parameters

_ONE = ufl.as_ufl(1)
#: Beyond this many factors, multiplying out costs more than it saves.
_MOST_FACTORS = 100
#: These only rearrange the entries of their first operand.
_REARRANGING = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Variable,
    classes.Restricted,
)


class NotAffine(Exception):
    """An expression mixes the swept Constants with something that varies in space."""


def read_factors(integrals: Iterable[ufl.Integral], swept: Collection[fem.Constant]) -> list[Expr]:
    """Return expressions θ_q in the Constants, in which some integrals are affine.

    There may be more of them than are needed.

    Raises:
        NotAffine: If none were found.
    """

    @cache
    def factors(expr: Expr) -> list[Expr]:
        if not _mentions(expr, swept):
            return [_ONE]
        if not expr.ufl_free_indices and all(map(_is_uniform, traverse_unique_terminals(expr))):
            return _distinct(_entries(expr))
        operands = expr.ufl_operands
        match expr:
            case _ if isinstance(expr, _REARRANGING):
                return factors(operands[0])
            case classes.Sum() | classes.ListTensor():
                return _distinct(*map(factors, operands))
            case classes.Conditional() if factors(operands[0]) == [_ONE]:
                return _distinct(*map(factors, operands[1:]))
            case classes.Product():
                return _products(*map(factors, operands))
            case classes.Division():
                return _products(factors(operands[0]), reciprocals(operands[1]))
            case classes.Power() if is_square(expr):
                return _products(*map(factors, square_as_product(expr)))
            case classes.Conj():
                return list(map(ufl.conj, factors(operands[0])))
            case classes.Real() | classes.Imag():
                return _distinct(factors(operands[0]), map(ufl.conj, factors(operands[0])))
        raise NotAffine

    def reciprocals(expr: Expr) -> list[Expr]:
        """Return the factors of 1 / expr. A conditional is inverted branch by branch."""
        of_expr = factors(expr)
        if len(of_expr) == 1:
            return [1 / of_expr[0]]
        if isinstance(expr, classes.Conditional):
            return _distinct(*map(reciprocals, expr.ufl_operands[1:]))
        raise NotAffine

    return _distinct(*(factors(expand_derivatives(i.integrand())) for i in integrals))


def _is_uniform(terminal: Expr) -> bool:
    """Tell whether a leaf of an expression is the same everywhere."""
    return isinstance(terminal, fem.Constant | classes.ConstantValue | classes.MultiIndex)


def _entries(expr: Expr) -> list[Expr]:
    """Return the scalar entries of a tensor. A comparison has none that could be factored out."""
    if isinstance(expr, classes.Condition):
        raise NotAffine
    return [expr[index] if index else expr for index in np.ndindex(expr.ufl_shape)]


def _products(*lists: list[Expr]) -> list[Expr]:
    """Return the factors of a product, given the factors of each operand."""
    products = [_ONE]
    for factors in lists:
        products = _distinct(a * b for a, b in itertools.product(products, factors))
    return products


def _distinct(*lists: Iterable[Expr]) -> list[Expr]:
    factors = list(dict.fromkeys(itertools.chain(*lists)))
    if len(factors) > _MOST_FACTORS:
        raise NotAffine
    return factors


def tabulate(factors: list[Expr], parameters: Parameters, mesh: Mesh) -> np.ndarray:
    """Return θ_q(μ_i) by (i, q). Collective.

    DOLFINx evaluates them, so that roots and logarithms take the branch that they take in a form.
    """
    if all(isinstance(factor, classes.ConstantValue) for factor in factors):
        return np.ones((parameters.count, 1), SCALAR)
    point = np.zeros((1, mesh.topology.dim))
    expression = fem.Expression(ufl.as_vector(factors), point, comm=mesh.comm, dtype=SCALAR.type)
    table = None
    if geometry.num_cells(mesh):
        table = np.empty((parameters.count, len(factors)), SCALAR)
        for i in range(parameters.count):
            with parameters.at(i):
                table[i] = expression.eval(mesh, np.zeros(1, np.int32)).ravel()
    return np.asarray(first_found(mesh.comm, table))


def is_smooth(form: ufl.Form, swept: Collection[fem.Constant]) -> bool:
    """Tell whether a form has no jump or kink whose place moves with the swept Constants."""
    kinds = classes.Condition, classes.MinValue, classes.MaxValue, classes.Abs
    return not any(
        isinstance(expr, kinds) and _mentions(expr, swept)
        for integral in form.integrals()
        for expr in unique_pre_traversal(integral.integrand())
    )


def _mentions(expr: Expr, swept: Collection[fem.Constant]) -> bool:
    return any(isinstance(t, fem.Constant) and t in swept for t in traverse_unique_terminals(expr))


def split_affine(form: ufl.Form, parameters: Parameters) -> list[ufl.Form]:
    """Return one or two forms that add up to the given one.

    UFL merges the integrals over one domain, and chooses one quadrature for them. They stay
    together here, so the split does not change what is assembled.
    """
    affine = []
    others = []
    for integrals in _by_domain(with_shared_tags(form)):
        try:
            read_factors(integrals, parameters.values)
            affine += integrals
        except NotAffine:
            others += integrals
    return [ufl.Form(affine), ufl.Form(others)] if affine and others else [form]


def _by_domain(form: ufl.Form) -> list[list[ufl.Integral]]:
    """Group the integrals, so that two of one type which may overlap are in one group."""
    groups: list[list[ufl.Integral]] = []
    for integral in form.integrals():
        joined = [integral]
        apart = []
        for group in groups:
            if any(_may_overlap(integral, other) for other in group):
                joined = group + joined
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


def _may_overlap(first: ufl.Integral, second: ufl.Integral) -> bool:
    if first.integral_type() != second.integral_type():
        return False
    tags = subdomain_ids(first)
    other_tags = subdomain_ids(second)
    return any(tag in EVERYWHERE for tag in tags + other_tags) or bool(set(tags) & set(other_tags))
