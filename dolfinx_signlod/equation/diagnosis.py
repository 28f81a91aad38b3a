"""Signs that the problem itself is ill-posed, whatever the method.

The paper assumes that |σ| is bounded away from zero (section 2.1), and that the contrast is far
enough from 1, as in equation (2.7). The checks here look for a σ that is an indefinite tensor, that
passes through zero, or whose contrast is critical. A loss, Im σ ≠ 0, cures all three.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from dolfinx_signlod.base import phase, total, warn
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.parallel import first_found
from dolfinx_signlod.equation.coefficient import Coefficient, diagonal_terms, read_tensors
from dolfinx_signlod.equation.corners import LOSSY, critical_contrast
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.mesh_check import misleads

#: An eigenvalue, or a value of σ, below this fraction of |σ| has no sign.
_ZERO = 1e-10
#: Zeros at vertices run along the interface if this fraction of the cells along it have one.
_ALONG_INTERFACE = 1 / 4


@contextmanager
def diagnosed(equation: Equation) -> Iterator[bool]:
    """Warn if a problem looks ill-posed, and add that cause if a factorization in a block fails.

    It yields whether the problem looks well-posed.
    """
    if trouble := diagnose(equation):
        warn(trouble)
    try:
        yield trouble is None
    except FactorizationError as error:
        raise FactorizationError(f"{error} {trouble or ''}".strip()) from error


@phase("check")
def diagnose(equation: Equation) -> str | None:
    """Return a description of what is wrong with the problem, or None. Collective."""
    if not isinstance(equation, Diffusion):
        return None
    sigma = equation.sigma
    if trouble := _indefinite_tensor(sigma):
        return trouble
    if not sigma.changes_sign:
        return None
    return _passes_through_zero(sigma) or critical_contrast(sigma)


def mesh_trouble(equation: Equation, u: fem.Function) -> str | None:
    """Return why a solution on this mesh may be far from the true one, or None. Collective."""
    return misleads(equation.sigma, u) if isinstance(equation, Diffusion) else None


def _indefinite_tensor(sigma: Coefficient) -> str | None:
    """Look for a σ without loss whose symmetric part has eigenvalues of both signs."""
    if sigma.is_isotropic:
        return None
    fine = sigma.fine
    tensors = read_tensors(sigma.form, fine)
    eigenvalues = np.linalg.eigvalsh(tensors.real)
    sizes = np.abs(eigenvalues).max(axis=1, initial=0)
    noise = _ZERO * sizes
    both_signs = (eigenvalues[:, 0] < -noise) & (eigenvalues[:, -1] > noise)
    lossless = np.abs(tensors.imag).max(axis=(1, 2), initial=0) < LOSSY * sizes
    where = _first_cell(fine, both_signs & lossless)
    return where and (
        f"sigma is a tensor with eigenvalues of both signs near {where}, as in a hyperbolic "
        "material. The problem is not elliptic there, and the solution depends on the mesh. Add a "
        "loss (Im sigma > 0), and use solve(L, rtol=1e-8) or a direct solver."
    )


def _first_cell(fine: FineSpace, marked: np.ndarray) -> str | None:
    """Say where one of the marked cells of all ranks is, if there is any."""
    return first_found(
        fine.comm, fine.describe_cell(int(marked.argmax())) if marked.any() else None
    )


def _passes_through_zero(sigma: Coefficient) -> str | None:
    """Look for a cell in which a continuous σ without loss changes its sign."""
    fine = sigma.fine
    is_lossless = np.abs(sigma.values.imag) < LOSSY * sigma.moduli
    if not fine.comm.allreduce(np.count_nonzero(is_lossless & sigma.negative)):
        return None
    values = _at_corners(sigma)
    if values is None:
        return None
    noise = _ZERO * sigma.moduli[:, None]
    lossless = np.abs(values.imag).max(axis=1) < LOSSY * sigma.moduli
    has_zero = (values.real < -noise).any(axis=1) & (values.real > noise).any(axis=1)

    # A weight such as the radius vanishes on the boundary, where the interface may end. So zeros at
    # vertices count only if they run along the interface.
    on_interface = sigma.interface_dofs[fine.cell_corners]
    zero_on_interface = ((np.abs(values.real) <= noise) & on_interface).any(axis=1)
    own_counts = np.array([zero_on_interface.sum(), on_interface.any(axis=1).sum()])
    with_zero, touching = total(fine.comm, own_counts)
    if with_zero > _ALONG_INTERFACE * touching:
        has_zero |= zero_on_interface
    where = _first_cell(fine, has_zero & lossless)
    return where and (
        f"sigma is continuous and passes through zero near {where}, so the problem is degenerate "
        "and the solution depends on the mesh. For a jump between materials, use a DG0 function."
    )


def _at_corners(sigma: Coefficient) -> np.ndarray | None:
    """Return σ_11 by (owned cell, corner), or None if σ does not vary continuously in the cells."""
    a = sigma.form
    mesh = sigma.fine.V.mesh
    terms = [(i.subdomain_id(), diagonal[0]) for i, diagonal in diagonal_terms(a, sigma.fine.dim)]
    if all(ufl.checks.is_cellwise_constant(term) for _, term in terms):
        return None
    for _, term in terms:
        may_jump = extract_type(term, ufl.classes.Conditional)
        if may_jump or any(c.ufl_element().is_quadrature for c in extract_coefficients(term)):
            return None
    corners = basix.geometry(mesh.basix_cell())
    values = np.zeros((len(sigma.values), len(corners)), sigma.values.dtype)
    for number, term in terms:
        cells = a.domains["cell", number].ravel()
        on_mesh = ufl.as_vector([term, ufl.SpatialCoordinate(mesh)[0]])  # a number has no mesh
        values[cells] += fem.Expression(on_mesh, corners).eval(mesh, cells)[..., 0]
    return values
