"""The macroscopic part u_H of a solution, for a space with moments.

In the paper, the coarse dofs are the values of u_H. Moments are not, so u_H is computed from the
fine field. Without a coarse mesh it is the mean over each aggregate. With a coarse mesh it follows
Oswald's operator (3.4): fit an affine function on each aggregate, and average the fits at each
vertex, here with the volumes as weights.
"""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function
from scipy.spatial import KDTree

from dolfinx_signlod.base import ragged, total
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints.constraints import place_blocks
from dolfinx_signlod.lod.kernels.products import DenseBlocks


class Macroscopic:
    """Averages functions, stored by cell, over the aggregates. All methods are collective."""

    def __init__(self, matrices: CellMatrices) -> None:
        self._matrices = matrices
        self._partition = matrices.partition

    def function(self, u: np.ndarray) -> Function:
        """Return `Solution.u_coarse`: P1 on the coarse mesh if there is one, and else DG0."""
        partition = self._partition
        if partition.coarse is not None:
            return partition.coarse.function(self._at_vertices(u, data=u))
        layout = self._matrices.layout
        masses = self._matrices.masses
        means = np.zeros(partition.num_cells, u.dtype)
        means[partition.own_cells] = layout.sum_per_cell(masses * u) / layout.sum_per_cell(masses)
        result = self._cellwise.copy()
        cells = geometry.cell_dofs(result.function_space)[:, 0]
        result.x.array[cells] = total(partition.comm, means)[partition.parent]
        result.x.scatter_forward()
        return result

    def interpolate(self, u: np.ndarray) -> Function:
        """Return the averaged fits on the coarse mesh, with zero at the Dirichlet vertices."""
        return self._partition.coarse_mesh.function(self._at_vertices(u, data=0 * u))

    def _at_vertices(self, u: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Average the affine fits of u on the aggregates around each coarse vertex.

        A vertex that is a Dirichlet dof takes the value of `data` there.
        """
        ones = np.ones(len(u))
        values = np.zeros(len(self._partition.coarse_mesh.x), u.dtype)
        fit = partial(self._fits.apply, transpose=True)
        for apply, v in [(fit, u), (self._fixed_entries.dot, data)]:
            sums = self._sum_at_vertices(apply(v))
            weights = self._sum_at_vertices(apply(ones))
            np.divide(sums, weights, out=values, where=weights > 0)
        return values

    def _sum_at_vertices(self, values: np.ndarray) -> np.ndarray:
        """Add up values at the coarse vertices over the ranks, and over periodic images."""
        sums = np.zeros_like(values)
        np.add.at(sums, self._vertex_classes, total(self._matrices.comm, values))
        return sums[self._vertex_classes]

    @cached_property
    def _vertex_classes(self) -> np.ndarray:
        """A number for each coarse vertex, which its periodic images share."""
        coarse = self._partition.coarse_mesh
        lattice = self._matrices.fine.lattice
        if lattice is None:
            return np.arange(len(coarse.x))
        return lattice.classes(coarse.x, 1e-6 * coarse.diameter)

    @cached_property
    def _cellwise(self) -> Function:
        """A DG0 function whose copies share its communicators."""
        function = self._matrices.fine.cellwise_function(np.zeros(1))
        function.name = "u_coarse"
        return function

    @cached_property
    def _fits(self) -> DenseBlocks:
        """The matrix whose transpose takes u to the volume-weighted sums of its fits."""
        partition = self._partition
        coarse = partition.coarse_mesh
        corners = coarse.incidence[partition.mesh_cells]
        blocks = []
        fits = self._matrices.per_cell(self._affine_fit)
        for cell, fit in zip(partition.own_cells, fits, strict=True):
            rays = coarse.x[ragged.row(corners, cell)] - partition.midpoints[cell]
            scaled = rays[:, : coarse.dim] / partition.sizes[cell]
            blocks.append(fit[:, :1] + fit[:, 1:] @ scaled.T)
        return place_blocks(self._matrices, blocks, corners)

    def _affine_fit(self, cell: Cell) -> np.ndarray:
        """Return the weights, by (dof, monomial), of the least squares fit times the volume."""
        affine = cell.polynomials[:, : 1 + self._matrices.fine.dim]
        weighted = np.abs(cell.masses)[:, None] * affine
        return cell.masses.sum() * weighted @ np.linalg.pinv(affine.T @ weighted, hermitian=True)

    @cached_property
    def _fixed_entries(self) -> sp.csr_array:
        """For each coarse vertex, a row that marks the entries of a Dirichlet dof there."""
        fine = self._matrices.fine
        layout = self._matrices.layout
        coarse = self._partition.coarse_mesh
        entries = np.flatnonzero(layout.fixed)
        x = [layout.by_cell(axis).real[entries] for axis in fine.x[: fine.num_owned].T]
        distances, vertices = KDTree(coarse.x).query(np.column_stack(x))
        same = distances < 1e-10 * coarse.diameter
        found = np.ones(same.sum()), (vertices[same], entries[same])
        return ragged.added_up(found, (len(coarse.x), layout.size))
