"""The length of the equation itself, which a mesh may be far too coarse for.

With the terms σ ∇u·∇v + c u v, the field varies as exp(ikx) for k² = -c / σ. That is a wave, or a
thin layer at a wall or an interface. Where a cell is much wider than 1 / |k|, two degrees miss it
alike, and their difference says little.
"""

import numpy as np

from dolfinx_signlod.equation.coefficient import Coefficient


def phases(sigma: Coefficient) -> np.ndarray:
    """Return k times the width of each owned cell. Collective."""
    k_squared = -sigma.reactions * np.sign(sigma.values).conj() / sigma.moduli
    return np.sqrt(k_squared + 0j) * np.ptp(sigma.fine.cell_boxes, axis=1).max(axis=1)


def misses_waves(phases: np.ndarray, degree: int) -> np.ndarray:
    """Mark the cells with fewer than two dofs a wavelength, for a wave that is not damped away."""
    return (phases.real > np.pi * degree) & (np.abs(phases.imag) < phases.real / 2)


def share_of_layer(phases: np.ndarray, degree: int) -> np.ndarray:
    """Return the share of a layer in each cell that a degree holds and the one below does not.

    A polynomial of the degree p holds about p² / |kh| of a layer that is thinner than the cell.
    """
    return (2 * degree - 1) / np.maximum(np.abs(phases), 2 * degree - 1)
