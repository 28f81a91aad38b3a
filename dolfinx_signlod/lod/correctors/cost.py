"""Estimates of work and memory, for distributing the cells and for refusing what cannot fit.

They are rules of thumb, for use before the true sizes are known. Memory is checked three times,
each time with more knowledge: before the assembly, the condensation and the patch solves.
"""

import math

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR, memory
from dolfinx_signlod.base.fill import cube_factor_bytes
from dolfinx_signlod.lod.cells.cell import Cell, monomial_axes
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors.balance import bisect
from dolfinx_signlod.lod.correctors.engines import Plan
from dolfinx_signlod.lod.correctors.problem import CorrectorProblem
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.lod.partition.patches import standard_patches

#: The time to assemble and condense one fine cell, in the units of `patch_work`.
_WORK_PER_FINE_CELL = 10
#: The memory that every rank needs for each cell of each patch.
_BYTES_PER_PATCH_CELL = 20
#: The matrix of a patch has dense blocks. With its factor it takes this many times a sparse factor.
_PATCH_OVER_FACTOR = 3
#: The work arrays of one condensation, in multiples of the extension that it leaves.
_CONDENSATION_COPIES = 5
#: The coarse matrix with its factors, in multiples of the matrix.
_COARSE_FILL = 6
#: An estimate looks at this many patches.
_SAMPLE_SIZE = 16


def patch_work[T: (float, np.ndarray)](unknowns: T) -> T:
    """Return the time for a patch problem, up to a constant: n^1.5, as for a nested dissection."""
    return unknowns**1.5


def choose_owners(partition: Partition, patches: sp.csr_array) -> np.ndarray:
    """Give each rank a compact set of coarse cells, with an equal share of the work."""
    costs = (
        patch_work(patch_unknowns(partition, patches)) + _WORK_PER_FINE_CELL * partition.children
    )
    return bisect(partition.midpoints, costs, partition.comm.size)


def require_basis(partition: Partition, layers: int, degree: int = 0) -> None:
    """Refuse, before any work, a basis that would not fit even if all cells were identical.

    `degree` is the degree of the moments, and matters only on aggregates. Collective.
    """
    patches = standard_patches(partition, _sample(partition), layers)
    if partition.nested:
        columns = partition.coarse_mesh.incidence
    else:
        moments = np.ones((1, len(monomial_axes(partition.fine.dim, degree))), dtype=bool)
        columns = sp.kron(sp.eye_array(partition.num_cells, dtype=bool), moments, format="csr")
    entries = _basis_entries(partition, patches, columns)
    of_patch = _patch_bytes(patch_unknowns(partition, patches).max(), partition.fine.dim)
    cells_per_patch = patches.nnz / patches.shape[0]
    on_every_rank = _BYTES_PER_PATCH_CELL * partition.num_cells * cells_per_patch
    size = entries * SCALAR.itemsize + of_patch + on_every_rank
    memory.require(partition.comm, size, f"a basis with {layers} layers")


def require_blocks(matrices: CellMatrices, cells: list[Cell], plan: Plan) -> None:
    """Refuse to condense cells whose blocks would not fit."""
    sizes = [cell.size * np.count_nonzero(cell.skeleton) for cell in cells]
    entries = sum(sizes) * matrices.roles + _CONDENSATION_COPIES * max(sizes, default=0)
    size = 0 if plan.is_literal else entries * SCALAR.itemsize
    memory.require(matrices.comm, size, "the condensed cells")


def require_correctors(
    constraints: Constraints, plan: Plan, problems: list[CorrectorProblem], with_basis: bool
) -> None:
    """Refuse to solve patches whose solutions would not fit, or the basis that they give."""
    partition = constraints.matrices.partition
    entries: float = sum(problem.unknowns.size * problem.load.shape[2] for problem in problems)
    if with_basis:
        patches = plan.patches[_sample(partition)]
        entries += _basis_entries(partition, patches, constraints.lift.columns)
    entries *= constraints.matrices.roles
    largest_patch = max((problem.unknowns.size for problem in problems), default=0)
    size = entries * SCALAR.itemsize + _patch_bytes(largest_patch, partition.fine.dim)
    memory.require(partition.comm, size, "the correctors and the basis")


def patch_unknowns(partition: Partition, patches: sp.csr_array) -> np.ndarray:
    """Estimate the unknowns of each patch. Most rows are shared by two blocks."""
    return patches @ _block_rows(partition) / 2


def _block_rows(partition: Partition) -> np.ndarray:
    """Estimate the rows of each cell's block: the dofs on its facets, and one for each corner."""
    dim = partition.fine.dim
    if not partition.nested:
        return 2 * dim * partition.dofs_a_side ** (dim - 1) + 2**dim
    corners = partition.coarse_mesh.cells.shape[1]
    ratio = partition.children ** (1 / dim)  # H/h
    # A facet of a simplex has 1/(dim - 1)! times as many dofs as a facet of a cube.
    facets = (dim + 1) / math.factorial(dim - 1) if corners == dim + 1 else 2 * dim
    return facets * ratio ** (dim - 1) + corners


def _patch_bytes(unknowns: float, dim: int) -> float:
    """Estimate the memory that the matrix and the factors of a patch take together."""
    return _PATCH_OVER_FACTOR * cube_factor_bytes(unknowns, dim, symmetric=True)


def _sample(partition: Partition) -> np.ndarray:
    """Return a few coarse cells, the same on all ranks."""
    return np.random.default_rng(0).integers(partition.num_cells, size=_SAMPLE_SIZE)


def _basis_entries(partition: Partition, patches: sp.csr_array, columns: sp.csr_array) -> float:
    """Estimate a rank's share of the basis and the coarse factors, from a few patches.

    `columns` lists the coarse dofs whose lift reaches each coarse cell.
    """
    coarse_dofs = columns.shape[1]
    reaching = patches @ partition.neighbours if partition.nested else patches
    functions_per_cell = (reaching @ columns).nnz / patches.shape[0]
    basis = _block_rows(partition).sum() * functions_per_cell
    # Two functions couple if their supports meet, which doubles the distance along each axis.
    entries_per_row = min(2**partition.fine.dim * functions_per_cell, coarse_dofs)
    coarse_factors = _COARSE_FILL * coarse_dofs * entries_per_row
    return (basis + coarse_factors) / partition.comm.size
