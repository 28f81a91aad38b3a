"""Gram-Schmidt for a few vectors that are given by their Gram matrix.

It picks the polynomials of the moments. A pivoted factorization from LAPACK would let round-off
choose between equally good ones, and equal cells would then get different moments.
"""

import numpy as np

from dolfinx_signlod.base import kernel, subroutine


def orthonormalize(gram: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalize vectors in their order, and pass over the nearly dependent ones.

    Args:
        gram: The inner products of the vectors.
        least: Vector j is taken if the squared norm of its part that is orthogonal to the earlier
            ones exceeds `least[j]`.

    Returns:
        The coefficients of the orthonormal vectors, by (given vector, new vector); and the indices
        of the given vectors that were taken.
    """
    coefficients = np.zeros(gram.shape)
    taken = np.empty(len(gram), np.int64)
    count = _gram_schmidt(gram, least, coefficients, taken)
    return coefficients[:count].T.copy(), taken[:count]


@kernel
def _gram_schmidt(
    gram: np.ndarray, least: np.ndarray, coefficients: np.ndarray, taken: np.ndarray
) -> int:
    """Fill `taken`, and a row of `coefficients` for each new vector. Return their number."""
    size = len(gram)
    count = 0
    for j in range(size):
        rest = coefficients[count]
        for i in range(size):
            rest[i] = i == j
        for _ in range(2):  # the second pass removes the round-off of the first
            for k in range(count):
                overlap = _product(gram, rest, coefficients[k])
                for i in range(size):
                    rest[i] -= overlap * coefficients[k, i]
        square = _product(gram, rest, rest)
        if square > least[j]:
            for i in range(size):
                rest[i] /= np.sqrt(square)
            taken[count] = j
            count += 1
    return count


@subroutine
def _product(gram: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """Return xᵀ G y."""
    result = 0.0
    for i in range(len(x)):
        for j in range(len(y)):
            result += x[i] * gram[i, j] * y[j]
    return result
