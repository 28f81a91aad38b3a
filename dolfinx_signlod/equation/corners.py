"""The contrast at the interface, against the critical interval of each of its corners.

The problem is ill-posed if the contrast lies in an interval [1/r, r] that depends on the shape of Γ
(section 1 of the paper). A smooth interface has r = 1. At a corner of angle θ < π,

    r = (2π - θ) / θ = (1/2 + s) / (1/2 - s),

where the "sharpness" s is the distance of 1/2 from the fraction of the full angle that Ω₋ fills.
"""

from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base.parallel import first_found
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace

#: |Im σ| / |σ| above this makes the problem well-posed.
LOSSY = 1e-3
#: A contrast below this is as bad as 1, if it holds at more than the following fraction of the
#: vertices on Γ.
_NEAR_ONE = 1.002
_NEAR_ONE_SHARE = 1 / 4
#: The interval includes its ends, whatever the round-off in the angles.
_WITH_ENDS = 1 + 1e-6
#: A mesh has critical contrasts of its own, up to about this factor beyond a corner's interval.
_NEARLY = 1.5
# A staircase that stands for a smooth interface has corners too. So a corner counts only if it
# stays one when the interface is blurred over about four fine cells, and is sharper than 126°.
_BLUR_STEPS = 32
SHARP = 0.15
#: If at most this fraction of the corners survives the blurring, the interface is a staircase.
_LASTING = 3 / 4
#: The largest r in 3D, where the formula holds for edges and overstates points.
_CUBE_CORNER = 5.5


class Interface(NamedTuple):
    """The owned vertices on Γ."""

    dim: int
    vertices: np.ndarray
    ratios: np.ndarray  # |σ₋| / σ₊
    contrasts: np.ndarray  # the larger of that and its inverse; infinite where there is a loss
    lossy_ratios: np.ndarray  # σ₋ / σ₊, with the losses of both sides as its phase
    excess: np.ndarray  # the fraction of the full angle in Ω₋, minus 1/2

    def interval_ends(self, sharpness: np.ndarray) -> np.ndarray:
        """Return the end r of each vertex's critical interval."""
        ends = (0.5 + sharpness) / (0.5 - sharpness)
        return np.minimum(ends, _CUBE_CORNER) if self.dim == 3 else ends

    def is_critical(self, sharpness: np.ndarray) -> np.ndarray:
        return (sharpness > SHARP) & (self.contrasts < self.interval_ends(sharpness) * _WITH_ENDS)


def has_critical_stairs(sigma: Coefficient) -> bool:
    """Tell whether the contrast is critical for a corner of the fine cells along Γ. Collective."""
    if not sigma.changes_sign or sigma.fine.dim == 1:
        return False
    interface = read_interface(sigma)
    return sigma.fine.comm.allreduce(interface.is_critical(np.abs(interface.excess)).sum()) > 0


def least_critical_loss(sigma: Coefficient) -> float:
    """Return the least loss angle at the corners that would be nearly critical without it.

    It is infinite if there are none. Collective.
    """
    interface = read_interface(sigma)
    contrasts = np.maximum(interface.ratios, 1 / interface.ratios)
    nearly = interface._replace(contrasts=contrasts / _NEARLY).is_critical(np.abs(interface.excess))
    losses = np.abs(np.angle(-interface.lossy_ratios[nearly]))
    return min(sigma.fine.comm.allgather(losses.min(initial=np.inf)))


def critical_contrast(sigma: Coefficient) -> str | None:
    """Describe a contrast that is critical for the interface or a true corner of it. Collective."""
    fine = sigma.fine
    comm = fine.comm
    if fine.dim == 1:  # the interface is a set of points, which has no critical contrast of its own
        return None
    interface = read_interface(sigma)
    near_one = interface.ratios[interface.contrasts < _NEAR_ONE]
    count = comm.allreduce(len(near_one))
    if count > _NEAR_ONE_SHARE * comm.allreduce(len(interface.vertices)):
        return _describe_near_one(comm.allreduce(near_one.sum()) / count)

    sharpness = np.abs(interface.excess)
    critical_corners = comm.allreduce(interface.is_critical(sharpness).sum())
    if not critical_corners:
        return None
    for fraction in _blurred(sigma):  # a corner is only as sharp as it stays when blurred
        blurred_excess = fraction[interface.vertices] - 0.5
        sharpness = np.minimum(sharpness, blurred_excess * np.sign(interface.excess))
    critical = interface.is_critical(sharpness)
    is_staircase = comm.allreduce(critical.sum()) <= _LASTING * critical_corners
    remedy = "Round the corner"
    if is_staircase:
        remedy = "The interface is a staircase of fine cells, so fit the mesh to it"
    message = None
    if critical.any():
        i = np.argmax(sharpness * critical)
        end = interface.interval_ends(sharpness)[i]
        where = geometry.describe_point(fine.x[interface.vertices[i]], fine.dim)
        message = (
            f"The contrast {interface.ratios[i]:.3g} lies in the critical interval, about "
            f"[{1 / end:.2g}, {end:.2g}], of the interface's corner at {where}: the problem is "
            f"ill-posed and even the fine solution does not converge. {remedy} or change the "
            "contrast. Otherwise add a loss (Im sigma > 0) or, in 2D, absorb_corners(a), and call "
            "adapt: a loss alone leaves the error."
        )
    return first_found(comm, message)


