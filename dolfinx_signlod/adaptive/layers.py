"""`absorb_corners`: a layer around each corner that no mesh can resolve.

In its critical interval a corner has an exponent λ that is nearly imaginary. The field r^λ is then
a wave in log r, which runs into the corner for ever. The layer stretches log r by a complex factor
γ, as a PML stretches x, so that the wave becomes r^(γλ) and dies out (Bonnet-Ben Dhia, Carvalho,
Chesnel and Ciarlet, 2016). Here γ = 1 ± i β (1 - r² / R²)² inside the radius R, and 1 outside.
`stretch.py` puts that into the forms.

The sign must make Re γλ positive. It follows from the ratio s of the two values of σ at the corner,
which may depend on Constants that are swept. So s is a UFL expression, and all else is data. Each
call renews that data if a Function in σ has changed.

Near s = -1 the next exponents have an imaginary part of the other sign, which grows like the
logarithm of g = (1 + |s|) / |1 + s|. β = 1 / max(1, log g) keeps Re γλ positive for them too.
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
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.equation.rewriting import RewriterData, rewriter_of
from dolfinx_signlod.outputs import functionals

#: The default radius over the distance to the next corner.
_RADIUS = 1e-3


def absorb_corners(
    a: ufl.Form, *, periodic: ArrayLike | None = None, radius: float | None = None
) -> ufl.Form:
    """Return a form with an absorbing layer at each corner of the interface that needs one.

    Those are the corners whose contrast is critical, or can become so when a Constant changes. With
    little or no loss, no mesh resolves the field there. Outside the layers the solution of the new
    form is the true one, and without any loss it is the limit for Im σ → +0. Inside them the field
    is not physical. The mesh must resolve the layers, which `adapt` sees to. It is for 2D and for
    the complex build. Collective.

    Every call takes the new form, stretches its load to match, and lets the layers follow a change
    of σ. `LinearProblem` takes the form too, but does neither: keep the default radius for it, and
    call this again after changing a Function in σ.

    Args:
        a: The bilinear UFL form, on a scalar Lagrange space.
        periodic: Lattice vectors, as for `solve`.
        radius: That of the layers. By default it is a thousandth of the way to the next corner,
            or of the size of the interface.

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
    if rewriter_of(a) is not None:
        raise SignLODError("This form has absorbing layers already. Pass the one without them.")

    sampler = Sampler(equation)
    corners = find_corners(equation, sampler)
    log(fine.comm, f"{len(corners.x)} corners get an absorbing layer.")
    if not len(corners.x):
        return a
    forms.check_scalar_type(np.dtype(complex), "The layer of a corner")
    return stretch.bilinear(a, Layers(equation, sampler, corners, radius).stretch, fine.degree)


class Layers:
    """The layers in one form, whose Functions lead back here. All methods are collective.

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
        tables = _spread_to_cells(fine, corners, radius)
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
        tables = list(_spread_to_cells(fine, corners, self._radius)) if len(corners.x) else []
        if len(tables) > len(self._data):
            raise SignLODError(
                "A Function in sigma has changed, and the interface has corners that the layers of "
                "this form have no room for. Call absorb_corners again."
            )
        self._fill(tables)
        self._sampled = [values.copy() for values in present]

    def rewritten(
        self, form: ufl.Form | fem.Form, rtol: float = 0, is_goal: bool = False
    ) -> ufl.Form | fem.Form:
        """Return a load or a goal in the stretched coordinates, as far as it can be.

        Leaving it as it is costs an error of about the relative radius, which `rtol` may allow.
        """
        if self._relative_radius < rtol / 2:
            return form
        if isinstance(form, fem.Form) and self._radius is not None:
            warn(
                "A compiled load cannot be stretched like the absorbing layers, which leaves an "
                "error of about their relative radius. Give L as a UFL form."
            )
        if not isinstance(form, ufl.Form) or rewriter_of(form) is not None:
            return form
        return stretch.functional(form, self.stretch, self._equation.fine.degree, is_goal)

    def evaluate[T](self, goal: ufl.Form, evaluate: Callable[[ufl.Form], T], rtol: float) -> T:
        """Return a goal in the stretched coordinates. Warns if too much of it is not stretched."""
        result = evaluate(self.rewritten(goal, rtol, is_goal=True))
        if (inside := stretch.unstretched_part(goal, self.stretch)) is not None:
            warn_of_inside(evaluate(inside), result, rtol)
        return result

    def can_stretch(self, goal: ufl.Form) -> bool:
        """Tell whether a goal has its true value in the stretched coordinates."""
        return stretch.unstretched_part(goal, self.stretch) is None

    def check_data(self, others: list[ufl.Form], rtol: float) -> None:
        """Warn if σ or other forms vary across a wide layer, and have no values at complex x."""
        given = [self._equation.form.form, *others]
        if self._relative_radius**2 > rtol and any(map(stretch.has_real_data, given)):
            warn(
                "The forms have a Function, or a condition on x, that may vary inside the "
                "absorbing layers. It cannot be stretched with them, which may leave an error of "
                f"{self._relative_radius**2:.2g}. Give absorb_corners a smaller radius."
            )

    def check_goal(self, goal: ufl.Form, u: fem.Function, value: complex, rtol: float) -> None:
        """Warn if a goal on the user's mesh owes too much of its value to the layers."""
        if (inside := stretch.unstretched_part(goal, self.stretch)) is not None:
            warn_of_inside(functionals.assemble(inside, u), value, rtol)

    def _fill(self, tables: list[np.ndarray]) -> None:
        padded = tables + [self._unused] * (len(self._data) - len(tables))
        for function, table in zip(self._data, padded, strict=True):
            blocks = function.x.array.reshape(-1, len(self._unused))
            blocks[function.function_space.dofmap.list[:, 0]] = table


