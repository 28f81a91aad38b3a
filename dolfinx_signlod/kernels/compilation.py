"""How loops are compiled, and how they reach many small arrays of different sizes.

Identical cells share their arrays, so the kernels take addresses instead of one packed copy.
Whoever holds the addresses must also hold the arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from dolfinx_signlod.kernels import first_run
from dolfinx_signlod.kernels.cache import CachedFunction

first_run.listen()


def _options(reorder: bool) -> dict[str, Any]:
    return {
        "fastmath": {"reassoc", "contract"} if reorder else False,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }


def kernel(function: Callable[..., Any], reorder: bool = True) -> Any:
    """Compile a function on first use, and cache it on disk.

    Args:
        function: A function that Numba can compile. Only Python code can call the result.
        reorder: Whether the compiler may reorder sums to vectorize them. NaN is kept either way.
    """
    return CachedFunction(function, _options(reorder))


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only the kernels of its module call. It is cached with them."""
    return numba.njit(function, no_cpython_wrapper=True, **_options(reorder=True))


@intrinsic
def pointer(typing_context: Any, address: Any) -> Any:
    """Inside a kernel, turn an address into a pointer for `numba.carray`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return numba.types.voidptr(address), generate


def addresses(arrays: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
    """Return the memory address of each array, after checking that a kernel can read it raw."""
    distinct = {id(array): array for array in arrays}
    if not all(array.dtype == dtype and array.flags.c_contiguous for array in distinct.values()):
        raise TypeError(f"Expected contiguous arrays of {dtype}.")
    address = {key: array.ctypes.data for key, array in distinct.items()}
    return np.array([address[id(array)] for array in arrays], dtype=np.int64)


class SquareBlocks:
    """Dense square blocks of one type, of which a kernel can take any selection."""

    def __init__(self, blocks: Sequence[np.ndarray], dtype: np.dtype) -> None:
        self._blocks = blocks  # keeps the addresses valid
        self._addresses = addresses(blocks, dtype)

    def select(self, members: np.ndarray) -> np.ndarray:
        """Return the addresses of some blocks."""
        return self._addresses[members]
