"""An estimate of the relative error of a solution, in the unweighted H¹ seminorm.

A norm of the residual r can be far from that error. Its weight |σ| hides the regions where σ is
small, and an indefinite form amplifies a residual. So this module approximates the error e = A⁻¹ r
itself, by

    z = E⁻¹ D r,    e ≈ z + LOD(r - A z).

E is the |σ|-energy matrix, which is inverted only roughly, and the diagonal matrix D undoes the
sign or phase of σ. The LOD solve adds the coarse-scale error that z excites, which is large if the
problem is nearly singular.

That formula can miss what the space misses, such as the modes along the weak axis of an anisotropic
σ. So e is accepted only when A e accounts for most of r. Until then a Krylov method improves it,
and if that stalls, the fine solver computes it.

In a metal, the dissipated power is a small fraction of the energy. A field that is right to 5 % can
then have a power that is wrong by half. The same e gives the error of the power.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import SignLODError, log, phase, total
from dolfinx_signlod.equation.coefficient import Coefficient, read_tensors
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.coarse_problem import CoarseProblem
from dolfinx_signlod.lod.fine_solver import create_fine_solver

#: An error e is accepted if ‖r - A e‖ is at most this fraction of ‖r‖. One digit of e is enough.
_SOUGHT_REDUCTION = 1 / 8
#: Above this contrast within a coarse cell, that fraction is lowered.
_HARMLESS_CONTRAST = 300
#: Each direction of the Krylov method costs an LOD solve and two stored vectors.
_MOST_DIRECTIONS = 10
#: An estimate outside this range needs no fine solve: it is round-off, or it gets a warning anyway.
_ROUND_OFF_ERROR = 1e-7
_CLEARLY_LARGE = 0.2
#: The `rtol` of the fine solve for the error.
_FINE_RTOL = 1e-3
#: This keeps D bounded on the interface, where the two signs cancel in the diagonal of A.
_DAMPING = 0.1
#: A power below this fraction of the energy may be the round-off of a lossless form.
_LEAST_LOSS = 1e-11


class ErrorEstimator:
    """Estimates errors in one space. Vectors are stored by cell, and all methods are collective.

    Attributes:
        blindness: The square root of the anisotropy of σ. A norm with the weight |σ| can underrate
            a residual by this factor, compared with the dual of the true energy norm.
    """

    def __init__(self, coarse_problem: CoarseProblem, norm: ResidualNorm) -> None:
        self._coarse_problem = coarse_problem
        self._norm = norm
        self._matrices = coarse_problem.basis.matrices
        self.blindness = _anisotropy(self._matrices.sigma) ** 0.5
        # The scaled residual underrates a floating conductor's error by the root of the contrast.
        self._floating = (_contrast(self._matrices) / _HARMLESS_CONTRAST) ** 0.5

    @cached_property
    def fine_solver(self) -> FineSolver:
        """The solver of the fine system, which also serves the solves to an `rtol`."""
        return create_fine_solver(self._coarse_problem)

    @phase("check")
    def estimate(self, f: np.ndarray, u: np.ndarray, with_power: bool = False) -> float:
        """Estimate ‖∇(u - u_h)‖ / ‖∇u‖, where u_h is the fine solution for the load f.

        The result is infinite if it needs a fine solve and that fails. With `with_power` it is the
        relative error of the dissipated power, if that is larger. That option needs a real load and
        no Dirichlet data.
        """
        matrices = self._matrices
        residual = f - matrices.A.apply(u)
        error, converged = self._minimize_residual(residual)
        size = self._seminorm(u)
        if size == 0:
            return float(self._seminorm(error) != 0)
        power = _dissipated_power(matrices, u) if with_power else 0.0

        def relative(error: np.ndarray) -> float:
            of_field = self._seminorm(error) / size
            if not power:
                return of_field
            energy_of_error = matrices.comm.allreduce(error @ residual)  # a(e, e), unconjugated
            return max(of_field, abs(energy_of_error.imag) / power)

        estimate = relative(error)
        if converged or not _ROUND_OFF_ERROR < estimate < _CLEARLY_LARGE:
            return estimate
        log(matrices.comm, "The estimate of the error takes a fine solve.")
        try:
            return relative(self._fine_error(residual))
        except SignLODError:
            return np.inf

    def _seminorm(self, v: np.ndarray) -> float:
        return self._matrices.fine.norm(self._matrices.layout.function_on_fine(v))

    def _fine_error(self, residual: np.ndarray) -> np.ndarray:
        layout = self._matrices.layout
        b = layout.on_fine(residual) * ~layout.owned_fixed
        return layout.by_cell(self.fine_solver.solve(b, _FINE_RTOL))

    def _approximate_error(self, residual: np.ndarray) -> np.ndarray:
        """Return z + LOD(r - A z) with z = E⁻¹ D r. Away from Γ, D is the inverse of σ / |σ|."""
        A = self._matrices.A
        signs = self._matrices.layout.sum(A.diagonal()) / self._norm.diagonal
        D = (1 + _DAMPING) * signs.conj() / (_DAMPING + np.abs(signs) ** 2)
        z = self._norm.approximate_solve(D * residual)[0]
        return z + self._coarse_problem.solve(residual - A.apply(z)).by_cell

    def _minimize_residual(self, residual: np.ndarray) -> tuple[np.ndarray, bool]:
        """Solve A e = r roughly, as flexible GMRES would. Return e and whether it has converged.

        With the directions d_j so far, e = Σ c_j d_j minimizes ‖S (r - A e)‖₂, where
        S = diag(E)^(-1/2). The next direction is the `_approximate_error` for r - A e.
        """
        matrices = self._matrices
        layout = matrices.layout
        scale = ~layout.fixed / np.sqrt(self._norm.diagonal * layout.multiplicity)

        def length(v: np.ndarray) -> float:
            return matrices.comm.allreduce(np.vdot(v, v).real) ** 0.5

        target = scale * layout.sum(residual)
        sought = _SOUGHT_REDUCTION / max(self.blindness, self._floating) * length(target)
        shape = _MOST_DIRECTIONS, len(target)
        directions = np.empty(shape, target.dtype)  # unused rows cost nothing
        images = np.empty(shape, target.dtype)  # S A d_j
        gram = np.zeros((_MOST_DIRECTIONS, _MOST_DIRECTIONS), target.dtype)
        projections = np.zeros(_MOST_DIRECTIONS, target.dtype)
        rest = residual
        for j in range(_MOST_DIRECTIONS):
            directions[j] = self._approximate_error(rest)
            images[j] = scale * layout.sum(matrices.A.apply(directions[j]))

            # The normal equations gain a row and a column.
            n = j + 1
            gram[j, :n] = total(matrices.comm, images[:n] @ images[j].conj())
            gram[:n, j] = gram[j, :n].conj()
            projections[j] = matrices.comm.allreduce(np.vdot(images[j], target))
            coefficients = np.linalg.lstsq(gram[:n, :n], projections[:n])[0]
            error = coefficients @ directions[:n]
            if length(target - coefficients @ images[:n]) <= sought:
                return error, True
            rest = residual - matrices.A.apply(error)
        return error, False


def _anisotropy(sigma: Coefficient) -> float:
    """Return the largest condition number of the tensor σ on a cell, or 1 for a scalar."""
    if sigma.is_isotropic:
        return 1.0
    conditions = np.linalg.cond(read_tensors(sigma.form, sigma.fine), 1)
    return sigma.fine.comm.allreduce(float(conditions.real.max(initial=1)), op=MPI.MAX)


def _contrast(matrices: CellMatrices) -> float:
    """Return the largest ratio of two values of |σ| within one coarse cell. Collective."""
    ratios = matrices.sigma.moduli / matrices.least_moduli[matrices.partition.parent]
    return matrices.comm.allreduce(float(ratios.max(initial=1)), op=MPI.MAX)


def _dissipated_power(matrices: CellMatrices, u: np.ndarray) -> float:
    """Return Σ_K |Im a_K(u, u)|, in which a gain in one cell does not cancel a loss in another.

    The result is 0 without loss. It is also 0 if A ≠ Aᵀ, since Im a(u, u) is then not the power.
    """
    if not (matrices.symmetric and np.iscomplexobj(u)):
        return 0.0
    of_cells = matrices.layout.sum_per_cell(u.conj() * matrices.A.apply(u))
    power, energy = total(matrices.comm, np.abs([of_cells.imag, of_cells]).sum(axis=1))
    return float(power) if power > _LEAST_LOSS * energy else 0.0
