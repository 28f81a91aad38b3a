"""Noticing that the data in a form has changed, and in which coarse cells."""

import zlib
from hashlib import sha256

import numpy as np

from dolfinx_signlod.cells.forms import PiecewiseForm
from dolfinx_signlod.meshes.nesting import Nesting
from dolfinx_signlod.support.parallel import total
from dolfinx_signlod.support.ragged import kernel


def _of_constants(a: PiecewiseForm) -> bytes:
    return b"".join(np.asarray(c.value).tobytes() for c in a.form.constants())


def checksum(a: PiecewiseForm) -> list[int]:
    """Return numbers that change with this rank's values of the coefficients and constants."""
    return [zlib.crc32(_of_constants(a)), *(zlib.crc32(c.x.array) for c in a.form.coefficients())]


@kernel
def _add_hashes(
    hashes: np.ndarray, parent: np.ndarray, entities: np.ndarray, data: np.ndarray, seed: np.uint64
) -> None:
    for i in range(len(entities)):
        state = seed + np.uint64(entities[i, 0]) * np.uint64(64) + np.uint64(entities[i, -1] % 64)
        for j in range(data.shape[1] + 2):  # multiply and fold, twice more than there are words
            state = (state ^ (state >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
            state ^= state >> np.uint64(32)
            if j < data.shape[1]:
                state += data[i, j]
        hashes[parent[entities[i, 0]]] += state


def cell_hashes(a: PiecewiseForm, nesting: Nesting) -> np.ndarray:
    """Return a number for each coarse cell that changes with all that the form reads there."""
    hashes = np.zeros(len(nesting.coarse.cells), dtype=np.uint64)
    common = a.form.signature().encode() + _of_constants(a)
    for (kind, number), entities in a.domains.items():
        seed = np.uint64(int.from_bytes(sha256(common + f"{kind} {number}".encode()).digest()[:8]))
        _add_hashes(hashes, nesting.parent, entities, np.empty((0, 0), np.uint64), seed)
    cells = np.arange(len(nesting.parent), dtype=np.int32)[:, None]
    for index, function in enumerate(a.form.coefficients()):
        V = function.function_space
        blocks = function.x.array.reshape(-1, V.dofmap.bs)
        values = blocks.take(V.dofmap.list[: len(cells)], axis=0)
        words = values.reshape(len(cells), values.shape[1] * V.dofmap.bs).view(np.uint64)
        _add_hashes(hashes, nesting.parent, cells, words, np.uint64((index + 1) << 48))
    return total(nesting.comm, hashes)
