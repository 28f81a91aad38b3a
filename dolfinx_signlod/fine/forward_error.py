"""The error of a fine solution, which a small residual does not bound.

For Maxwell's equations at a low frequency, a gradient leaves almost no residual, and the matrix may
have lost its term in k² to round-off. The potential of a floating conductor is as weakly held. So
the error is estimated by one more solve,

    e = A⁻¹ (r + δA x),

for the residual r and a perturbation δA of the size of the round-off in A.

Iterative refinement removes the part that is due to r. Scalar diffusion has a product with exact
row sums, which removes the other part too. The caller warns of what remains.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from dolfinx_signlod.base import ROUND_OFF
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import FineSystem

#: The estimate may be this many times too small, so refinement aims that much lower.
_SAFETY = 30
_MOST_ROUNDS = 12
#: The relative residual of an iterative solve for the error.
_RTOL = 1e-6
#: A field that varies by less than this fraction of its size counts as constant.
_CONSTANT = 1e-9
#: The gradient of round-off is at most this many times the gradient of an equally large field.
MOST_ROUGHNESS = 1e5


class Checked(NamedTuple):
    """A solution at the owned dofs, with an estimate of its error."""

    x: np.ndarray
    error: np.ndarray  # of about the size and the shape of the true one, but not of its sign
    relative_error: float  # `of_storing` included
    of_storing: float = 0.0  # the part of it that `error` lacks; see `error_of_storing`


def solve_and_check(
    solver: FineSolver, b: np.ndarray, rtol: float, limit: float, always: bool
) -> Checked:
    """Do as `FineSolver.solve`, and try to bring the relative error below a limit. Collective.

    With multigrid, a check takes as long as the solve. Unless it is `always` wanted, it is then
    left out where the contrast is too low to hide an error above the limit. The contrast is no
    such bound for convection, so a matrix that is not symmetric is always checked.
    """
    system = solver.system

    def solve(load: np.ndarray) -> Checked:
        x = solver.solve_anchored(load, rtol)
        may_skip = not always and solver.route == "multigrid" and system.is_symmetric
        if not may_skip or rtol * _contrast(system) > limit:
            return _check(solver, load, x, limit)
        return Checked(x, np.zeros_like(x), 0.0)

    checked = solve(b)
    if not system.null_space.has_weak_load:
        return checked
    response = solve(system.null_space.weak_load)
    return checked._replace(x=system.null_space.release(b, checked.x, response.x))


def error_of_storing(fine: FineSpace, x: np.ndarray, c: np.ndarray, limit: float) -> float:
    """Return the relative error of c + x that comes from rounding this sum. Collective.

    A large constant, in c or in x, takes digits from the gradient. The error is measured only where
    it may come near a limit. A constant field has none.
    """
    if not fine.is_diffusion:
        return 0.0
    comm = fine.comm
    spacings = np.spacing(np.abs(c + x))
    mean = comm.allreduce(x.sum()) / fine.size
    own = [values.max(initial=0) for values in (spacings, np.abs(x - mean))]
    spacing, variation = np.max(comm.allgather(own), axis=0)
    if variation <= ROUND_OFF * abs(mean) or spacing * MOST_ROUGHNESS <= limit * variation:
        return 0.0
    lost = spacings * np.random.default_rng(comm.rank).uniform(-0.5, 0.5, len(x))
    return _ratio(fine.norm(lost), fine.norm(x - mean))


def entry_round_off(fine: FineSpace) -> float:
    """Return the relative error of an assembled entry.

    A higher degree adds up more terms. A curl or a divergence is a difference of larger terms,
    and in 3D of more of them.
    """
    cancellation = 1 if fine.is_diffusion else 5 * max(fine.dim - 1, 1)
    return float(np.finfo(float).eps) * max(fine.degree, 1) * cancellation


def _check(solver: FineSolver, b: np.ndarray, x: np.ndarray, limit: float) -> Checked:
    """Estimate the error of a solution of the anchored system, and reduce it if that is needed."""
    system = solver.system

    def with_round_off(x: np.ndarray) -> np.ndarray:
        return solver.approximate(b - system.apply(x) + _round_off_of_product(system, x), _RTOL)

    error = with_round_off(x)
    if (size := _relative_size(system, error, x)) <= limit / _SAFETY:
        return Checked(x, error, size)

    apply = system.apply_precisely if system.fine.is_diffusion else system.apply
    size = np.inf
    for _ in range(_MOST_ROUNDS):
        correction = solver.approximate(b - apply(x), _RTOL)
        last_size, size = size, _relative_size(system, correction, x)
        if not size < last_size:
            break
        x = x + correction
        if size <= limit / _SAFETY:
            break
    if system.fine.is_diffusion:
        # A load such as ∫ σ e·∇v is a sum of fluxes that cancel, and keeps their round-off.
        term_sizes = np.abs(b) + max(system.fine.degree, 1) * system.flux_sizes(x)
        error = correction + solver.approximate(_round_off(system, term_sizes), _RTOL)
    else:
        error = with_round_off(x)
    return Checked(x, error, _relative_size(system, error, x))


def _contrast(system: FineSystem) -> float:
    """Return the ratio of the largest diagonal entry to the least, for scalar diffusion.

    Apart from the mesh's own conditioning, a relative residual can be this many times smaller than
    the relative error.
    """
    sizes = system.row_sizes[~system.null_space.fixed]
    extremes = np.array(
        system.fine.comm.allgather([sizes.min(initial=np.inf), sizes.max(initial=0)])
    )
    return extremes[:, 1].max() / extremes[:, 0].min()


def _round_off_of_product(system: FineSystem, x: np.ndarray) -> np.ndarray:
    """Return δA x, for errors in the last digit of the entries of A.

    One part is random. The other is the same in all rows, as round-off is on a regular mesh.
    """
    signs = np.random.default_rng([1, system.fine.comm.rank]).choice([-1.0, 1.0], len(x))
    term_sizes = system.apply(signs * x)
    of_diagonal = entry_round_off(system.fine) * system.A.getDiagonal().array_r * x
    return _round_off(system, term_sizes) + of_diagonal


def _round_off(system: FineSystem, values: np.ndarray) -> np.ndarray:
    """Return a random error in the last digit of each value."""
    random = np.random.default_rng([2, system.fine.comm.rank])
    return np.finfo(float).eps * random.uniform(-1, 1, len(values)) * values


def _relative_size(system: FineSystem, error: np.ndarray, x: np.ndarray) -> float:
    """Return ‖e‖ / ‖x‖. It is infinite if e is NaN.

    The dofs of a problem without a σ may have different units, so each is weighted by its row. For
    diffusion, a large constant in x must not hide an error in the rest.
    """
    comm = system.fine.comm
    if not system.fine.is_diffusion:
        weights = system.row_sizes**0.5
        return _ratio(_norm(comm, weights * error), _norm(comm, weights * x))
    parts = system.null_space.parts
    counts = parts.sums(np.ones(len(x)))
    of_error, of_x = (_norm(comm, v - (parts.sums(v) / counts)[parts.of_dofs]) for v in (error, x))
    whole = _norm(comm, x)
    return max(_ratio(_norm(comm, error), whole), _ratio(of_error, of_x + _CONSTANT * whole))


def _norm(comm: MPI.Intracomm, vector: np.ndarray) -> float:
    """Return the Euclidean norm, without squares that could underflow."""
    return float(np.hypot.reduce(comm.allgather(scipy.linalg.norm(vector, check_finite=False))))


def _ratio(error: float, size: float) -> float:
    if error == 0:
        return 0.0
    return error / size if np.isfinite(error) and size else np.inf
