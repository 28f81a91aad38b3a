"""The error in cells that do not fit the interface, so that σ jumps inside them.

No polynomial can follow the kink of the field there. Every degree therefore sees the arithmetic
mean of σ, whereas a flux across the jump depends on the harmonic mean, and two degrees can agree on
a wrong value. The two means differ by the factor 1 + κ, where

    κ = mean(|σ|) mean(1 / |σ|) - 1.

So the cell's contribution to a(u, z) may be wrong by about κ times its size.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base.form_cache import linear_form
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import diagonal_terms
from dolfinx_signlod.equation.equation import Diffusion


def energies(equation: Diffusion, u: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return |σ| ‖∇u‖ ‖∇z‖ on each owned cell, given values at the owned dofs. Collective."""
    fine = equation.fine
    first, second = (np.abs(fine.squared_norms(fine.function(w))) ** 0.5 for w in (u, z))
    return equation.sigma.moduli * first * second


def unseen_energies(equation: Diffusion, is_cut: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
    """Return by how much the result of `energies` may be wrong in each cut cell. Collective.

    This is capped at the energy of the surrounding cells, as if the jump had moved by a whole cell.
    """
    fine = equation.fine
    counts = np.maximum(fine.sum_at_dofs(np.ones(len(by_cell))), 1)
    around = (fine.sum_at_dofs(by_cell) / counts)[fine.cell_dofs].max(axis=1)
    with np.errstate(invalid="ignore"):
        kappa = equation.sigma.moduli * _mean_resistances(equation) - 1
        return np.where(is_cut, np.fmin(np.abs(kappa) * by_cell, around), 0)


def _mean_resistances(equation: Diffusion) -> np.ndarray:
    """Return the mean of 1 / |σ| on each owned cell. For a tensor, its diagonal is averaged."""
    fine = equation.fine
    cellwise = fem.functionspace(fine.V.mesh, ("DG", 0))
    v = ufl.conj(ufl.TestFunction(cellwise))
    terms = [
        (integral, fine.dim / sum(map(abs, diagonal)) * v)
        for integral, diagonal in diagonal_terms(equation.form, fine.dim)
    ]
    integrals = fem.assemble_vector(linear_form(equation.form.over_domains(terms))).array.real
    return integrals[geometry.cell_dofs(cellwise)[:, 0]] / fine.volumes
