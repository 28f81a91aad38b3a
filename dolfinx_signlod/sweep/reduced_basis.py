"""A growing reduced basis, with the Galerkin problem and the residual of every value in it.

The field for the value μ is u = Σ γ_p(μ) g_p + Σ y_j(μ) v_j. The g_p are the terms of the Dirichlet
data. The v_j are orthonormal and zero at the Dirichlet dofs, and y solves

    v_jᴴ (f(μ) - A(μ) u) = 0    for all j.

Testing with the conjugates keeps the sign of a loss, which keeps these small systems regular.

A fine residual for every value would cost too much while the basis grows. So each term is also
multiplied by a random "sketch" matrix S with few rows, for which ‖S r‖ is ‖r‖ to about 10 %.
The sketches include the round-off δA of the matrix, which the estimate of the errors must see.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR, total
from dolfinx_signlod.base.petsc import multiply_into
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.sweep.affine_system import AffineSystem
from dolfinx_signlod.sweep.vectors import BATCH, inner_products, norms

_SKETCH_ROWS = 128
#: A new vector is dropped if orthogonalization leaves less than this fraction of it.
_DEPENDENT = 1e-11


class ReducedSolutions(NamedTuple):
    """The Galerkin solutions for some values. The first axis of each array is the value."""

    coefficients: np.ndarray  # γ and then y
    residuals: np.ndarray  # S r
    scaled_residuals: np.ndarray  # S D^(-1/2) r, where D is the diagonal of the energy
    energies: np.ndarray  # the energy norm of u


class ReducedBasis:
    """The g_p and the v_j, and the terms of the system in them. All methods are collective."""

    def __init__(self, fine: FineSpace, system: AffineSystem) -> None:
        """Start with the Dirichlet data alone."""
        self._comm = fine.comm
        self.system = system
        self._energy = energy = system.energy
        self._diagonal = energy.getDiagonal().array_r.real.copy()
        self._sketch = _sketch_matrix(fine, system.fixed, self._diagonal)
        self._storage = np.empty((0, fine.num_owned), SCALAR)
        self.size = 0

        terms = len(system.matrices)
        self._images = np.empty(((2 * terms + 1) * BATCH, fine.num_owned), SCALAR)  # work space
        self._matrices = np.empty((terms, 0, 0), SCALAR)  # v_iᴴ A_q v_j
        self._loads = np.empty((0, len(system.loads.terms)), SCALAR)  # v_iᴴ f_q
        self._energies = np.empty((0, 0), SCALAR)
        self._diagonal_energies = np.empty(0)  # v_jᴴ D v_j
        # S (A_q + δA_q) v_j
        self._sketched_images = np.empty((terms, 0, 2 * _SKETCH_ROWS), SCALAR)
        self._sketched_loads = self._sketched(system.loads.terms)
        self._store(system.boundary_values.terms)

    @property
    def vectors(self) -> np.ndarray:
        """The g_p and then the v_j."""
        return self._storage[: self.size]

    @property
    def num_data(self) -> int:
        """The number of the g_p."""
        return len(self.system.boundary_values.terms)

    def extend(self, vector: np.ndarray) -> bool:
        """Add what is new in a vector that is zero at the Dirichlet dofs. Tells if there is any."""
        comm = self._comm
        orthonormal = self.vectors[self.num_data :]
        given = vector[None]
        new = given
        for _ in range(2):  # once is not enough where most of the vector cancels
            new = new - inner_products(comm, orthonormal, new).T @ orthonormal
        if not norms(comm, new) > _DEPENDENT * norms(comm, given):
            return False
        self._store(new / norms(comm, new))
        return True

    def solve(self, indices: np.ndarray) -> ReducedSolutions:
        """Solve the Galerkin problems of some values."""
        coefficients = self._shared_out(self._galerkin, indices, (self.size,))
        plain, scaled = self.sketched_residuals(indices, coefficients)
        squares = self._squared_energies(indices, coefficients)
        # The round-off in the energy of a large constant must not pass for a large field.
        round_off = self.round_off(coefficients) ** 2 / np.finfo(float).eps
        energies = np.maximum(squares - round_off, 0) ** 0.5
        return self._comm.bcast(ReducedSolutions(coefficients, plain, scaled, energies))

    def responses(self, indices: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the Galerkin solutions for other loads and no data, by (value, load, vector)."""
        first = self.num_data
        projected = inner_products(self._comm, self.vectors[first:], loads)

        def solve(batch: np.ndarray) -> np.ndarray:
            y = _solve_each(self._reduced_matrices(batch)[..., first:], projected)
            return np.pad(y.mT, [(0, 0), (0, 0), (first, 0)])

        return self._shared_out(solve, indices, (len(loads), self.size))

    def sketched_residuals(self, indices: np.ndarray, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return S r and S D^(-1/2) r for some values, given the coefficients of a field for each.

        The coefficients may be for a smaller basis. All ranks get the same bits, since they must
        agree on what to do next.
        """
        system = self.system
        sketches = system.loads.coefficients[indices] @ self._sketched_loads
        terms = zip(system.coefficients[indices].T, self._sketched_images, strict=True)
        for factors, images in terms:
            sketches -= (factors[:, None] * coefficients) @ images[: coefficients.shape[1]]
        return np.hsplit(self._comm.bcast(sketches), 2)

    def round_off(self, coefficients: np.ndarray) -> np.ndarray:
        """Return about the scaled residual that rounding leaves of each of some fields."""
        squares = np.abs(coefficients) ** 2 @ self._diagonal_energies[: coefficients.shape[1]]
        return np.finfo(float).eps * squares**0.5

    def _squared_energies(self, indices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return ∫ |σ| |∇u|² for some values. Without a σ it is Σ_q |c_q uᴴ A_q u|."""
        if self.system.has_sigma:
            return np.einsum("ij,ij->i", coefficients.conj() @ self._energies, coefficients).real
        of_terms = np.einsum("qij,ij->iq", coefficients.conj() @ self._matrices, coefficients)
        return np.abs(self.system.coefficients[indices] * of_terms).sum(axis=1)

    def _shared_out(
        self, solve: Callable[[np.ndarray], np.ndarray], indices: np.ndarray, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Have each rank solve for some of the values, with a result of a shape for each."""
        while (done := len(self._energies)) < self.size:
            self._project(self.vectors[done : done + BATCH])
        results = np.zeros((len(indices), *shape), SCALAR)
        own = np.arange(self._comm.rank, len(indices), self._comm.size)
        for batch in np.split(own, range(BATCH, len(own), BATCH)):
            results[batch] = solve(indices[batch])
        return total(self._comm, results)

    def _reduced_matrices(self, indices: np.ndarray) -> np.ndarray:
        """Return v_jᴴ A(μ) times each vector of the basis, for some values."""
        coefficients = self.system.coefficients[indices]
        return np.tensordot(coefficients, self._matrices[:, self.num_data :], axes=1)

    def _galerkin(self, indices: np.ndarray) -> np.ndarray:
        system = self.system
        known = system.boundary_values.coefficients[indices]
        first = known.shape[1]
        A = self._reduced_matrices(indices)
        f = system.loads.coefficients[indices] @ self._loads[first:].T
        b = f[..., None] - A[..., :first] @ known[..., None]
        return np.hstack([known, _solve_each(A[..., first:], b)[..., 0]])

    def _project(self, new: np.ndarray) -> None:
        """Add the rows and the columns of the next few vectors to each term."""
        comm = self._comm
        matrices = self.system.matrices
        count = len(new)
        size = len(self._energies) + count
        images = self._images[: (2 * len(matrices) + 1) * count]
        of_terms, of_adjoints, (of_energy,) = np.split(
            images.reshape(2 * len(matrices) + 1, count, images.shape[1]), [len(matrices), -1]
        )
        for A, own, own_adjoint in zip(matrices, of_terms, of_adjoints, strict=True):
            for v, image, adjoint_image in zip(new, own, own_adjoint, strict=True):
                multiply_into(image, A, v)
                multiply_into(adjoint_image, A, v, adjoint=True)
        for v, image in zip(new, of_energy, strict=True):
            multiply_into(image, self._energy, v)
        terms = zip(of_terms, self.system.round_off, strict=True)
        sketches = np.array([self._sketched(own + round_off * new) for own, round_off in terms])
        self._sketched_images = np.concatenate([self._sketched_images, sketches], axis=1)

        # One pass over the basis gives all products. Conjugating in place spares a copy.
        projected = total(comm, np.conjugate(images, out=images) @ self.vectors[:size].T)
        conjugate_columns, rows, (energy_rows,) = np.split(
            projected.reshape(-1, count, size), [len(matrices), -1]
        )
        self._matrices = _bordered(self._matrices, rows, conjugate_columns)
        self._energies = _bordered(self._energies, energy_rows, energy_rows)
        of_diagonal = total(comm, np.vecdot(new, self._diagonal * new).real)
        self._diagonal_energies = np.append(self._diagonal_energies, of_diagonal)
        loads = inner_products(comm, self.system.loads.terms, new).conj().T
        self._loads = np.concatenate([self._loads, loads])

    def _store(self, new: np.ndarray) -> None:
        size = self.size + len(new)
        if size > len(self._storage):  # rows that are not written take no memory
            storage = np.empty((2 * size + 32, new.shape[1]), SCALAR)
            storage[: self.size] = self.vectors
            self._storage = storage
        self._storage[self.size : size] = new
        self.size = size

    def _sketched(self, block: np.ndarray) -> np.ndarray:
        sketches = np.array([self._sketch @ vector for vector in block], SCALAR)
        return total(self._comm, sketches.reshape(len(block), 2 * _SKETCH_ROWS))


def _solve_each(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve a stack of small systems, by least squares if one is singular."""
    try:
        return np.linalg.solve(A, b)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(A) @ b


def _bordered(matrix: np.ndarray, rows: np.ndarray, adjoint_rows: np.ndarray) -> np.ndarray:
    """Add some last rows and columns to a matrix, or to each of a stack.

    The columns are given as the rows of the adjoint.
    """
    count = rows.shape[-2]
    result = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, count)] * 2)
    result[..., -count:] = adjoint_rows.conj().mT
    result[..., -count:, :] = rows
    return result


def _sketch_matrix(fine: FineSpace, fixed: np.ndarray, diagonal: np.ndarray) -> sp.csc_array:
    """Return this rank's columns of S, on top of its columns of S D^(-1/2).

    S adds each free dof to one random row, with a random sign.
    """
    random = np.random.default_rng(fine.comm.rank)
    rows = random.integers(_SKETCH_ROWS, size=len(fixed))
    signs = random.choice([-1.0, 1.0], size=len(fixed)) * ~fixed
    starts = np.arange(len(fixed) + 1)
    shape = _SKETCH_ROWS, len(fixed)
    halves = [sp.csc_array((signs / scale, rows, starts), shape) for scale in (1, diagonal**0.5)]
    return sp.vstack(halves, format="csc", dtype=SCALAR)
