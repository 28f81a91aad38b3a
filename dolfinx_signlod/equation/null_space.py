"""The additive constant of a solution, which diffusion does not determine.

**Offsets.** The package solves for u - c, with the load f - c A1 and the Dirichlet data g - c. So
data at 300 K is no harder than data at 0. The constant c follows the data: if a number is added to
the exact solution, it is added to c, and nothing else changes.

**Kinds of part.** Each connected part of the domain has a constant of its own. A part is

- "floating" if it has no Dirichlet dofs;
- "loose" if, beyond that, its reaction and Robin terms are weak beside the diffusion;
- "undetermined" if it has none at all, as in a pure Neumann or a fully periodic problem.

On a loose part the matrix is singular, or nearly so. A solver therefore anchors one of its
unknowns, and `NullSpace.release` undoes that. On an undetermined part a solution exists only if the
load is compatible, L(1) = 0, and the package returns the one with ∫ u = 0.

A1 = a(1, ·) and Aᵀ1 = a(·, 1) are assembled from the form. The row sums of the matrix would not do,
since the round-off of the diffusion can be larger than a weak term.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import SCALAR, SignLODError, significant, total, warn
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import ConstantLoads, Load
from dolfinx_signlod.equation.parts import Parts

#: A part is loose if Σ |A1| is below this fraction of its stiffness. Anchoring is exact, so this
#: value only decides which problems need a second solve.
WEAK = 1e-4
#: Above this "imbalance" |Σ f_i| / Σ |f_i|, a load is a mistake and not a discretization error.
_MOST_IMBALANCE = 0.01
#: Interpolating a compatible load leaves an imbalance of up to about this times (h / diameter)².
_OF_INTERPOLATION = 10


class Shifted(NamedTuple):
    """The problem for u - c."""

    f: np.ndarray
    g: np.ndarray
    c: np.ndarray  # for each part


@dataclass(frozen=True, eq=False)
class NullSpace:
    """What a problem does with the constant on each part.

    Vectors are over the owned dofs. All methods are collective, as is the first use of a property.
    """

    fine: FineSpace
    parts: Parts
    fixed: np.ndarray
    A1: np.ndarray
    AT1: np.ndarray  # needed on the floating parts only
    stiffness: np.ndarray  # likewise; the energy of a function that rises by 1 across the domain

    @cached_property
    def floating(self) -> np.ndarray:
        """Which parts have no Dirichlet dofs."""
        return self.parts.sums(self.fixed) == 0

    @cached_property
    def loose(self) -> np.ndarray:
        """Which floating parts hold their constant weakly, or not at all.

        Raises:
            SignLODError: If only one of A1 and Aᵀ1 is zero on a floating part.
        """
        right, left = (self.parts.sums(np.abs(v)) for v in (self.A1, self.AT1))
        if (self.floating & ((right == 0) != (left == 0))).any():
            raise SignLODError(
                "The problem is singular: the domain, or a separate part of it, has pure Neumann "
                "or periodic conditions and a convection term. Add a Dirichlet condition (one dof "
                "is enough), a Robin term or a reaction term."
            )
        return self.is_weak(self.A1)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """On which parts a constant can be added to a solution."""
        return self.loose & (self.parts.sums(np.abs(self.A1)) == 0)

    @cached_property
    def has_weak_load(self) -> bool:
        """Whether a loose part holds its constant at all, so that `release` has work to do."""
        return not np.array_equal(self.loose, self.undetermined)

    @property
    def weak_load(self) -> np.ndarray:
        """A1 on the loose parts."""
        return self.A1 * self.loose[self.parts.of_dofs]

    def is_weak(self, A1: np.ndarray) -> np.ndarray:
        """Tell which parts would be loose with this A1."""
        return self.floating & (self.parts.sums(np.abs(A1)) < WEAK * self.stiffness)

    def take_out(self, f: np.ndarray, g: np.ndarray) -> Shifted:
        """Return the problem for u - c, given the load and the Dirichlet data.

        Where a part has Dirichlet dofs, c is the middle of the range of g. Elsewhere it is the
        constant that leaves the smallest load.

        Raises:
            SignLODError: If the load is incompatible.
        """
        if self.undetermined.any():
            self.judge(self.imbalance(f), "The load")
            f = self.balanced(f)
        c = self.middle_of_range(g) + self.best_fit(f)
        if not c.any():
            return Shifted(f, g, c)
        of_dofs = c[self.parts.of_dofs]
        sizes = np.where(self.fixed, np.inf, np.abs(of_dofs) * self._sizes_of_A1)
        f = self.parts.without_noise(f - of_dofs * self.A1, sizes)
        return Shifted(f, self.shifted_data(g, c), c)

    def shifted_data(self, g: np.ndarray, c: np.ndarray) -> np.ndarray:
        """Return the Dirichlet data less a constant on each part."""
        of_dofs = c[self.parts.of_dofs]
        return self.parts.without_noise((g - of_dofs) * self.fixed, np.abs(of_dofs))

    def middle_of_range(self, g: np.ndarray) -> np.ndarray:
        """Return the middle of the range of the Dirichlet data on each part; 0 if one has none."""
        c = np.zeros(self.parts.count, SCALAR)
        held = ~self.floating
        if self.fine.comm.allreduce(int(g.any())):
            for middle, values in zip(_components(c), _components(g), strict=True):
                highest = self.parts.maxima(np.where(self.fixed, values, -np.inf))
                lowest = -self.parts.maxima(np.where(self.fixed, -values, -np.inf))
                middle[held] = (highest[held] + lowest[held]) / 2
        return c

    def best_fit(self, f: np.ndarray) -> np.ndarray:
        """Return the c that minimizes Σ |f - c A1|² / |A1| on each floating part, and else 0.

        On a loose part it is the c that leaves a load with the sum zero.
        """
        if not self.floating.any():
            return np.zeros(self.parts.count)
        weights = np.where(self.loose[self.parts.of_dofs], 1, np.sign(self.A1).conj())
        return self.floating * _ratio(self._sums(weights * f), self._sums(weights * self.A1))

    def release(self, f: np.ndarray, w: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the solution for f, given the anchored ones: w for f and z for `weak_load`."""
        return w + self.missing_constant(f, w, z)[self.parts.of_dofs] * (1 - z)

    def missing_constant(self, f: np.ndarray, w: np.ndarray, z: np.ndarray | int) -> np.ndarray:
        """Return the t for which w + t (1 - z) is the solution on each loose part.

        That function solves all equations but the anchor's for any t. The sum of all equations,
        Aᵀ1·u = Σ f, gives

            t = (Σ f - Aᵀ1·w) / (Σ A1 - Aᵀ1·z).
        """
        parts = self.parts
        missing = self._sums(f) - parts.sums(self.AT1 * w)
        response = parts.sums(self.A1 - self.AT1 * z)
        return _ratio(missing * self.loose, response)

    def balanced(self, f: np.ndarray) -> np.ndarray:
        """Return a load less its `mean_source`, which makes it compatible."""
        return f - self.mean_source(f)[self.parts.of_dofs] * self.fine.masses

    def means(self, u: np.ndarray) -> np.ndarray:
        """Return the mean of a function over each undetermined part, and 0 for the others."""
        if not self.undetermined.any():
            return np.zeros(self.parts.count)
        return self.mean_source(self.fine.masses * u)

    def mean_source(self, f: np.ndarray) -> np.ndarray:
        """Return the uniform source that has the sum of a load, on each undetermined part."""
        return self.undetermined * self.parts.sums(f) / self.parts.sums(self.fine.masses)

    def imbalance(self, f: np.ndarray) -> float:
        """Return the largest |Σ f_i| / Σ |f_i| of the undetermined parts."""
        shares = _ratio(np.abs(self.parts.sums(f)), self.parts.sums(np.abs(f)))
        return float(shares.max(initial=0, where=self.undetermined))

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
        dofs_a_side = self.fine.size ** (1 / self.fine.dim)
        if imbalance > _OF_INTERPOLATION * (self.fine.degree / dofs_a_side) ** 2:
            warn(f"{finding} This solves for the load less its mean. Subtract that yourself.")

    def _sums(self, f: np.ndarray) -> np.ndarray:
        """Return the sum of a load on each part, without the round-off that 1 / A1 blows up."""
        return significant(self.parts.sums(f), self.parts.sums(np.abs(f)))

    @cached_property
    def _sizes_of_A1(self) -> np.ndarray:
        """The size of A1 in the cells around each dof. At a vertex of P2 it may itself be zero."""
        fine = self.fine
        if not fine.comm.allreduce(int(self.A1.any())):
            return np.zeros(fine.num_owned)
        return fine.local_sizes(self.A1)


