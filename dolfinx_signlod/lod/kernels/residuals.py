"""The residual B - M X of a patch problem, computed from its blocks and not from any factors.

M is the sum of the dense blocks at the addresses `blocks`. B and X are indexed by (unknown,
column).
"""

import numba
import numpy as np

from dolfinx_signlod.base import kernel, subroutine
from dolfinx_signlod.lod.kernels.intrinsics import pointer
from dolfinx_signlod.lod.kernels.numbering import Unknowns


@subroutine
def _subtract_product(unknowns: Unknowns, blocks: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Subtract M x from y."""
    of_rows, offsets, _ = unknowns
    z = np.zeros(len(of_rows), x.dtype)
    for row in range(len(of_rows)):
        if of_rows[row] >= 0:
            z[row] = x[of_rows[row]]
    for block in range(len(blocks)):
        first = offsets[block]
        width = offsets[block + 1] - first
        S = numba.carray(pointer(blocks[block]), (width, width), x.dtype)
        for i in range(width):
            unknown = of_rows[first + i]
            if unknown >= 0:
                value = y[unknown]
                for j in range(np.uint64(width)):
                    value -= S[i, j] * z[np.uint64(first) + j]
                y[unknown] = value


@kernel
def subtract_products(unknowns: Unknowns, blocks: np.ndarray, X: np.ndarray, B: np.ndarray) -> None:
    """Subtract M X from B."""
    for column in range(B.shape[1]):
        _subtract_product(unknowns, blocks, X[:, column], B[:, column])


@kernel
def squared_norms(
    unknowns: Unknowns,
    blocks: np.ndarray,
    B: np.ndarray,
    X: np.ndarray,
    weights: np.ndarray,
    scaling: np.ndarray,
) -> tuple[float, float, float]:
    """Return ‖b‖², ‖x‖² and ‖b - M x‖², for b = B @ weights and x = X @ weights.

    The norms are taken in the system whose rows and columns are multiplied by `scaling`.
    """
    b = np.zeros(len(B), X.dtype)
    x = np.zeros(len(B), X.dtype)
    of_b = of_x = of_residual = 0.0
    for i in range(len(B)):
        for column in range(len(weights)):
            b[i] += B[i, column] * weights[column]
            x[i] += X[i, column] * weights[column]
        of_b += _square(b[i] * scaling[i])
        of_x += _square(x[i] / scaling[i])
    _subtract_product(unknowns, blocks, x, b)
    for i in range(len(B)):
        of_residual += _square(b[i] * scaling[i])
    return of_b, of_x, of_residual


@subroutine
def _square(z: complex) -> float:
    return z.real**2 + z.imag**2
