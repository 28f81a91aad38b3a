"""Finding features of the data that are too narrow for quadrature, such as a tiny source.

Every quadrature rule has gaps between its points. So this module examines the expressions
themselves, namely the "profiles" that `profiles.py` finds in a form. Samples in and around a cell
give the range of values that a rule would see. Interval arithmetic tells whether the profile may
leave that range, and bisection then looks for a point where it does.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_signlod.adaptive.bisection import corner_pairs
from dolfinx_signlod.adaptive.intervals import Bounds, bounds
from dolfinx_signlod.adaptive.measures import entity_dimension
from dolfinx_signlod.adaptive.profiles import profiles_of, profiles_of_functions
from dolfinx_signlod.base import total, warn
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.piecewise import integration_entities
from dolfinx_signlod.sweep.parameters import Parameters

#: A feature is ignored if its integral is below this fraction of ∫ |f - mean of f|.
_NEGLIGIBLE = 1e-4
#: The samples cover a cell that is enlarged by this factor.
_ENLARGED = 2.5
#: The number of steps between the samples along an edge, for each dimension.
_STEPS = {1: 30, 2: 7, 3: 7}
#: A jump counts as lying on a facet if it is closer than this fraction of the cell's width.
_SLIVER = 1e-3
#: A quadrature rule is assumed to see any value that this many samples reach.
_WITNESSES = 3
#: A coefficient may cross its range this many times along an edge. A period crosses it twice.
_MOST_SWINGS = 2.5
#: The number of samples along an edge for counting these crossings.
_ALONG_EDGE = 24
#: The search follows at most this many pieces of cells at a time.
_MOST_PIECES = 1000
#: It bisects them down to this fraction of a cell's width.
_NARROWEST = 1e-7


class _Pieces(NamedTuple):
    """Simplices inside the cells, or inside the facets, that an integral runs over."""

    corners: np.ndarray  # by (piece, corner, 3)
    sizes: np.ndarray  # proportional to their measures
    cells: np.ndarray

    def chosen(self, which: np.ndarray) -> "_Pieces":
        return _Pieces._make(column[which] for column in self)


def has_profiles(given: Sequence[ufl.Form]) -> bool:
    """Tell whether some forms have any data that may be too narrow."""
    integrals = [integral for form in given for integral in form.integrals()]
    return any(profiles_of(integral) or profiles_of_functions(integral) for integral in integrals)


def hiding_cells(
    given: Sequence[ufl.Form], mesh: Mesh, parameters: Parameters, rtol: float
) -> np.ndarray:
    """Mark the local cells in which a form has a feature that no degree would see. Collective.

    Such a feature is either very narrow, or it is an oscillation in a coefficient of the bilinear
    form whose relative amplitude exceeds `rtol`.
    """
    numbering = mesh.topology.index_map(mesh.topology.dim)
    is_hiding = np.zeros(numbering.size_local + numbering.num_ghosts, dtype=bool)
    for form in given:
        for profiles, pieces in _profiles_with_pieces(form, mesh):
            inner = {node for p in profiles for node in unique_post_traversal(p) if node is not p}
            for profile in profiles:
                is_coefficient = len(form.arguments()) == 2 and profile not in inner
                is_swept = parameters.values.keys() & extract_type(profile, classes.Constant)
                for i in range(parameters.count if is_swept else 1):
                    with parameters.at(i):
                        is_hiding[_search(profile, pieces, mesh)] = True
                        if is_coefficient:
                            is_hiding[_oscillating(profile, pieces, rtol)] = True
    return is_hiding


def warn_of_narrow_feature(place: str, remedy: str) -> None:
    """Warn of a cell that `hiding_cells` has marked, and that stays unrefined."""
    warn(
        f"An expression in the forms has a feature near {place} that is much narrower than the "
        "cell there. The error estimate may miss it, so the true error may be far larger. "
        f"{remedy}"
    )


def _profiles_with_pieces(form: ufl.Form, mesh: Mesh) -> Iterator[tuple[list[Expr], _Pieces]]:
    """Yield the profiles of a form in groups, each with the pieces on which to search them."""
    for integral in form.integrals():
        if not entity_dimension(mesh, integral.integral_type()):
            continue
        if profiles := profiles_of(integral):
            yield profiles, _pieces_of(form, integral, mesh)
        for function, profiles in profiles_of_functions(integral).items():
            yield profiles, _ranges_of(function, _pieces_of(form, integral, mesh))


def _ranges_of(function: fem.Function, pieces: _Pieces) -> _Pieces:
    """Replace each piece by the range of a Function on its cell, as an interval on the x axis."""
    values = function.x.array[function.function_space.dofmap.list[pieces.cells]]
    values = np.where(values.imag == 0, values.real, np.nan)
    ends = np.column_stack([values.min(axis=1), values.max(axis=1)])
    return pieces._replace(corners=ends[:, :, None] * [1, 0, 0])


def cut_cells(form: ufl.Form, mesh: Mesh) -> np.ndarray:
    """Mark the owned cells in which a condition on the coordinates is both true and false."""
    is_cut = np.zeros(geometry.num_cells(mesh), dtype=bool)
    if not extract_type(form, classes.Condition):
        return is_cut
    for integral in form.integrals_by_type("cell"):
        conditions = [p for p in profiles_of(integral) if isinstance(p, classes.Condition)]
        if conditions:
            pieces = _pieces_of(form, integral, mesh)
            near_corners = _scaled(np.eye(pieces.corners.shape[1]), 1 - _SLIVER) @ pieces.corners
            points = np.hstack([near_corners, _samples(pieces.corners, enlarged=0.9, steps=3)])
            for condition in conditions:
                is_cut[pieces.cells[np.ptp(_values(condition, points), axis=1) > 0]] = True
    return is_cut


def jumps_inside_cells(form: ufl.Form, mesh: Mesh) -> bool:
    """Tell whether a conditional on x or on a field may jump inside a cell. Collective."""
    conditions = extract_type(form, classes.Condition)
    fields = [f for condition in conditions for f in extract_type(condition, classes.FormArgument)]
    if any(f.ufl_element().embedded_superdegree > 0 for f in fields):
        return True
    return bool(conditions and mesh.comm.allreduce(int(cut_cells(form, mesh).any())))


def _pieces_of(form: ufl.Form, integral: ufl.Integral, mesh: Mesh) -> _Pieces:
    """Return the entities of an integral as straight simplices."""
    kind = integral.integral_type()
    data = forms.subdomain_data(form, integral)
    tags = [None if tag in forms.EVERYWHERE else tag for tag in forms.subdomain_ids(integral)]
    rows = np.vstack([integration_entities(mesh, kind, data, tag) for tag in tags])
    dim = entity_dimension(mesh, kind)
    entities = np.array(basix.topology(mesh.basix_cell())[dim])
    vertices = entities[0 * rows[:, 0] if kind == "cell" else rows[:, 1]]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][rows[:, :1], vertices]]
    simplices = [list(range(dim + 1))]
    if entities.shape[1] > dim + 1:  # split a square or a cube, one simplex per path along edges
        steps = itertools.permutations(1 << np.arange(dim))
        simplices = [[0, *itertools.accumulate(path)] for path in steps]
    corners = corners[:, simplices].reshape(-1, dim + 1, 3)
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.abs(np.linalg.det(edges @ edges.mT)) ** 0.5
    return _Pieces(corners, sizes, rows[:, 0].repeat(len(simplices)))


def _search(profile: Expr, pieces: _Pieces, mesh: Mesh) -> np.ndarray:
    """Return the cells in which a profile leaves the range of its samples. Collective."""
    values = _values(profile, _samples(pieces.corners, enlarged=0.9, steps=2))
    threshold = _NEGLIGIBLE * _variation(np.median(values, axis=1), pieces.sizes, mesh)
    may_leave = _excess(_enclosure(profile, pieces), _range(values, 2)) * pieces.sizes > threshold
    pieces = pieces.chosen(may_leave)
    dim = pieces.corners.shape[1] - 1
    points = _samples(pieces.corners, _ENLARGED, _STEPS[dim])
    seen = np.array(_range(_values(profile, points), _WITNESSES))
    # Samples outside the domain must not widen the range, since no rule has points there.
    inside = _values(profile, _samples(pieces.corners, enlarged=0.9, steps=_STEPS[dim]))
    seen = np.clip(seen, *_whole_range(np.append(values, inside), mesh))

    found = [pieces.cells[:0]]
    for _ in range(int(-np.log2(_NARROWEST)) * dim):
        at_centres = _values(profile, pieces.corners.mean(axis=1))
        is_outside = _excess((at_centres, at_centres), seen) * pieces.sizes > threshold
        found.append(pieces.cells[is_outside])
        masses = _excess(_enclosure(profile, pieces), seen) * pieces.sizes
        open_pieces = np.flatnonzero((masses > threshold) & ~np.isin(pieces.cells, found[-1]))
        if not len(open_pieces):
            break
        kept = open_pieces[np.argsort(-masses[open_pieces])[:_MOST_PIECES]].repeat(2)
        pieces = _halved(pieces.chosen(kept))
        seen = seen[:, kept]
    return np.concatenate(found)


def _oscillating(profile: Expr, pieces: _Pieces, rtol: float) -> np.ndarray:
    """Return the cells along whose edges a profile rises and falls several times.

    Every degree sees only the arithmetic mean of such a coefficient, while the true field depends
    on its harmonic mean too. The samples along an edge are placed at random, to avoid aliasing.
    """
    corners = _scaled(np.eye(pieces.corners.shape[1]), 0.9) @ pieces.corners
    places = (np.arange(_ALONG_EDGE) + np.random.default_rng(0).random(_ALONG_EDGE)) / _ALONG_EDGE
    oscillates = np.zeros(len(corners), dtype=bool)
    for start, end in itertools.combinations(corners.swapaxes(0, 1)[:, :, None], 2):
        values = _values(profile, start + places[:, None] * (end - start))
        with np.errstate(invalid="ignore"):
            ranges = np.ptp(values, axis=1)
            turns = np.abs(np.diff(values)).sum(axis=1) > _MOST_SWINGS * ranges
            oscillates |= turns & (ranges > max(rtol, _NARROWEST) * np.abs(values).max(axis=1))
    return pieces.cells[oscillates]


def _variation(values: np.ndarray, sizes: np.ndarray, mesh: Mesh) -> float:
    """Return ∫ |f - mean of f|, from one value of f on each piece. Collective."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    integral, size = total(mesh.comm, np.array([values @ sizes, sizes.sum()]))
    return mesh.comm.allreduce(np.abs(values - integral / (size or 1)) @ sizes)


