"""Enriching a reduced basis until the Galerkin solution of every value is good enough.

A factorization costs as much as many solves with it, so each gives several vectors. The factors of
A(μ*) for the worst value μ* first give the solution for μ* itself. Each further vector is

    A(μ*)⁻¹ r(μ)

for the residual r of the nearest value μ that is not good yet, and stands for a further derivative
of the solution at μ*. If A has two terms, as in quasistatics, all residuals are parallel. The
vectors then span a Krylov space that serves every value. So the factors are kept for longer, and
give several vectors before the values are solved for again.

The residuals tell where to enrich, and the errors tell when to stop. Once all residuals are small,
`estimate` gives the errors. A value whose error is too large goes back, and its residual has to
fall by as much as its error has to.

The very first factors are for the middle value, with the added loss of
`AffineSystem.damped_matrix`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import SCALAR, SignLODError, log, memory
from dolfinx_signlod.base.errors import OutOfMemory
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.sweep.affine_system import AffineSystem
from dolfinx_signlod.sweep.estimate import Estimator
from dolfinx_signlod.sweep.reduced_basis import ReducedBasis, ReducedSolutions
from dolfinx_signlod.sweep.vectors import BATCH, Affine, relative_sizes

#: By dimension, how many vectors a factorization gives. Together they take about as long as it
#: does.
_VECTORS_PER_FACTORIZATION = {1: 1, 2: 4, 3: 24}
#: A factorization gives up to this many times more while the residuals are parallel.
_LONGER_IF_PARALLEL = 8
#: Several vectors are then added at once. About one in this many may turn out to be needless.
_VECTORS_PER_SPARE = 6
#: Two residuals are parallel if the cosine of their angle is above this.
_PARALLEL = 0.9
#: By dimension, the size beyond which the small systems take longer than fine solves would.
_MOST_VECTORS = {1: 300, 2: 300, 3: 1000}
#: The sketched residual must be below this fraction of rtol, so that the true one is below rtol.
_MARGIN = 0.7
#: The error is first estimated when the scaled residual is below this times rtol times the energy
#: norm of the field. It is then below rtol for most problems.
_SHARE_OF_FIELD = 0.05
#: The relative residual of each solve with A(μ*).
_INNER_RTOL = 1e-6
#: A value whose error is too large aims at this fraction of rtol.
_AIM = 0.5


class Reduced(NamedTuple):
    """The Galerkin solutions of all values, which are the first axis of each array."""

    fields: Affine
    errors: np.ndarray  # estimated; infinite for a value that the basis does not serve
    corrections: Affine  # the estimated error fields
    efforts: np.ndarray  # the size of the basis that made the value's residual small


class Greedy:
    """The state of the enrichment. All methods are collective.

    A value is "pending" until its residual is small or it is given up. Its "excess" is the factor
    by which its residual has still to fall. It is then "unchecked" until its error is estimated.
    """

    def __init__(
        self,
        fine: FineSpace,
        system: AffineSystem,
        basis: ReducedBasis,
        load_norms: np.ndarray,
        rtol: float,
    ) -> None:
        """Start from a basis that holds the Dirichlet data alone.

        A residual is relative to `load_norms`, or to the load of this system if that is smaller.
        """
        count = len(load_norms)
        comm = fine.comm
        self._fine = fine
        self._system = system
        self._basis = basis
        self._rtol = rtol
        vector_size = SCALAR.itemsize * fine.size / comm.size
        self._most_vectors = min(_MOST_VECTORS[fine.dim], memory.room(comm) / 4 / vector_size)
        self._coefficients = np.zeros((count, 0), SCALAR)
        self._efforts = np.full(count, np.inf)
        self._errors = np.full(count, np.inf)
        self._corrections = Affine(self._coefficients, basis.vectors[:0])
        self._demands = np.full(count, np.inf)  # on the scaled residuals, after a failed check
        self._estimator = Estimator(fine, basis)
        self._pending = np.arange(count)
        own_norms = np.linalg.norm(basis.solve(self._pending).residuals, axis=1)
        self._load_norms = np.minimum(own_norms, load_norms)
        self._errors[own_norms == 0] = 0
        self._update()

    def run(
        self,
        fine_system: Callable[[int, PETSc.Mat], FineSystem],
        on_vector: Callable[[int], object],
    ) -> Reduced:
        """Enrich until no value is pending or unchecked.

        Args:
            fine_system: Returns the system of a value, given its matrix.
            on_vector: Is told after each new vector how many values are good.
        """
        solver: FineSolver | None = None
        for centre, A in self._centres():
            solves = max(len(self._pending), 1)  # without factors, each may need a solve of its own
            try:
                if solver is None:
                    solver = FineSolver(fine_system(centre, A), solves=solves)
                else:
                    solver = solver.succeeded_by(fine_system(centre, A), solves)
                PETSc.garbage_cleanup(self._fine.comm)  # free the matrices of the last one
                self._use(centre, solver, on_vector)
            except OutOfMemory:
                raise
            except SignLODError:  # it is solved for alone later, which names the cause
                self._update()
                self._give_up(centre)
                solver = None
                continue
            log(
                self._fine.comm,
                f"The route {solver.route} for the value i = {centre} has brought the basis to "
                f"{self._basis.size} vectors. {len(self._pending)} values are left.",
            )
        used = self._coefficients.any(axis=0).nonzero()[0].max(initial=-1) + 1
        fields = Affine(self._coefficients[:, :used], self._basis.vectors[:used])
        return Reduced(fields, self._errors, self._corrections, self._efforts)

    @property
    def _unchecked(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self._efforts) & np.isinf(self._errors))

    @property
    def _can_go_on(self) -> bool:
        return len(self._pending) > 0 and self._basis.size < self._most_vectors

    def _centres(self) -> Iterator[tuple[int, PETSc.Mat]]:
        """Yield the values μ* with the matrices to factorize, for as long as they are of use."""
        if self._can_go_on:  # all values are about equally bad, and the middle one serves them best
            middle = int(self._pending[len(self._pending) // 2])
            yield middle, self._system.damped_matrix(self._fine.comm, middle)
        factorized: set[int] = set()
        while self._can_go_on or len(self._unchecked):
            if self._can_go_on:
                worst = int(self._pending[self._excess.argmax()])
            else:  # the last factors have failed
                worst = int(self._unchecked[len(self._unchecked) // 2])
            if worst in factorized:
                self._give_up(worst)
            else:
                factorized.add(worst)
                yield worst, self._system.matrix(worst)

    def _use(self, centre: int, solver: FineSolver, on_vector: Callable[[int], object]) -> None:
        """Enrich with the solver for the value `centre`, and estimate errors where that is due.

        After the first estimate the same factors get a second turn, since a few more vectors are
        usually all that is missing.
        """
        is_first_check = np.isinf(self._demands).all()
        for _ in range(2 if is_first_check else 1):
            if self._can_go_on:
                self._enrich_around(centre, solver, on_vector)
            if self._can_go_on and np.isinf(self._demands).all():
                return
            self._check(solver)
        on_vector(int(np.isfinite(self._efforts).sum()))

    def _check(self, solver: FineSolver) -> None:
        """Estimate the errors of the unchecked values, and of the values that have failed before.

        Factors that are far from a value may overrate its error, and later ones may be nearer.
        """
        has_failed = np.isfinite(self._demands[self._pending])
        indices = np.union1d(self._unchecked, self._pending[has_failed])
        if not len(indices):
            return
        self._widen()
        coefficients = self._coefficients[indices]
        residuals = np.linalg.norm(self._basis.sketched_residuals(indices, coefficients)[1], axis=1)
        sizes, corrections = self._estimator.estimate(solver, indices, coefficients, self._rtol)

        is_good = sizes <= self._rtol
        good, bad = indices[is_good], indices[~is_good]
        self._errors[good] = sizes[is_good]
        self._keep_corrections(good, Affine(corrections.coefficients[is_good], corrections.terms))
        self._efforts[good] = np.minimum(self._efforts[good], self._basis.size)
        self._efforts[bad] = np.inf
        self._demands[bad] = residuals[~is_good] * _AIM * self._rtol / sizes[~is_good]
        self._pending = np.union1d(np.setdiff1d(self._pending, good), bad)
        self._update()

    def _keep_corrections(self, indices: np.ndarray, corrections: Affine) -> None:
        """Store the error fields of some values, in at most one vector for each."""
        if len(indices) < len(corrections.terms):
            corrections = Affine(np.eye(len(indices)), corrections.of(np.arange(len(indices))))
        weights = np.zeros((len(self._errors), len(corrections.terms)), SCALAR)
        weights[indices] = corrections.coefficients
        self._corrections = self._corrections.plus(Affine(weights, corrections.terms))

    def _enrich_around(
        self, centre: int, solver: FineSolver, on_vector: Callable[[int], object]
    ) -> None:
        """Add the vectors that the solver for the value `centre` gives."""
        usual_count = _VECTORS_PER_FACTORIZATION[self._fine.dim]
        position = min(int(self._pending.searchsorted(centre)), len(self._pending) - 1)
        first = self._basis.size
        at_once = 1
        while (count := self._basis.size - first) < _LONGER_IF_PARALLEL * usual_count:
            has_grown = self._add_corrections(solver, position, at_once)
            on_vector(int(np.isfinite(self._efforts).sum()))
            if not (has_grown and self._can_go_on and solver.route != "multigrid"):
                return
            position = self._nearest_to(centre)
            if self._is_parallel_to_worst(position):
                position = int(self._excess.argmax())  # the same direction, with less round-off
                at_once = min(1 + count // _VECTORS_PER_SPARE, BATCH)
            elif self._basis.size - first >= usual_count:
                return
            else:
                at_once = 1

    def _add_corrections(self, solver: FineSolver, position: int, count: int) -> bool:
        """Add the first vectors of GMRES for a pending value μ. Tells whether the basis has grown.

        The first is A(μ*)⁻¹ r(μ), and each further one A(μ*)⁻¹ A(μ) times the one before.
        """
        basis = self._basis
        value = self._pending[[position]]
        field = self._solutions.coefficients[[position]] @ basis.vectors
        (r,) = self._system.residuals(value, field)
        has_grown = basis.extend(solver.solve(r, _INNER_RTOL))
        if has_grown and count > 1:
            A = self._system.matrix(int(value[0]))
            for _ in range(count - 1):
                image = multiply(A, basis.vectors[-1]) * ~self._system.fixed
                if not basis.extend(solver.solve(image, _INNER_RTOL)):
                    break
            A.destroy()
        self._update()
        return has_grown

    def _nearest_to(self, centre: int) -> int:
        """Return the position of the pending value whose problem the centre's field solves best."""
        coefficients = np.tile(self._coefficients[centre], (len(self._pending), 1))
        residuals, _ = self._basis.sketched_residuals(self._pending, coefficients)
        return int(self._over_loads(residuals).argmin())

    def _is_parallel_to_worst(self, position: int) -> bool:
        own, worst = self._solutions.residuals[[position, self._excess.argmax()]]
        lengths = np.linalg.norm(own) * np.linalg.norm(worst)
        return bool(abs(np.vdot(own, worst)) > _PARALLEL * lengths)

    def _over_loads(self, residuals: np.ndarray) -> np.ndarray:
        """Return ‖r‖ / ‖b‖, given a sketched residual for each pending value."""
        load_norms = self._load_norms[self._pending]
        return relative_sizes(np.linalg.norm(residuals, axis=1), load_norms)

    def _update(self) -> None:
        """Solve for the pending values in the present basis, and retire the good ones."""
        solutions = self._basis.solve(self._pending)
        self._widen()
        self._coefficients[self._pending] = solutions.coefficients

        scaled_norms = np.linalg.norm(solutions.scaled_residuals, axis=1)
        over_fields = relative_sizes(scaled_norms, solutions.energies) / _SHARE_OF_FIELD
        over_loads = self._over_loads(solutions.residuals) / _MARGIN
        self._solutions = solutions
        over_demands = scaled_norms / np.maximum(self._demands[self._pending], np.finfo(float).tiny)
        self._excess = np.maximum(np.maximum(over_loads, over_fields) / self._rtol, over_demands)
        is_good = self._excess <= 1
        self._efforts[self._pending[is_good]] = self._basis.size
        self._keep(~is_good)

    def _widen(self) -> None:
        """Give the coefficients a zero for each new vector of the basis."""
        growth = [(0, 0), (0, self._basis.size - self._coefficients.shape[1])]
        self._coefficients = np.pad(self._coefficients, growth)

    def _give_up(self, value: int) -> None:
        if np.isinf(self._errors[value]):
            self._efforts[value] = np.inf
        self._keep(self._pending != value)

    def _keep(self, mask: np.ndarray) -> None:
        self._pending = self._pending[mask]
        self._excess = self._excess[mask]
        self._solutions = ReducedSolutions._make(array[mask] for array in self._solutions)