def _describe_near_one(ratio: float) -> str:
    remedy = "Change the contrast, or add a loss (Im sigma > 0)."
    if abs(ratio - 1) < 1e-9:
        return (
            "The contrast at the interface is -1, which is critical: the problem is ill-posed, and "
            f"singular on a symmetric mesh. {remedy}"
        )
    return (
        f"The contrast at the interface, {-ratio:.10g}, lies very near the critical value -1: the "
        f"problem is nearly singular, and its solution is sensitive to the mesh. {remedy}"
    )


def read_interface(sigma: Coefficient) -> Interface:
    """Average |σ| over each side around each vertex, with the cells' angles as weights."""
    fine = sigma.fine
    cell_nodes = fine.cell_nodes
    sums = np.zeros((6, len(fine.x)))
    for corner, dofs in enumerate(fine.cell_corners.T):
        cells = np.flatnonzero(sigma.interface_dofs[dofs])
        angles = _half_angles(fine, cell_nodes.take(cells, axis=0), corner)
        for column, term in zip(sums, _weighted(sigma, cells, angles), strict=True):
            np.add.at(column, dofs[cells], term)
    for column in sums:
        column[:] = fine.sum_over_ranks(column)

    vertices = np.flatnonzero(sums[0, : fine.num_owned])  # the vertices on Γ with an angle in Ω₊
    plus, minus, plus_moduli, minus_moduli, plus_loss, minus_loss = sums.take(vertices, axis=1)
    ratios = (minus_moduli / minus) / (plus_moduli / plus)
    phases = plus_loss / plus_moduli + minus_loss / minus_moduli
    contrasts = np.where(phases < LOSSY, np.maximum(ratios, 1 / ratios), np.inf)
    excess = minus / (plus + minus) - 0.5
    return Interface(fine.dim, vertices, ratios, contrasts, -ratios * np.exp(-1j * phases), excess)


def _weighted(sigma: Coefficient, cells: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the angles of some cells in Ω₊ and in Ω₋, then both times |σ|, and times |Im σ|."""
    in_minus = angles * sigma.negative[cells]
    in_plus = angles - in_minus
    moduli = sigma.moduli[cells]
    losses = np.abs(sigma.values[cells].imag)
    return (
        in_plus,
        in_minus,
        in_plus * moduli,
        in_minus * moduli,
        in_plus * losses,
        in_minus * losses,
    )


def _blurred(sigma: Coefficient) -> list[np.ndarray]:
    """Return the indicator of Ω₋ at the dofs after a little and after more diffusion.

    A step averages from the cells to their vertices, by volume, and back.
    """
    fine = sigma.fine
    corners = fine.cell_corners
    num_cells, num_corners = corners.shape
    weights = np.full(corners.size, 1 / num_corners)
    starts = np.arange(num_cells + 1) * num_corners
    mean = sp.csr_array((weights, corners.ravel(), starts), shape=(num_cells, len(fine.x)))
    masses = fine.sum_over_ranks(mean.T @ fine.volumes)
    masses[masses == 0] = 1  # at the dofs that are no vertices
    on_cells = sigma.negative.astype(float)
    results = []
    for step in range(1, _BLUR_STEPS + 1):
        at_dofs = fine.sum_over_ranks(mean.T @ (on_cells * fine.volumes)) / masses
        on_cells = mean @ at_dofs
        if step in (_BLUR_STEPS // 8, _BLUR_STEPS):
            results.append(at_dofs)
    return results


def _half_angles(fine: DiffusionSpace, vertices: np.ndarray, corner: int) -> np.ndarray:
    """Return half the angle of some cells, given by rows of `FineSpace.cell_nodes`, at one corner.

    With the unit vectors a, b and c along the edges, the formula of Van Oosterom and Strackee is

        tan(Ω/2) = |det(a, b, c)| / (1 + a·b + b·c + c·a).

    In 2D, c is the normal of the plane.
    """
    edges = basix.topology(fine.V.mesh.basix_cell())[1]
    nodes = fine.V.mesh.geometry.x
    start = nodes.take(vertices[:, corner], axis=0)
    rays = []
    other_ends = [sum(edge) - corner for edge in edges if corner in edge]
    for end in other_ends:
        ray = nodes.take(vertices[:, end], axis=0) - start
        rays.append(ray / np.sqrt(_dot(ray, ray))[:, None])
    if fine.dim == 2:
        a, b = rays
        return np.arctan2(np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]), 1 + _dot(a, b))
    a, b, c = rays
    return np.arctan2(np.abs(_dot(np.cross(a, b), c)), 1 + _dot(a, b) + _dot(b, c) + _dot(c, a))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)
