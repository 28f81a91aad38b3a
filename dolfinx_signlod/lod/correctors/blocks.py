"""Eliminating the interior of a coarse cell from its saddle point matrix.

A coarse cell K lies in many patches, and its interior couples to nothing outside it. So the
interior is eliminated once, and the corrector problems (5.2) are posed on what is left.
With the fine dofs of K split into kept ones B and inner ones I, and a multiplier λ for each row
of C_K,

    ⎡A_II A_IB C_Iᵀ⎤
    ⎢A_BI A_BB C_Bᵀ⎥   condenses to a Schur complement S on the "rows" (B, λ).
    ⎣C_I  C_B  0   ⎦

On K, every corrector and every basis function is determined by its values z in these rows: its
inner values are X z, with X = -A_II⁻¹ [A_IB C_Iᵀ].

A moment belongs to one cell, so its multiplier can be eliminated with the interior too. The value y
of the moment then takes its place in the rows, which become (B, y, λ). Like a Dirichlet dof, y is
no unknown of a patch: it is 0 for every corrector.

A "role" is that of the trial or of the test basis. The test basis is that of the transposed form,
so there is only one role if the form is symmetric.
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.kernels.interiors import (
    growth,
    solve_interior,
    split_saddle,
    subtract_responses,
)

#: Where the two roles stand in arrays by (role, ...).
TRIAL = 0
TEST = -1

#: An extension X above this marks a nearly singular interior, whose elimination would cost digits.
_GROWTH_LIMIT = 1e3


class Condensable(Protocol):
    """What `condense` needs of a `Cell`. A tile of a `Tiling` has it too."""

    @property
    def csr(self) -> tuple[np.ndarray, ...]: ...

    @property
    def energy(self) -> np.ndarray: ...

    @property
    def skeleton(self) -> np.ndarray: ...


class Block(NamedTuple):
    """A coarse cell as the patch problems see it."""

    kept: np.ndarray  # the dofs B
    inner: np.ndarray  # the dofs I
    weights: np.ndarray  # C_Kᵀ, by (dof, constraint)
    moments: np.ndarray  # the constraints whose value y has a row
    multipliers: np.ndarray  # and those whose multiplier λ has one
    schur: np.ndarray | sp.csr_array  # S
    scale: np.ndarray  # the natural size of the diagonal of S, which may itself be 0
    extension: np.ndarray  # X, by (role, inner dof, row)

    @property
    def num_rows(self) -> int:
        """The size of S."""
        return len(self.scale)

    @property
    def num_values(self) -> int:
        """The number of the rows (B, y), which come before the multipliers."""
        return len(self.kept) + len(self.moments)

    def matrix(self, role: int) -> np.ndarray | sp.csr_array:
        """Return S for the trial basis, and Sᵀ for the test basis."""
        return self.schur if role == TRIAL else self.schur.T

    def lift_values(self, lift: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the rows (B, y) of the lift before its correction, by (row, column).

        Args:
            lift: P on this cell, by (dof, column).
            targets: From `Constraints.targets`, by (constraint, column).
        """
        return np.concatenate([lift.take(self.kept, axis=0), targets.take(self.moments, axis=0)])

    def lift_load(self, lift: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the right-hand sides of the corrector problem, by (role, row, column).

        They are [A P; C_K P - targets]: the saddle point matrix times [P; 0], less [0; targets].
        The first term condenses to S times `lift_values`.
        """
        n = self.num_values
        z = self.lift_values(lift, targets)
        roles = range(len(self.extension))
        load = np.array([self.matrix(role)[:, :n] @ z for role in roles])
        load[:, n:] -= targets.take(self.multipliers, axis=0)
        return load

    def condense_source(
        self, cell: Condensable, f: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Eliminate the interior from the right-hand side of a source corrector.

        Args:
            cell: The matrices of this cell.
            f: The load on its dofs.
            values: What C_K of the solution must be, for each constraint.

        Returns:
            The inner values of the solution whose rows B and λ are zero; and the right-hand side by
            row, Xᵀ f_I + [f_B; 0; values] - S [0; values; 0].
        """
        response = f[self.inner, None]
        solve_interior(cell.csr, self.inner, response)
        response = response[:, 0]
        load = self.extension[TEST].T @ f[self.inner]
        load[: len(self.kept)] += f[self.kept]
        load[self.num_values :] += values[self.multipliers]
        if len(self.moments):  # their values y are given, like Dirichlet data
            rows = slice(len(self.kept), self.num_values)
            y = values[self.moments]
            reached = response @ self.weights[np.ix_(self.inner, self.moments)]
            response += self.extension[TRIAL][:, rows] @ (y - reached)
            load -= self.schur[:, rows] @ y
        return response, load

    def product(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Return a_K(u, v) by (test function v, trial function u), for functions by (row, column).

        These are the cell's terms of the coarse matrix in (5.3):

            a_K(u, v) = v_Bᵀ S_BB u_B - v_λᵀ S_λλ u_λ.

        The response to a multiplier vanishes on B, so it is a_K-orthogonal to the response to B,
        and there are no mixed terms. Its own energy is C_I A_II⁻¹ C_Iᵀ, which is -S_λλ. The rows y
        count with B here.
        """
        n = self.num_values
        S = self.schur
        return test.T @ np.concatenate([S[:n, :n] @ trial[:n], -S[n:, n:] @ trial[n:]])

    def extend(self, z: np.ndarray, role: int) -> np.ndarray:
        """Return the values, by (dof, column), of functions that are given by (row, column)."""
        values = np.empty((len(self.weights), z.shape[1]), z.dtype)
        values[self.kept] = z[: len(self.kept)]
        values[self.inner] = self.extension[role] @ z
        return values


def condense(
    cell: Condensable, weights: np.ndarray, roles: int, keep: np.ndarray, moments: np.ndarray
) -> Block:
    """Return the block of a cell whose interior is eliminated.

    The interior of a cell with both signs can be nearly singular though no patch is. Then more and
    more of it is kept, starting with the dofs at which the singular mode is largest.

    Args:
        cell: The matrices of the cell.
        weights: C_Kᵀ, by (dof, constraint).
        roles: 1 for a symmetric form, and otherwise 2.
        keep: The mask of the dofs that must not be eliminated.
        moments: The constraints whose multipliers may be eliminated too.
    """
    kept, inner, coupling, schur, scale = split_saddle(cell.csr, cell.energy, weights, keep)
    responses = coupling[:roles].copy()
    for role in range(roles):
        solve_interior(cell.csr, inner, responses[role], transpose=role != TRIAL)

    growths = growth(responses, len(kept))
    if not growths.max(initial=0) < _GROWTH_LIMIT:
        # Each attempt doubles the number of dofs that are kept beyond the skeleton.
        count = max(1, len(kept) - int(np.count_nonzero(cell.skeleton)))
        keep = keep.copy()
        keep[inner[np.argsort(-growths, kind="stable")[:count]]] = True
        return condense(cell, weights, roles, keep, moments)

    extension = responses[:, :, :-1].copy()  # the last column only looked for singular modes
    subtract_responses(schur, coupling[TEST], extension[TRIAL])
    scale[len(kept) :] += np.abs(schur.diagonal()[len(kept) :])
    block = Block(
        kept=kept,
        inner=inner,
        weights=weights,
        moments=moments[:0],
        multipliers=np.arange(weights.shape[1]),
        schur=schur,
        scale=scale,
        extension=extension,
    )
    return _eliminate_multipliers(block, moments) if len(moments) else block


def _eliminate_multipliers(block: Block, moments: np.ndarray) -> Block:
    """Exchange some multipliers μ for the values y of their moments, unless that is unstable.

    The other rows z and μ give y = S_μz z + S_μμ μ, so μ = S_μμ⁻¹ (y - S_μz z). The new equation in
    the row of y is -μ, which makes S the matrix of a_K on the rows (B, y).
    """
    n = len(block.kept)
    stays = np.ones(len(block.multipliers), dtype=bool)
    stays[moments] = False
    multipliers = block.multipliers[stays]
    order = np.concatenate([np.arange(n), n + moments, n + multipliers])
    exchanged = slice(n, n + len(moments))
    S = block.schur.take(order, axis=0).take(order, axis=1)
    try:
        inverse = np.linalg.inv(S[exchanged, exchanged])
    except np.linalg.LinAlgError:
        return block

    # Put μ = S_μμ⁻¹ (y - S_μz z) into the extension,
    extension = block.extension.take(order, axis=2)
    for role, X in enumerate(extension):
        response = X[:, exchanged] @ (inverse if role == TRIAL else inverse.T)
        X -= response @ (S if role == TRIAL else S.T)[exchanged]
        X[:, exchanged] = response
    if not np.abs(extension[:, :, : exchanged.stop]).max() < _GROWTH_LIMIT:
        return block

    # and into the equations.
    new_rows = inverse @ S[exchanged]
    new_columns = S[:, exchanged] @ inverse
    S -= S[:, exchanged] @ new_rows
    S[exchanged] = new_rows
    S[:, exchanged] = new_columns
    S[exchanged, exchanged] = -inverse
    return block._replace(
        moments=moments,
        multipliers=multipliers,
        schur=S,
        scale=block.scale[order],
        extension=extension,
    )


def keep_whole(
    cell: Cell, weights: np.ndarray, roles: int, keep: np.ndarray, moments: np.ndarray
) -> Block:
    """Return the block that eliminates nothing: S is the whole, sparse saddle point matrix.

    It stands in for `condense` in the submesh engine, and has no use for `keep` and `moments`.
    """
    A = cell.matrix()
    C = sp.csr_array(weights.T)
    saddle = sp.block_array([[A, C.T], [C, None]], format="csr")
    diagonal = np.maximum(np.abs(A.diagonal()), cell.matrix(cell.energy).diagonal())
    scale = np.concatenate([diagonal, 1 / diagonal @ weights**2])
    dofs = np.arange(cell.size, dtype=np.int32)
    return Block(
        kept=dofs,
        inner=dofs[:0],
        weights=weights,
        moments=moments[:0],
        multipliers=np.arange(weights.shape[1]),
        schur=saddle,
        scale=scale,
        extension=np.empty((roles, 0, len(scale)), A.dtype),
    )


class Origin(NamedTuple):
    """What a block is made from. Cells with one origin share a block."""

    label: int  # of the cell's matrices
    weights: bytes  # the digest of its constraints


class Blocks(NamedTuple):
    """The blocks of this rank's cells. Identical ones are one object."""

    of_cells: list[Block]
    keys: list[bytes]  # equal for identical blocks, on all ranks
    origins: list[Origin]
