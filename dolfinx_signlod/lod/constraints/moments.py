"""Coarse dofs that are moments on aggregates, which need no nested coarse mesh.

`aggregate` defines the moments of one aggregate, and `offers` builds their lift. The moments of the
lift P y are only roughly y. The correctors make up the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function

from dolfinx_signlod.base import ROUND_OFF, ragged, total
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.lod.cells.assembly import varies_on_a_side
from dolfinx_signlod.lod.cells.loops import once_per_key
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints.constraints import Constraints, Lift, place_blocks
from dolfinx_signlod.lod.constraints.macroscopic import Macroscopic
from dolfinx_signlod.lod.constraints.offers import average_offers, cell_moments

MOMENTS = "moments"


@dataclass(frozen=True, eq=False)
class Moments(Constraints):
    """Constraints that each belong to one aggregate. `Constraints` describes the methods."""

    inner: list[np.ndarray]  # which can be eliminated with the interior of their cell
    degree: int

    @cached_property
    def normalization(self) -> np.ndarray:
        """1, since the moments are scaled already."""
        return np.ones(self.size)

    @cached_property
    def means(self) -> np.ndarray:
        """The first moment of each side and of each trace."""
        return self._apply(np.ones(self.matrices.layout.size)) > 0.5

    @property
    def expected_error(self) -> float:
        """0, since the ideal method is exact for the loads in the span of the moments."""
        return 0.0

    def inner_constraints(self, position: int) -> np.ndarray:
        """Return the moments that the inner dofs of the aggregate see, by `aggregate.SEEN`."""
        return np.flatnonzero(self.inner[position])

    def targets(self, position: int) -> np.ndarray:
        """Return 1 for the column of each moment itself, and 0 for the others."""
        cell = self.matrices.partition.own_cells[position]
        own_dofs = ragged.row(self.rows, cell)
        lifted_dofs = ragged.row(self.lift.columns, cell)
        return np.equal.outer(own_dofs, lifted_dofs).astype(float)

    def corrector_values(self, v: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Return C_K v - y_K, so that the corrected function has the moments y."""
        matrices = self.matrices
        cells = zip(
            matrices.partition.own_cells, matrices.layout.split(v), self.weights, strict=True
        )
        return [part @ weights - y[ragged.row(self.rows, cell)] for cell, part, weights in cells]

    def lift_of_means(self) -> Lift:
        """Return the lift without the columns of the higher moments."""
        lift = self.lift
        if self.degree == 0:  # most columns are means, so a copy of them would cost memory
            return replace(lift, in_use=self.means)
        columns = sp.csr_array(lift.columns.multiply(self.means))
        columns.eliminate_zeros()

        def of_means(cell: int, block: np.ndarray) -> np.ndarray:
            return block.compress(self.means[ragged.row(lift.columns, cell)], axis=1)

        blocks = once_per_key(of_means, lift.keys, self.matrices.partition.own_cells, lift.blocks)
        return Lift(self.matrices, blocks, columns, lift.keys)

    def resolved_data(self, g: np.ndarray) -> np.ndarray:
        """Return zeros, since the lift is zero at all Dirichlet dofs."""
        return np.zeros(self.size)

    def smooth_loads(self, density: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Return ∫ f v, and also ∫ |σ| f v if |σ| varies on a side.

        In that case the solution for the first load has peaks where |σ| is small, which hide the
        localization error. The solution for the second load has no such peaks, and so resembles a
        solution that is driven by boundary data.
        """
        matrices = self.matrices
        partition = matrices.partition
        dim = matrices.fine.dim
        # The points come from each aggregate's own coordinates, which do not jump at a periodic
        # face.
        aggregates = matrices.layout.repeat(partition.own_cells)
        rays = [cell.polynomials[:, 1 : 1 + dim].ravel() for cell in matrices.cells]
        x = partition.midpoints[aggregates]
        x[:, :dim] += partition.sizes[aggregates, None] * ragged.join(rays, float).reshape(-1, dim)
        f = density(x)
        if not varies_on_a_side(matrices.sigma):
            return [f * matrices.masses]
        weighted_masses = matrices.per_cell(lambda cell: cell.moments[:, :, 0].sum(axis=1))
        return [f * matrices.masses, f * ragged.join(weighted_masses, float)]

    def unresolved_part(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Subtract the least squares fit by the constraints of each aggregate."""
        layout = self.matrices.layout
        fits = once_per_key(_fit, map(id, self.weights), self.weights, layout.split(weights))
        fit = place_blocks(self.matrices, fits, self.rows)
        transposed = place_blocks(self.matrices, self.weights, self.rows)

        def unresolved(f: np.ndarray) -> np.ndarray:
            rest = f - transposed.apply(fit.apply(f, transpose=True))
            return layout.sum(rest) / layout.multiplicity

        return unresolved

    def interpolate(self, u: np.ndarray) -> Function:
        """Return the averaged affine fits of u."""
        return self._macroscopic.interpolate(u)

    def coarse_function(self, y: np.ndarray, u: np.ndarray, offset: np.ndarray) -> Function:
        """Return the means of u over the aggregates, or on a coarse mesh its averaged fits."""
        return self._macroscopic.function(u + self.matrices.spread(offset))

    @cached_property
    def _macroscopic(self) -> Macroscopic:
        return Macroscopic(self.matrices)


def moment_constraints(matrices: CellMatrices, degree: int) -> Moments:
    """Return the moments of the given degree p on the aggregates of a partition. Collective."""
    moments = cell_moments(matrices, degree)
    rows = number_moments(matrices, [len(own.inner) for own in moments])
    blocks, columns = average_offers(matrices, moments, rows)
    return Moments(
        name=MOMENTS,
        weights=[own.weights for own in moments],
        rows=rows,
        lift=moment_lift(matrices, rows, blocks, columns),
        inner=[own.inner for own in moments],
        degree=degree,
    )


def number_moments(matrices: CellMatrices, own_counts: list[int]) -> sp.csr_array:
    """Number the moments, aggregate after aggregate, and return `Constraints.rows`. Collective.

    `own_counts` says how many moments each own aggregate has.
    """
    counts = np.zeros(matrices.partition.num_cells, dtype=np.int64)
    counts[matrices.partition.own_cells] = own_counts
    counts = total(matrices.comm, counts)
    return ragged.pattern(counts, np.arange(counts.sum()), int(counts.sum()))


def moment_lift(
    matrices: CellMatrices, rows: sp.csr_array, blocks: list[np.ndarray], columns: list[np.ndarray]
) -> Lift:
    """Make the lift from its block on each own cell. Equal blocks become one array. Collective.

    `rows` is from `number_moments`. `columns` lists the coarse dofs of each block, ascending.
    """
    own_cells = matrices.partition.own_cells
    keys = []
    digests = once_per_key(ragged.digest, map(id, blocks), blocks)
    for cell, digest, coarse_dofs in zip(own_cells, digests, columns, strict=True):
        first_own = int(coarse_dofs.searchsorted(rows.indptr[cell]))
        keys.append(ragged.digest(digest, first_own.to_bytes(4)))

    cells = np.repeat(own_cells, [len(coarse_dofs) for coarse_dofs in columns])
    cells, coarse_dofs = gather_columns(matrices.comm, (cells, ragged.join(columns, np.int32)))
    sizes = np.bincount(cells, minlength=rows.shape[0])
    pattern = ragged.pattern(sizes, coarse_dofs[np.argsort(cells, kind="stable")], rows.shape[1])
    return Lift(matrices, once_per_key(lambda block: block, keys, blocks), pattern, keys)


def _fit(C: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return W C (Cᵀ W C)⁻¹. The columns of C are independent, but of very different sizes."""
    weighted = weights[:, None] * C
    gram = C.T @ weighted
    scale = 1 / np.sqrt(gram.diagonal())
    scales = np.outer(scale, scale)
    return weighted @ (scales * np.linalg.inv(scales * gram + ROUND_OFF * np.eye(len(gram))))
