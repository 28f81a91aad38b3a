"""The quadrature rules of the problem that a solution is compared with.

Two degrees that share a rule agree on its error. So the next degree gets a rule that is exact for a
polynomial integrand, and a much finer one than the user's for any other.
"""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

#: How many degrees finer the rule is, by the number of the form's arguments: 1 or 2. A matrix has
#: far more entries to integrate than a load or a goal.
_FINER = {1: 12, 2: 6}
#: By dimension, the degree from which on a rule is finer by only 2. Its points would cost too much.
_HIGH_DEGREE = {1: 30, 2: 24, 3: 14}

_NONLINEAR = (
    classes.Abs,
    classes.Atan2,
    classes.BesselFunction,
    classes.Condition,
    classes.MathFunction,
    classes.MaxValue,
    classes.MinValue,
)


def finer_metadata(integral: ufl.Integral, rank: int) -> dict[str, Any]:
    """Return the metadata for an integral of the next degree, in a form with `rank` arguments."""
    given = integral.metadata()
    integrand = expand_derivatives(integral.integrand())
    dim = integral.ufl_domain().topological_dimension
    estimated = estimate_total_polynomial_degree(integrand)
    chosen = given.get("quadrature_degree", -1)
    metadata = {key: value for key, value in given.items() if not key.startswith("quadrature_")}
    if is_polynomial(integrand):
        if chosen >= 0:
            metadata["quadrature_degree"] = max(chosen + 2, min(estimated, _HIGH_DEGREE[dim]))
        return metadata
    degree = chosen if chosen >= 0 else estimated
    finer = max(degree + 2, min(degree + _FINER[rank], _HIGH_DEGREE[dim]))
    return metadata | {"quadrature_degree": finer}


def may_be_inexact(integral: ufl.Integral) -> bool:
    """Tell whether the rule of an integral may leave an error on a straight cell."""
    integrand = expand_derivatives(integral.integrand())
    chosen = integral.metadata().get("quadrature_degree", -1)
    return not is_polynomial(integrand) or 0 <= chosen < estimate_total_polynomial_degree(integrand)


def is_polynomial(integrand: Expr) -> bool:
    """Tell whether an integrand with expanded derivatives is a polynomial on each cell."""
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
    """Tell whether a node of an expression is no polynomial in its operands that are `varying`."""
    if isinstance(node, classes.Division):
        return node.ufl_operands[1] in varying
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return not (isinstance(exponent, classes.IntValue) and int(exponent) >= 0)
    return isinstance(node, _NONLINEAR)
