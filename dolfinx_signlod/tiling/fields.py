"""The fields of the tiles, each stored as a combination of a few terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_signlod.base import SCALAR, total
from dolfinx_signlod.base.parallel import first_found, gather_columns
from dolfinx_signlod.tiling.data import Data
from dolfinx_signlod.tiling.enrichment import Reduced
from dolfinx_signlod.tiling.hierarchy import squared_norms
from dolfinx_signlod.tiling.kinds import Kind
from dolfinx_signlod.tiling.parts import Parts
from dolfinx_signlod.tiling.slab import Slab


class Fields(NamedTuple):
    """The fields of the tiles that this rank owns in one group. They are `states @ terms()`.

    The terms are those of the reduced system, followed by a constant on each connected part of the
    kind.
    """

    kind: Kind
    tiles: np.ndarray  # their indices in the flattened layout, ascending
    states: np.ndarray  # by (tile, term)
    traces: np.ndarray  # by (dof of the rim, term of the reduced system)
    responses: np.ndarray  # the responses w to the loads, by (load, owned dof of the kind)
    amplitudes: np.ndarray  # of each tile
    is_checked: np.ndarray  # whether each tile's estimated error is kept
    errors: np.ndarray  # that error for the checked tiles of all ranks, by (tile, dof of the rim)

    @property
    def constants(self) -> np.ndarray:
        """A view of the coefficients of the constants, by (tile, part of the kind)."""
        return self.states[:, self.traces.shape[1] :]

    def terms(self) -> np.ndarray:
        """Return the terms, by (term, owned dof of the kind). Collective."""
        terms = np.vstack([self.kind.extend(self.traces), self.indicators()])
        end = self.traces.shape[1]
        terms[end - len(self.responses) : end] += self.responses
        return terms

    def indicators(self) -> np.ndarray:
        """Return the terms that are 1 on a part of the kind, by (part, owned dof of the kind)."""
        parts = self.kind.equation.parts
        return np.arange(parts.count)[:, None] == parts.of_dofs

    def function(self, state: np.ndarray) -> fem.Function:
        """Return the field for one state, which is the same on all ranks. Collective."""
        reduced, constants = np.split(state, [self.traces.shape[1]])
        (values,) = self.kind.extend(self.traces @ reduced[:, None])
        values = values + reduced[-len(self.responses) :] @ self.responses
        values += constants[self.kind.equation.parts.of_dofs]
        return self.kind.equation.fine.function(values)

    def find(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of some tiles are in this group, and their states. Collective."""
        comm = self.kind.equation.fine.comm
        is_own = np.isin(tiles, self.tiles)
        is_member = total(comm, is_own.astype(int)) > 0
        states = np.zeros((np.count_nonzero(is_member), self.states.shape[1]), SCALAR)
        states[is_own[is_member]] = self.states[self.tiles.searchsorted(tiles[is_own])]
        return is_member, total(comm, states)


def create_fields(
    slab: Slab, data: Sequence[Data], reduced: Reduced, offsets: np.ndarray, amplitudes: np.ndarray
) -> list[Fields]:
    """Return the fields of each group, given the offset of each part of the layout. Collective."""
    all_fields = []
    all_parts = []
    for group, given, terms, states, worst in zip(
        slab.groups, data, reduced.terms, reduced.states, reduced.estimate.worst_tiles, strict=True
    ):
        tiles = np.ravel_multi_index(tuple(group.tiles.T), slab.layout.shape)
        rows = np.flatnonzero(group.is_owned)[tiles[group.is_owned].argsort()]
        all_parts.append(slab.parts.at(group.tiles[rows], group.rim))
        states = np.hstack([states[rows], offsets[all_parts[-1]]])
        all_fields.append(
            Fields(
                group.rim.kind,
                tiles[rows],
                states,
                terms.traces,
                given.loads.responses,
                amplitudes.flat[tiles[rows]],
                np.isin(rows, worst.rows),
                *gather_columns(slab.comm, [worst.traces[tiles[worst.rows].argsort()]]),
            )
        )
    if slab.parts.is_island.any():
        _remove_means(slab.parts, all_fields, all_parts)
    return all_fields


def _remove_means(
    parts: Parts, all_fields: Sequence[Fields], of_tiles: Sequence[np.ndarray]
) -> None:
    """Make ∫ u = 0 on each island. `of_tiles` has the parts of each group's tiles. Collective."""
    integrals = []
    volumes = []
    for fields, own in zip(all_fields, of_tiles, strict=True):
        weights = (fields.indicators() * fields.kind.equation.fine.masses).T
        integrals.append((own, fields.states @ total(parts.comm, fields.terms() @ weights)))
        volumes.append((own, total(parts.comm, weights.sum(axis=0))))
    means = np.zeros(len(parts.is_island), SCALAR)
    np.divide(parts.sums(integrals), parts.sums(volumes), out=means, where=parts.is_island)
    for fields, own in zip(all_fields, of_tiles, strict=True):
        fields.constants[:] -= means[own]


def strongest(fields: Sequence[Fields], grams: Sequence[np.ndarray]) -> fem.Function | None:
    """Return the field of the tile with the largest ∫ |∇u|² in some groups. Collective.

    `grams` has the Gram matrix ∫ ∇u·∇v of each group's terms, without the constants.
    """
    comm = fields[0].kind.equation.fine.comm
    energies = [
        squared_norms(own.states[:, : len(gram)], gram)
        for own, gram in zip(fields, grams, strict=True)
    ]
    largest = max(comm.allgather(max(own.max(initial=0) for own in energies)))
    holders = [(g, own.argmax()) for g, own in enumerate(energies) if largest and largest in own]
    found = first_found(comm, next(((g, fields[g].states[row]) for g, row in holders), None))
    return found and fields[found[0]].function(found[1])
