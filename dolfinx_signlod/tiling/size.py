"""Whether the reduced system of a layout fits in memory."""

import math
from collections.abc import Collection, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import INDEX, SCALAR, memory
from dolfinx_signlod.base.errors import OutOfMemory
from dolfinx_signlod.base.fill import factor_bytes
from dolfinx_signlod.tiling.box import BETWEEN, LOWER, UPPER, pieces
from dolfinx_signlod.tiling.ports import Rim

REMEDY = "Use fewer tiles, a larger rtol, or more nodes."
#: Almost every problem needs at least this many modes on an edge or a face.
_FEWEST_MODES = 2
#: The error estimate needs at least this many vectors on the rims of all tiles.
_VECTORS = 9


def require_memory(comm: MPI.Intracomm, shape: Sequence[int], rims: Collection[Rim]) -> None:
    """Refuse a layout that does not fit in memory with the present modes. Collective."""
    purpose = f"a layout of {' × '.join(map(str, shape))} tiles"
    memory.require(comm, _bytes(shape, rims) / comm.size, purpose, REMEDY)


def fits(comm: MPI.Intracomm, shape: Sequence[int], rims: Collection[Rim]) -> bool:
    """Tell whether `require_memory` would accept a layout. Collective."""
    memory.release_freed()
    try:
        require_memory(comm, shape, rims)
    except OutOfMemory:
        return False
    return True


def _bytes(shape: Sequence[int], rims: Collection[Rim]) -> float:
    """Return the memory of the matrix, its copy in MUMPS, its factors and the estimate."""
    sides = pieces(len(shape))
    spans = sides == BETWEEN
    fewest = np.where(spans.any(axis=1), _FEWEST_MODES, 1) * ~spans.all(axis=1)
    counts = np.max([fewest, *(rim.mode_counts() for rim in rims if not rim.is_cut)], axis=0)
    # Count each shared piece once, with the tile for which it is a lower one.
    own_counts = counts * (sides != UPPER).all(axis=1)
    matrix = math.prod(shape) * float(counts.sum()) ** 2
    is_symmetric = all(rim.kind.matrices.is_symmetric for rim in rims)
    of_factors = factor_bytes(shape, own_counts @ (sides == LOWER), is_symmetric)
    dofs = np.max([fewest, *(rim.dof_counts() for rim in rims)], axis=0)
    of_vectors = _VECTORS * math.prod(shape) * float(dofs @ (sides != UPPER).all(axis=1))
    return (
        of_factors
        + of_vectors * SCALAR.itemsize
        + 1.5 * matrix * (SCALAR.itemsize + INDEX.itemsize)
    )
