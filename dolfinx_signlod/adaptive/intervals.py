"""Bounds for a UFL expression of the coordinates over many boxes at once, by interval arithmetic.

A condition has the value 0 or 1. The bounds are NaN for a complex expression, and for a function
that this module does not know. For a box that is a single point, both bounds are the value there.
"""

from collections.abc import Callable

import numpy as np
import scipy.special
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

type Bounds = tuple[np.ndarray, np.ndarray]

_RISING: dict[type, Callable[[np.ndarray], np.ndarray]] = {
    classes.Asin: lambda x: np.arcsin(np.clip(x, -1, 1)),
    classes.Atan: np.arctan,
    classes.Conj: np.positive,
    classes.Erf: scipy.special.erf,
    classes.Exp: np.exp,
    classes.Ln: lambda x: np.log(np.maximum(x, 0)),
    classes.Real: np.positive,
    classes.Sinh: np.sinh,
    classes.Sqrt: lambda x: np.sqrt(np.maximum(x, 0)),
    classes.Tanh: np.tanh,
}
_RISING_IN_BOTH = {
    classes.AndCondition: np.minimum,
    classes.MaxValue: np.maximum,
    classes.MinValue: np.minimum,
    classes.OrCondition: np.maximum,
    classes.Sum: np.add,
}
_UNKNOWN = np.array(np.nan), np.array(np.nan)


def bounds(expression: Expr, lower: np.ndarray, upper: np.ndarray) -> Bounds:
    """Bound a scalar expression without free indices, over boxes with corners by (..., axis)."""
    known: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for node in unique_post_traversal(expression):
            if isinstance(node, classes.Indexed):
                tensor, indices = node.ufl_operands
                index = tuple(map(int, indices))
                if isinstance(tensor, classes.SpatialCoordinate):
                    known[node] = lower[..., index[0]], upper[..., index[0]]
                else:
                    known[node] = _number(tensor, index)
            elif node.ufl_operands:
                known[node] = _of_operator(node, *(known[o] for o in node.ufl_operands))
            else:
                known[node] = _number(node, ())
    least, most = known[expression]
    return np.broadcast_to(least, lower.shape[:-1]), np.broadcast_to(most, lower.shape[:-1])


def _number(node: Expr, index: tuple[int, ...]) -> Bounds:
    if isinstance(node, classes.Constant) and len(index) == len(node.ufl_shape):
        value = complex(node.value[index])
    elif isinstance(node, classes.ScalarValue | classes.Zero) and not node.ufl_shape:
        value = complex(node)
    else:
        return _UNKNOWN
    return _UNKNOWN if value.imag else (np.array(value.real),) * 2


def _of_operator(node: Expr, *operands: Bounds) -> Bounds:
    first = operands[0]
    last = operands[-1]
    if function := _RISING.get(type(node)):
        return function(first[0]), function(first[1])
    if combine := _RISING_IN_BOTH.get(type(node)):
        return combine(first[0], last[0]), combine(first[1], last[1])
    match node:
        case classes.Product():
            is_square = _bare(node.ufl_operands[0]) == _bare(node.ufl_operands[1])
            return _power(first, (np.array(2.0),) * 2) if is_square else _product(first, last)
        case classes.Division():
            return _product(first, _inverse(last))
        case classes.Power():
            return _power(first, last)
        case classes.Abs():
            return _modulus(first)
        case classes.Cosh():
            least, most = _modulus(first)
            return np.cosh(least), np.cosh(most)
        case classes.Cos():
            return _cosine(*first)
        case classes.Sin():
            return _cosine(first[0] - np.pi / 2, first[1] - np.pi / 2)
        case classes.LT() | classes.LE():
            return _is_below(first, last)
        case classes.GT() | classes.GE():
            return _is_below(last, first)
        case classes.NotCondition():
            return 1 - first[1], 1 - first[0]
        case classes.Conditional():
            return _either(*operands)
    return _UNKNOWN


def _bare(node: Expr) -> Expr:
    """Return a real expression without the conjugate that `inner` puts around it."""
    return node.ufl_operands[0] if isinstance(node, classes.Conj) else node


def _product(first: Bounds, second: Bounds) -> Bounds:
    a, b, c, d = (x * y for x in first for y in second)
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


def _inverse(x: Bounds) -> Bounds:
    has_zero = (x[0] <= 0) & (x[1] >= 0)
    return np.where(has_zero, -np.inf, 1 / x[1]), np.where(has_zero, np.inf, 1 / x[0])


def _modulus(x: Bounds) -> Bounds:
    return np.maximum(np.maximum(x[0], -x[1]), 0), np.maximum(-x[0], x[1])


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    if exponent[0].ndim:
        least, most = _product(exponent, (np.log(base[0]), np.log(base[1])))
        return np.exp(least), np.exp(most)
    n = abs(exponent[0])
    least, most = base if n % 2 == 1 else _modulus(base)
    result = least**n, most**n
    return _inverse(result) if exponent[0] < 0 else result


def _cosine(least: np.ndarray, most: np.ndarray) -> Bounds:
    def reaches(angle: float) -> np.ndarray:
        return np.ceil((least - angle) / (2 * np.pi)) <= (most - angle) / (2 * np.pi)

    ends = np.cos(least), np.cos(most)
    lower = np.where(reaches(np.pi), -1, np.minimum(*ends))
    return lower, np.where(reaches(0), 1, np.maximum(*ends))


def _is_below(first: Bounds, second: Bounds) -> Bounds:
    return np.heaviside(second[0] - first[1], 0), np.heaviside(second[1] - first[0], 0)


def _either(truth: Bounds, if_true: Bounds, if_false: Bounds) -> Bounds:
    least = [np.where(is_true == 1, if_true[0], if_false[0]) for is_true in truth]
    most = [np.where(is_true == 1, if_true[1], if_false[1]) for is_true in truth]
    return np.minimum(*least), np.maximum(*most)
