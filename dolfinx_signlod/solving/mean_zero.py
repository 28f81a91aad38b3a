"""Problems that leave a constant undetermined, such as pure Neumann and fully periodic ones.

On such a part of the domain a solution exists only if the load is compatible, L(1) = 0. The
package then returns the one with ∫ u = 0.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_signlod.cells.parts import Parts, significant
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.support.errors import SignLODError, warn

#: The "imbalance" |Σ f_i| / Σ |f_i| above which a load is refused.
_MOST_IMBALANCE = 0.01
#: Interpolating a compatible load leaves an imbalance of up to about this times (h / diameter)².
_OF_INTERPOLATION = 10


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
