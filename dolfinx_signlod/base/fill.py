"""The size of a sparse factorization, before its matrix exists.

The model is nested dissection of a box of blocks, which may be dofs or whole tiles. The box is
halved again and again. The unknowns on each cut are coupled with each other, and with the unknowns
on the earlier cuts around their part of the box. For n dofs that gives O(n log n) entries in a
square, and O(n^(4/3)) in a cube.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_signlod.base.petsc import SCALAR

#: MUMPS takes about this many times the memory of a perfect nested dissection.
_OVERHEAD = 1.5


def factor_bytes(shape: Sequence[float], on_cuts: ArrayLike, symmetric: bool) -> float:
    """Return the memory of the factors for a box of blocks.

    Args:
        shape: The number of blocks along each axis.
        on_cuts: For each axis, the unknowns that a cut across it has in each block that it meets.
        symmetric: Whether one triangular factor is enough.
    """
    part = np.array(shape, float)
    entries = 0.0
    while part.max() > 1:
        counts = shape / part
        cuts = np.multiply(on_cuts, part.prod() / part)
        around = 2 * (1 - 1 / counts) @ cuts
        axis = part.argmax()
        entries += counts.prod() * cuts[axis] * (cuts[axis] / 2 + around)
        part[axis] /= 2
    triangles = 1 if symmetric else 2
    return _OVERHEAD * triangles * entries * SCALAR.itemsize


def cube_factor_bytes(dofs: float, dim: int, symmetric: bool) -> float:
    """Return the memory of the factors for some dofs that fill a square or a cube."""
    return factor_bytes([dofs ** (1 / dim)] * dim, 1, symmetric)
