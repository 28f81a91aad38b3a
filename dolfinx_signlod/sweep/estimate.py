"""The errors of the reduced solutions, which their residuals do not show.

The error for the value μ is A(μ)⁻¹ r(μ). The sweep holds the factors of another matrix A*, so it
can form z(μ) = A*⁻¹ r(μ). It does so for a few values whose residuals span the others, and adds
these vectors to the basis. That gives two estimates, of which the larger counts:

1. How far the Galerkin solution moves in the larger basis.
2. κ(μ) ‖z(μ)‖, where κ is the factor by which A(μ)⁻¹ A* stretches a random vector of the basis. It
   is large near a resonance, and where A(μ) holds some fields more weakly than A* does.

The first is the sharper one, but one step of the basis may gain little by chance. The second does
not depend on that.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import ROUND_OFF, SCALAR
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.assembler import norm_matrix
from dolfinx_signlod.fine.forward_error import entry_round_off
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.sweep.affine_system import AffineSystem, relative_residuals
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis
from dolfinx_signlod.sweep.vectors import inner_products, norms, products

#: The random vectors from which κ is found.
_PROBES = 4
#: The sketches of the residuals cannot tell more directions apart than this.
_MOST_SAMPLES = 64
#: Sampling ends when the rest of each residual stands for an error below this share of rtol.
_NEGLIGIBLE = 0.3
#: A solution is clearly better if it leaves this share of the residual.
_CLEARLY_BETTER = 0.3
#: The basis takes at most so many further steps to get there.
_FURTHER_STEPS = 2
#: It takes none for an error below this share of rtol, whose residual may well be round-off.
_FAR_BELOW = 1e-3
#: The relative residual of each solve with A*, if that is iterative.
_SAMPLE_RTOL = 1e-3


class Errors(NamedTuple):
    """The estimates for some values, which are the first axis of each array."""

    sizes: np.ndarray  # relative to the fields
    coefficients: np.ndarray  # of the error fields in the basis, by the first estimate


class Estimator:
    """Estimates the errors in one growing basis. All methods are collective.

    The norm is the one of `estimate_error`, and G is its matrix.
    """

    def __init__(self, fine: FineSpace, system: AffineSystem, basis: ReducedBasis) -> None:
        self._comm = fine.comm
        self._system = system
        self._basis = basis
        self._round_off = entry_round_off(fine)
        self._G = norm_matrix(fine)
        self._gram = np.empty((0, 0), SCALAR)  # v_iᴴ G v_j

    def estimate(
        self, solver: FineSolver, indices: np.ndarray, coefficients: np.ndarray, rtol: float
    ) -> Errors:
        """Return the errors of a field in the basis for each of some values. The basis grows.

        Raises:
            FactorizationError: If the solver for A* fails.
        """
        field_norms = self._field_norms(coefficients)
        gains = self._gains(solver, indices)
        allowed = rtol * field_norms / gains
        corrections, rest = self._corrections(solver, indices, coefficients, allowed)
        plain_sizes = np.hypot(self._norms(corrections), rest)
        matters = self._comm.bcast(plain_sizes > _FAR_BELOW * allowed)
        changes = self._improved(solver, indices, coefficients, allowed, matters)
        gains = np.maximum(gains, self._gains(solver, indices))

        changes[:, : coefficients.shape[1]] -= coefficients
        sizes = np.maximum(self._norms(changes), gains * plain_sizes)
        sizes = relative_residuals(np.where(np.isnan(sizes), np.inf, sizes), field_norms)
        return self._comm.bcast(Errors(sizes, changes))

    def _improved(
        self,
        solver: FineSolver,
        indices: np.ndarray,
        coefficients: np.ndarray,
        allowed: np.ndarray,
        matters: np.ndarray,
    ) -> np.ndarray:
        """Return better Galerkin solutions than the given ones, which are from a smaller basis.

        A solution stands in for the exact one only if it is clearly better. So the basis takes
        further steps for the values whose residual has hardly fallen, if their error `matters`.
        """
        basis = self._basis
        before = np.linalg.norm(basis.sketched_residuals(indices, coefficients)[1], axis=1)
        solutions = basis.solve(indices)
        for _ in range(_FURTHER_STEPS):
            after = np.linalg.norm(solutions.scaled_residuals, axis=1)
            lags = matters & (after > _CLEARLY_BETTER * before)
            if not lags.any():
                break
            self._corrections(solver, indices[lags], solutions.coefficients[lags], allowed[lags])
            solutions = basis.solve(indices)
        return solutions.coefficients

    def _corrections(
        self, solver: FineSolver, indices: np.ndarray, coefficients: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients of each z(μ), and the size of what they leave out.

        The residuals are orthogonalized with pivoting, by their sketches. What is left of each is
        taken to be amplified by A*⁻¹ as much as any of the samples was.
        """
        basis = self._basis
        vectors = basis.vectors
        _, sketches = basis.sketched_residuals(indices, coefficients)
        rest = np.linalg.norm(sketches, axis=1)
        weights = np.empty((len(indices), 0), SCALAR)  # of the samples in each residual
        residuals: list[np.ndarray] = []
        samples: list[np.ndarray] = []
        amplification = 0.0
        while len(samples) < _MOST_SAMPLES:
            excess = self._comm.bcast(relative_residuals(rest, allowed))
            if not excess.any() or (samples and amplification * excess.max() <= _NEGLIGIBLE):
                break
            worst = int(excess.argmax())
            field = coefficients[worst] @ vectors
            r = self._system.perturbed_residual(indices[worst], field, self._round_off)
            for weight, earlier in zip(weights[worst], residuals, strict=True):
                r -= weight * earlier
            z = solver.approximate(r, _SAMPLE_RTOL)
            size = abs(inner_products(self._comm, z[None], products(self._G, z[None])).item())
            if not np.isfinite(size):
                raise FactorizationError("The factors of the sweep are singular.")
            residuals.append(r)
            samples.append(z)
            amplification = self._comm.bcast(max(amplification, size**0.5 / rest[worst]))

            own_weights = sketches @ sketches[worst].conj() / rest[worst] ** 2
            sketches = sketches - np.outer(own_weights, sketches[worst])
            weights = np.column_stack([weights, own_weights])
            rest = np.linalg.norm(sketches, axis=1)

        for z in samples:
            basis.extend(z)
        block = np.array(samples, SCALAR).reshape(len(samples), vectors.shape[1])
        return weights @ basis.coefficients_of(block), amplification * rest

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
        return self._comm.bcast(np.where(np.isfinite(gains), np.maximum(gains, 1), np.inf))

    def _field_norms(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the norms of some fields. That of a constant is taken as its round-off."""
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
