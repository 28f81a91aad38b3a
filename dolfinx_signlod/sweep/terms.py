"""Writing what a form assembles to, for all values μ_i, as a short sum F(μ_i) = Σ_q c_iq F_q.

The terms come from assembling the user's own form, with its own quadrature, and the sum is exact
far beyond the tolerance of the sweep. So a residual that is formed with it is the true one. The
first of these ways that applies is taken:

1. The form is affine. The terms are the F(μ_j) for values whose factors span those of all others.
2. The form is smooth in μ, as a PML or an incident wave is. A probe suggests the μ_j, and
   assembling F for further values confirms them.
3. F is assembled for every value, and the terms are an orthonormal basis of the results.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.base.round_off import ROUND_OFF
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.sweep.factors import is_smooth
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.samples import Samples, affine_samples, probed_samples
from dolfinx_signlod.sweep.vectors import Affine, inner_products, norms

#: So many assembled results are projected together, which BLAS does faster than one by one.
_BLOCK = 8
#: A probe pays from this many values on.
_FEWEST_TO_PROBE = 24
#: A probe is spanned this much more closely than the whole form has to be.
_PROBE_MARGIN = 30
#: A probe is confirmed at so many evenly spread values, and at the extremes of each Constant.
_CONFIRMATIONS = 3


class TooManyTerms(Exception):
    """The assembled results have too little in common, as for an inclusion that moves."""


@dataclass(frozen=True)
class Decomposer:
    """Finds the sum for one form. All methods are collective.

    Attributes:
        fine: The fine space.
        parameters: The values.
        assemble: Returns this rank's entries of F, for the present values of the Constants.
        most_terms: With more terms than this, `TooManyTerms` is raised.
    """

    fine: FineSpace
    parameters: Parameters
    assemble: Callable[[], np.ndarray]
    most_terms: int

    def of_form(self, form: ufl.Form, tolerance: float) -> Affine:
        """Return the sum for the form that is assembled, with at most this relative error."""
        parameters = self.parameters
        mesh = self.fine.V.mesh
        samples = affine_samples(form.integrals(), parameters, mesh)
        if samples is not None and len(samples.indices) <= self.most_terms:
            return self.from_samples(samples)
        if self._can_probe(form) and tolerance > _PROBE_MARGIN * ROUND_OFF:
            piecewise = PiecewiseForm(form, mesh)
            samples = probed_samples(piecewise, parameters, self.fine, tolerance / _PROBE_MARGIN)
            if samples is not None and len(samples.indices) <= self.most_terms:
                affine = self.from_samples(samples)
                if self._is_confirmed(affine, samples, tolerance):
                    return affine
        return self.from_all_values()

    def from_samples(self, samples: Samples) -> Affine:
        """Return the sum whose terms are F at some values that span the others."""
        return Affine(samples.coefficients, self._assemble_at(samples.indices))

    def from_all_values(self) -> Affine:
        """Return the sum whose terms are an orthonormal basis of F at all values."""
        order = self._spread_order()
        coefficients = np.zeros((len(order), self.most_terms), SCALAR)
        terms = self._assemble_at(order[:1])[:0]
        for indices in np.split(order, range(_BLOCK, len(order), _BLOCK)):
            terms, own_coefficients = _span(self.fine.comm, terms, self._assemble_at(indices))
            if len(terms) > self.most_terms:
                raise TooManyTerms
            coefficients[indices, : len(terms)] = own_coefficients
        return Affine(coefficients[:, : len(terms)], terms)

    def _can_probe(self, form: ufl.Form) -> bool:
        return (
            self.parameters.count >= _FEWEST_TO_PROBE
            and not form.integrals_by_type("interior_facet")
            and is_smooth(form, self.parameters.values)
        )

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