class NoNullSpace(NullSpace):
    """For a problem other than scalar diffusion, in which a constant is nothing special."""

    @cached_property
    def floating(self) -> np.ndarray:
        """No part counts as floating."""
        return np.zeros(self.parts.count, dtype=bool)

    def middle_of_range(self, g: np.ndarray) -> np.ndarray:
        """Return 0, so that no constant is taken out of the data."""
        return np.zeros(self.parts.count, SCALAR)

    def balanced(self, f: np.ndarray) -> np.ndarray:
        """Return a load as it is."""
        return f


def read_null_space(
    sigma: Coefficient, parts: Parts, fixed: np.ndarray, loads: ConstantLoads
) -> NullSpace:
    """Return the null space for the present data of a form. Collective."""
    zero = np.zeros(len(fixed))
    plain = NullSpace(sigma.fine, parts, fixed, zero, zero, np.zeros(parts.count))

    def assembled(load: Load | None) -> np.ndarray:
        values = zero if load is None else load.assemble()
        return load.assemble(carefully=True) if load and plain.is_weak(values).any() else values

    if not plain.floating.any():
        return replace(plain, A1=assembled(loads.of_trial))
    plain = replace(plain, stiffness=_stiffness(sigma, parts))
    return replace(plain, A1=assembled(loads.of_trial), AT1=assembled(loads.of_test))


def _stiffness(sigma: Coefficient, parts: Parts) -> np.ndarray:
    """Return √(∫ |σ| / ∫ 1/|σ|) ∫ 1 / diameter², in which neither material decides alone."""
    fine = sigma.fine
    integrands = [fine.volumes * sigma.moduli, fine.volumes / sigma.moduli, fine.volumes]
    own = [np.bincount(parts.of_cells, values, parts.count) for values in integrands]
    of_moduli, of_inverses, volumes = total(fine.comm, np.array(own, dtype=float))
    return np.sqrt(of_moduli / of_inverses) * volumes / fine.diameter**2


def _components(values: np.ndarray) -> list[np.ndarray]:
    """Return views of the real part of an array, and of its imaginary part if it has one."""
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Divide, with 0 for a part on which the denominator is exactly zero."""
    result = np.zeros(len(numerators), np.result_type(numerators, denominators))
    return np.divide(numerators, denominators, out=result, where=denominators != 0)
