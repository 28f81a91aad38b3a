"""Two things that Numba lacks: an in-place matrix product, and arrays given by their address.

Numba's own `@` needs contiguous arrays, allocates its result, and takes a second to compile.

Identical cells share their arrays, so the kernels take addresses instead of one packed copy.
Whoever holds the addresses must also keep the arrays alive.
"""

import ctypes
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import scipy.linalg.cython_blas  # noqa: F401
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

_ROUTINES = {numba.float64: "dgemm", numba.complex128: "zgemm"}

for _routine in _ROUTINES.values():
    _address = get_cython_function_address("scipy.linalg.cython_blas", _routine)
    binding.add_symbol(f"dolfinx_signlod_{_routine}", _address)


@intrinsic
def gemm(
    typing_context: Any, alpha: Any, A: Any, transpose: Any, B: Any, beta: Any, C: Any
) -> tuple[Any, Any]:
    """Inside a kernel, set C = alpha A B + beta C, with Aᵀ for A if `transpose` holds.

    The arrays are of one type and not empty, and the entries of each row are adjacent. BLAS stores
    matrices by column, so it is asked for Cᵀ = alpha Bᵀ Aᵀ + beta Cᵀ.

    SciPy's BLAS may use integers of 32 or of 64 bits. It is given the address of a 64-bit integer,
    which suits both, since a little-endian processor stores the lower 32 bits first.
    """
    scalar = C.dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def by_reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def size(array: Any, axis: int) -> Any:
            return by_reference(builder.extract_value(array.shape, axis))

        def row_length(array: Any) -> Any:
            stride = builder.extract_value(array.strides, 0)
            return by_reference(builder.sdiv(stride, array.itemsize))

        def array_argument(position: int) -> Any:
            array_type = context.make_array(signature.args[position])
            return array_type(context, builder, arguments[position])

        alpha_value, _, is_transposed, _, beta_value, _ = arguments
        a = array_argument(1)
        b = array_argument(3)
        c = array_argument(5)
        as_it_is = cgutils.int8_t(ord("N"))
        mode_of_a = builder.select(is_transposed, cgutils.int8_t(ord("T")), as_it_is)
        pointers = [
            by_reference(as_it_is),  # TRANSA, for our B
            by_reference(mode_of_a),  # TRANSB, for our A
            size(c, 1),  # M
            size(c, 0),  # N
            size(b, 0),  # K
            by_reference(alpha_value),
            b.data,
            row_length(b),
            a.data,
            row_length(a),
            by_reference(beta_value),
            c.data,
            row_length(c),
        ]
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        name = f"dolfinx_signlod_{_ROUTINES[scalar]}"
        routine = cgutils.get_or_insert_function(builder.module, kind, name)
        builder.call(routine, [builder.bitcast(p, cgutils.voidptr_t) for p in pointers])
        return context.get_dummy_value()

    return numba.void(scalar, A, numba.boolean, B, scalar, C), generate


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
    view = (ctypes.c_char * 0).from_buffer  # `array.ctypes` takes several times as long
    address = {key: ctypes.addressof(view(array)) for key, array in distinct.items()}
    return np.array([address[id(array)] for array in arrays], dtype=np.int64)
