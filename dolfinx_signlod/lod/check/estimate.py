"""An estimate of the relative error of a solution, in the plain H¹ seminorm.

A norm of the residual r can be far from that error: its weight |σ| hides what goes on where σ is
small, and an indefinite form amplifies it. So this approximates the error e = A⁻¹ r itself, by

    z = E⁻¹ D r,    e ≈ z + LOD(r - A z).

E is the |σ|-energy matrix, which is solved with roughly, and D undoes the sign or phase of σ. The
LOD solve adds what the fine-scale error excites on the coarse scale, as near a resonance.

In a metal the dissipated power is a small share of the energy, so a field that is right to 5 % can
have a power that is wrong by half. The same e tells that error too.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_signlod.base import phase, total
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.check.residual import ResidualNorm
from dolfinx_signlod.lod.coarse_problem import CoarseProblem

#: A first estimate below this is good enough. A larger one could decide a warning, and is refined.
_CLEARLY_SMALL = 0.04
#: Each direction of the refinement costs an LOD solve and two stored vectors.
_MOST_DIRECTIONS = 10
#: The refinement stops at this share of the residual, since one digit of the error is enough.
_SOUGHT_REDUCTION = 1 / 8
#: If it leaves more than this share, its result may be too small, and the first estimate counts.
_TRUSTED_REDUCTION = 1 / 2
#: Keeps D bounded on the interface, where the two signs cancel in the diagonal of A.
_DAMPING = 0.1
#: A power below this share of the energy may be the round-off of a form without loss.
_LEAST_LOSS = 1e-11


@phase("check")
def estimate_error(
    coarse_problem: CoarseProblem,
    norm: ResidualNorm,
    f: np.ndarray,
    u: np.ndarray,
    with_power: bool = False,
) -> float:
    """Estimate ‖∇(u - u_h)‖ / ‖∇u‖ for a load and a function by cell. Collective.

    `with_power` takes the relative error of the dissipated power instead, if that is larger. It is
    for a real load without Dirichlet data.
    """
    matrices = coarse_problem.basis.matrices
    layout = matrices.layout
    signs = layout.sum(matrices.A.diagonal()) / norm.diagonal
    D = (1 + _DAMPING) * signs.conj() / (_DAMPING + np.abs(signs) ** 2)  # 1/signs where |signs| = 1

    def approximate_error(r: np.ndarray) -> np.ndarray:
        z = norm.approximate_solve(D * r)[0]
        return z + coarse_problem.solve(r - matrices.A.apply(z)).by_cell

    def seminorm(v: np.ndarray) -> float:
        return matrices.fine.h1_seminorm(layout.function_on_fine(v))

    residual = f - matrices.A.apply(u)
    first_error = approximate_error(residual)
    size = seminorm(u)
    if size == 0:
        return float(seminorm(first_error) != 0)
    power = _dissipated_power(matrices, u) if with_power else 0.0

    def relative(error: np.ndarray) -> float:
        of_field = seminorm(error) / size
        if not power:
            return of_field
        energy_of_error = matrices.comm.allreduce(error @ residual)  # a(e, e), unconjugated
        return max(of_field, abs(energy_of_error.imag) / power)

    first = relative(first_error)
    if not first > _CLEARLY_SMALL:
        return first
    error, converged = _minimize_residual(matrices, norm, residual, first_error, approximate_error)
    refined = relative(error)
    return refined if converged else max(first, refined)


def _dissipated_power(matrices: CellMatrices, u: np.ndarray) -> float:
    """Return Σ_K |Im a_K(u, u)|, in which a gain does not cancel a loss.

    It is 0 if there is no loss, or if A differs from Aᵀ, so that the energy does not tell it.
    """
    if not (matrices.symmetric and np.iscomplexobj(u)):
        return 0.0
    of_cells = matrices.layout.sum_per_cell(u.conj() * matrices.A.apply(u))
    power, energy = total(matrices.comm, np.abs([of_cells.imag, of_cells]).sum(axis=1))
    return float(power) if power > _LEAST_LOSS * energy else 0.0


def _minimize_residual(
    matrices: CellMatrices,
    norm: ResidualNorm,
    residual: np.ndarray,
    first_direction: np.ndarray,
    next_direction: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, bool]:
    """Improve on a first solution of A e = r, as flexible GMRES would.

    With the directions d_j so far, e = Σ c_j d_j minimizes ‖S (r - A e)‖₂, where S =
    diag(E)^(-1/2). The next direction is `next_direction(r - A e)`.

    Returns:
        e by cell, and whether its residual has fallen enough to trust it.
    """
    layout = matrices.layout
    scale = ~layout.fixed / np.sqrt(norm.diagonal * layout.multiplicity)

    def length(v: np.ndarray) -> float:
        return matrices.comm.allreduce(np.vdot(v, v).real) ** 0.5

    target = scale * layout.sum(residual)
    given = length(target)
    directions = np.empty((_MOST_DIRECTIONS, len(target)), target.dtype)  # unused rows cost nothing
    images = np.empty_like(directions)  # S A d_j
    gram = np.zeros((_MOST_DIRECTIONS, _MOST_DIRECTIONS), target.dtype)
    projections = np.zeros(_MOST_DIRECTIONS, target.dtype)
    error = first_direction
    for j in range(_MOST_DIRECTIONS):
        directions[j] = next_direction(residual - matrices.A.apply(error)) if j else first_direction
        images[j] = scale * layout.sum(matrices.A.apply(directions[j]))

        # The normal equations gain a row and a column.
        n = j + 1
        gram[j, :n] = total(matrices.comm, images[:n] @ images[j].conj())
        gram[:n, j] = gram[j, :n].conj()
        projections[j] = matrices.comm.allreduce(np.vdot(images[j], target))
        coefficients = np.linalg.lstsq(gram[:n, :n], projections[:n])[0]
        error = coefficients @ directions[:n]
        left = length(target - coefficients @ images[:n])
        if j and left < _SOUGHT_REDUCTION * given:
            break
    return error, left < _TRUSTED_REDUCTION * given
