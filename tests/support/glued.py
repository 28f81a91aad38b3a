"""The reference for periodic and pure Neumann problems: SciPy solves with the dofs glued."""

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy.sparse.linalg import spsolve
from ufl import dx

from support import COMM

SQUARE = [(1, 0), (0, 1)]


def whole_matrix(form):
    """Assemble a form into a SciPy matrix that every rank has in full."""
    A = assemble_matrix(fem.form(form))
    A.assemble()
    own = sp.csr_array(A.getValuesCSR()[::-1], shape=(A.local_size[0], A.size[1]))
    return sp.vstack(COMM.allgather(own), format="csr")


def whole_vector(form):
    b = fem.assemble_vector(fem.form(form))
    b.scatter_reverse(fem.assemble.la.InsertMode.add)
    return np.concatenate(COMM.allgather(b.array[: b.index_map.size_local]))


def glued_solution(problem, periodic, mean_zero=False):
    """Solve with one unknown for all dofs whose points differ by a lattice vector.

    `periodic` lists these vectors. A problem that fixes no constant needs `mean_zero`.
    """
    V = problem.V
    owned = V.dofmap.index_map.size_local
    dim = V.mesh.geometry.dim
    x = np.concatenate(COMM.allgather(V.tabulate_dof_coordinates()[:owned, :dim]))
    vectors = np.reshape(periodic, (-1, dim))
    reduced = x - np.floor(x @ np.linalg.pinv(vectors) + 1e-7) @ vectors
    unknown = np.unique(np.rint(reduced * 1234567.89), axis=0, return_inverse=True)[1].ravel()
    P = sp.csr_array((np.ones(len(x)), (np.arange(len(x)), unknown)))

    data = fem.Function(V)
    data.x.array[:] = np.nan
    for bc in problem.bcs:
        bc.set(data.x.array)
    data = np.concatenate(COMM.allgather(data.x.array[:owned]))
    u = np.full(P.shape[1], np.nan, data.dtype)
    u[unknown[np.isfinite(data)]] = data[np.isfinite(data)]
    free = np.isnan(u)
    u[free] = 0

    A = P.T @ whole_matrix(problem.a) @ P
    b = (P.T @ whole_vector(problem.L) - A @ u)[free]
    A = A[free][:, free]
    if mean_zero:  # by a Lagrange multiplier
        masses = (P.T @ whole_vector(ufl.conj(problem.arguments[1]) * dx))[None]
        A = sp.block_array([[A, masses.T], [masses, None]])
        b = np.append(b, 0)
    u[free] = spsolve(A.tocsc(), b)[: free.sum()]
    result = fem.Function(V)
    result.x.array[:owned] = (P @ u)[slice(*V.dofmap.index_map.local_range)]
    result.x.scatter_forward()
    return result
