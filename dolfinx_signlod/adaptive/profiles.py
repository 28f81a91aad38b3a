"""The "profiles" of a form, which are the terms that may have a narrow feature inside a cell.

A profile depends on one variable and on Constants only, and is not a polynomial in that variable.
The variable is either the point x or the value of a scalar Function, such as a level set.
"""

from collections.abc import Callable
from functools import partial
from operator import is_

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_signlod.adaptive.quadrature import is_nonlinear
from dolfinx_signlod.equation.forms import has_point_values

type _IsVariable = Callable[[Expr], bool]


def profiles_of(integral: ufl.Integral) -> list[Expr]:
    """Return the scalar profiles of x in an integrand, with their indices expanded."""
    return _scalar_profiles(integral, lambda node: isinstance(node, classes.SpatialCoordinate))


def profiles_of_functions(integral: ufl.Integral) -> dict[fem.Function, list[Expr]]:
    """Return the profiles of each Function that has any, with x[0] in the place of its value."""
    x = ufl.SpatialCoordinate(integral.ufl_domain())
    found = {}
    for function in extract_coefficients(integral.integrand()):
        element = function.ufl_element()
        if function.ufl_shape or not has_point_values(element) or not element.embedded_superdegree:
            continue
        if profiles := _scalar_profiles(integral, partial(is_, function)):
            found[function] = [ufl.replace(profile, {function: x[0]}) for profile in profiles]
    return found


def _scalar_profiles(integral: ufl.Integral, is_variable: _IsVariable) -> list[Expr]:
    if not _nonlinear_terms(integral.integrand(), is_variable):  # expanding it would take long
        return []
    return [
        expand_indices(term)
        for term in _nonlinear_terms(expand_derivatives(integral.integrand()), is_variable)
        if isinstance(term, classes.Condition) or not (term.ufl_shape or term.ufl_free_indices)
    ]


def _nonlinear_terms(integrand: Expr, is_variable: _IsVariable) -> list[Expr]:
    """Return the non-polynomial functions of a variable, and the largest terms made of them."""
    varying: set[Expr] = set()  # the nodes that depend on the variable
    impure: set[Expr] = set()  # those that depend on more than the variable and Constants
    nonlinear: set[Expr] = set()
    profiles: dict[Expr, None] = {}  # an ordered set, since all ranks need the same order
    for node in unique_post_traversal(integrand):
        operands = node.ufl_operands
        if isinstance(node, classes.Grad):
            impure.add(node)
        elif is_variable(node) or varying.intersection(operands):
            varying.add(node)
        elif isinstance(node, classes.FormArgument | classes.GeometricQuantity):
            impure.add(node)
        if impure.intersection(operands) or isinstance(node, classes.Restricted):
            impure.add(node)
            profiles |= dict.fromkeys(o for o in operands if o in nonlinear and o not in impure)
        elif node in varying and is_nonlinear(node, varying):
            nonlinear.add(node)
            profiles[node] = None
        elif nonlinear.intersection(operands):
            nonlinear.add(node)
    return list(profiles)
