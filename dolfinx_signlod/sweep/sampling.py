"""A*⁻¹ r(μ) for many values μ, from a few solves with A*.

The residuals of a sweep lie close to a space of few dimensions. They are orthogonalized with
pivoting, by their sketches, and A*⁻¹ is applied to the pivots, which are the "samples". What they
leave of each residual is its "rest". All functions are collective.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.sweep.affine_system import relative_residuals
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis
from dolfinx_signlod.sweep.vectors import Affine, inner_products, products

#: The sketches of the residuals cannot tell more directions apart than this.
_MOST_SAMPLES = 64
#: Sampling ends when the rest of each residual stands for this share of the allowed error.
_NEGLIGIBLE = 0.5
#: The relative residual of each solve with A*, if that is iterative.
_RTOL = 1e-3


class ResidualSamples:
    """The samples for the residuals of some fields in a basis.

    Attributes:
        solutions: A*⁻¹ times each sample.
        weights: The share of each sample in each residual, by (value, sample).
    """

    def __init__(
        self,
        solver: FineSolver,
        basis: ReducedBasis,
        G: PETSc.Mat,
        indices: np.ndarray,
        coefficients: np.ndarray,
    ) -> None:
        """Start with no sample, given a field for each value. G is the matrix of the norm."""
        self._solver = solver
        self._basis = basis
        self._G = G
        self._indices = indices
        self._fields = Affine(coefficients, basis.vectors[: coefficients.shape[1]])
        self._comm = solver.system.fine.comm
        self._rests = basis.sketched_residuals(indices, coefficients)[1]
        self._samples = np.empty((0, basis.vectors.shape[1]), SCALAR)
        self._amplification = 0.0  # the largest that A*⁻¹ has shown
        self.solutions = self._samples
        self.weights = np.empty((len(indices), 0), SCALAR)

    @property
    def left_out(self) -> np.ndarray:
        """About the norm of A*⁻¹ times the rest of each residual."""
        return self._amplification * np.linalg.norm(self._rests, axis=1)

    def take(self, allowed: np.ndarray) -> None:
        """Take samples until what they leave out is small beside each value's allowed error."""
        while len(self._samples) < _MOST_SAMPLES:
            sizes = np.linalg.norm(self._rests, axis=1)
            excess = self._comm.bcast(relative_residuals(sizes, allowed))
            is_enough = len(self._samples) and self._amplification * excess.max() <= _NEGLIGIBLE
            if is_enough or not excess.any():
                return
            self._add(int(excess.argmax()))

    def probe(self) -> None:
        """Measure how much A*⁻¹ amplifies the rests, by a random sum of all at the same length.

        A rest may be amplified far more than the samples are, as that of a gradient is.
        """
        sizes = np.linalg.norm(self._rests, axis=1)
        floors = 10 * self._basis.round_off(self._fields.coefficients)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))
        factors = np.divide(signs, sizes, out=np.zeros_like(sizes), where=sizes > floors)
        if (factors := self._comm.bcast(factors)).any():
            self._solve(self._sum_of_rests(factors), np.count_nonzero(factors) ** 0.5)

    def _add(self, position: int) -> None:
        """Take the rest of one residual as a sample."""
        r = self._sum_of_rests(np.arange(len(self._indices)) == position)
        sketch = self._rests[position]
        size = float(np.linalg.norm(sketch))
        self.solutions = np.vstack([self.solutions, self._solve(r, size)])
        self._samples = np.vstack([self._samples, r])

        weights = self._rests @ sketch.conj() / size**2
        self.weights = np.column_stack([self.weights, weights])
        self._rests = self._rests - np.outer(weights, sketch)

    def _sum_of_rests(self, factors: np.ndarray) -> np.ndarray:
        residuals = self._basis.system.sum_of_residuals(self._indices, self._fields, factors)
        return residuals - factors @ self.weights @ self._samples

    def _solve(self, r: np.ndarray, size: float) -> np.ndarray:
        """Return A*⁻¹ r, and note its norm over a size of r."""
        z = self._solver.approximate(r, _RTOL)
        square = abs(inner_products(self._comm, z[None], products(self._G, z[None])).item())
        if not np.isfinite(square):
            raise FactorizationError("The factors of the sweep are singular.")
        self._amplification = self._comm.bcast(max(self._amplification, square**0.5 / size))
        return z
