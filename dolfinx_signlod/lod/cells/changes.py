"""Finding the coarse cells in which the data of a form has changed, for an update.

These functions hash the bits of the form's input, so they need no assembly and miss no change.
`reuse` finds copies of a cell with the same hashes.

The hashes depend on the numbering of the mesh and on the last bit of the data, so they are of no
use in a saved file. `storage.saving` compares the assembled matrices up to round-off instead.
"""

from hashlib import sha256

import numpy as np

from dolfinx_signlod.base import total
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.lod.kernels.comparison import add_hashes
from dolfinx_signlod.lod.partition.partition import Partition


def cell_hashes(a: PiecewiseForm, partition: Partition) -> np.ndarray:
    """Return a hash for each coarse cell of everything that the form reads there. Collective."""
    names = np.arange(len(partition.parent), dtype=np.uint64)
    return total(partition.comm, input_hashes(a, partition, names))


def input_hashes(a: PiecewiseForm, partition: Partition, names: np.ndarray) -> np.ndarray:
    """Hash what the form reads on this rank's part of each coarse cell, apart from the geometry.

    `names` has a 64-bit word for each fine cell, which is hashed together with its data.
    """
    hashes = np.zeros(partition.num_cells, dtype=np.uint64)

    # The form and its constants, and the entities over which each integral runs.
    constants = [np.asarray(constant.value).tobytes() for constant in a.form.constants()]
    common = b"".join([a.form.signature().encode(), *constants])
    for (kind, number), entities in a.domains.items():
        digest = sha256(common + f"{kind} {number}".encode()).digest()
        seed = np.uint64(int.from_bytes(digest[:8]))
        local_indices = entities[:, 1:].astype(np.uint64)
        add_hashes(hashes, partition.parent, names, entities[:, 0].copy(), local_indices, seed)

    # The values of each coefficient on each fine cell.
    cells = np.arange(len(partition.parent), dtype=np.int32)
    for index, function in enumerate(a.form.coefficients()):
        V = function.function_space
        blocks = function.x.array.reshape(-1, V.dofmap.bs)
        values = blocks.take(V.dofmap.list[: len(cells)], axis=0)
        words = values.reshape(len(cells), values.shape[1] * V.dofmap.bs).view(np.uint64)
        seed = np.uint64((index + 1) << 48)  # so that swapping two coefficients is a change
        add_hashes(hashes, partition.parent, names, cells, words, seed)
    return hashes
