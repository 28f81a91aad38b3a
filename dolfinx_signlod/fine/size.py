"""Refusing a problem whose factors cannot fit in memory, before anything is assembled.

That is for the problems without a σ, which have no multigrid to fall back on. A surface of facets
that cuts the mesh has about r dofs for each of its vertices. So the factor of the problem has r²
times the entries of that of P1, whose small graph MUMPS analyses in a moment.
"""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_signlod.base import INDEX, SCALAR, memory
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.base.solvers import factor_entries
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace

REMEDY = "Use fewer dofs, a symmetry of the structure, or more nodes."
#: The matrix stands in memory about so many times, in DOLFINx, in PETSc and in MUMPS.
_COPIES = 2


def require_room_for_factors(fine: FineSpace) -> None:
    """Raise on all ranks if even a symmetric factorization would not fit. Collective."""
    if fine.is_diffusion:
        return
    comm = fine.comm
    matrix = comm.allreduce(fine.cell_dofs.size) * fine.cell_dofs.shape[1]
    of_matrix = _COPIES * matrix * (SCALAR.itemsize + INDEX.itemsize)
    # No mesh comes near this bound, which is a full matrix on a tenth of the dofs.
    if (of_matrix + (fine.size / 10) ** 2 * SCALAR.itemsize) / comm.size < memory.room(comm):
        return
    factors = _dofs_per_vertex(fine) ** 2 * _entries_for_vertices(fine)
    size = (of_matrix + factors * SCALAR.itemsize) / comm.size
    memory.require(comm, size, f"the factorization of {fine.size:,} dofs", REMEDY)


def _dofs_per_vertex(fine: FineSpace) -> int:
    """Return r. A surface has 3 edges and 2 triangles for each vertex, or 2 and 1 square."""
    entities = [1, 1][: fine.dim]
    if fine.dim == 3:
        entities = [1, 3, 2] if fine.V.mesh.ufl_cell().is_simplex else [1, 2, 1]
    layout = fine.V.dofmap.dof_layout
    blocks = sum(count * len(layout.entity_dofs(dim, 0)) for dim, count in enumerate(entities))
    return blocks * fine.V.dofmap.bs


def _entries_for_vertices(fine: FineSpace) -> float:
    """Return the entries of the factor of a matrix of P1 or Q1. Collective."""
    P1 = fem.functionspace(fine.V.mesh, ("Lagrange", 1))
    vertices = geometry.global_dofs(P1)[geometry.cell_dofs(P1)].astype(INDEX)
    rows, columns = (a.ravel() for a in np.broadcast_arrays(vertices[:, None], vertices[..., None]))
    shape = (P1.dofmap.index_map.size_global,) * 2
    part = sp.coo_array((np.where(rows == columns, 100.0, 1.0), (rows, columns)), shape=shape)
    return factor_entries(sum_matrices(fine.comm, part, geometry.num_owned_dofs(P1)))
