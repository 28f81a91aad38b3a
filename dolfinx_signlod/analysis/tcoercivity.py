"""The operators T and T_H of the paper, and the contrasts for which they prove coercivity.

Both are built as sparse matrices on the fine dofs. Their constants C± are then computed exactly, as
the square root of the largest eigenvalue of a generalized eigenproblem. The paper gives only upper
bounds for them.

In this module, Ω₋ is the side with the larger |σ|, whatever the sign of σ is there (Remark 2.4).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.fem import DirichletBC, Function
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from dolfinx_signlod.analysis.gathered import (
    GatheredProblem,
    constrained_inverse,
    largest_eigenvalue,
)
from dolfinx_signlod.base import SignLODError, ragged
from dolfinx_signlod.lod.symmetry.maps import PointMap, cutoff
from dolfinx_signlod.lod.symmetry.mirror import check_symmetrization, find_point_map, images
from dolfinx_signlod.meshes.coarse_mesh import gather_coarse_mesh

#: T-conformity is tested at this many random points of each fine cell, to this tolerance.
_POINTS_PER_CELL = 4
_CONFORMITY_TOLERANCE = 1e-7


@dataclass(frozen=True)
class ContrastCondition:
    """The paper's sufficient condition for coercivity: (2.7) for T, and (4.7) for `T_H`.

    For either operator Y, Theorem 2.2 bounds a(v, Y v) from below by α times the squared
    `|σ|`-energy norm of v, where

        α = 1 - √(required_contrast / contrast).

    Attributes:
        constant: C±, the least number with ‖∇(v - Y v)‖ on Ω₊ ≤ C± ‖∇v‖ on Ω₋; see (2.3b). It is
            infinite if v can be any constant on a part of Ω₋, as it can for T and an inclusion.
        contrast: The smallest `|σ|` on Ω₋, divided by the smallest `|σ|` on Ω₊.
        required_contrast: (r C± / 2)², where r is the ratio of the largest to the smallest `|σ|` on
            Ω₊.
        alpha: The constant α of (2.4). The condition holds if it is positive.
    """

    constant: float
    contrast: float
    required_contrast: float
    alpha: float


class TCoercivity:
    """The operators T and `T_H` of the paper's Sections 2.4 and 4.2, for Oswald's operator.

    As in the paper, Ω₋ is the side with the larger `|σ|`; if that is the positive one, read -σ.
    T flips the sign there:

        T v = -v on Ω₋, and T v = v - 2 S v on Ω₊.

    S v is the fine interpolant of the values of v at the mirror points. It fades out away from an
    inclusion, and is 0 where a point has no image in Ω₋.

    Args:
        a: The bilinear form.
        coarse_mesh: A mesh in which the fine one is nested. `T_H` needs it to resolve Γ.
        symmetrization: As for `LODSpace`. A function is applied to points of Ω₊ here.
        bcs: The Dirichlet conditions.
    """

    def __init__(
        self,
        a: ufl.Form,
        coarse_mesh: Mesh,
        symmetrization: PointMap | str,
        bcs: Iterable[DirichletBC],
    ) -> None:
        check_symmetrization(symmetrization)
        if coarse_mesh is None:
            raise SignLODError("TCoercivity needs a coarse mesh, on which I_H interpolates.")
        problem = GatheredProblem(a, bcs, coarse_mesh)
        self._problem = problem
        self._oswald = problem.constraints("oswald")
        if not problem.sigma.changes_sign:
            raise SignLODError("sigma has one sign, so the form is coercive without an operator T.")
        sides = self._oswald.sides
        self._coarse = sides.partition.coarse_mesh
        self._map = find_point_map(problem.sigma, symmetrization)

        # S evaluates fine functions anywhere, so every rank gets the fine mesh too.
        self._fine = gather_coarse_mesh(problem.V.mesh, problem.V.mesh)
        self._vertex_of_dof = np.argsort(self._fine.dof_index)

        self._minus_cells = problem.sigma.negative == sides.dominant
        self._laplacian_plus = problem.stiffness(~self._minus_cells)
        self._laplacian_minus = problem.stiffness(self._minus_cells)
        self._minus_dofs = self._laplacian_minus.diagonal() > 0  # those on Γ included

        # Which sides the hat function of each coarse vertex reaches.
        reaches = self._coarse.incidence.T @ sides.volumes > 0
        self._reaches_plus = reaches[:, 1 - sides.dominant]
        self._reaches_minus = reaches[:, sides.dominant]

        S = self._at_images(self._fine.x[self._vertex_of_dof])
        signs = sp.diags_array(np.where(self._minus_dofs, -1.0, 1.0))
        twice_on_plus = sp.diags_array(2.0 * (~self._minus_dofs & problem.free))
        self._T = signs - twice_on_plus @ S

    def __repr__(self) -> str:
        return f"TCoercivity({len(self._minus_dofs):,} fine dofs, {len(self._coarse.x):,} vertices)"

    @property
    def vertex_classes(self) -> dict[str, np.ndarray]:
        """The global coarse dofs of V⁻, V⁺ and V⁰, under the keys "-", "+" and "0".

        These are the free vertices whose hat function lies in Ω₋, in Ω₊, and in both.
        """
        masks = {
            "-": ~self._reaches_plus,
            "+": ~self._reaches_minus,
            "0": self._reaches_plus & self._reaches_minus,
        }
        dofs = self._coarse.dof_index
        return {name: np.sort(dofs[mask & self._oswald.free]) for name, mask in masks.items()}

    @property
    def is_conforming(self) -> bool:
        """Whether the fine mesh is T-conforming for this map.

        It is if the mirror image of a fine function is a fine function, without interpolation. That
        is tested for a random function at random points.
        """
        problem = self._problem
        fine = self._fine
        rng = np.random.default_rng(0)
        v = rng.uniform(1, 2, len(problem.free)) * problem.free
        interpolant = (v - self._T @ v) / 2
        plus_cells = ~problem.whole(self._minus_cells)[fine.cell_index]
        weights = rng.dirichlet(np.ones(fine.cells.shape[1]), _POINTS_PER_CELL)
        x = (weights @ fine.x[fine.cells[plus_cells]]).reshape(-1, 3)
        mirrored = self._at_images(x) @ v
        interpolated = self._at_points(x) @ interpolant
        return bool(np.allclose(mirrored, interpolated, rtol=0, atol=_CONFORMITY_TOLERANCE))

    def T(self, v: Function) -> Function:
        """Return T v for a fine function v."""
        return self._problem.function(self._T @ self._problem.values(v))

    def T_H(self, v: Function) -> Function:
        """Apply the operator (4.2), which maps the kernel of `I_H` into itself, to a fine function.

        With the value mᵃ of Oswald's operator at the vertex a, and a sum over V⁺ and V⁰, it gives

            T v - Σ mᵃ(T v) ηᵃ.
        """
        return self._problem.function(self._T_H @ self._problem.values(v))

    def dual_function(self, vertex: int) -> Function:
        """Return the dual function ηᵃ of Lemma 4.3.

        It is zero on Ω₋. Oswald's operator gives it the value 1 at the vertex a, and 0 at all
        others.

        Args:
            vertex: The global coarse dof a, from V⁺ or V⁰ in `vertex_classes`.
        """
        chosen = (self._coarse.dof_index == vertex) & self._oswald.free
        if not (chosen & self._reaches_plus).any():
            raise SignLODError(f"{vertex!r} is not in V+ or V0. Take a vertex from vertex_classes.")
        return self._problem.function(self._dual_functions @ chosen)

    def contrast_condition(self, kernel: bool = False) -> ContrastCondition:
        """Compute the constant C± of an operator, and the contrast that it needs.

        Args:
            kernel: If False, take T on the whole fine space, as in (2.7). If True, take `T_H` on
                the kernel of `I_H`, as in (4.7).
        """
        constant = self._constant(kernel)
        moduli = self._problem.whole(self._problem.sigma.moduli)
        is_minus = self._problem.whole(self._minus_cells)
        on_plus = moduli[~is_minus]
        contrast = float(moduli[is_minus].min() / on_plus.min())
        required = float(constant / 2 * on_plus.max() / on_plus.min()) ** 2
        alpha = 1 - (required / contrast) ** 0.5
        return ContrastCondition(constant, contrast, required, alpha)

    def _at_points(self, x: np.ndarray) -> sp.csr_array:
        """Return the matrix from the dofs of v to its values at the points `x`."""
        return self._fine.evaluation(x)[:, self._vertex_of_dof]

    def _at_images(self, x: np.ndarray) -> sp.csr_array:
        """Return the matrix from the dofs of v to S v at the points `x`."""
        values = self._at_points(images(self._map, x, self._fine.dim))
        lands_in_minus = values @ ~self._minus_dofs == 0
        return sp.diags_array(cutoff(self._map, x.T) * lands_in_minus) @ values

    @cached_property
    def _dual_functions(self) -> sp.csr_array:
        """The functions ηᵃ, by (fine dof, coarse vertex).

        As in the paper's appendix, each is the bubble of one cell of Ω₊ times a combination of its
        hat functions. The first cell at the vertex that has enough inner dofs is taken.
        """
        oswald = self._oswald
        volumes = oswald.sides.volumes
        if volumes.all(axis=1).any():
            raise SignLODError("T_H needs a coarse mesh that resolves the interface. Align it.")
        missing = self._reaches_plus & oswald.free
        entries = []
        for cell in np.flatnonzero(volumes[:, oswald.sides.dominant] == 0):
            dofs, hats, weights = oswald.cells[cell]
            vertices = self._coarse.cells[cell]
            free = oswald.free[vertices]
            bubbles = hats.prod(axis=1, keepdims=True) * hats
            vertex_values = (weights.T @ bubbles)[free]  # mᵃ of each bubble
            if not free.any() or np.linalg.matrix_rank(vertex_values) < len(vertex_values):
                continue
            duals = bubbles @ np.linalg.pinv(vertex_values)
            for vertex, eta in zip(vertices[free], duals.T, strict=True):
                if missing[vertex]:
                    missing[vertex] = False
                    entries.append((eta, dofs, np.full(len(dofs), vertex)))
        if missing.any() or not entries:
            raise SignLODError("The coarse cells have too few inner dofs for T_H. Refine further.")
        values, i, j = map(np.concatenate, zip(*entries, strict=True))
        return ragged.added_up((values, (i, j)), oswald.C.T.shape)

    @cached_property
    def _T_H(self) -> sp.csr_array:
        return self._T - self._dual_functions @ (self._oswald.C @ self._T)

    def _constant(self, kernel: bool) -> float:
        """Return C±, the largest ratio of ‖∇(v - Y v)‖ on Ω₊ to ‖∇v‖ on Ω₋, for Y = T or T_H.

        v - Y v depends on the values of v in Ω₋ alone, so those are the unknowns. In the kernel of
        I_H they must meet the constraints of V⁻. The values in Ω₊ can always meet the others.
        """
        oswald = self._oswald
        unknowns = self._minus_dofs & self._problem.free
        difference = sp.eye_array(len(unknowns)) - self._T
        C = oswald.C[:0]
        if kernel:  # there I_H (T v) = -I_H (v - T v)
            difference = difference - self._dual_functions @ (oswald.C @ difference)
            C = oswald.C[oswald.free & ~self._reaches_plus]

        # On a piece of Ω₋ without a Dirichlet dof or a constraint, v can be any constant.
        _, pieces = connected_components(self._laplacian_minus != 0)
        is_held = ~self._problem.free | (abs(C).sum(axis=0) > 0)
        if not np.isin(pieces[unknowns], pieces[is_held]).all():
            return np.inf

        difference = sp.csr_array(difference)[:, unknowns]
        numerator = difference.T @ self._laplacian_plus @ difference
        denominator = self._laplacian_minus[unknowns][:, unknowns]
        solve = constrained_inverse(denominator, C[:, unknowns])
        return largest_eigenvalue(lambda v: solve(numerator @ v), numerator.shape[0]) ** 0.5
