"""Gram-Schmidt orthonormalization of a few vectors, which selects the moments of an aggregate.

A pivoted factorization from LAPACK would let round-off choose between equally good vectors, and
identical cells would then get different moments.
"""

import numpy as np

from dolfinx_signlod.base import kernel, subroutine


@kernel
def orthonormalize(vectors: np.ndarray, duals: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Orthonormalize the columns of `vectors` in their order, and skip nearly dependent ones.

    `duals` is the matrix of the inner product times the vectors. If it has fewer columns, the
    remaining vectors are ignored. Vector j is taken if its part orthogonal to the earlier vectors
    has a squared norm above `least[j]`.

    Row i of the result holds the coefficients of the i-th orthonormal vector in the given vectors.
    """
    size = duals.shape[1]
    gram = np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            for k in range(len(duals)):
                gram[i, j] += vectors[k, i] * duals[k, j]
    return _gram_schmidt(gram, least)[0]


@kernel
def seen_by(
    dofs: np.ndarray, weights: np.ndarray, diagonal: np.ndarray, share: float
) -> np.ndarray:
    """Mark the moments that stay clearly independent when they are restricted to the mask `dofs`.

    Each column c of `weights` is a moment. Its squared norm is Σ c_i² / `diagonal`_i, which is dual
    to a lumped L² norm. A moment is marked if its restriction, made orthogonal to the moments
    marked before it, keeps more than the fraction `share` of that squared norm.
    """
    size = weights.shape[1]
    gram = np.zeros((size, size))
    least = np.zeros(size)
    for k in range(len(dofs)):
        if diagonal[k] > 0:
            for i in range(size):
                dual = weights[k, i] / diagonal[k]
                least[i] += share * dual * weights[k, i]
                for j in range(size):
                    gram[i, j] += dofs[k] * dual * weights[k, j]
    return _gram_schmidt(gram, least)[1]


@subroutine
def _gram_schmidt(gram: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the result of `orthonormalize` for a Gram matrix, and which vectors were taken."""
    size = len(gram)
    coefficients = np.zeros((size, size))
    is_taken = np.zeros(size, np.bool_)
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
            is_taken[j] = True
            count += 1
    return coefficients[:count], is_taken


@subroutine
def _product(gram: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """Return xᵀ G y."""
    result = 0.0
    for i in range(len(x)):
        for j in range(len(y)):
            result += x[i] * gram[i, j] * y[j]
    return result
