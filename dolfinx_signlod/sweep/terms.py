"""Writing what a form assembles to, for all values μ_i, as a short sum F(μ_i) = Σ_q c_iq F_q.

The terms come from assembling the user's own form, with its own quadrature, and the sum is exact
far beyond the tolerance of the sweep. So a residual that is formed with it is the true one. The
first of these ways that applies is taken:

1. The form is affine. The terms are the F(μ_j) for values whose factors span the factors of all
other values.
2. The form is smooth in μ, as a PML or an incident wave is. A probe suggests the μ_j, and
   assembling F for further values confirms them.
3. F is assembled for every value, and the terms are an orthonormal basis of the results.

The first two choose the μ_j from a small table that stands for F. It holds either the factors or a
"probe", which is F on a sample of the cells.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import ROUND_OFF, SCALAR, ragged, total
from dolfinx_signlod.base.internals import local_matrix, local_space
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.sweep.factors import NotAffine, is_smooth, read_factors, tabulate
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.vectors import BATCH, Affine, inner_products, norms

#: A probe is spanned this much more closely than the whole form has to be.
_PROBE_MARGIN = 30
#: A probe is confirmed at this many evenly spread values, and at the extremes of each Constant.
_CONFIRMATIONS = 3
#: A probe takes about this many cells of each integration domain.
_PROBED_CELLS = 3000
#: By the rank of a form, onto how many dofs a probe is assembled.
_PROBE_DOFS = {1: 400, 2: 20}


class TooManyTerms(Exception):
    """The assembled results have too little in common, as for an inclusion that moves."""


class Samples(NamedTuple):
    """The values μ_j, and the c_ij by (i, j)."""

    indices: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True)
class Decomposer:
    """Finds the sum for one form. All methods are collective.

    Attributes:
        fine: The fine space.
        parameters: The values.
        assemble: Returns this rank's entries of F, for the present values of the Constants.
        most_terms: With more terms than this, `TooManyTerms` is raised.
        probe_share: The fraction of the usual number of cells that a probe takes.
    """

    fine: FineSpace
    parameters: Parameters
    assemble: Callable[[], np.ndarray]
    most_terms: int
    probe_share: float = 1

    def of_form(self, form: ufl.Form, tolerance: float) -> Affine:
        """Return the sum for the form that is assembled, with at most this relative error."""
        affine = self.from_few_values(form, tolerance)
        return self.from_all_values() if affine is None else affine

    def from_few_values(self, form: ufl.Form, tolerance: float) -> Affine | None:
        """Do as `of_form`, but return None if the form would have to be assembled for all."""
        parameters = self.parameters
        mesh = self.fine.V.mesh
        samples = affine_samples(form.integrals(), parameters, mesh)
        if samples is not None and len(samples.indices) <= self.most_terms:
            return self.from_samples(samples)
        if tolerance <= _PROBE_MARGIN * ROUND_OFF or not is_smooth(form, parameters.values):
            return None
        probe = PiecewiseForm(form, mesh)
        cells = int(self.probe_share * _PROBED_CELLS)
        samples = probed_samples(probe, parameters, cells, tolerance / _PROBE_MARGIN)
        if samples is None or len(samples.indices) > self.most_terms:
            return None
        affine = self.from_samples(samples)
        return affine if self._is_confirmed(affine, samples, tolerance) else None

    def from_samples(self, samples: Samples) -> Affine:
        """Return the sum whose terms are F at some values that span the others."""
        return Affine(samples.coefficients, self._assemble_at(samples.indices))

    def from_all_values(self) -> Affine:
        """Return the sum whose terms are an orthonormal basis of F at all values."""
        order = self._spread_order()
        coefficients = np.zeros((len(order), self.most_terms), SCALAR)
        terms = self._assemble_at(order[:1])[:0]
        for indices in np.split(order, range(BATCH, len(order), BATCH)):
            terms, own_coefficients = _span(self.fine.comm, terms, self._assemble_at(indices))
            if len(terms) > self.most_terms:
                raise TooManyTerms
            coefficients[indices, : len(terms)] = own_coefficients
        return Affine(coefficients[:, : len(terms)], terms)

    def _is_confirmed(self, affine: Affine, samples: Samples, tolerance: float) -> bool:
        """Compare a sum with F on the whole mesh, at values that are not among its terms."""
        order = self._spread_order()
        spread = order[~np.isin(order, samples.indices)][:_CONFIRMATIONS]
        indices = np.setdiff1d(np.union1d(spread, self.parameters.extremes()), samples.indices)
        for index in indices[:, None]:
            assembled = self._assemble_at(index)
            error = norms(self.fine.comm, assembled - affine.coefficients[index] @ affine.terms)
            if not error <= tolerance * norms(self.fine.comm, assembled):
                return False
        return True

    def _spread_order(self) -> np.ndarray:
        """Order the values by the golden ratio, so that any first few cover the whole range."""
        return np.argsort(np.arange(self.parameters.count) * (5**0.5 - 1) / 2 % 1)

    def _assemble_at(self, indices: np.ndarray) -> np.ndarray:
        results = np.empty((0, 0), SCALAR)
        for row, i in enumerate(indices.tolist()):
            with self.parameters.naming(i):
                entries = self.assemble()
            if row == 0:
                results = np.empty((len(indices), len(entries)), SCALAR)
            results[row] = entries
        return results


def affine_samples(
    integrals: Iterable[ufl.Integral], parameters: Parameters, mesh: Mesh
) -> Samples | None:
    """Return the values that span some integrals, or None if they are not affine. Collective."""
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
    form: PiecewiseForm, parameters: Parameters, num_cells: int, tolerance: float
) -> Samples | None:
    """Return the values that span a form on a sample of cells; None if it is NaN. Collective.

    The dofs of the sampled cells are mapped at random onto a few dofs, which keeps the table small.
    """
    V = form.form.arguments()[0].ufl_function_space()
    comm = V.mesh.comm
    random = np.random.default_rng(comm.rank)
    count = num_cells // comm.size + 1
    chosen = [random.permutation(entities[:, 0])[:count] for entities in form.domains.values()]
    cells = np.unique(ragged.join(chosen, np.int32))
    size = _PROBE_DOFS[len(form.form.arguments())]
    dofmap = random.integers(size, size=V.dofmap.list.shape, dtype=np.int32)
    probe = form.on(cells, local_space(V, V.mesh, dofmap, size))

    table = np.zeros((parameters.count, (size * V.dofmap.bs) ** probe.rank), SCALAR)
    for i, row in enumerate(table):
        with parameters.at(i):
            if probe.rank == 1:
                fem.assemble_vector(row, probe)
            else:
                row[:] = fem.assemble_matrix(local_matrix(probe), probe).to_dense().ravel()
    table = total(comm, table)
    return spanning_rows(comm, table, tolerance) if np.isfinite(table).all() else None


def spanning_rows(comm: MPI.Intracomm, table: np.ndarray, tolerance: float) -> Samples:
    """Choose rows of a table that span every other row, up to a fraction of its length.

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


def _span(
    comm: MPI.Intracomm, terms: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Extend orthonormal terms until they span the rows of a block, which is overwritten.

    Returns the terms, and the coefficients of each row.
    """
    negligible = ROUND_OFF * norms(comm, block)
    coefficients = np.zeros((len(block), len(terms)), SCALAR)
    while True:
        own = inner_products(comm, terms, block).T
        block -= own @ terms
        coefficients += own
        excess = norms(comm, block) - negligible
        if excess.max() <= 0:
            return terms, coefficients
        new = block[[excess.argmax()]]
        new -= inner_products(comm, terms, new).T @ terms
        terms = np.concatenate([terms, new / norms(comm, new)])
        coefficients = np.pad(coefficients, [(0, 0), (0, 1)])
