"""Solving in the basis of a space with `project` and SciPy, and not with `LODSpace.solve`."""

import scipy.sparse as sp
from scipy.sparse.linalg import spsolve


def to_scipy(matrix):
    """A PETSc matrix, whole on every rank."""
    indptr, indices, values = matrix.getValuesCSR()
    rows = sp.csr_array((values, indices, indptr), shape=(len(indptr) - 1, matrix.size[1]))
    return sp.vstack(matrix.comm.tompi4py().allgather(rows), format="csc")


def projected_solution(space, problem):
    """The Galerkin solution in the basis, for zero Dirichlet data."""
    y = space.project(problem.L)
    load = [value for part in y.comm.tompi4py().allgather(y.array) for value in part]
    y.array[:] = spsolve(to_scipy(space.project(problem.a)), load)[slice(*y.owner_range)]
    return space.reconstruct(y)