def _samples(corners: np.ndarray, enlarged: float, steps: int) -> np.ndarray:
    """Return points all over each simplex, scaled about its centre, by (piece, point, 3).

    They form a randomly perturbed lattice, so that no thin sheet contains a whole row of them.
    """
    choices = itertools.combinations_with_replacement(np.eye(corners.shape[1]), steps)
    weights = np.array([np.sum(choice, axis=0) for choice in choices])
    weights += np.random.default_rng(0).uniform(0, 0.2, weights.shape)
    return _scaled(weights / weights.sum(axis=1, keepdims=True), enlarged) @ corners


def _scaled(weights: np.ndarray, factor: float) -> np.ndarray:
    """Scale the barycentric coordinates of some points about the centre."""
    centre = 1 / weights.shape[1]
    return centre + factor * (weights - centre)


def _values(profile: Expr, points: np.ndarray) -> np.ndarray:
    return bounds(profile, points, points)[0]


def _enclosure(profile: Expr, pieces: _Pieces) -> Bounds:
    """Return bounds over each piece, shrunk slightly to exclude a jump on its boundary."""
    corners = _scaled(np.eye(pieces.corners.shape[1]), 1 - _NARROWEST) @ pieces.corners
    return bounds(profile, corners.min(axis=1), corners.max(axis=1))


