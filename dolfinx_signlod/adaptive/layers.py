"""`absorb_corners`: an absorbing layer around each corner that no mesh can resolve.

At a critical contrast, the exponent λ of a corner is nearly imaginary. The field r^λ is then a wave
in log r, which travels into the corner and never returns. The layer stretches log r by a complex
factor γ, as a PML stretches x, so that the wave becomes r^(γλ) and decays (Bonnet-Ben Dhia,
Carvalho, Chesnel and Ciarlet, 2016). Here γ = 1 ± i β (1 - r² / R²)² inside the radius R, and γ = 1
outside. `stretch.py` puts this into the forms.

The sign must make Re γλ positive. It follows from the ratio s of the two values of σ at the corner.
That ratio may depend on swept Constants, so s is a UFL expression in them. Everything else is
stored in Functions, which each call renews if a Function in σ has changed.

Near s = -1, the higher exponents have an imaginary part of the opposite sign, which grows like
log g for g = (1 + |s|) / |1 + s|. The choice β = 1 / max(1, log g) keeps Re γλ positive for them.
"""

import itertools
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dolfinx_signlod.adaptive import stretch
from dolfinx_signlod.adaptive.critical import Corners, Sampler, find_corners
from dolfinx_signlod.base import ROUND_OFF, SignLODError, log, on_all_ranks, require_same, warn
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.equation.rewriting import UNCHANGED, Rewriter, RewriterData, rewriter_of

#: The default radius of a layer, as a fraction of the distance to the next corner.
_RADIUS = 1e-3


def absorb_corners(
    a: ufl.Form, *, periodic: ArrayLike | None = None, radius: float | None = None
) -> ufl.Form:
    """Return a form with an absorbing layer at each corner of the interface that needs one.

    These are the corners whose contrast is critical, or can become critical when a Constant
    changes. With little or no loss, no mesh resolves the field there. Outside the layers, the new
    form has the true solution; without any loss, that is the limit for Im σ → +0. Inside the layers
    the field is not physical. The mesh must resolve the layers, so pass the form to `adapt`. This
    needs a 2D mesh and the complex build. Collective.

    Every call of this package accepts the new form, stretches its load to match, and updates the
    layers when σ changes. `LinearProblem` accepts the form too, but does neither. With it, keep the
    default radius, and call `absorb_corners` again after changing a Function in σ.

    Args:
        a: The bilinear UFL form, on a scalar Lagrange space.
        periodic: Lattice vectors, as for `solve`.
        radius: The radius of the layers. By default it is a thousandth of the distance to the next
            corner, or of the size of the interface if that is smaller.

    Raises:
        SignLODError: For bad input, in 3D, or on the real build if a corner needs a layer.
    """
    equation = read_diffusion(a, None, periodic)
    fine = equation.fine
    with on_all_ranks(fine.comm):
        if fine.dim != 2:
            raise SignLODError(
                f"absorb_corners is for 2D, and this mesh has {fine.dim} dimensions. Round the "
                "edges as the real sample does, or use adapt alone."
            )
        if radius is not None and not (isinstance(radius, Real) and 0 < radius < np.inf):
            raise SignLODError(f"radius must be a positive length or None, not {radius!r}.")
    require_same(fine.comm, radius, "radius")
    if rewriter_of(a) is not UNCHANGED:
        raise SignLODError("This form has absorbing layers already. Pass the one without them.")

    sampler = Sampler(equation)
    corners = find_corners(equation, sampler)
    log(fine.comm, f"{len(corners.x)} corners get an absorbing layer.")
    if not len(corners.x):
        return a
    forms.check_scalar_type(np.dtype(complex), "The layer of a corner")
    return stretch.bilinear(a, Layers(equation, sampler, corners, radius).stretch, fine.degree)


