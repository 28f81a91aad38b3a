"""The loads and the Dirichlet data of one solve, with a constant offset taken out.

A tiling solves for u - c, where `parts.py` chooses the offset c. The Dirichlet data is then g - c.
A tile with the amplitude α has the load α f - c A1, where f is the load of its kind. A1 = a(1, ·)
is zero unless the kind has a reaction or a Robin term. If c is a large ambient value, the two terms
nearly cancel. So they are subtracted before the condensation, by writing

    α f - c A1 = (α - α₀) f + (α₀ f - c A1),

where α₀ is the amplitude of the first tile of the kind.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import ROUND_OFF, SCALAR, on_all_ranks, significant, total
from dolfinx_signlod.tiling.kinds import RimLoads
from dolfinx_signlod.tiling.loads import Loads
from dolfinx_signlod.tiling.ports import Rim
from dolfinx_signlod.tiling.slab import Group, Slab
from dolfinx_signlod.tiling.walls import OfPoints, lifts, wall_values


class Data(NamedTuple):
    """The data of the tiles in one group."""

    loads: RimLoads
    lifts: np.ndarray  # Λ, by (dof of the rim, term)
    known: np.ndarray  # the factors γ of the lifts and α of the loads, by (tile, term)
    round_off: np.ndarray  # errors in `known` that stand for the round-off in α₀ f - c A1


def read_data(
    slab: Slab,
    rims: Mapping[int, Rim],
    loads: Loads,
    forms: Sequence[ufl.Form | fem.Form | None],
    amplitudes: np.ndarray,
    boundary_values: OfPoints | None,
) -> tuple[list[Data], np.ndarray]:
    """Return the data of each group, and the offset of each part of the layout. Collective.

    `rims` has the whole rim of each kind.
    """
    comm = slab.comm
    vectors = {k: loads.assemble(k, forms[k]) for k in slab.kinds}
    with on_all_ranks(comm):
        on_walls = [_on_walls(slab, group, boundary_values) for group in slab.groups]
    ambient = slab.parts.ambient_value(on_walls)
    if ambient is None:
        ambient = _best_fit(slab, rims, vectors, amplitudes)
    offsets = slab.parts.offsets(on_walls, ambient)

    columns = {k: vector[None] for k, vector in vectors.items()}
    first_amplitudes = {}
    for k, f in vectors.items():
        kind = rims[k].kind
        if ambient and kind.sees_constants.any():
            first_amplitudes[k] = amplitudes[slab.layout == k][0]
            of_offset = ambient * kind.A1
            joined = first_amplitudes[k] * f - of_offset
            term_sizes = kind.equation.fine.local_sizes(of_offset)
            columns[k] = np.array([f, kind.equation.parts.without_noise(joined, term_sizes)])
    rim_loads = loads.condense(columns)

    data = []
    for group, (parts, values) in zip(slab.groups, on_walls, strict=True):
        k = group.rim.kind.number
        of_lifts = np.empty((0, 0), SCALAR)
        terms = np.empty((0, len(rims[k].points)), SCALAR)
        if boundary_values is not None:
            of_lifts, terms = lifts(comm, values - offsets[parts], group.walls, rims[k])
        known = np.zeros((len(group.tiles), len(terms) + len(columns[k])), SCALAR)
        known[: len(of_lifts), : len(terms)] = of_lifts
        known[:, len(terms)] = amplitudes[tuple(group.tiles.T)] - first_amplitudes.get(k, 0)
        known[:, len(terms) + 1 :] = 1
        round_off = np.zeros_like(known)
        round_off[:, len(terms)] = ROUND_OFF * first_amplitudes.get(k, 0)
        data.append(Data(rim_loads[k], terms.T, known, round_off))
    return data, offsets


def check_islands(slab: Slab, data: Sequence[Data], rtol: float) -> None:
    """Raise an error, or warn, if the load on an island does not add up to zero. Collective."""
    if not slab.parts.is_island.any():
        return
    sums = []
    sizes = []
    for group, given in zip(slab.groups, data, strict=True):
        parts = slab.parts.at(group.tiles[group.is_owned], group.rim)
        factors = given.known[group.is_owned, given.lifts.shape[1] :]
        sums.append((parts, factors @ given.loads.sums))
        sizes.append((parts, np.abs(factors) @ given.loads.sizes))
    all_sizes = slab.parts.sums(sizes).real
    slab.parts.check_loads(significant(slab.parts.sums(sums), all_sizes), all_sizes, rtol)


def _on_walls(
    slab: Slab, group: Group, boundary_values: OfPoints | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the connected part and the Dirichlet value for each fixed dof of a group."""
    walls = group.walls
    parts = slab.parts.at(walls.tiles, group.rim)[:, group.rim.kind.matrices.parts][walls.fixed]
    if boundary_values is None:
        return parts, np.zeros(len(parts), SCALAR)
    return parts, wall_values(boundary_values, walls, group.rim, slab.box)


def _best_fit(
    slab: Slab, rims: Mapping[int, Rim], vectors: Mapping[int, np.ndarray], amplitudes: np.ndarray
) -> complex:
    """Return the c that minimizes Σ |α f - c A1|² / |A1| over all tiles. Collective."""
    sums = np.zeros(2, SCALAR)
    for k, f in vectors.items():
        A1 = rims[k].kind.A1
        of_kind = amplitudes[slab.layout == k]
        sums += of_kind.sum() * np.vdot(np.sign(A1), f), len(of_kind) * np.abs(A1).sum()
    of_loads, of_constant = total(slab.comm, sums)
    return of_loads / of_constant if of_constant else 0