def _range(values: np.ndarray, witnesses: int) -> Bounds:
    """Return the range that `witnesses` samples of each row reach, widened threefold."""
    ordered = np.sort(values, axis=1)
    least = ordered[:, witnesses - 1]
    most = ordered[:, -witnesses]
    with np.errstate(invalid="ignore"):
        margin = most - least + _NARROWEST * np.abs(most)
        return least - margin, most + margin


def _whole_range(values: np.ndarray, mesh: Mesh) -> Bounds:
    """Return the range of the values of all ranks, widened as by `_range`. Collective."""
    finite = values[np.isfinite(values)]
    ends = np.concatenate(mesh.comm.allgather([finite.min(), finite.max()] if len(finite) else []))
    return _range(ends[None] if len(ends) else np.full((1, 1), np.nan), 1)


def _excess(values: Bounds, seen: Bounds | np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.maximum(seen[0] - values[0], values[1] - seen[1])


def _halved(pieces: _Pieces) -> _Pieces:
    """Return the two halves of each piece, cut at its longest edge. Each must be listed twice."""
    corners = pieces.corners
    pairs = corner_pairs(corners.shape[1])
    lengths = np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=2)
    ends = pairs[lengths.argmax(axis=1)]
    rows = np.arange(len(corners))
    corners[rows, ends[rows, rows % 2]] = corners[rows[:, None], ends].mean(axis=1)
    return pieces._replace(sizes=pieces.sizes / 2)