class Layers(Rewriter):
    """The layers in one form, whose Functions refer to this object. All methods are collective.

    Attributes:
        stretch: The complex coordinates.
    """

    def __init__(
        self, equation: Diffusion, sampler: Sampler, corners: Corners, radius: float | None
    ) -> None:
        fine = equation.fine
        self._equation = equation
        self._sampler = sampler
        self._radius = radius
        self._relative_radius = radius / _spacings(fine, corners).min() if radius else _RADIUS
        self._sampled = [f.x.array.copy() for f in sampler.functions]
        self._unused = _unused_row(fine, corners)
        self._rows = _rows(fine, corners, radius)
        tables = _spread_to_cells(fine, self._rows, self._unused)
        space = fem.functionspace(fine.V.mesh, ("DG", 0, self._unused.shape))
        self._data = [RewriterData(space, self, name="corners") for _ in tables]
        self._fill(list(tables))
        self.stretch = stretch.join([_layer(data, sampler) for data in self._data])

    def refresh(self) -> None:
        """Find the corners and their contrasts again, if a Function in σ has changed."""
        fine = self._equation.fine
        present = [f.x.array for f in self._sampler.functions]
        if not fine.comm.allreduce(not all(map(np.array_equal, present, self._sampled))):
            return
        corners = find_corners(self._equation, self._sampler)
        rows = _rows(fine, corners, self._radius) if len(corners.x) else self._unused[None]
        tables = list(_spread_to_cells(fine, rows, self._unused)) if len(corners.x) else []
        if len(tables) > len(self._data):
            raise SignLODError(
                "A Function in sigma has changed, and the interface has corners that the layers of "
                "this form have no room for. Call absorb_corners again."
            )
        self._rows = rows
        self._fill(tables)
        self._sampled = [values.copy() for values in present]

    def rewritten(
        self, form: ufl.Form | fem.Form, rtol: float = 0, is_goal: bool = False
    ) -> ufl.Form | fem.Form:
        """Return a load or a goal in the stretched coordinates, as far as it can be stretched.

        Without stretching, its error is about the relative radius. If `rtol` allows that, the form
        is returned unchanged.
        """
        if self._relative_radius < rtol / 2:
            return form
        if isinstance(form, fem.Form) and self._radius is not None:
            warn(
                "A compiled load cannot be stretched like the absorbing layers, which leaves an "
                "error of about their relative radius. Give L as a UFL form."
            )
        if not isinstance(form, ufl.Form) or rewriter_of(form) is not UNCHANGED:
            return form
        return stretch.functional(form, self.stretch, self._equation.fine.degree, is_goal)

    def evaluate(self, goal: ufl.Form, evaluate: Callable[[ufl.Form], Any], rtol: float) -> Any:
        """Evaluate a goal in the stretched coordinates, and warn if too much of it cannot be."""
        result = evaluate(self.rewritten(goal, rtol, is_goal=True))
        inside = stretch.unstretched_part(goal, self.stretch)
        if inside is not None and (np.abs(evaluate(inside)) > rtol * np.abs(result)).any():
            warn(
                "The form reaches into the absorbing layers, where the field is not physical. Like "
                "|grad u|², it is not holomorphic in the field, so this cannot be corrected. Do "
                "not trust its value. Compute an absorption from the imaginary part of a linear "
                "goal, or from a flux further out."
            )
        return result

    def check_points(self, x: np.ndarray) -> None:
        """Warn if any of some points, by (point, axis), lies inside a layer."""
        circles = self._rows[:, :3].real
        distances, nearest = KDTree(circles[:, :2]).query(x)
        if (is_inside := distances < circles[nearest, 2]).any():
            warn(
                f"The point {describe_point(x[is_inside.argmax()], 2)} lies inside the absorbing "
                "layer of a corner. Whenever the contrast there is critical, the field in the "
                "layer is not physical. Sample further from the corner."
            )

    def check_data(self, others: list[ufl.Form], rtol: float) -> None:
        """Warn if a wide layer meets data that varies in it and has no values at complex x."""
        given = [self._equation.form.form, *others]
        if self._relative_radius**2 > rtol and any(map(stretch.has_real_data, given)):
            warn(
                "The forms have a Function, or a condition on x, that may vary inside the "
                "absorbing layers. It cannot be stretched with them, which may leave an error of "
                f"{self._relative_radius**2:.2g}. Give absorb_corners a smaller radius."
            )

    def _fill(self, tables: list[np.ndarray]) -> None:
        padded = tables + [self._unused] * (len(self._data) - len(tables))
        for function, table in zip(self._data, padded, strict=True):
            blocks = function.x.array.reshape(-1, len(self._unused))
            blocks[function.function_space.dofmap.list[:, 0]] = table


