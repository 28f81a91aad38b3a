"""Telling whether coarse cells have the same data, so that work can be shared or kept.

`base.ragged.digest` identifies arrays that are equal bit for bit. Two questions need more than
that:

- Has the input of a cell changed? Its fine cells lie on several ranks, in any order. So
  `add_hashes` computes a hash that is a sum, to which each rank adds its part.
- Are two cells equal up to round-off? `signature` proposes candidates, and `is_same` decides.

A cell here is a `cells.cell.Cell`.
"""

from typing import Any

import numpy as np

from dolfinx_signlod.base import kernel

#: 2⁶⁴ over the golden ratio: the odd multiplier of Fibonacci hashing.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
#: Two primes. The weight i * _STRIDE % _PERIOD of the position i follows no pattern of a mesh.
_STRIDE = 7919
_PERIOD = 1009
#: A signature keeps eight digits. Round-off seldom changes them, and then only prevents some reuse.
_RESOLUTION = 1e8


@kernel
def add_hashes(
    hashes: np.ndarray,
    parent: np.ndarray,
    names: np.ndarray,
    cells: np.ndarray,
    data: np.ndarray,
    seed: np.uint64,
) -> None:
    """Hash each row of some data with the name of its fine cell, and add that to its coarse cell.

    Args:
        hashes: One for each coarse cell. The sums wrap around.
        parent: The coarse cell of each fine cell.
        names: A 64-bit word for each fine cell.
        cells: The fine cell of each row.
        data: 64-bit words, by (row, word). There may be no words.
        seed: Tells apart the data of different calls.
    """
    words = data.shape[1]
    for i in range(len(cells)):
        cell = cells[i]
        state = seed + names[cell]
        for j in range(words + 2):  # two more rounds mix in the last word
            state = (state ^ (state >> np.uint64(29))) * _MULTIPLIER
            state ^= state >> np.uint64(32)
            if j < words:
                state += data[i, j]
        hashes[parent[cell]] += state


@kernel
def signature(cell: Any) -> tuple[int, float, float]:
    """Return three numbers that are nearly always equal for cells that agree up to round-off.

    They are the number of entries of a_K, and rounded weighted sums of a_K and of the moments.
    """
    of_form = 0.0
    for i in range(len(cell.values)):
        of_form += abs(cell.values[i]) * (1 + i * _STRIDE % _PERIOD)
    of_moments = 0.0
    for i in range(len(cell.polynomials)):
        # The factors tell Ω₋ from Ω₊, and the skeleton from the interior.
        mass = abs(cell.moments[i, 0, 0]) + 2.5 * abs(cell.moments[i, 1, 0])
        of_moments += mass * (1 + cell.skeleton[i]) * (1 + i * _STRIDE % _PERIOD)
    return (
        len(cell.values),
        np.floor(_RESOLUTION * np.log(of_form)),
        np.floor(_RESOLUTION * np.log(of_moments)),
    )


@kernel
def is_same(a: Any, b: Any, tolerance: float) -> bool:
    """Tell whether two cells have the same pattern, and entries that agree to a relative tolerance.

    Each row is compared on its own scale, so a large σ in one part hides no difference in another.
    """
    if len(a.polynomials) != len(b.polynomials) or len(a.values) != len(b.values):
        return False
    for i in range(len(a.polynomials)):
        if a.indptr[i + 1] != b.indptr[i + 1] or a.skeleton[i] != b.skeleton[i]:
            return False

        size = gap = 0.0
        energy_size = energy_gap = 0.0
        for k in range(a.indptr[i], a.indptr[i + 1]):
            if a.indices[k] != b.indices[k]:
                return False
            size = max(size, abs(a.values[k]))
            gap = max(gap, abs(a.values[k] - b.values[k]))
            energy_size = max(energy_size, a.energy[k])
            energy_gap = max(energy_gap, abs(a.energy[k] - b.energy[k]))

        mass = mass_gap = 0.0
        for j in range(a.polynomials.shape[1]):
            if abs(a.polynomials[i, j] - b.polynomials[i, j]) > tolerance:
                return False
            for side in range(2):
                mass += abs(a.moments[i, side, j])
                mass_gap = max(mass_gap, abs(a.moments[i, side, j] - b.moments[i, side, j]))
        for side in range(a.diagonals.shape[1]):
            mass += a.diagonals[i, side]
            mass_gap = max(mass_gap, abs(a.diagonals[i, side] - b.diagonals[i, side]))

        if max(gap / size, energy_gap / energy_size, mass_gap / mass) > tolerance:
            return False
    return True
