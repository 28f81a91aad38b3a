"""Taking a constant out of the solution, so that data at 300 K is no harder than data at 0.

The package solves for u - c, with the load f - c A1 and the Dirichlet data g - c. The constant c
follows the data: if a number is added to the exact solution, it is added to c, and nothing else
changes. Each connected part of the domain has its own.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.cells.parts import Parts
from dolfinx_signlod.support.petsc import SCALAR

#: What a subtraction leaves of equal terms, relative to their size.
_ROUND_OFF = 4 * np.finfo(float).eps


class ConstantLoad(NamedTuple):
    """The load A1 whose solution is the function 1. It is exactly zero for pure diffusion."""

    values: np.ndarray
    term_sizes: np.ndarray  # of the terms that add up to each value; 0 where that is zero


class Shifted(NamedTuple):
    """The problem for u - c."""

    f: np.ndarray
    g: np.ndarray
    c: np.ndarray  # for each part


def take_out_constant(
    parts: Parts, A1: ConstantLoad, fixed: np.ndarray, f: np.ndarray, g: np.ndarray
) -> Shifted:
    """Return the problem for u - c. Collective.

    Where a part has Dirichlet dofs, c is the middle of the range of g. Elsewhere it is the constant
    that leaves the smallest load. All vectors have one layout: by cell, or over the owned dofs.

    Args:
        parts: The connected part of each entry.
        A1: The load whose solution is 1.
        fixed: Which entries are Dirichlet dofs.
        f: The load.
        g: The Dirichlet data, and zero at the other entries.
    """
    c = _middle_of_range(parts, fixed, g)
    is_floating = parts.sums(fixed) == 0
    if is_floating.any():
        c = np.where(is_floating, _best_fit(parts, f, A1.values), c)
    if not c.any():
        return Shifted(f, g, c)
    by_entry = c[parts.of_entries]
    shifted_f = _difference(f, by_entry * A1.values, np.abs(by_entry) * A1.term_sizes)
    shifted_g = _difference(g, by_entry * fixed, np.abs(by_entry))
    return Shifted(shifted_f, shifted_g, c)


def _middle_of_range(parts: Parts, fixed: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Return the middle of the range of the Dirichlet data on each part; 0 if one has none."""
    values = g[fixed][:, None].view(np.float64)  # with a column for the imaginary part, if any
    extremes = np.full((2, parts.count, values.shape[1]), -np.inf)
    np.maximum.at(extremes[0], parts.of_entries[fixed], values)
    np.maximum.at(extremes[1], parts.of_entries[fixed], -values)
    parts.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    highest, negated_lowest = np.where(np.isfinite(extremes), extremes, 0)
    return ((highest - negated_lowest) / 2).view(SCALAR)[:, 0]


def _best_fit(parts: Parts, f: np.ndarray, A1: np.ndarray) -> np.ndarray:
    """Return the c of each part that minimizes Σ |f - c A1|² / |A1|."""
    products = parts.sums((np.sign(A1).conj() * f).astype(SCALAR))
    norms = parts.sums(np.abs(A1))
    return np.divide(products, norms, out=np.zeros_like(products), where=norms != 0)


def _difference(first: np.ndarray, second: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Subtract, and zero the round-off of terms of these sizes, which would pass for rough data."""
    result = first - second
    result[np.abs(result) <= _ROUND_OFF * sizes] = 0
    return result
