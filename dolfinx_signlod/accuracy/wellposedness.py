"""Signs that the problem itself is ill-posed, whatever the method."""

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients, extract_type

from dolfinx_signlod.cells.coefficient import Coefficient, diagonal_terms
from dolfinx_signlod.cells.forms import PiecewiseForm
from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.support.parallel import first_found
from dolfinx_signlod.symmetry.interface import interface_dofs, sum_at_dofs

_NEAR_ONE = 1.002  # a contrast below this counts as -1
_LOSSY = 1e-3  # |Im σ| / |σ| above this makes the problem well-posed
# A staircase that stands for a smooth interface has corners too. So a corner counts only if it
# stays one when the interface is blurred over about four fine cells, and is sharper than 126°.
_BLUR_STEPS, _SHARP = 32, 0.15
_CUBE_CORNER = 5.5  # in 3D the formula for angles holds for edges, and overstates points


def diagnose(a: PiecewiseForm, sigma: Coefficient) -> str | None:
    """Return a description of what is wrong with the problem, or None. Collective."""
    if not sigma.changes_sign:
        return None
    return _passes_through_zero(a, sigma) or _critical_contrast(sigma)


def _passes_through_zero(a: PiecewiseForm, sigma: Coefficient) -> str | None:
    nesting, mesh = sigma.nesting, sigma.nesting.V.mesh
    terms = [
        (i.subdomain_id(), diagonal[0]) for i, diagonal in diagonal_terms(a, nesting.coarse.dim)
    ]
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
        values[cells] += fem.Expression(term, corners, comm=mesh.comm).eval(mesh, cells)
    noise = 1e-10 * sigma.moduli
    zero = (values.real.min(axis=1) < noise) & (values.real.max(axis=1) > -noise)
    zero &= np.abs(values.imag).max(axis=1) < _LOSSY * sigma.moduli
    where = first_found(nesting.comm, nesting.describe_cell(zero.argmax()) if zero.any() else None)
    return where and (
        f"sigma is continuous and passes through zero near {where}, so the problem is degenerate "
        "and the solution depends on the mesh. For a jump between materials, use a DG0 function."
    )


def _corner_angles(sigma: Coefficient, cells: np.ndarray) -> np.ndarray:
    """Return the plane or solid angle at each corner of the given fine cells."""
    nesting, dim = sigma.nesting, sigma.nesting.coarse.dim
    x = nesting.x[geometry.cell_dofs(nesting.V)[cells]]
    edges = basix.topology(nesting.V.mesh.basix_cell())[1]
    ends = [[sum(edge) - j for edge in edges if j in edge] for j in range(x.shape[1])]
    rays = x[:, ends] - x[:, :, None]
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    cosines = np.einsum("cjkx,cjkx->cj", rays, np.roll(rays, 1, axis=2))
    if dim == 3:  # the formula of Van Oosterom and Strackee
        return 2 * np.arctan2(np.abs(np.linalg.det(rays)), 1 + cosines)
    return np.arccos(np.clip(cosines / 2, -1, 1))


def _blurred(sigma: Coefficient) -> list[np.ndarray]:
    """Return the indicator of Ω₋ at the dofs after a little and after more diffusion."""
    V, cells = sigma.nesting.V, geometry.cell_dofs(sigma.nesting.V)
    dofs, starts = np.arange(len(sigma.nesting.x)), np.arange(len(cells) + 1) * cells.shape[1]
    entries = np.full(cells.size, 1 / cells.shape[1]), cells.ravel(), starts
    mean = sp.csr_array(entries, shape=(len(cells), len(dofs)))
    masses, by_cell = sum_at_dofs(V, dofs, mean.T @ sigma.nesting.volumes), sigma.negative * 1.0
    results = []
    for step in range(1, _BLUR_STEPS + 1):
        at_dofs = sum_at_dofs(V, dofs, mean.T @ (by_cell * sigma.nesting.volumes)) / masses
        by_cell = mean @ at_dofs
        if step in (_BLUR_STEPS // 8, _BLUR_STEPS):
            results.append(at_dofs)
    return results


def _critical_contrast(sigma: Coefficient) -> str | None:
    """Compare the contrast at each interface vertex with the critical interval of its angle."""
    nesting, comm, dim = sigma.nesting, sigma.nesting.comm, sigma.nesting.coarse.dim
    on_interface, dofs = interface_dofs(sigma), geometry.cell_dofs(nesting.V)
    cells = np.flatnonzero(on_interface[dofs] @ np.ones(dofs.shape[1], dtype=bool))
    vertices = np.flatnonzero(on_interface[: nesting.V.dofmap.index_map.size_local])
    angles = _corner_angles(sigma, cells)

    def around(values: np.ndarray) -> np.ndarray:
        return sum_at_dofs(nesting.V, dofs[cells], angles * values[cells, None])[vertices]

    plus, minus = around(~sigma.negative), around(sigma.negative)
    ratios = around(sigma.moduli * sigma.negative) / around(sigma.moduli * ~sigma.negative)
    ratios *= plus / minus
    lossless = around(np.abs(sigma.values.imag)) < _LOSSY * around(sigma.moduli)
    contrasts = np.where(lossless, np.maximum(ratios, 1 / ratios), np.inf)
    if dim > 1 and 4 * comm.allreduce((contrasts < _NEAR_ONE).sum()) > comm.allreduce(
        len(vertices)
    ):
        return (
            "The contrast at the interface is -1, which is critical: the problem is ill-posed, and "
            "singular on a symmetric mesh. Change the contrast, or add a loss (Im sigma > 0)."
        )

    def bound(sharpness: np.ndarray) -> np.ndarray:
        """The end of the critical interval, where Ω₋ takes 1/2 ± sharpness of the full angle."""
        return np.minimum(
            (0.5 + sharpness) / (0.5 - sharpness), _CUBE_CORNER if dim == 3 else np.inf
        )

    def is_critical(sharpness: np.ndarray) -> np.ndarray:
        return (sharpness > _SHARP) & (contrasts < bound(sharpness) * (1 + 1e-6))

    excess = minus / (plus + minus) - 0.5
    if not comm.allreduce(is_critical(np.abs(excess)).sum()):
        return None
    blurred = [(fraction[vertices] - 0.5) * np.sign(excess) for fraction in _blurred(sigma)]
    sharpness = np.minimum.reduce([np.abs(excess), *blurred])
    message = None
    if (critical := is_critical(sharpness)).any():
        i = np.argmax(sharpness * critical)
        end = bound(sharpness)[i]
        message = (
            f"The contrast {ratios[i]:.3g} lies in the critical interval, about [{1 / end:.2g}, "
            f"{end:.2g}], of the interface's corner at "
            f"{geometry.describe_point(nesting.x[vertices[i]], dim)}: the problem is ill-posed and "
            "even the fine solution does not converge. Round the corner, change the contrast, or "
            "add a loss (Im sigma > 0)."
        )
    return first_found(comm, message)
