"""A trace of lower degree on the interface, which removes the false plasmons of a mesh.

A mesh that is not symmetric about Γ has critical contrasts of its own: a trace that oscillates on
the scale of the mesh is extended into each side with too much energy, and the excess differs
between the sides. If the trace is coarser than the space around it, both energies approach the true
ones, and so does their ratio.

The projection P interpolates to the lower degree on Γ, and keeps all other dofs. The constants are
in its range, so nothing else needs to know of the trace.
"""

from numbers import Integral

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace

from dolfinx_signlod.base import SignLODError, on_all_ranks, require_same, significant
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.subspace import Subspace


def check_trace_degree(comm: MPI.Intracomm, degree: object, of_space: int) -> None:
    """Refuse a `trace_degree` that is given and not below the degree of V. Collective."""
    with on_all_ranks(comm):
        is_whole = isinstance(degree, Integral) and not isinstance(degree, bool)
        if degree is not None and not (is_whole and 1 <= int(degree) < of_space):  # type: ignore
            raise SignLODError(
                f"trace_degree must be a whole number of at least 1, and below the degree "
                f"{of_space} of the space, not {degree!r}. Take elements of the degree 3 with "
                "trace_degree=1, or leave it out."
            )
    require_same(comm, degree, "trace_degree")


def create_trace(
    comm: MPI.Intracomm, V: FunctionSpace, degree: int, on_trace: np.ndarray
) -> Subspace:
    """Return P, given the mask of the local dofs that lie on Γ and are free. Collective."""
    dofs = geometry.cell_dofs(V)
    numbers = geometry.global_dofs(V)
    owned = V.dofmap.index_map.size_local
    size = V.dofmap.index_map.size_global

    # Each cell around a dof on Γ gives its row, so the sum of a row counts those cells.
    cells, places = np.nonzero(on_trace[dofs])
    local = _local_projection(V, degree)[places]
    rows, columns = np.nonzero(local)
    others = numbers[:owned][~on_trace[:owned]]
    i = np.append(numbers[dofs[cells, places]][rows], others)
    j = np.append(numbers[dofs[cells[rows], columns]], others)
    values = np.append(local[rows, columns], np.ones(len(others)))
    all_owned = numbers[:owned]  # PETSc wants the diagonal stored
    entries = np.append(values, np.zeros(owned)), (np.append(i, all_owned), np.append(j, all_owned))
    P = sum_matrices(comm, sp.coo_array(entries, shape=(size, size)), owned)
    counts = P.getRowSum()
    counts.reciprocal()
    P.diagonalScale(counts)
    return Subspace(P)


def _local_projection(V: FunctionSpace, degree: int) -> np.ndarray:
    """Return the matrix that interpolates to a lower degree and back, on the reference cell."""
    own = V.ufl_element().basix_element
    lower = basix.ufl.element("Lagrange", V.mesh.basix_cell(), degree).basix_element
    points = own.points[own.tabulate(0, own.points)[0, :, :, 0].argmax(axis=0)]  # by dof
    matrix = lower.tabulate(0, points)[0, :, :, 0] @ own.tabulate(0, lower.points)[0, :, :, 0]
    return significant(matrix, np.ones(1))