def _with_images(fine: DiffusionSpace, corners: Corners) -> np.ndarray:
    """Return the corners and their nearest periodic images, by (image, corner, 3)."""
    shifts = np.zeros((1, 3))
    if fine.lattice is not None:
        steps = itertools.product([0, -1, 1], repeat=len(fine.lattice.vectors))
        shifts = np.array(list(steps)) @ fine.lattice.vectors
    return shifts[:, None] + corners.x


def _spacings(fine: DiffusionSpace, corners: Corners) -> np.ndarray:
    """Return the distance from each corner to the next one, at most the size of the domain."""
    tree = KDTree(_with_images(fine, corners).reshape(-1, 3))
    return np.minimum(tree.query(corners.x, [2])[0][:, 0], fine.diameter)


def _unused_row(fine: DiffusionSpace, corners: Corners) -> np.ndarray:
    """Return the row for a cell without a layer: a corner outside the mesh, never critical."""
    return np.r_[fine.bounds[1, :2] + fine.diameter, fine.diameter, 0, 0, 0, corners.samples[0]]


def _rows(fine: DiffusionSpace, corners: Corners, radius: float | None) -> np.ndarray:
    """Return a row for each corner and periodic image: its centre, radius, bounds and samples."""
    images = _with_images(fine, corners)
    centres = images.reshape(-1, 3)
    spacings = _spacings(fine, corners)
    radii = _RADIUS * np.minimum(spacings, corners.sizes)
    if radius is not None:
        radii[:] = radius
    if (radii > spacings / 2).any():
        raise SignLODError(
            f"Layers of the radius {radius:g} would overlap, since two corners lie only "
            f"{spacings.min():.3g} apart. Give a smaller radius, or leave it out."
        )
    data = np.column_stack([radii, corners.bounds, corners.samples])
    return np.column_stack([centres[:, :2], np.tile(data, (len(images), 1))])


def _spread_to_cells(fine: DiffusionSpace, rows: np.ndarray, unused: np.ndarray) -> np.ndarray:
    """Return the row of a nearby corner for each cell, by (table, cell).

    A cell may touch the layers of several corners. Each table then has one of them.
    """
    mesh = fine.V.mesh
    distances, nearest = KDTree(rows[:, :2].real).query(mesh.geometry.x[:, :2])
    reached = np.where(distances < 2 * rows[nearest, 2].real, nearest, -1)
    of_cells = np.sort(reached[mesh.geometry.dofmaps[0]], axis=1)
    of_cells[:, :-1][of_cells[:, :-1] == of_cells[:, 1:]] = -1
    of_cells = -np.sort(-of_cells, axis=1)
    count = max(fine.comm.allgather(int((of_cells >= 0).sum(axis=1).max(initial=0))))
    return np.vstack([rows, unused])[of_cells.T[:count]]


def _layer(data: fem.Function, sampler: Sampler) -> stretch.Layer:
    """Return the layer for one table of `_spread_to_cells`, which a DG0 function holds."""
    numbers = iter(data)
    x, y, radius, lowest, middle, highest = (ufl.real(next(numbers)) for _ in range(6))
    metal = sampler.sigma(numbers)
    other = sampler.sigma(numbers)
    s = metal / other
    contrast = ufl.real(abs(s))
    is_critical = ufl.And(ufl.real(s) < 0, ufl.And(lowest < contrast, contrast < highest))
    loss = ufl.real(ufl.imag(s) + 1e-12 * contrast * ufl.real(other) / abs(other))
    sign = ufl.conditional(ufl.real(loss * (contrast - middle)) > 0, 1, -1)
    log_g = ufl.real(ufl.ln((1 + contrast) / (abs(1 + s) + ROUND_OFF)))
    strength = ufl.conditional(is_critical, sign / ufl.max_value(1, log_g), 0)
    ray = ufl.SpatialCoordinate(data.function_space.mesh) - ufl.as_vector([x, y])
    return stretch.Layer(ray, radius, strength)
