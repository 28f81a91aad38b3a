"""Taking a constant out of the solution, so that data at 300 K is no harder than data at 0.

The package solves for u - c, with the load f - c A1 and the Dirichlet data g - c. The constant c
follows the data: if a number is added to the exact solution, it is added to c, and nothing else
changes. Each connected part of the domain has its own.

Problems that leave a constant undetermined, such as pure Neumann and fully periodic ones.

On such a part of the domain a solution exists only if the load is compatible, L(1) = 0. The
package then returns the one with ∫ u = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base.errors import SignLODError, warn
from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.parts import Parts, significant

#: What a subtraction leaves of equal terms, relative to their size.
_OF_SUBTRACTION = 4 * np.finfo(float).eps

#: The "imbalance" |Σ f_i| / Σ |f_i| above which a load is refused.
_MOST_IMBALANCE = 0.01
#: Interpolating a compatible load leaves an imbalance of up to about this times (h / diameter)².
_OF_INTERPOLATION = 10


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
    result[np.abs(result) <= _OF_SUBTRACTION * sizes] = 0
    return result


@dataclass(frozen=True, eq=False)
class MeanZero:
    """The compatibility and the means on the undetermined parts. All methods are collective."""

    fine: FineSpace
    parts: Parts
    undetermined: np.ndarray  # for each part
    masses: np.ndarray  # the load f = 1

    def means(self, u: np.ndarray) -> np.ndarray:
        """Return the mean of a function over each part, or 0 where the constant is determined."""
        return self._over_volumes(self.masses * u)

    def compatible(self, f: np.ndarray) -> np.ndarray:
        """Return `balanced(f)` for a user's load, after judging its imbalance."""
        self.judge(self.imbalance(f), "The load")
        return self.balanced(f)

    def balanced(self, f: np.ndarray) -> np.ndarray:
        """Return a load less the constant source that gives it the sum zero on each such part."""
        constant_source = self._over_volumes(f)[self.parts.of_entries] * self.masses
        return significant(f - constant_source, np.abs(constant_source))

    def imbalance(self, f: np.ndarray) -> float:
        """Return the largest |Σ f_i| / Σ |f_i| of the undetermined parts."""
        sums = np.abs(self.parts.sums(f))
        sizes = self.parts.sums(np.abs(f))
        counted = self.undetermined & (sizes > 0)
        return float((sums[counted] / sizes[counted]).max(initial=0))

    def judge(self, imbalance: float, name: str) -> None:
        """Refuse, or warn of, an imbalance that the mesh does not explain. `name` is the load's."""
        finding = (
            f"{name} is incompatible: with pure Neumann or periodic conditions on the domain, or "
            "on a separate part of it, the sources and the boundary fluxes must add up to zero, "
            f"and their sum is {imbalance:.2g} of their size."
        )
        if imbalance > _MOST_IMBALANCE:
            raise SignLODError(
                f"{finding} Subtract the load's mean, or add a Dirichlet condition, a Robin term "
                "or a reaction term."
            )
        dofs_a_side = self.fine.V.dofmap.index_map.size_global ** (1 / self.fine.dim)
        if imbalance > _OF_INTERPOLATION * (self.fine.degree / dofs_a_side) ** 2:
            warn(f"{finding} This solves for the load less its mean. Subtract that yourself.")

    def _over_volumes(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the values over each undetermined part, divided by its volume."""
        return self.undetermined * self.parts.sums(values) / self.parts.sums(self.masses)
