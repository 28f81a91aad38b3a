"""Finding where a load is too rough for the coarse dofs, and so needs source correctors.

A function w in the kernel of the constraints has ‖w‖ ≲ H ‖∇w‖ around each coarse cell K. For I_H
this is (5.6). So the part of the solution that a load f drives in that kernel is at most about

    η_K = c H ‖f‖_K / |σ|.

The bound is sharp for loads that vary on the scale of K, and too large for loads that oscillate.
Applied to the part of a load that the coarse dofs do not resolve, it tells what LOD leaves out.
Applied to the residual of a solution, it is a cheap indicator of the error.

The bound fails in a good conductor that floats inside K. The flux of a load in it has to leave
through the poor conductor around it, so there the least |σ| in K takes the place of |σ|.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_signlod.base import internals, ragged, total
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.checked_space import CheckedSpace
from dolfinx_signlod.lod.kernels.products import weighted_squares

#: The constant c for smooth loads. For the roughest loads it is up to twice as large.
_POINCARE = 0.15
#: On the interface the two signs partly cancel, which amplifies the response by about this factor.
_AT_INTERFACE = 3.0
#: A dof lies in a good conductor if its |σ| is this many times the least in its coarse cell.
_CONDUCTOR = 3
#: Cells whose indicators agree to this factor are marked together, so that round-off does not
#: decide.
_TIED = 1 - 1e-6

#: A dof has a point or line source if its load density is this many times the mean in its coarse
#: cell.
_PEAK = 3
#: Surface terms matter if the load next to them is this many times as dense as anywhere else.
_DENSER = 2


class Roughness:
    """The indicators η_K in one space. Loads are stored by cell, and all methods are collective."""

    def __init__(self, space: CheckedSpace) -> None:
        self._constraints = space.basis.constraints
        self._matrices = space.matrices
        self._norm = space.norm

    def indicators(self, f: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Return η_K for every coarse cell, on all ranks. `weights` replaces the usual weights."""
        weights = self._weights if weights is None else weights
        partition = self._matrices.partition
        squares = np.zeros(partition.num_cells)
        squares[partition.own_cells] = weighted_squares(f, weights, self._matrices.layout.offsets)
        return np.sqrt(total(partition.comm, squares))

    def of_unresolved(self, f: np.ndarray) -> np.ndarray:
        """Return η_K for the part of a load that the coarse dofs do not resolve."""
        return self.indicators(self._unresolved(f))

    def in_conductors(self, f: np.ndarray) -> np.ndarray:
        """Return η_K for the unresolved part of a load in the good conductors, as if they float."""
        if self._weights_of_conductors is None:
            return np.zeros(self._matrices.partition.num_cells)
        return self.indicators(self._unresolved(f), self._weights_of_conductors)

    def of_residual(self, f: np.ndarray, u: np.ndarray) -> float:
        """Return √(Σ η_K²) for the residual of a function."""
        layout = self._matrices.layout
        residual = layout.sum(f - self._matrices.A.apply(u))
        return float(np.linalg.norm(self.indicators(residual / layout.multiplicity)))

    def gradient_norm(self, y: np.ndarray) -> float:
        """Approximate ‖∇u‖ for the function with the coarse values y."""
        return float(np.linalg.norm(self._gradient @ y))

    @cached_property
    def absorbs(self) -> bool:
        """Whether the form has a reaction term κ u with κH²/σ of about 1 or more.

        Even a smooth load then has boundary layers that are narrower than a coarse cell. κ is read
        from the matrices: at an inner dof i, (A 1)_i a_ii is about κh²/(16σ) times (Σ_j |a_ij|)².
        """
        matrices = self._matrices
        layout = matrices.layout
        A1 = layout.load_by_cell(matrices.equation.null_space.A1)
        inner = ~ragged.join([cell.skeleton for cell in matrices.cells], bool)
        reaction = layout.sum_per_cell((A1 * matrices.A.diagonal()).real * inner)
        diffusion = layout.sum_per_cell(ragged.join(matrices.per_cell(Cell.row_sizes), float) ** 2)
        H_over_h = matrices.partition.dofs_a_side[matrices.partition.own_cells]
        strong = 16 * reaction * H_over_h**2 > diffusion
        return matrices.comm.allreduce(int(strong.any())) > 0

    @cached_property
    def _unresolved(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._constraints.unresolved_part(self._weights)

    @cached_property
    def _moduli(self) -> np.ndarray:
        """The mean of |σ| around each dof, stored by cell."""
        matrices = self._matrices
        fine = matrices.fine
        integrals = fine.sum_at_dofs(fine.volumes * matrices.sigma.moduli)[: fine.num_owned]
        return matrices.layout.by_cell(
            integrals / fine.cell_dofs.shape[1] / fine.nodal_volumes
        ).real

    @cached_property
    def _weights_of_conductors(self) -> np.ndarray | None:
        """The `_weights` in the conductors, if any, with the least |σ| of each coarse cell."""
        matrices = self._matrices
        least = matrices.least_moduli[matrices.partition.own_cells]
        contrasts = self._moduli / matrices.layout.repeat(least)
        is_conductor = contrasts > _CONDUCTOR
        if not matrices.comm.allreduce(int(is_conductor.any())):
            return None
        return self._weights / self._interface_factors * contrasts**2 * is_conductor

    @cached_property
    def _interface_factors(self) -> np.ndarray:
        matrices = self._matrices
        on_interface = matrices.sigma.interface_dofs[: matrices.fine.num_owned]
        return np.where(matrices.layout.by_cell(on_interface) != 0, _AT_INTERFACE**2, 1)

    @cached_property
    def _weights(self) -> np.ndarray:
        """The weights w for which η_K² = Σ w_i |f_i|², stored by cell.

        A diagonal entry of the energy matrix is about 4 |σ| h^(d-2), and f_i is about h^d f. For a
        load on the boundary of K, the factor √(hH) takes the place of H.
        """
        matrices = self._matrices
        layout = matrices.layout
        fine = matrices.fine
        partition = matrices.partition
        h = layout.by_cell(fine.nodal_volumes ** (1 / fine.dim)).real
        H = layout.repeat(partition.sizes[partition.own_cells])
        ratios = np.maximum(H / h, 1)
        scales = np.where(layout.multiplicity > 1, ratios * layout.multiplicity, ratios**2)
        scales *= self._interface_factors
        return 4 * _POINCARE**2 * scales * ~layout.fixed / (self._norm.diagonal * self._moduli)

    @cached_property
    def _gradient(self) -> sp.csr_array:
        """A matrix G with ‖G y‖ ≈ ‖∇u‖, which saves forming the fine function u.

        It has a row for each pair of neighbouring coarse cells. The row takes the difference
        quotient of their means, times √(d V), where V is the volume that the pair stands for.
        """
        partition = self._matrices.partition
        is_mean = self._constraints.rows * self._constraints.means
        counts = is_mean.sum(axis=1)
        means = sp.diags_array(1 / np.maximum(counts, 1)) @ is_mean

        i, j = sp.triu(partition.neighbours, k=1).nonzero()
        have_means = (counts[i] > 0) & (counts[j] > 0)
        i = i[have_means]
        j = j[have_means]

        rays = partition.midpoints[i] - partition.midpoints[j]
        if (lattice := partition.fine.lattice) is not None:
            rays = lattice.shortest(rays)
        # Two aggregates may have one midpoint, as a ring and what it encloses do.
        least_distances = np.minimum(partition.sizes[i], partition.sizes[j]) / 4
        distances = np.maximum(np.linalg.norm(rays, axis=1), least_distances)

        volumes = partition.sum_by_parent(partition.fine.volumes)
        shares = volumes / np.diff(partition.neighbours.indptr)
        weights = np.sqrt(partition.fine.dim * (shares[i] + shares[j])) / distances
        return sp.csr_array(sp.diags_array(weights) @ (means[i] - means[j]))


def largest_cells(indicators: np.ndarray, rest: float) -> np.ndarray:
    """Mark as few cells as possible, such that the others have √(Σ η_K²) ≤ `rest`."""
    ascending = np.sort(indicators)
    count = np.searchsorted(np.cumsum(ascending**2), rest**2)
    if count == len(indicators):
        return np.zeros(len(indicators), dtype=bool)
    return indicators > ascending[count] * _TIED


def surface_part(matrices: CellMatrices, load: fem.Form, f: np.ndarray) -> np.ndarray | None:
    """Return the part of a load that lies on facets, edges or points, or None. Collective.

    The paper's estimate (5.4) needs a load in L², so this part always gets source correctors. The
    terms cannot be told apart in the assembled load. So the whole load at the dofs next to such
    terms is returned, if it is much denser there than elsewhere.

    `f` is the assembled load minus a multiple of A 1, so the surface terms of `a` count too.
    """
    kinds = {kind.name for kind in load.integral_types}
    kinds |= {kind for kind, _ in matrices.equation.form.domains}
    if kinds <= {"cell"}:
        return None
    layout = matrices.layout
    marked = _next_to_terms(matrices, load)
    density = np.abs(f) * layout.multiplicity / layout.by_cell(matrices.fine.nodal_volumes).real
    density[layout.fixed] = 0
    if kinds & {"vertex", "ridge"}:  # DOLFINx does not tell where these are, but they stand out
        mean_density = layout.sum_per_cell(density) / np.diff(layout.offsets)
        marked |= layout.sum(density > _PEAK * layout.repeat(mean_density)) != 0
    largest = np.array([density[marked].max(initial=0), density[~marked].max(initial=0)])
    on_surface, elsewhere = np.max(matrices.comm.allgather(largest), axis=0)
    return f * marked if on_surface > _DENSER * elsewhere else None


def _next_to_terms(matrices: CellMatrices, load: fem.Form) -> np.ndarray:
    """Mark the dofs of the fine cells that are known to have a facet term, stored by cell."""
    fine = matrices.fine
    domains = matrices.equation.form.domains.items()
    cells = [entities[:, 0] for (kind, _), entities in domains if kind != "cell"]
    if internals.unwrap(load.mesh) is internals.unwrap(fine.V.mesh):
        cells += internals.facet_cells(load)
    marks = np.zeros(len(fine.x))
    for some_cells in cells:
        marks[fine.V.dofmap.list[some_cells]] = 1
    return matrices.layout.by_cell(fine.sum_over_ranks(marks)[: fine.num_owned]) != 0
