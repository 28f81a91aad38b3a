"""A*⁻¹ r(μ) for many values μ, from a few solves with A*.

The residuals of a sweep lie close to a space of few dimensions. They are orthogonalized with
pivoting, by their sketches, and A*⁻¹ is applied to the pivots, which are the "samples". The part of
a residual that the samples do not span is its "rest". All functions are collective.
"""

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import SCALAR, total
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis
from dolfinx_signlod.sweep.vectors import BATCH, Affine, inner_products, products, relative_sizes

#: The sketches of the residuals cannot tell more directions apart than this.
_MOST_SAMPLES = 64
#: Sampling ends when the rest of each residual stands for this fraction of the allowed error.
_NEGLIGIBLE = 0.5
#: The relative residual of each solve with A*, if that is iterative.
_RTOL = 1e-3


class ResidualSamples:
    """The samples for the residuals of some fields in a basis.

    Attributes:
        solutions: A*⁻¹ times each sample.
        weights: The coefficient of each sample in each residual, by (value, sample).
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

    def norms(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the norm of A*⁻¹ r for each value: by the samples, and with its rest too."""
        gram = inner_products(self._comm, self.solutions, products(self._G, self.solutions))
        of_samples = np.abs(np.vecdot(self.weights, self.weights @ gram.T)) ** 0.5
        of_rests = self._amplification * np.linalg.norm(self._rests, axis=1)
        return of_samples, np.hypot(of_samples, of_rests)

    def take(self, allowed: np.ndarray, most: int = _MOST_SAMPLES) -> None:
        """Take samples until what they leave out is small beside each value's allowed error."""
        while len(self._samples) < most:
            pivots: list[tuple[int, float]] = []
            count = min(BATCH, most - len(self._samples)) if self._amplification else 1
            while len(pivots) < count and (position := self._worst(allowed)) is not None:
                pivots.append((position, self._eliminate(position)))
            if not pivots:
                return
            positions, sizes = map(np.array, zip(*pivots, strict=True))
            self._add(positions, sizes)

    def probe(self) -> None:
        """Measure how much A*⁻¹ amplifies the rests, by a random sum of all at the same length.

        A rest may be amplified far more than the samples are. In Maxwell's equations that happens
        if it belongs to a gradient.
        """
        sizes = np.linalg.norm(self._rests, axis=1)
        floors = self._basis.round_off(self._fields.coefficients)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(sizes))
        factors = np.divide(signs, sizes + floors, out=np.zeros_like(sizes), where=sizes > 0)
        if (factors := self._comm.bcast(factors)).any():
            r = self._basis.system.sum_of_residuals(self._indices, self._fields, factors)
            r -= factors @ self.weights @ self._samples
            self._solve(r[None], np.sqrt([np.count_nonzero(factors)]))

    def _worst(self, allowed: np.ndarray) -> int | None:
        """Return the position of the value whose rest matters most, or None if none matters."""
        excess = self._comm.bcast(relative_sizes(np.linalg.norm(self._rests, axis=1), allowed))
        is_enough = 0 < self._amplification * excess.max() <= _NEGLIGIBLE
        return None if is_enough or not excess.any() else int(excess.argmax())

    def _eliminate(self, position: int) -> float:
        """Take the direction of one rest out of all sketches, and return its length."""
        sketch = self._rests[position]
        size = float(np.linalg.norm(sketch))
        weights = self._rests @ sketch.conj() / size**2
        self.weights = np.column_stack([self.weights, weights])
        self._rests = self._rests - np.outer(weights, sketch)
        self._rests[position] = 0
        return size

    def _add(self, positions: np.ndarray, sizes: np.ndarray) -> None:
        """Form the samples for the last pivots on the fine mesh, and solve for them."""
        system = self._basis.system
        indices = self._indices[positions]
        known = len(self._samples)
        fields = self._fields.of(positions)
        new = system.residuals(indices, fields)
        new -= system.coefficients[indices] @ system.round_off * fields * ~system.fixed
        weights = self.weights[positions]
        new = np.linalg.inv(weights[:, known:]) @ (new - weights[:, :known] @ self._samples)
        self.solutions = np.vstack([self.solutions, self._solve(new, sizes)])
        self._samples = np.vstack([self._samples, new])

    def _solve(self, block: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return A*⁻¹ times each row of a block, and note its norm over a size of that row."""
        solutions = self._solver.approximate_block(block, _RTOL)
        squares = np.abs(total(self._comm, np.vecdot(solutions, products(self._G, solutions))))
        if not np.isfinite(squares).all():
            raise FactorizationError("The factors of the sweep are singular.")
        self._amplification = self._comm.bcast(max(self._amplification, *(squares**0.5 / sizes)))
        return solutions
