"""How much of the error in each cell the next degree removes.

For a smooth field it removes nearly all, and the difference of the two degrees is the error. There
are three exceptions.

**Singularities.** Near a corner the field behaves like r^λ. Going from the degree p to q removes
only about the fraction 1 - (p / q)^(4 |λ|) of the error in an energy.

**Thin layers.** With the terms σ ∇u·∇v + c u v, the field varies as exp(ikx), where k² = -c / σ.
For an imaginary k, that is a layer at a wall or an interface. If the layer is thinner than the
cell's width h, polynomials of the degree q capture about the fraction q² / |kh| of it. So the step
from q - 1 to q removes (2q - 1) / |kh|.

**Waves.** With fewer than two dofs per wavelength, both degrees miss a wave altogether.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.sectors import exponents_at

#: The next degree is assumed to remove at least this fraction. The formula gives 0 for λ = 0.
_LEAST_REMOVED = 1e-8
#: The λ of a cell inside which a coefficient jumps. The error in the energy is O(h / p) there.
_CUT_CELL_EXPONENT = 1 / 4


class Convergence(NamedTuple):
    """What to expect of the next degree on each owned cell."""

    exponents: np.ndarray  # λ, by (cell, corner)
    removed: np.ndarray  # the fraction of the error that it removes
    misses_wave: np.ndarray  # whether the cell is too wide for a wave that is not damped away


def predict_convergence(richer: Equation, degree: int, is_cut: np.ndarray) -> Convergence:
    """Predict the step from `degree` to the degree of an equation. Collective.

    `is_cut` marks the owned cells inside which a coefficient jumps.
    """
    fine = richer.fine
    exponents = np.ones((len(is_cut), geometry.num_corners(fine.V.mesh)))
    kh = np.zeros(len(is_cut))
    may_have_layer = np.zeros(len(is_cut), dtype=bool)
    if isinstance(richer, Diffusion):  # only a σ tells the exponents and the wave numbers
        sigma = richer.sigma
        may_be_singular = _may_be_singular(sigma)
        exponents = exponents_at(sigma, may_be_singular)[sigma.fine.cell_corners]
        k_squared = -sigma.reactions * np.sign(sigma.values).conj() / sigma.moduli
        kh = np.sqrt(k_squared + 0j) * np.ptp(sigma.fine.cell_boxes, axis=1).max(axis=1)
        may_have_layer = may_be_singular[sigma.fine.cell_corners].any(axis=1)

    slowest = np.abs(exponents).min(axis=1)
    slowest = np.where(is_cut, np.minimum(slowest, _CUT_CELL_EXPONENT), slowest)
    of_corner = 1 - (degree / fine.degree) ** (4 * slowest)
    step = 2 * fine.degree - 1
    of_layer = step / np.maximum(np.abs(kh * may_have_layer), step)
    removed = np.maximum(np.minimum(of_corner, of_layer), _LEAST_REMOVED)
    misses_wave = (kh.real > np.pi * degree) & (np.abs(kh.imag) < kh.real / 2)
    return Convergence(exponents, removed, misses_wave)


def _may_be_singular(sigma: Coefficient) -> np.ndarray:
    """Mark the local dofs that lie on the boundary, or at which σ jumps."""
    fine = sigma.fine
    counts = np.maximum(fine.sum_at_dofs(np.ones(len(fine.volumes))), 1)
    means, squares = (fine.sum_at_dofs(np.log(sigma.moduli) ** n) / counts for n in (1, 2))
    jumps = squares - means**2 > 0.1  # a ratio of about 2; a smaller one leaves λ above 3/4
    return jumps | fine.on_boundary() | sigma.interface_dofs
