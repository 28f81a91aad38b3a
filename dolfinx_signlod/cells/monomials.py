"""Monomials in graded order: 1, x, y, x², xy, y², ...

The moments of an aggregate are integrals against them. In this order, those of a lower degree are
the first columns, so one assembly serves every degree.
"""

import itertools
from functools import cache

import numpy as np

#: An aggregate holds the monomials up to this degree, which is the highest that its moments have.
HIGHEST_DEGREE = 2


@cache
def factors(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Return, for each monomial up to a degree, the axes whose coordinates it multiplies."""
    return [
        axes
        for total_degree in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(dim), total_degree)
    ]


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate the monomials up to a degree at x, by (point, axis). Returns (point, monomial)."""
    terms = factors(x.shape[1], degree)
    values = np.ones((len(x), len(terms)))
    for column, axes in enumerate(terms[1:], start=1):
        values[:, column] = values[:, terms.index(axes[:-1])] * x[:, axes[-1]]
    return values
