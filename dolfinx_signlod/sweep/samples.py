"""Finding a few values μ_j whose assembled forms span those of all others.

    F(μ_i) = Σ_j c_ij F(μ_j)

holds if it holds for the rows of a small table that stands for F. That is the table of the factors
of an affine form, which is exact. For any other smooth form it is a "probe": F on a sample of the
cells. What a probe suggests has to be confirmed on the whole mesh, which `sweep.terms` does.
"""

from collections.abc import Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.internals import local_matrix, local_space
from dolfinx_signlod.base.parallel import total
from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.base.round_off import ROUND_OFF
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.sweep.factors import NotAffine, read_factors, tabulate
from dolfinx_signlod.sweep.parameters import Parameters

#: A probe takes about this many cells of each integration domain.
_PROBED_CELLS = 3000
#: By the rank of a form, onto how many dofs a probe is assembled.
_PROBE_DOFS = {1: 400, 2: 20}


class Samples(NamedTuple):
    """The values μ_j, and the c_ij by (i, j)."""

    indices: np.ndarray
    coefficients: np.ndarray


def affine_samples(
    integrals: Iterable[ufl.Integral], parameters: Parameters, mesh: Mesh
) -> Samples | None:
    """Return the values that span some integrals, or None if those are not affine. Collective."""
    try:
        table = tabulate(read_factors(integrals, parameters.values), parameters, mesh)
    except NotAffine:
        return None
    if not np.isfinite(table).all():
        return None
    # Each factor is divided by its geometric mean, so that its units do not count.
    moduli = np.ma.masked_equal(np.abs(table), 0)
    typical_sizes = np.exp(np.ma.log(moduli).mean(axis=0)).filled(1)
    return spanning_rows(mesh.comm, table / typical_sizes, ROUND_OFF)


def probed_samples(
    form: PiecewiseForm, parameters: Parameters, fine: FineSpace, tolerance: float
) -> Samples | None:
    """Return the values that span a form on a sample of cells; None if it is NaN. Collective.

    The dofs of those cells are thrown at random onto a few, which keeps the table small.
    """
    random = np.random.default_rng(fine.comm.rank)
    count = _PROBED_CELLS // fine.comm.size + 1
    chosen = [random.permutation(entities[:, 0])[:count] for entities in form.domains.values()]
    cells = np.unique(ragged.join(chosen, np.int32))
    size = _PROBE_DOFS[len(form.form.arguments())]
    dofmap = random.integers(size, size=fine.V.dofmap.list.shape, dtype=np.int32)
    probe = form.on(cells, local_space(fine.V, fine.V.mesh, dofmap, size))

    table = np.zeros((parameters.count, size**probe.rank), SCALAR)
    for i, row in enumerate(table):
        with parameters.at(i):
            if probe.rank == 1:
                fem.assemble_vector(row, probe)
            else:
                row[:] = fem.assemble_matrix(local_matrix(probe), probe).to_dense().ravel()
    table = total(fine.comm, table)
    return spanning_rows(fine.comm, table, tolerance) if np.isfinite(table).all() else None


def spanning_rows(comm: MPI.Intracomm, table: np.ndarray, tolerance: float) -> Samples:
    """Choose rows of a table that span each other one, up to a share of its length.

    On rows of length 1, a pivoted QR factorization picks the extremes. The others lie between
    them, so no digits cancel in the sums.
    """
    lengths = np.linalg.norm(table, axis=1)
    lengths[lengths == 0] = 1
    R, order = scipy.linalg.qr((table / lengths[:, None]).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > tolerance)
    kept = max(int(rank), 1)  # a table of zeros keeps one row
    coefficients = np.ones((len(table), kept), SCALAR)
    if rank:
        coefficients[order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank]).T
    indices = order[:kept]
    return comm.bcast(Samples(indices, coefficients * lengths[:, None] / lengths[indices]))
