"""How near a discrete problem is to being singular, on V_h and on the kernel W of the constraints.

The fine problem is well-posed if the form is nonsingular on V_h. The corrector problem (3.6) is
well-posed if the form is nonsingular on W. Neither implies the other, which is why the method can
break down on a well-posed problem.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.fem import DirichletBC
from dolfinx.mesh import Mesh

from dolfinx_signlod.analysis.gathered import (
    GatheredProblem,
    constrained_inverse,
    largest_eigenvalue,
)
from dolfinx_signlod.base import memory
from dolfinx_signlod.lod.constraints.moments import MOMENTS

#: The dense arrays of `critical_contrasts` take about this many bytes for each dof and each load.
_BYTES_PER_ENTRY = 48
#: A direction with less than this fraction of the largest energy comes from dependent loads.
_DEPENDENT = 1e-12
#: A function with less than this fraction of its energy on one side lies only on the other side.
_ONE_SIDED = 1e-8


def inf_sup_constant(
    a: ufl.Form,
    bcs: Iterable[DirichletBC],
    coarse_mesh: Mesh | None = None,
    interpolation: str = "oswald",
    *,
    H: float | None = None,
    degree: int | None = None,
) -> float:
    """Return the inf-sup constant of a form in the `|σ|`-energy norm.

    With ‖v‖² = ∫ `|σ|` ∇v · ∇v, it is

        inf over u of sup over v of a(u, v) / (‖u‖ ‖v‖).

    For a diffusion form it is 1 if σ has one sign, and 0 if the problem is singular. On the kernel
    of `I_H` it is the constant that (3.8) bounds from below.

    Args:
        a: The bilinear form.
        bcs: Its Dirichlet conditions.
        coarse_mesh: With a coarse mesh, u and v range over the kernel of `I_H`, where the
            correctors lie. Without one they range over the whole fine space.
        interpolation: The name of `I_H`, or `"moments"`, whose kernel needs no coarse mesh.
        H: For moments, as for `LODSpace`.
        degree: For moments, as for `LODSpace`. By default it is the first that a space would try.
    """
    problem, C = _read(a, bcs, coarse_mesh, interpolation, H, degree)
    A = problem.on_free_dofs(problem.matrix(a))
    E = problem.on_free_dofs(problem.stiffness(problem.sigma.moduli))
    try:
        solve = constrained_inverse(A, C)
    except RuntimeError:
        return 0.0
    # The largest eigenvalue of A⁻ᴴ E A⁻¹ E is 1 over the square of the constant.
    largest = largest_eigenvalue(lambda v: solve(E @ solve(E @ v), "H"), E.shape[0])
    return largest**-0.5 if largest > 0 else np.inf


def critical_contrasts(
    a: ufl.Form,
    bcs: Iterable[DirichletBC],
    coarse_mesh: Mesh | None = None,
    interpolation: str = "oswald",
    *,
    H: float | None = None,
    degree: int | None = None,
    trace_degree: int | None = None,
) -> np.ndarray:
    """Return the contrasts at which the diffusion term of a form is singular.

    Let a₊ and a₋ be the `|σ|`-energy products over Ω₊ and Ω₋, each divided by the mean of `|σ|` on
    its side. A contrast c is critical if some u ≠ 0 has

        a₊(u, v) = c a₋(u, v) for all v.

    So the result does not depend on the contrast that `a` itself has.

    Args:
        a: The bilinear form.
        bcs: Its Dirichlet conditions.
        coarse_mesh: As for `inf_sup_constant`.
        interpolation: As for `inf_sup_constant`.
        H: As for `inf_sup_constant`.
        degree: As for `inf_sup_constant`.
        trace_degree: As for `solve`.

    Returns:
        The critical contrasts other than 0 and infinity, ascending. If σ has one sign, there are
        none.
    """
    problem, C = _read(a, bcs, coarse_mesh, interpolation, H, degree)
    P = problem.trace_projection(trace_degree)
    sigma = problem.sigma
    if not sigma.changes_sign:
        return np.empty(0)
    volumes = sigma.fine.volumes
    mean_plus, mean_minus = sigma.sum_by_side(volumes * sigma.moduli) / sigma.sum_by_side(volumes)
    plus = problem.on_free_dofs(problem.stiffness(sigma.moduli * ~sigma.negative / mean_plus))
    minus = problem.on_free_dofs(problem.stiffness(sigma.moduli * sigma.negative / mean_minus))

    loads = _coupling_loads(plus.diagonal() > 0, minus.diagonal() > 0, C) @ P
    size = _BYTES_PER_ENTRY * loads.shape[0] * loads.shape[1]
    memory.require(problem.V.mesh.comm, size, "the eigenproblem")
    energy = plus + minus
    rest = sp.eye_array(P.shape[0]) - P
    constrained = P.T @ energy @ P + rest.T @ sp.diags_array(energy.diagonal()) @ rest
    Y = constrained_inverse(constrained, C @ P)(loads.T.toarray()).real

    # Make the responses orthonormal in the energy.
    squares, directions = np.linalg.eigh(Y.T @ (energy @ Y))
    independent = squares > _DEPENDENT * squares.max(initial=0)
    if not independent.any():
        return np.empty(0)
    Y = Y @ (directions[:, independent] / np.sqrt(squares[independent]))

    # An eigenvalue is the fraction s of the energy that lies in Ω₊, and c = s / (1 - s).
    shares = np.linalg.eigvalsh(Y.T @ (plus @ Y))
    shares = shares[(shares > _ONE_SIDED) & (shares < 1 - _ONE_SIDED)]
    return shares / (1 - shares)


def _coupling_loads(in_plus: np.ndarray, in_minus: np.ndarray, C: sp.csr_array) -> sp.csr_array:
    """Return loads, by (load, dof), whose responses span the modes of all critical contrasts.

    Functions that lie on only one side give the contrasts 0 and infinity. Their orthogonal
    complement is spanned by the responses to two kinds of load: a unit load at a dof on Γ, and the
    part in Ω₊ of a constraint that reaches into both sides. The masks say which dofs touch each
    side.
    """
    straddling = (abs(C) @ ~in_plus > 0) & (abs(C) @ ~in_minus > 0)
    on_interface = sp.eye_array(len(in_plus), format="csr")[in_plus & in_minus]
    return sp.vstack([on_interface, C[straddling].multiply(~in_minus)])


def _read(
    a: ufl.Form,
    bcs: Iterable[DirichletBC],
    coarse_mesh: Mesh | None,
    interpolation: str,
    H: float | None,
    degree: int | None,
) -> tuple[GatheredProblem, sp.csr_array]:
    """Return the problem, and C on the free dofs. For all of V_h, C has no rows."""
    problem = GatheredProblem(a, bcs, coarse_mesh)
    if coarse_mesh is None and interpolation != MOMENTS and H is None and degree is None:
        return problem, sp.csr_array((0, np.count_nonzero(problem.free)))
    constraints = problem.constraints(interpolation, H, degree)
    return problem, constraints.C[constraints.free][:, problem.free]
