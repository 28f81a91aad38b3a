"""Solving a symmetric patch problem by eliminating its dofs in dense steps.

The saddle point system

    ⎡A Cᵀ⎤ ⎡q⎤   ⎡f⎤
    ⎣C D ⎦ ⎣λ⎦ = ⎣g⎦

is reduced to the Schur complement D - C A⁻¹ Cᵀ on the multipliers, which is called the "remainder"
here. The caller solves with the remainder, and pivots to do so. The block D comes from the
interiors of the cells. `fronts` factorizes A in the order that `dissection` finds. It does not
pivot, so the caller must check the result.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_signlod.lod.kernels import fronts, residuals
from dolfinx_signlod.lod.kernels.dissection import dissect
from dolfinx_signlod.lod.kernels.numbering import Unknowns

#: Solves with the remainder, for right-hand sides indexed by (column, multiplier).
type SolveRemainder = Callable[[np.ndarray], np.ndarray]


class Workspace:
    """Work arrays that are reused from patch to patch, since fresh memory is slow to touch."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype = dtype
        self._arrays: dict[str, np.ndarray] = {}

    def get(self, name: str, size: int) -> np.ndarray:
        """Return an array of this size. It may overwrite the earlier arrays with the same name."""
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.empty(2 * size, self._dtype)
        return self._arrays[name][:size]


class Elimination:
    """The factorization for all patches with one sparsity pattern. It holds one patch at a time."""

    def __init__(self, unknowns: Unknowns, multipliers: np.ndarray, workspace: Workspace) -> None:
        """Analyse a pattern, given how many of the last rows of each block are multipliers."""
        self._unknowns = unknowns
        self._workspace = workspace
        dissection = dissect(unknowns, multipliers)
        self._dissection = dissection
        self._order = np.empty_like(dissection.number)
        self._order[dissection.number] = np.arange(unknowns.size)
        self._num_dofs = int(dissection.steps[-2])
        self._largest_front = int(np.diff(dissection.front_offsets).max())
        self._factors = workspace.get("factors", dissection.factor_offsets[-1])
        self._updates = workspace.get("updates", dissection.update_offsets[-1])
        self._work = workspace.get("front", self._largest_front**2)
        self.num_multipliers = unknowns.size - self._num_dofs

    def factorize(self, addresses: np.ndarray, scaling: np.ndarray, remainder: np.ndarray) -> None:
        """Eliminate the dofs of a patch, given the addresses of its dense blocks.

        The remainder is written to `remainder`, with the factor `scaling` of each unknown on its
        row and its column.
        """
        self._block_addresses = addresses
        self._scaling = scaling
        self._multiplier_scaling = scaling.take(self._order[self._num_dofs :])
        offsets = self._unknowns.offsets
        fronts.factorize(
            self._dissection, addresses, offsets, self._factors, self._updates, self._work
        )
        fronts.copy_remainder(self._work, self._multiplier_scaling, remainder)

    def solve(self, B: np.ndarray, solve_remainder: SolveRemainder) -> np.ndarray:
        """Solve with the last factorization, for right-hand sides indexed by (unknown, column)."""
        Y = B.take(self._order, axis=0)
        work = self._workspace.get("loads", self._largest_front * B.shape[1])
        work = work.reshape(-1, B.shape[1])
        fronts.substitute(self._dissection, self._factors, Y, work, True)
        if self.num_multipliers:
            multipliers = Y[self._num_dofs :].T
            scaled = solve_remainder(multipliers * self._multiplier_scaling)
            np.multiply(scaled, self._multiplier_scaling, out=multipliers)
        fronts.substitute(self._dissection, self._factors, Y, work, False)
        return Y.take(self._dissection.number, axis=0)

    def residuals(self, B: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return B - M X."""
        result = B.copy()
        residuals.subtract_products(self._unknowns, self._block_addresses, X, result)
        return result

    def squared_norms(self, B: np.ndarray, X: np.ndarray, weights: np.ndarray) -> tuple[float, ...]:
        """Return the scaled ‖b‖², ‖x‖² and ‖b - M x‖², for b = B @ weights and x = X @ weights."""
        blocks = self._block_addresses
        return residuals.squared_norms(self._unknowns, blocks, B, X, weights, self._scaling)
