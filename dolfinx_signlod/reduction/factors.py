"""Reading off a form how it depends on the Constants of a sweep.

A form is "affine" if it is a sum of fixed forms F_q with scalar factors θ_q,

    F(μ) = Σ_q θ_q(μ) F_q.

ε, 1/ε and k² are such factors. An incident wave exp(ikx) has none, since it mixes k with x. Only
the factors are read off here. `reduction.affine` then finds the terms by assembling F itself.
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
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.reduction.parameters import Parameters
from dolfinx_signlod.support.parallel import first_found
from dolfinx_signlod.support.petsc import SCALAR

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
        terminals = list(traverse_unique_terminals(expr))
        if not any(isinstance(t, fem.Constant) and t in swept for t in terminals):
            return [_ONE]
        if not expr.ufl_free_indices and all(map(_is_uniform, terminals)):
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
            case classes.Power() if _is_small_whole_number(operands[1]):
                return _products(*[factors(operands[0])] * int(float(operands[1])))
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


def _is_small_whole_number(expr: Expr) -> bool:
    return isinstance(expr, classes.RealValue) and float(expr) in (2, 3, 4)


def _entries(expr: Expr) -> list[Expr]:
    """Return the scalar entries of a tensor. A comparison has none that could be factored out."""
    if isinstance(expr, classes.Condition):
        raise NotAffine
    return [expr[index] if index else expr for index in np.ndindex(expr.ufl_shape)]


def _products(*lists: list[Expr]) -> list[Expr]:
    """Return the factors of a product, given those of each of its operands."""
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
