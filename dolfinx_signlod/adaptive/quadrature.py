"""The quadrature rules for the problem of the next degree.

Two solutions that use the same rule share its error, so their difference does not show it. The next
degree therefore gets a rule that is exact for a polynomial integrand, and a much finer rule than
the user's for any other integrand.

Gauss points keep away from the facets, so every Gauss rule misses a jump that is very close to a
facet. An integrand that jumps inside cells gets a Gauss-Lobatto rule, which has points there.
"""

import itertools
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

#: By how much the degree of the rule rises, for a form with 1 or 2 arguments. A matrix gets less,
#: since it has far more entries to integrate than a load or a goal.
_FINER = {1: 12, 2: 4}
#: For each dimension, the degree beyond which a rule is expensive, and is raised by only 2.
_HIGH_DEGREE = {1: 30, 2: 24, 3: 14}
#: Points on a facet move inwards by this fraction of the cell, to stay clear of a jump there.
_INSET = 1e-7

_NONLINEAR = (
    classes.Abs,
    classes.Atan2,
    classes.BesselFunction,
    classes.Condition,
    classes.Inverse,
    classes.MathFunction,
    classes.MaxValue,
    classes.MinValue,
)


def finer_metadata(integral: ufl.Integral, rank: int, has_jumps: bool) -> dict[str, Any]:
    """Return the quadrature metadata for an integral of the next degree.

    `rank` is the number of arguments of its form. `has_jumps` tells whether the form may jump
    inside a cell.
    """
    given = integral.metadata()
    dim = integral.ufl_domain().topological_dimension
    chosen = given.get("quadrature_degree", -1)
    metadata = {key: value for key, value in given.items() if not key.startswith("quadrature_")}
    if is_polynomial(integral.integrand()):
        if chosen >= 0:
            exact = min(estimated_degree(integral), _HIGH_DEGREE[dim])
            metadata["quadrature_degree"] = max(chosen + 2, exact)
        return metadata
    degree = chosen if chosen >= 0 else estimated_degree(integral)
    finer = max(degree + 2, min(degree + _FINER[rank], _HIGH_DEGREE[dim]))
    metadata["quadrature_degree"] = finer
    is_cell = integral.integral_type() == "cell"
    if has_jumps and is_cell and extract_type(integral.integrand(), classes.Condition):
        metadata |= _lobatto_rule(dim, integral.ufl_domain().ufl_cell().is_simplex, finer)
    return metadata


def _lobatto_rule(dim: int, is_simplex: bool, degree: int) -> dict[str, Any]:
    """Return the metadata of a tensor Gauss-Lobatto rule, which is collapsed for a simplex."""
    line = basix.CellType.interval
    degree += (dim - 1) * is_simplex  # for the Jacobian of the collapse
    nodes, node_weights = basix.make_quadrature(line, degree, basix.QuadratureType.gll)
    points = np.array(list(itertools.product(nodes.ravel(), repeat=dim)))
    weights = np.prod(list(itertools.product(node_weights, repeat=dim)), axis=1)
    for axis in range(1, dim) if is_simplex else []:
        width = 1 - points[:, :axis].sum(axis=1)
        points[:, axis] *= width
        weights *= width
    centre = weights @ points / weights.sum()
    points += _INSET * (centre - points)
    return {
        "quadrature_rule": "custom",
        "quadrature_points": points[weights > 0].tolist(),
        "quadrature_weights": weights[weights > 0].tolist(),
    }


def may_be_inexact(integral: ufl.Integral) -> bool:
    """Tell whether the rule of an integral may leave an error on a straight cell."""
    chosen = integral.metadata().get("quadrature_degree", -1)
    return not is_polynomial(integral.integrand()) or 0 <= chosen < estimated_degree(integral)


def estimated_degree(integral: ufl.Integral) -> int:
    """Return the degree that UFL estimates for an integrand."""
    return estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))


def is_polynomial(integrand: Expr) -> bool:
    """Tell whether an integrand is a polynomial on each cell."""
    varying: set[Expr] = set()
    for node in unique_post_traversal(integrand):
        if isinstance(node, classes.FormArgument):
            if node.ufl_element().embedded_superdegree > 0:
                varying.add(node)
        elif isinstance(node, classes.SpatialCoordinate):
            varying.add(node)
        elif any(operand in varying for operand in node.ufl_operands):
            varying.add(node)
            if is_nonlinear(node, varying):
                return False
    return True


def is_nonlinear(node: Expr, varying: set[Expr]) -> bool:
    """Tell whether a node of an expression is not a polynomial in its `varying` operands."""
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] in varying
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.IntValue) and int(exponent) >= 0)
    return isinstance(node, _NONLINEAR)
