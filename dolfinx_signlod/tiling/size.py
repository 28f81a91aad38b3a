"""Whether the reduced system of a layout fits in memory."""

import math
from collections.abc import Collection, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import INDEX, SCALAR, memory
from dolfinx_signlod.base.errors import OutOfMemory
from dolfinx_signlod.tiling.box import BETWEEN, LOWER, UPPER, pieces
from dolfinx_signlod.tiling.ports import Rim

REMEDY = "Use fewer tiles, a larger rtol, or more nodes."
#: Hardly any problem does with fewer modes than this on an edge or a face.
_FEWEST_MODES = 2
#: What MUMPS takes, over the factors of a perfect nested dissection.
_OVERHEAD = 1.5
#: The estimate needs at least so many vectors on the rims of all tiles.
_VECTORS = 9


def require_memory(comm: MPI.Intracomm, shape: Sequence[int], rims: Collection[Rim]) -> None:
    """Refuse a layout that does not fit with the modes that some rims have now. Collective."""
    purpose = f"a layout of {' × '.join(map(str, shape))} tiles"
    memory.require(comm, _bytes(shape, rims) / comm.size, purpose, REMEDY)


def fits(comm: MPI.Intracomm, shape: Sequence[int], rims: Collection[Rim]) -> bool:
    """Tell whether `require_memory` would let a layout pass. Collective."""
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
    # A tile stands for its lower pieces, and for those of them that a cut across an axis meets.
    own_counts = counts * (sides != UPPER).all(axis=1)
    factors = _dissection(shape, own_counts @ (sides == LOWER))
    matrix = math.prod(shape) * float(counts.sum()) ** 2
    triangles = 1 if all(rim.kind.matrices.is_symmetric for rim in rims) else 2
    of_factors = _OVERHEAD * triangles * factors * SCALAR.itemsize
    dofs = np.max([fewest, *(rim.dof_counts() for rim in rims)], axis=0)
    of_vectors = _VECTORS * math.prod(shape) * float(dofs @ (sides != UPPER).all(axis=1))
    return (
        of_factors
        + of_vectors * SCALAR.itemsize
        + 1.5 * matrix * (SCALAR.itemsize + INDEX.itemsize)
    )


def _dissection(shape: Sequence[int], on_cuts: np.ndarray) -> float:
    """Return the entries of one triangular factor, if blocks of tiles are halved again and again.

    A cut across an axis has `on_cuts[axis]` unknowns for each tile along it. They are coupled with
    each other, and with those on the earlier cuts around their block.
    """
    block = np.array(shape, float)
    entries = 0.0
    while block.max() > 1:
        parts = shape / block
        cuts = on_cuts * block.prod() / block
        around = 2 * (1 - 1 / parts) @ cuts
        axis = block.argmax()
        entries += parts.prod() * cuts[axis] * (cuts[axis] / 2 + around)
        block[axis] /= 2
    return entries
