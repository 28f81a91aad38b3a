"""Signs that the problem itself is ill-posed, whatever the method."""

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from dolfinx_signlod.accuracy.corners import LOSSY, critical_contrast
from dolfinx_signlod.cells.coefficient import Coefficient, diagonal_terms, read_tensors
from dolfinx_signlod.cells.piecewise import PiecewiseForm
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.support.parallel import first_found, total


def diagnose(a: PiecewiseForm, sigma: Coefficient) -> str | None:
    """Return a description of what is wrong with the problem, or None. Collective."""
    if trouble := _indefinite_tensor(a, sigma):
        return trouble
    if not sigma.changes_sign:
        return None
    return _passes_through_zero(a, sigma) or critical_contrast(sigma)


def _indefinite_tensor(a: PiecewiseForm, sigma: Coefficient) -> str | None:
    """Look for a σ without loss whose symmetric part has eigenvalues of both signs."""
    if sigma.is_scalar:
        return None
    fine = sigma.fine
    tensors = read_tensors(a, fine)
    eigenvalues = np.linalg.eigvalsh(tensors.real)
    sizes = np.abs(eigenvalues).max(axis=1, initial=0)
    both_signs = (eigenvalues[:, 0] < -1e-12 * sizes) & (eigenvalues[:, -1] > 1e-12 * sizes)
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


def _passes_through_zero(a: PiecewiseForm, sigma: Coefficient) -> str | None:
    fine = sigma.fine
    mesh = sigma.fine.V.mesh
    terms = [(i.subdomain_id(), diagonal[0]) for i, diagonal in diagonal_terms(a, fine.dim)]
    if all(ufl.checks.is_cellwise_constant(term) for _, term in terms) or any(
        extract_type(term, ufl.classes.Conditional)  # a jump, and not a zero
        or any(c.ufl_element().is_quadrature for c in extract_coefficients(term))
        for _, term in terms
    ):
        return None
    corners = basix.geometry(mesh.basix_cell())
    values = np.zeros((len(sigma.values), len(corners)), sigma.values.dtype)
    for number, term in terms:
        cells = a.domains["cell", number].ravel()
        on_mesh = ufl.as_vector([term, ufl.SpatialCoordinate(mesh)[0]])  # a number has no mesh
        values[cells] += fem.Expression(on_mesh, corners).eval(mesh, cells)[..., 0]
    noise = 1e-10 * sigma.moduli[:, None]
    lossless = np.abs(values.imag).max(axis=1) < LOSSY * sigma.moduli
    zero = (values.real < -noise).any(axis=1) & (values.real > noise).any(axis=1)

    # A weight such as the radius vanishes on the boundary, where the interface may end. So zeros at
    # vertices count only if they run along the interface.
    on_interface = sigma.interface_dofs[fine.cell_corners]
    zero_on_interface = ((np.abs(values.real) <= noise) & on_interface).any(axis=1)
    counts = total(fine.comm, np.array([zero_on_interface.sum(), on_interface.any(axis=1).sum()]))
    if 4 * counts[0] > counts[1]:
        zero |= zero_on_interface
    where = _first_cell(fine, zero & lossless)
    return where and (
        f"sigma is continuous and passes through zero near {where}, so the problem is degenerate "
        "and the solution depends on the mesh. For a jump between materials, use a DG0 function."
    )
