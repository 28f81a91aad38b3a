"""Single passes over the entries of a cell's constraints, or of a vector by cell."""

import numpy as np

from dolfinx_signlod.kernels.compilation import kernel

#: A weight below this share of the largest of its constraint is round-off.
_NOISE = 1e-11


@kernel
def without_noise(weights: np.ndarray) -> np.ndarray:
    """Return weights by (dof, constraint) with their round-off set to zero.

    A patch that holds only the round-off of a constraint would otherwise scale it up and enforce
    it. NumPy takes 5 times as long for a cell.
    """
    result = np.zeros(weights.shape)
    for constraint in range(weights.shape[1]):
        largest = 0.0
        for i in range(len(weights)):
            largest = max(largest, abs(weights[i, constraint]))
        for i in range(len(weights)):
            if abs(weights[i, constraint]) > _NOISE * largest:
                result[i, constraint] = weights[i, constraint]
    return result


@kernel
def weighted_squares(values: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return Σ w |v|² over each run from `offsets[i]` up to `offsets[i + 1]`.

    Every load pays for this, and `np.add.reduceat` takes 4 times as long.
    """
    sums = np.zeros(len(offsets) - 1)
    for run in range(len(sums)):
        total = 0.0
        for i in range(np.uint64(offsets[run]), np.uint64(offsets[run + 1])):
            total += weights[i] * (values[i].real ** 2 + values[i].imag ** 2)
        sums[run] = total
    return sums
