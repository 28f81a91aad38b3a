"""The check of a solved patch problem: does X solve M X = B?

A patch has many right-hand sides, and a product with each would cost as much as the solve. A
failed factorization spoils all of them, so one irregular combination of the columns is tested.

The two solvers are held to different standards. The elimination without pivoting must be at
round-off, because MUMPS can take over. MUMPS, or the user's solver, is the last resort.

B and X are by (unknown, column).
"""

from collections.abc import Callable

import numpy as np

#: Returns M x for one vector x.
type Product = Callable[[np.ndarray], np.ndarray]

#: The largest backward error that counts as round-off.
_BACKWARD_ERROR = 1e-13
#: If a scaled solution is this many times its load, a small backward error proves too little.
_GROWTH = 1e4


def is_at_round_off(product: Product, B: np.ndarray, X: np.ndarray, scaling: np.ndarray) -> bool:
    """Tell whether ‖r‖² ≤ ε² (‖x‖² + ‖b‖²) with a moderate x, for r = b - M x.

    The norms are those of the system whose rows and columns are multiplied by `scaling`.
    """
    b, x, r = _combine(product, B, X)
    load = _squared_norm(b * scaling)
    solution = _squared_norm(x / scaling)
    residual = _squared_norm(r * scaling)
    return residual <= _BACKWARD_ERROR**2 * (solution + load) and solution <= _GROWTH**2 * load


def relative_residual(product: Product, B: np.ndarray, X: np.ndarray) -> float:
    """Return ‖b - M x‖ over the Frobenius norm of the weighted loads, in which none cancel."""
    _, _, r = _combine(product, B, X)
    loads = _squared_norm(B * _weights(B)) + np.finfo(float).tiny
    return float(np.sqrt(_squared_norm(r) / loads))


def _combine(product: Product, B: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the load, the solution and the residual of one combination of the columns."""
    weights = _weights(B)
    b = B @ weights
    x = X @ weights
    return b, x, b - product(x)


def _weights(B: np.ndarray) -> np.ndarray:
    """Return unequal weights. Equal ones would give the load of a constant, which is zero."""
    return np.sqrt(np.arange(B.shape[1]) + 1.5)


def _squared_norm(x: np.ndarray) -> float:
    return float(np.vdot(x, x).real)
