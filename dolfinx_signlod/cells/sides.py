"""How the interface Γ cuts the coarse cells.

The paper's analysis assumes that the coarse mesh resolves Γ, but the method does not. A coarse cell
may have a part on each side, Ω₊ and Ω₋, and the operators I_H and the symmetric patches depend on
those parts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_signlod.cells.coefficient import Coefficient
from dolfinx_signlod.meshes.partition import Partition


@dataclass(frozen=True, eq=False)
class Sides:
    """The parts K ∩ Ω₊ and K ∩ Ω₋ of all coarse cells. First use of an attribute is collective."""

    sigma: Coefficient
    partition: Partition

    @cached_property
    def volumes(self) -> np.ndarray:
        """The measure of K ∩ Ω₊ and K ∩ Ω₋, by (coarse cell, side)."""
        return self._sum_by_side(self.sigma.fine.volumes)

    @cached_property
    def weights(self) -> np.ndarray:
        """The integral of |σ| over them, by (coarse cell, side)."""
        return self._sum_by_side(self.sigma.fine.volumes * self.sigma.moduli)

    @cached_property
    def interface_vertices(self) -> np.ndarray:
        """Which coarse vertices have a hat function that reaches both sides."""
        return (self.partition.coarse_mesh.incidence.T @ self.volumes > 0).all(axis=1)

    @cached_property
    def at_interface(self) -> np.ndarray:
        """Which coarse cells have both sides in themselves and their neighbours together."""
        return (self.partition.neighbours @ self.volumes > 0).all(axis=1)

    @cached_property
    def contrast(self) -> float:
        """The mean of |σ| over Ω₋ by that over Ω₊, in the coarse cells at the interface."""
        near = self.at_interface
        if not near.any():
            return 1.0
        plus, minus = self.weights[near].sum(axis=0) / self.volumes[near].sum(axis=0)
        return float(minus / plus)

    @property
    def dominant(self) -> int:
        """The side with the larger |σ|: 0 for Ω₊, 1 for Ω₋."""
        return int(self.contrast >= 1)

    def equals(self, other: "Sides") -> bool:
        """Tell whether the interface and the dominant side are those of `other`. Collective."""
        moved_here = (self.sigma.negative != other.sigma.negative).any()
        moved = self.partition.comm.allreduce(int(moved_here))
        return not moved and self.dominant == other.dominant

    def _sum_by_side(self, values: np.ndarray) -> np.ndarray:
        plus = self.partition.sum_by_parent(values * ~self.sigma.negative)
        minus = self.partition.sum_by_parent(values * self.sigma.negative)
        return np.column_stack([plus, minus])