def warn_of_inside(inside: Any, whole: Any, rtol: float) -> None:
    """Warn if the part of a functional that lies unstretched in the layers exceeds a tolerance."""
    if (np.abs(inside) > rtol * np.abs(whole)).any():
        warn(
            "The form reaches into the absorbing layers, where the field is not physical, and is "
            "not holomorphic in the field, as |grad u|² is not. So do not trust its value. Take an "
            "absorption from the imaginary part of a linear goal, or from a flux further out."
        )


def _with_images(fine: DiffusionSpace, corners: Corners) -> np.ndarray:
    """Return the corners and their nearest periodic images, by (image, corner, 3)."""
    shifts = np.zeros((1, 3))
    if fine.lattice is not None:
        steps = itertools.product([0, -1, 1], repeat=len(fine.lattice.vectors))
        shifts = np.array(list(steps)) @ fine.lattice.vectors
    return shifts[:, None] + corners.x


def _spacings(fine: DiffusionSpace, corners: Corners) -> np.ndarray:
    """Return the distance from each corner to the next, or the size of the domain."""
    tree = KDTree(_with_images(fine, corners).reshape(-1, 3))
    return np.minimum(tree.query(corners.x, [2])[0][:, 0], fine.diameter)


def _unused_row(fine: DiffusionSpace, corners: Corners) -> np.ndarray:
    """Return the data of a cell without a layer: a corner outside the mesh, with the bounds 0."""
    return np.r_[fine.bounds[1, :2] + fine.diameter, fine.diameter, 0, 0, 0, corners.samples[0]]


def _spread_to_cells(fine: DiffusionSpace, corners: Corners, radius: float | None) -> np.ndarray:
    """Return the centre, the radius, the bounds and the samples of a corner, by (table, cell).

    A cell may reach several corners, and each table has one of them.
    """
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
    rows = np.column_stack([centres[:, :2], np.tile(data, (len(images), 1))])

    mesh = fine.V.mesh
    distances, nearest = KDTree(centres).query(mesh.geometry.x)
    reached = np.where(distances < 2 * rows[nearest, 2].real, nearest, -1)
    of_cells = np.sort(reached[mesh.geometry.dofmaps[0]], axis=1)
    of_cells[:, :-1][of_cells[:, :-1] == of_cells[:, 1:]] = -1
    of_cells = -np.sort(-of_cells, axis=1)
    count = max(fine.comm.allgather(int((of_cells >= 0).sum(axis=1).max(initial=0))))
    return np.vstack([rows, _unused_row(fine, corners)])[of_cells.T[:count]]


def _layer(data: fem.Function, sampler: Sampler) -> stretch.Layer:
    """Return the layer of the corner that one table of `_spread_to_cells` has."""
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
