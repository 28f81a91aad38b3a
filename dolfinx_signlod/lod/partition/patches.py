"""The patches on which the correctors are solved, as sparse matrices with a row for each cell K.

The standard patch of Section 3.1 grows by layers of cells that touch:

    N(K) = ⋃ {K' : K' touches K},    Nᵐ(K) = N(Nᵐ⁻¹(K)).

The symmetric patch Pᵐ(K) of Section 5.1 adds the mirror image of its part on the side with the
larger |σ|.
"""

import math

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import EntityMap, Mesh, create_submesh

from dolfinx_signlod.base import require_same
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh


def default_layers(coarse: CoarseMesh) -> int:
    """Return the default m of the paper's method, which is 3 from H = 1/16 to 1/64.

    The error (5.4) is of order H + γᵐ, so m must grow like log(1/H).
    """
    return max(2, math.ceil(0.55 - 0.4 * math.log2(coarse.relative_mesh_size)))


def standard_patches(partition: Partition, cells: np.ndarray, layers: int) -> sp.csr_array:
    """Return Nᵐ(K) for the given cells K: the cells that are at most m neighbour steps away."""
    patches = partition.neighbours[cells]
    for _ in range(layers - 1):
        grown = patches @ partition.neighbours
        if grown.nnz == patches.nnz:
            break
        patches = grown
    return patches.sorted_indices()


def symmetric_patches(standard: sp.csr_array, mirror: sp.csr_array) -> sp.csr_array:
    """Return Pᵐ(K), given Nᵐ(K) and the matrix from `symmetry.mirror.mirror_matrix`."""
    return (standard + standard @ mirror).sorted_indices()


def corrector_patches(
    partition: Partition, layers: int, mirror: sp.csr_array | None
) -> sp.csr_array:
    """Return the patch on which each cell's corrector is solved: Nᵐ(K), or with a mirror Pᵐ(K).

    A mirror image that does not touch Nᵐ(K) is left out, since the corrector is zero on it.
    """
    standard = standard_patches(partition, np.arange(partition.num_cells), layers)
    if mirror is None:
        return standard
    added = symmetric_patches(standard, mirror) != standard
    touches = (added @ partition.neighbours).multiply(standard).sum(axis=1) > 0
    patches = sp.csr_array(standard + added.multiply(touches[:, None]))
    patches.eliminate_zeros()
    return patches.sorted_indices()


class Patch:
    """The patch of a coarse cell K, on which its correctors are computed.

    N^m(K) is K with m layers of neighbours. The symmetric patch P^m(K) of section 5.1 of the paper
    adds their mirror images across the interface. Cells are given by their global index in the
    coarse mesh. Without a coarse mesh they are given by the number of their aggregate.

    Attributes:
        cell (int): The cell K.
        cells (numpy.ndarray): The cells of P^m(K), or of N^m(K) without a symmetrization.
        standard_cells (numpy.ndarray): The cells of N^m(K).
    """

    def __init__(
        self, partition: Partition, cell: int, layers: int, mirror: sp.csr_array | None
    ) -> None:
        standard = standard_patches(partition, partition.find_cells(cell), layers)
        whole = standard if mirror is None else symmetric_patches(standard, mirror)
        self._partition = partition
        self._cells = whole.indices
        self.cell = int(cell)
        self.cells = np.unique(partition.index[whole.indices])
        self.standard_cells = np.unique(partition.index[standard.indices])

    def __repr__(self) -> str:
        return f"Patch(of the cell {self.cell}, {len(self.cells)} coarse cells)"

    def submesh(self) -> Mesh:
        """Return the patch's fine cells as a submesh. All ranks must ask for the same patch."""
        require_same(self._partition.comm, self.cell, "The cell of the patch")
        return patch_submesh(self._partition, self._cells)[0]


def patch_submesh(partition: Partition, cells: np.ndarray) -> tuple[Mesh, EntityMap]:
    """Return the fine cells in some coarse cells as a submesh, with its cell map. Collective."""
    mesh = partition.fine.V.mesh
    return create_submesh(mesh, mesh.topology.dim, partition.fine_cells(cells))[:2]
