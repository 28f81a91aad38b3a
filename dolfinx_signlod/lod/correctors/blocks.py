"""The block of a coarse cell: its saddle point matrix, with the interior eliminated.

A coarse cell K lies in many patches, and its interior is coupled to nothing outside K. So the
interior is eliminated once, and the corrector problems (5.2) are posed on the Schur complements S.
`condensation.schur` does the elimination and defines the notation. The rows of S are the kept dofs
B and a Lagrange multiplier λ for each row of the constraints C_K.

A moment belongs to a single cell, so its multiplier can be eliminated with the interior too. The
value y of the moment then takes its place, and the rows become (B, y, λ). Like a Dirichlet dof, y
is not an unknown of a patch, since it is 0 for every corrector.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.condensation.schur import GROWTH_LIMIT, TRIAL, Condensed, condense
from dolfinx_signlod.lod.cells.cell import Cell


@dataclass(eq=False)
class Block(Condensed):
    """A coarse cell as the patch problems see it."""

    weights: np.ndarray  # C_Kᵀ, indexed by (dof, constraint)
    moments: np.ndarray  # the constraints whose value y has a row in S
    multipliers: np.ndarray  # the constraints whose multiplier λ has a row in S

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
        """Return the rows (B, y) of the lift P on this cell, given its `Constraints.targets`."""
        return np.concatenate([lift.take(self.kept, axis=0), targets.take(self.moments, axis=0)])

    def lift_load(self, lift: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the right-hand sides of the corrector problem, indexed by (role, row, column).

        They are [A P; C_K P - targets], which is the saddle point matrix times [P; 0], minus
        [0; targets]. The first term condenses to S times `lift_values`.
        """
        n = self.num_values
        z = self.lift_values(lift, targets)
        roles = range(len(self.extension))
        load = np.array([self.matrix(role)[:, :n] @ z for role in roles])
        load[:, n:] -= targets.take(self.multipliers, axis=0)
        return load

    def condense_source(
        self, cell: Cell, f: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the work of `condense_load` for a source corrector w with C_K w = `values`.

        The right-hand side becomes Xᵀ f_I + [f_B; 0; values] - S [0; values; 0].
        """
        response, load = self.condense_load(cell.csr, f)
        load[self.num_values :] += values[self.multipliers]
        if len(self.moments):  # their values y are given, like Dirichlet data
            rows = slice(len(self.kept), self.num_values)
            y = values[self.moments]
            reached = response @ self.weights[np.ix_(self.inner, self.moments)]
            response += self.extension[TRIAL][:, rows] @ (y - reached)
            load -= self.schur[:, rows] @ y
        return response, load

    def product(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Return the matrix of a_K(u, v), for test and trial functions given in the rows of S.

        These are the cell's terms of the coarse matrix in (5.3):

            a_K(u, v) = v_Bᵀ S_BB u_B - v_λᵀ S_λλ u_λ.

        The response to a multiplier vanishes on B, so it is a_K-orthogonal to the response to B,
        and there are no mixed terms. Its own energy is C_I A_II⁻¹ C_Iᵀ, which is -S_λλ. The rows y
        count as a part of B here.
        """
        n = self.num_values
        S = self.schur
        return test.T @ np.concatenate([S[:n, :n] @ trial[:n], -S[n:, n:] @ trial[n:]])


def condense_cell(
    cell: Cell, weights: np.ndarray, symmetric: bool, keep: np.ndarray, moments: np.ndarray
) -> Block:
    """Return the block of a cell whose interior is eliminated.

    `weights` is C_Kᵀ, and `keep` the mask of the dofs that must not be eliminated. The multipliers
    of the constraints `moments` are eliminated too, if that is stable.
    """
    block = _block(condense(cell.csr, keep, symmetric, weights, cell.energy), weights)
    return _eliminate_multipliers(block, moments) if len(moments) else block


def _block(condensed: Condensed, weights: np.ndarray) -> Block:
    """Return the block in which every constraint has its multiplier."""
    multipliers = np.arange(weights.shape[1])
    return Block(
        **vars(condensed), weights=weights, moments=multipliers[:0], multipliers=multipliers
    )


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
    if not np.abs(extension[:, :, : exchanged.stop]).max() < GROWTH_LIMIT:
        return block

    # and into the equations.
    new_rows = inverse @ S[exchanged]
    new_columns = S[:, exchanged] @ inverse
    S -= S[:, exchanged] @ new_rows
    S[exchanged] = new_rows
    S[:, exchanged] = new_columns
    S[exchanged, exchanged] = -inverse
    return replace(
        block,
        moments=moments,
        multipliers=multipliers,
        schur=S,
        scale=block.scale[order],
        extension=extension,
    )


def keep_whole(cell: Cell, weights: np.ndarray, roles: int) -> Block:
    """Return a block for the submesh engine, in which S is the whole sparse saddle point matrix."""
    A = cell.matrix()
    C = sp.csr_array(weights.T)
    saddle = sp.block_array([[A, C.T], [C, None]], format="csr")
    diagonal = np.maximum(np.abs(A.diagonal()), cell.matrix(cell.energy).diagonal())
    scale = np.concatenate([diagonal, 1 / diagonal @ weights**2])
    dofs = np.arange(cell.size, dtype=np.int32)
    extension = np.empty((roles, 0, len(scale)), A.dtype)
    return _block(Condensed(dofs, dofs[:0], saddle, scale, extension), weights)


class Origin(NamedTuple):
    """What a block is made from. Cells with one origin share a block."""

    label: int  # of the cell's matrices
    weights: bytes  # the digest of its constraints


class Blocks(NamedTuple):
    """The blocks of this rank's cells. Identical ones are one object."""

    of_cells: list[Block]
    keys: list[bytes]  # equal for identical blocks, on all ranks
    origins: list[Origin]
