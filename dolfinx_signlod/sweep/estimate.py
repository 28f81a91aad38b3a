"""The errors of the reduced solutions, which their residuals do not show.

The error for the value μ is A(μ)⁻¹ r(μ). The sweep holds the factors of another matrix A*, so it
can form z(μ) = A*⁻¹ r(μ). `residual_samples` does so with a few solves. That gives two
estimates, of which the larger counts:

1. κ(μ) ‖z(μ)‖, where κ is the factor by which A(μ)⁻¹ A* stretches a random vector of the basis. It
   is large near a resonance, and where A(μ) holds some fields more weakly than A* does.
2. How far the Galerkin solution moves when the largest z are added to the basis. That shows a
   resonance which the basis has lacked, and which κ therefore could not know of.

Only loss limits the height of a resonance. Where κ is large, the value lies among resonances, and
the basis may lack a much higher one, as among the plasmons of a lossless corner. So κ is multiplied
by the room that the loss leaves, |wᴴ A w| / |Im wᴴ A w| for the stretched vectors w, but at most by
κ itself and by 10.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import ROUND_OFF, SCALAR
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.assembler import norm_matrix
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis
from dolfinx_signlod.sweep.residual_samples import ResidualSamples
from dolfinx_signlod.sweep.vectors import Affine, inner_products, norms, products, relative_sizes

#: The random vectors from which κ is found.
_PROBES = 4
#: A resonance that the basis lacks is taken to be at most this many times higher than κ shows.
_MOST_HIDDEN = 10
#: This many samples are added to the basis at first. Projecting one costs more than solving for it.
_FIRST_STEP = 2
#: This many further vectors follow, one by one.
_FURTHER_STEPS = 2
#: No vectors follow for an error below this fraction of rtol, whose residual may well be round-off.
_FAR_BELOW = 1e-3


class Errors(NamedTuple):
    """The estimates for some values, which are the first axis of each array."""

    sizes: np.ndarray  # relative to the fields
    fields: Affine  # z(μ), scaled to that size


class Estimator:
    """Estimates the errors in one growing basis. All methods are collective.

    The norm is the one of `estimate_error`, and G is its matrix.
    """

    def __init__(self, fine: FineSpace, basis: ReducedBasis) -> None:
        self._comm = fine.comm
        self._basis = basis
        self._G = norm_matrix(fine)
        self._gram = np.empty((0, 0), SCALAR)  # v_iᴴ G v_j

    def estimate(
        self, solver: FineSolver, indices: np.ndarray, coefficients: np.ndarray, rtol: float
    ) -> Errors:
        """Return the errors of a field in the basis for each of some values. The basis grows.

        Raises:
            FactorizationError: If the solver for A* fails.
        """
        basis = self._basis
        field_norms = self._field_norms(coefficients)
        gains = self._gains(solver, indices)
        allowed = rtol * field_norms / gains

        samples = ResidualSamples(solver, basis, self._G, indices, coefficients)
        samples.take(allowed)
        samples.probe()
        samples.take(allowed)
        sampled_sizes, plain_sizes = samples.norms()
        for z in samples.solutions[:_FIRST_STEP]:
            basis.extend(z)

        if (matters := self._comm.bcast(plain_sizes > _FAR_BELOW * allowed)).any():
            self._step_on(solver, indices[matters], allowed[matters])
        changes = basis.solve(indices).coefficients
        changes[:, : coefficients.shape[1]] -= coefficients
        gains = np.maximum(gains, self._gains(solver, indices))
        sizes = np.maximum(self._norms(changes), gains * plain_sizes)
        sizes[np.isnan(sizes)] = np.inf
        weights = np.nan_to_num(relative_sizes(sizes, sampled_sizes))[:, None] * samples.weights
        sizes, weights = self._comm.bcast((relative_sizes(sizes, field_norms), weights))
        return Errors(sizes, Affine(weights, samples.solutions))

    def _step_on(self, solver: FineSolver, indices: np.ndarray, allowed: np.ndarray) -> None:
        """Enrich the basis a few more times, each time for the worst of some values.

        One step may gain little, since its vector mixes fields that A(μ) holds very differently.
        """
        basis = self._basis
        for _ in range(_FURTHER_STEPS):
            coefficients = basis.solve(indices).coefficients
            samples = ResidualSamples(solver, basis, self._G, indices, coefficients)
            samples.take(allowed, most=1)
            for z in samples.solutions:
                basis.extend(z)

    def _gains(self, solver: FineSolver, indices: np.ndarray) -> np.ndarray:
        """Return κ for some values. It is at least 1, since the basis may lack the other fields."""
        basis = self._basis
        first = basis.num_data
        squares, directions = np.linalg.eigh(self._updated_gram()[first:, first:])
        kept = squares > ROUND_OFF * squares.max(initial=0)
        if not self._comm.bcast(kept.any()):
            return np.ones(len(indices))
        weights = np.random.default_rng(0).normal(size=(np.count_nonzero(kept), _PROBES))
        probes = self._comm.bcast((directions[:, kept] / squares[kept] ** 0.5 @ weights).T)
        images = products(solver.system.A, probes @ basis.vectors[first:])
        stretched = basis.responses(indices, images)
        sizes = np.linalg.norm(self._norms(stretched), axis=1)
        gains = sizes / np.linalg.norm(self._norms(np.pad(probes, [(0, 0), (first, 0)])))
        work = np.vecdot(stretched, inner_products(self._comm, basis.vectors, images).T)  # wᴴ A w
        with np.errstate(all="ignore"):
            over_loss = np.abs(work).sum(axis=1) / np.abs(work.imag).sum(axis=1)
        gains *= np.fmin(over_loss, gains).clip(1, _MOST_HIDDEN)
        return self._comm.bcast(np.where(np.isfinite(gains), np.maximum(gains, 1), np.inf))

    def _field_norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the norms of some fields. A constant field gets the size of its round-off."""
        diagonal = np.abs(self._G.getDiagonal().array_r)
        term_sizes = norms(self._comm, self._basis.vectors * diagonal**0.5)
        round_off = np.finfo(float).eps * np.abs(coefficients) ** 2 @ term_sizes**2
        return np.sqrt(self._norms(coefficients) ** 2 + round_off)

    def _norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the norms of fields in the basis, whose coefficients are the last axis."""
        return np.abs(np.vecdot(coefficients, coefficients @ self._updated_gram().T)) ** 0.5

    def _updated_gram(self) -> np.ndarray:
        known = len(self._gram)
        vectors = self._basis.vectors
        if known < len(vectors):
            columns = inner_products(self._comm, vectors, products(self._G, vectors[known:]))
            self._gram = np.block([[self._gram, columns[:known]], [columns.conj().T]])
        return self._gram
