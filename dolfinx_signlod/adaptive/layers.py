"""`absorb_corners`: a layer around each corner that no mesh can resolve.

In its critical interval a corner has an exponent λ that is nearly imaginary. The field r^λ is then
a wave in log r, which runs into the corner for ever. The layer stretches log r by a complex factor
γ, as a PML stretches x, so that the wave becomes r^(γλ) and dies out (Bonnet-Ben Dhia, Carvalho,
Chesnel and Ciarlet, 2016). In the form, that only multiplies each gradient by the tensor

    G = diag(1 / √γ, √γ)    in the directions of r and θ,

with γ = 1 ± i β (1 - r² / R²)² inside the radius R, and 1 outside.

The sign must make Re γλ positive. It follows from the ratio s of the two values of σ at the corner,
which may depend on Constants that are swept. So s is a UFL expression, and all else is data.
Near s = -1 the next exponents have an imaginary part of the other sign, which grows like the
logarithm of g = (1 + |s|) / |1 + s|. β = 1 / max(1, log g) keeps Re γλ positive for them too.
"""

import itertools
from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_signlod.base import ROUND_OFF, SCALAR, SignLODError, log, on_all_ranks, require_same
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.coefficient import Coefficient, diagonal_terms
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.reader import Equation, read_equation
from dolfinx_signlod.equation.sectors import exponents, read_sectors

#: The default radius over the distance to the next corner. The load and the goal stay as they are,
#: which leaves an error of about this size.
_RADIUS = 1e-3
#: The contrasts at which a corner is tested. Those nearest to 1 are 5 % away, so the kinks of a
#: polygon that stands for a curve get no layer.
_CONTRASTS = np.exp(np.sinh(np.linspace(-2.75, 2.75, 56)))
#: A loss that is too small to count, and tells the sign of Im λ.
_FAINT = 1e-2


class _Corners(NamedTuple):
    """The corners that may need a layer. For a positive Im s, the sign changes at `middle`."""

    x: np.ndarray
    sizes: np.ndarray  # of the interface that each lies on
    bounds: np.ndarray  # the contrasts |s| between which they do: lowest, middle and highest
    samples: np.ndarray  # from `_Sampler.table`, for the numerator and the denominator of s


def absorb_corners(
    a: ufl.Form, *, periodic: ArrayLike | None = None, radius: float | None = None
) -> ufl.Form:
    """Return a form with an absorbing layer at each corner of the interface that needs one.

    Those are the corners whose contrast is critical, or can become so when a Constant changes. With
    little or no loss, no mesh resolves the field there. Outside the layers the solution of the new
    form is the true one, and without any loss it is the limit for Im σ → +0. Inside them the field
    is not physical. Every call takes the new form, and so does `LinearProblem`, but the mesh must
    resolve the layers, which `adapt` sees to. It is for 2D and for the complex build. Collective.

    Args:
        a: The bilinear UFL form, on a scalar Lagrange space.
        periodic: Lattice vectors, as for `solve`.
        radius: That of the layers. By default it is a thousandth of the way to the next corner,
            or of the size of the interface.

    Raises:
        SignLODError: For bad input, in 3D, or on the real build if a corner needs a layer.
    """
    equation = read_equation(a, None, periodic)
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

    sampler = _Sampler(equation)
    corners = _find_corners(equation, sampler)
    log(fine.comm, f"{len(corners.x)} corners get an absorbing layer.")
    if not len(corners.x):
        return a
    forms.check_scalar_type(np.dtype(complex), "The layer of a corner")
    G = ufl.Identity(2)
    for data in _spread_to_cells(fine, corners, radius):
        G += _layer(fine, data, sampler)

    v, u = a.arguments()
    stretched = {ufl.grad(u): G * ufl.grad(u), ufl.grad(v): ufl.conj(G) * ufl.grad(v)}
    integrals = []
    for integral in a.integrals():
        if integral.integral_type() == "cell":
            integrand = expand_derivatives(integral.integrand())
            degree = max(estimate_total_polynomial_degree(integrand), 2 * fine.degree)
            metadata = {"quadrature_degree": degree, **integral.metadata()}
            integral = integral.reconstruct(ufl.replace(integrand, stretched), metadata=metadata)
        integrals.append(integral)
    return ufl.Form(integrals)


