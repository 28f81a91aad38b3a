"""The factorization of the fine system with MUMPS, and whether it fits in memory."""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, Options, memory
from dolfinx_signlod.base.fill import cube_factor_bytes
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.base.solvers import Solver, analysed_entries, direct
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.system import FineSystem

#: The approximate minimum fill ordering. In 2D, nested dissection costs more than it saves.
_AMF = 2
#: The matrix stands in memory about this many times, in DOLFINx, in PETSc and in MUMPS.
_COPIES = 2
_REMEDY = "Use fewer dofs, a symmetry of the structure, or more nodes."


def factorize(system: FineSystem, petsc_options: Options) -> Solver:
    """Return the pivoted LDLᵀ or LU factors of a system, or the user's own solver. Collective.

    Raises:
        OutOfMemory: If the factors do not fit.
    """
    system.A.setOption(PETSc.Mat.Option.SYMMETRIC, system.is_symmetric)
    if petsc_options:
        return Solver(system.A, petsc_options, _REMEDY)
    options = direct(system.is_symmetric)
    if system.fine.dim < 3:
        options["mat_mumps_icntl_7"] = _AMF
    if not (system.fine.is_diffusion and fits(system)):  # MUMPS stops at this limit
        megabytes = int(memory.room(system.fine.comm) / 1e6)
        options["mat_mumps_icntl_23"] = max(1, megabytes)
    return Solver(system.A, options, _REMEDY)


def fits(system: FineSystem) -> bool:
    """Tell whether the factors of a scalar problem should fit in memory. Collective."""
    fine = system.fine
    size = cube_factor_bytes(fine.size, fine.dim, system.is_symmetric)
    return size / fine.comm.size < memory.room(fine.comm)


def require_room_for_factors(fine: FineSpace) -> None:
    """Refuse a problem whose factors cannot fit, before anything is assembled. Collective.

    Scalar diffusion is never refused, since it has multigrid to fall back on.

    A refusal must not rest on a model, which would overrate a thin domain. So MUMPS analyses the
    small graph of P1 on the same mesh. A surface that cuts the mesh has about r dofs for each of
    its vertices, so the factor of the problem has r² times as many entries as the factor for P1.
    """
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
    memory.require(comm, size, f"the factorization of {fine.size:,} dofs", _REMEDY)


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
    return analysed_entries(sum_matrices(fine.comm, part, geometry.num_owned_dofs(P1)))
