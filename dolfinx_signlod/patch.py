"""What `LODSpace.patch` returns: the cells on which one corrector problem (5.2) is solved."""

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh

from dolfinx_signlod.correctors.submesh import patch_submesh
from dolfinx_signlod.meshes import patches
from dolfinx_signlod.meshes.partition import Partition
from dolfinx_signlod.support.errors import SignLODError


class Patch:
    """The patch of a coarse cell K, on which its correctors are computed.

    N^m(K) is K with m layers of neighbours. The symmetric patch P^m(K) of section 5.1 of the paper
    adds their mirror images across the interface. Cells have their global index in the coarse mesh,
    or without one the number of their aggregate.

    Attributes:
        cell (int): The cell K.
        cells (numpy.ndarray): The cells of P^m(K), or of N^m(K) without a symmetrization.
        standard_cells (numpy.ndarray): The cells of N^m(K).
    """

    def __init__(
        self, partition: Partition, cell: int, layers: int, mirror: sp.csr_array | None
    ) -> None:
        standard = patches.standard_patches(partition, partition.find_cells(cell), layers)
        whole = standard if mirror is None else patches.symmetric_patches(standard, mirror)
        self._partition = partition
        self._cells = whole.indices
        self.cell = int(cell)
        self.cells = np.unique(partition.index[whole.indices])
        self.standard_cells = np.unique(partition.index[standard.indices])

    def submesh(self) -> Mesh:
        """Return the patch's fine cells as a submesh. All ranks must ask for the same patch."""
        if len(set(self._partition.comm.allgather(self.cell))) > 1:
            raise SignLODError(
                "The ranks ask for the submeshes of different patches. Use one cell."
            )
        return patch_submesh(self._partition, self._cells)[0]
