"""The embedding of the coarse space V_H in the fine space V_h.

With it a user can compare LOD with the plain finite element method on the coarse mesh, as the
paper's experiments do.
"""

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_signlod.base import SignLODError
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.meshes.coarse_mesh import gather_coarse_mesh
from dolfinx_signlod.meshes.nesting import find_parents


def prolongation(V: fem.FunctionSpace, coarse_mesh: Mesh) -> PETSc.Mat:
    """Return the matrix P that takes the dofs of a coarse function, such as `u_coarse`, to V.

    If A is the fine matrix of a form, PᵀAP is the matrix of the plain FEM on the coarse mesh, with
    σ integrated on the fine mesh.

    Args:
        V: The fine P1 or Q1 space.
        coarse_mesh: A mesh in which the mesh of V is nested, on the same communicator.

    Returns:
        P, with a row for each dof of V and a column for each coarse vertex, free or not.
    """
    coarse = gather_coarse_mesh(coarse_mesh, V.mesh)
    dofs = V.dofmap.index_map
    if coarse_mesh.comm.size != V.mesh.comm.size:
        raise SignLODError("prolongation needs both meshes on the same communicator.")
    fine = DiffusionSpace(V)
    find_parents(fine, coarse)  # for its checks
    hats = coarse.evaluation(fine.x[: dofs.size_local]).tocoo()
    rows = hats.row + np.int64(dofs.local_range[0])
    columns = coarse.dof_index[hats.col]
    part = sp.coo_array((hats.data, (rows, columns)), shape=(dofs.size_global, len(coarse.x)))
    coarse_dofs = coarse.template.function_space.dofmap.index_map
    return sum_matrices(fine.comm, part, dofs.size_local, coarse_dofs.size_local)
