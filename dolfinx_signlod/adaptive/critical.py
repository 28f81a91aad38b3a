"""Finding the corners of the interface that need an absorbing layer, now or for other Constants.

At a corner, s is the ratio of σ in the metal to σ beside it. The corner is critical if s is
negative and its exponent λ is closer to the imaginary axis than to the real one.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient, diagonal_terms
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.equation.sectors import exponents, read_sectors

#: The values of |s| at which a corner is tested. They stay 5 % away from 1, so the slight kinks of
#: a polygon that approximates a curve get no layer.
_CONTRASTS = np.exp(np.sinh(np.linspace(-2.75, 2.75, 56)))
#: A small loss, which is added to fix the sign of Im λ.
_FAINT = 1e-2


class Corners(NamedTuple):
    """The corners that may need a layer. Each array has a row for each corner."""

    x: np.ndarray
    sizes: np.ndarray  # the extent of the interface
    bounds: np.ndarray  # the least critical |s|, the |s| where Im λ changes sign, and the largest
    samples: np.ndarray  # from `Sampler.table`, for the numerator and the denominator of s


class Sampler:
    """Writes σ at the midpoint of a cell as an expression in the Constants.

    Everything else in σ, namely the Functions and the coordinates, is sampled there as numbers.
    """

    def __init__(self, equation: Diffusion) -> None:
        self._equation = equation
        self._terms = diagonal_terms(equation.form, 2)
        terminals = [t for _, term in self._terms for t in traverse_unique_terminals(term)]
        self.constants = [c for c in equation.form.form.constants() if c in terminals]
        self.functions = [f for f in equation.form.form.coefficients() if f in terminals]
        self._varying = [ufl.SpatialCoordinate(equation.fine.V.mesh), *self.functions]

    def table(self) -> np.ndarray:
        """Return a row for each owned cell: which terms of σ cover it, and the sampled numbers."""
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
        inserted[x] = ufl.real(inserted[x])  # UFL compares real values only
        terms = [ufl.replace(term[0] + term[1], inserted) for _, term in self._terms]
        return sum(map(ufl.conditional, is_covered, terms, itertools.repeat(0)))


def _materials(equation: Diffusion, constants: list[fem.Constant]) -> Iterator[tuple]:
    """Yield σ with masks of possible metals: Ω₋, and the cells that each Constant affects.

    A Constant that is 0 is assumed to be a placeholder, and is set to 1 meanwhile.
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


def find_corners(equation: Diffusion, sampler: Sampler) -> Corners:
    """Return the corners of all ranks that are critical, or that a Constant could make critical."""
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
    return Corners(*gather_columns(fine.comm, own))


def _corners_of(
    sigma: Coefficient, marked: np.ndarray, data: np.ndarray
) -> tuple[Corners, np.ndarray]:
    """Test the marked vertices at all `_CONTRASTS`. Also return their present s."""
    sectors = read_sectors(sigma, marked, data)
    vertices = np.arange(len(sectors.vertices))
    is_metal = sectors.data[:, :, 0] != 0
    metal = is_metal.argmax(axis=1)
    other = is_metal.argmin(axis=1)
    ratios = sectors.values[vertices, metal] / sectors.values[vertices, other]

    # By (vertex, contrast, sector). Only the moduli of σ in the other materials are kept.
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
    return Corners(x, sizes, np.exp(bounds.clip(-50, 50)), samples), ratios
