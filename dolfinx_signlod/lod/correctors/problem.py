"""The corrector problem of one coarse cell K, equation (5.2) of the paper.

The element corrector q = Q_{K,m} P y lies in the space W(Pᵐ(K)) of the fine functions that vanish
outside the patch of K and meet the constraints C q = 0. It solves

    a(q, w) = a_K(P y, w)    for all w in W(Pᵐ(K)).

With a Lagrange multiplier for each constraint of the patch, that is

    ⎡A Cᵀ⎤ ⎡q⎤   ⎡a_K(P y, ·)⎤
    ⎣C 0 ⎦ ⎣λ⎦ = ⎣     0     ⎦

There is one right-hand side, or "column", for each coarse dof whose lift is not zero on K. For
moments its lower part is not zero: it makes the corrected lift take the values y in the moments of
K. Source correctors solve the same system with a load in place of a_K(P y, ·).
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import ROUND_OFF, ragged
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.correctors.blocks import Block
from dolfinx_signlod.lod.correctors.halo import Halo
from dolfinx_signlod.lod.kernels.numbering import Unknowns


class Key(NamedTuple):
    """Identifies a corrector problem. Equal keys mean equal problems, on all ranks."""

    pattern: bytes  # equal for patches with one sparsity pattern
    matrix: bytes  # equal for patches with one matrix, if the pattern is equal too
    position: int  # of K in its patch
    load: bytes  # equal for equal right-hand sides, if the block of K is equal too

    def digest(self) -> bytes:
        """Return a short digest of the key. Every rank holds one for each coarse cell."""
        return ragged.digest(self.pattern, self.matrix, self.position.to_bytes(4), self.load)


class Corrector(NamedTuple):
    """The solution of a corrector problem, multipliers included."""

    unknowns: Unknowns
    values: np.ndarray  # (role, unknown, column)


class CorrectorProblem(NamedTuple):
    """A patch with right-hand sides on its centre cell K."""

    halo: Halo
    centre: int  # K
    members: np.ndarray  # where the cells of the patch stand in the halo
    unknowns: Unknowns
    key: Key
    load: np.ndarray  # (role, row of the block of K, column)

    def blocks(self) -> list[Block]:
        """Return the block of each cell of the patch. They add up to the matrix."""
        return [self.halo.blocks[i] for i in self.members.tolist()]

    def scaling(self) -> np.ndarray:
        """Return the factors for rows and columns that bring the matrix's entries to about 1."""
        return self.halo.scaling(self.members, self.unknowns)

    def right_hand_sides(self) -> np.ndarray:
        """Return the right-hand sides by (role, unknown, column)."""
        roles, _, columns = self.load.shape
        B = np.zeros((roles, self.unknowns.size + 1, columns), self.load.dtype)
        B[:, self.unknowns.of_block(self.key.position)] = self.load
        return B[:, :-1]  # the last row has collected the rows that are not unknowns


def corrector_problem(
    halo: Halo, centre: int, load: np.ndarray, load_key: bytes = b""
) -> CorrectorProblem:
    """Set up the problem for the coarse cell K = `centre`, whose patch lies in the halo.

    `load` holds the right-hand sides, by (role, row of the block of K, column). `load_key` tells
    apart different loads on identical cells.
    """
    cells = halo.cells(centre)
    members = halo.members(cells)
    pattern, unknowns = halo.number(members)
    position = int(cells.searchsorted(centre))
    key = Key(pattern, halo.key_of_blocks(members), position, load_key)
    return CorrectorProblem(halo, centre, members, unknowns, key, load)


def error_indicator(
    problem: CorrectorProblem, old: Corrector, cell: Cell, lift: np.ndarray
) -> float:
    """Return how well an old corrector X solves the new problem M X = B, for `update`.

    With the scaling D of the patch, the new |σ|-energy matrix E_K of its centre `cell`, and the
    `lift` P on that cell, the indicator is

        ‖D (B - M X)‖ / √trace(Pᵀ E_K P).

    It is infinite if the unknowns of the patch have changed.
    """
    unknowns = problem.unknowns
    residual = problem.right_hand_sides()
    if not (
        residual.shape == old.values.shape
        and np.array_equal(unknowns.of_rows, old.unknowns.of_rows)
        and np.array_equal(unknowns.offsets, old.unknowns.offsets)
    ):
        return np.inf

    live = unknowns.of_rows >= 0
    for role, values in enumerate(old.values):
        in_rows = np.zeros((len(live), values.shape[1]), values.dtype)
        in_rows[live] = values[unknowns.of_rows[live]]
        by_block = zip(problem.blocks(), np.split(in_rows, unknowns.offsets[1:-1]), strict=True)
        products = np.concatenate([block.matrix(role) @ z for block, z in by_block])
        np.subtract.at(residual[role], unknowns.of_rows[live], products[live])
    energies = cell.matrix(cell.energy)
    energy = np.vdot(lift, energies @ lift)
    if not energy > ROUND_OFF * energies.diagonal().sum():  # the lift is a constant
        return np.inf
    return float(np.linalg.norm(residual * problem.scaling()[:, None]) / energy**0.5)
