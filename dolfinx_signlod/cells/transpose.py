"""The test for A = Aᵀ, which decides between LDLᵀ and LU, and between one basis and two."""

from collections.abc import Callable

import numpy as np

type Product = Callable[[np.ndarray], np.ndarray]


def equals_transpose(
    times_A: Product, times_AT: Product, probe: np.ndarray, round_off: np.ndarray
) -> bool:
    """Tell whether |A p - Aᵀ p| stays within `round_off` in each of this rank's rows.

    One random vector p shows any asymmetry almost surely, and Aᵀ need not be formed.
    """
    return bool((np.abs(times_A(probe) - times_AT(probe)) <= round_off).all())