class _Sampler:
    """Writes σ at the midpoint of one cell as an expression in the Constants, and in numbers."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        self._terms = diagonal_terms(equation.form, 2)
        terminals = [t for _, term in self._terms for t in traverse_unique_terminals(term)]
        self.constants = [c for c in equation.form.form.constants() if c in terminals]
        functions = [f for f in equation.form.form.coefficients() if f in terminals]
        self._varying = [ufl.SpatialCoordinate(equation.fine.V.mesh), *functions]

    def table(self) -> np.ndarray:
        """Return the numbers for each owned cell: which terms cover it, and what varies in them."""
        mesh = self._equation.fine.V.mesh
        cells = np.arange(geometry.num_cells(mesh), dtype=np.int32)
        domains = self._equation.form.domains
        covered = [np.isin(cells, domains["cell", i.subdomain_id()]) for i, _ in self._terms]
        entries = [f[i] if i else f for f in self._varying for i in np.ndindex(f.ufl_shape)]
        midpoint = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
        values = fem.Expression(ufl.as_vector(entries), midpoint, dtype=SCALAR.type).eval(
            mesh, cells
        )
        return np.column_stack([*covered, values.reshape(len(cells), len(entries))])

    def sigma(self, numbers: Iterator[Expr]) -> Expr:
        """Return σ, taking the entries of one row of the table from an iterator."""
        is_covered = [ufl.real(next(numbers)) > 0.5 for _ in self._terms]
        inserted = {}
        for f in self._varying:
            entries = np.empty(f.ufl_shape, dtype=object)
            for index in np.ndindex(f.ufl_shape):
                entries[index] = next(numbers)
            inserted[f] = ufl.as_tensor(entries.tolist()) if f.ufl_shape else entries.item()
        x = self._varying[0]
        inserted[x] = ufl.real(inserted[x])  # which comparisons need
        terms = [ufl.replace(term[0] + term[1], inserted) for _, term in self._terms]
        return sum(map(ufl.conditional, is_covered, terms, itertools.repeat(0)))


def _materials(equation: Equation, constants: list[fem.Constant]) -> Iterator[tuple]:
    """Yield σ with masks of the cells that may be a metal: Ω₋, and those that a Constant reaches.

    A Constant that is 0 stands in for others, and is taken to be 1.
    """
    before = [constant.value.copy() for constant in constants]
    try:
        for constant in constants:
            constant.value = constant.value + (not constant.value.any())
        sigma = equation.reread().sigma
        yield sigma, sigma.negative
        for constant in constants if SCALAR.kind == "c" else []:
            value = constant.value.copy()
            constant.value = value * (1 + 1e-6)
            changed = equation.reread().sigma.values != sigma.values
            constant.value = value
            yield sigma, changed
    finally:
        for constant, value in zip(constants, before, strict=True):
            constant.value = value


def _find_corners(equation: Equation, sampler: _Sampler) -> _Corners:
    """Return the corners of all ranks. Without Constants in σ, only those that are critical now."""
    fine = equation.fine
    table = sampler.table()
    can_change = bool(sampler.constants) and SCALAR.kind == "c"
    is_done = np.zeros(len(fine.x), dtype=bool)
    found = []
    for sigma, is_metal in _materials(equation, sampler.constants):
        marked = (fine.sum_at_dofs(is_metal) > 0) & (fine.sum_at_dofs(~is_metal) > 0) & ~is_done
        is_done |= marked
        corners, ratios = _corners_of(sigma, marked, np.column_stack([is_metal, table]))
        lowest, _, highest = corners.bounds.T
        is_critical = (ratios.real < 0) & (lowest < np.abs(ratios)) & (np.abs(ratios) < highest)
        found.append(
            [column[(lowest < highest) if can_change else is_critical] for column in corners]
        )
    own = [np.concatenate(columns) for columns in zip(*found, strict=True)]
    return _Corners(*gather_columns(fine.comm, own))


def _corners_of(
    sigma: Coefficient, marked: np.ndarray, data: np.ndarray
) -> tuple[_Corners, np.ndarray]:
    """Test the marked vertices at all `_CONTRASTS`. Also returns their present s."""
    sectors = read_sectors(sigma, marked, data)
    vertices = np.arange(len(sectors.vertices))
    is_metal = sectors.data[:, :, 0] != 0
    metal = is_metal.argmax(axis=1)
    other = is_metal.argmin(axis=1)
    ratios = sectors.values[vertices, metal] / sectors.values[vertices, other]

    # By (vertex, contrast, sector). The other materials keep their ratios, and lose their losses.
    sizes = np.abs(sectors.values / np.where(is_metal, ratios[:, None], 1))
    tested = np.where(is_metal[:, None], _CONTRASTS[:, None] * (-1 + 1j * _FAINT), 1)
    values = (sizes[:, None] * tested).reshape(-1, sizes.shape[1])
    angles = np.repeat(sectors.angles.real, len(_CONTRASTS), axis=0)
    roots = exponents(angles, values).reshape(len(vertices), len(_CONTRASTS))
    is_critical = np.abs(roots.imag) > roots.real

    logarithms = np.log(_CONTRASTS)
    below = np.append(-np.inf, logarithms[:-1])
    above = np.append(logarithms[1:], np.inf)
    lowest = np.where(is_critical, below, np.inf).min(axis=1)
    highest = np.where(is_critical, above, -np.inf).max(axis=1)
    first_falling = np.where(is_critical & (roots.imag < 0), (below + logarithms) / 2, np.inf)
    bounds = np.column_stack([lowest, first_falling.min(axis=1), highest])
    samples = np.hstack([sectors.data[vertices, side, 1:] for side in (metal, other)])
    x = sigma.fine.x[sectors.vertices]
    (interface,) = gather_columns(sigma.fine.comm, [x])
    sizes = np.full(len(x), np.ptp(interface, axis=0).max() if len(interface) else 0)
    return _Corners(x, sizes, np.exp(bounds.clip(-50, 50)), samples), ratios


def _spread_to_cells(fine: FineSpace, corners: _Corners, radius: float | None) -> list[Expr]:
    """Return DG0 vectors with the centre, the radius, the bounds and the samples of a corner.

    A cell may reach several corners, and each vector has one of them. Elsewhere its bounds are 0.
    """
    shifts = np.zeros((1, 3))
    if fine.lattice is not None:
        steps = itertools.product([0, -1, 1], repeat=len(fine.lattice.vectors))
        shifts = np.array(list(steps)) @ fine.lattice.vectors
    centres = (shifts[:, None] + corners.x).reshape(-1, 3)
    tree = KDTree(centres)
    spacings = np.minimum(tree.query(corners.x, [2])[0][:, 0], fine.diameter)
    radii = _RADIUS * np.minimum(spacings, corners.sizes)
    if radius is not None:
        radii[:] = radius
    if (radii > spacings / 2).any():
        raise SignLODError(
            f"Layers of the radius {radius:g} would overlap, since two corners lie only "
            f"{spacings.min():.3g} apart. Give a smaller radius, or leave it out."
        )
    data = np.column_stack([radii, corners.bounds, corners.samples])
    rows = np.column_stack([centres[:, :2], np.tile(data, (len(shifts), 1))])

    mesh = fine.V.mesh
    distances, nearest = tree.query(mesh.geometry.x)
    reached = np.where(distances < 2 * rows[nearest, 2].real, nearest, -1)
    of_cells = np.sort(reached[mesh.geometry.dofmaps[0]], axis=1)
    of_cells[:, :-1][of_cells[:, :-1] == of_cells[:, 1:]] = -1
    of_cells = -np.sort(-of_cells, axis=1)
    count = max(fine.comm.allgather(int((of_cells >= 0).sum(axis=1).max(initial=0))))

    unused = rows[0].copy()
    unused[:2] = fine.bounds[1, :2] + fine.diameter
    unused[3:6] = 0
    space = fem.functionspace(mesh, ("DG", 0, (len(unused),)))
    functions = [fem.Function(space, name="corners") for _ in range(count)]
    for function, column in zip(functions, of_cells.T, strict=False):
        blocks = function.x.array.reshape(-1, len(unused))
        blocks[space.dofmap.list[:, 0]] = np.vstack([rows, unused])[column]
    return functions


def _layer(fine: FineSpace, data: Expr, sampler: _Sampler) -> Expr:
    """Return G - 1 for the corner that one vector of `_spread_to_cells` has."""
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

    ray = ufl.SpatialCoordinate(fine.V.mesh) - ufl.as_vector([x, y])
    depth = ufl.max_value(ufl.real(1 - ufl.dot(ray, ray) / radius**2), 0) ** 2
    root = ufl.sqrt(1 + 1j * strength * depth)
    radial = ufl.as_matrix([[i * j for j in ray] for i in ray]) / ufl.dot(ray, ray)
    return (1 / root - 1) * radial + (root - 1) * (ufl.Identity(2) - radial)
