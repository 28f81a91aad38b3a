"""The fields of the tiles as sums of a few terms, and the functionals of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SCALAR, total
from dolfinx_signlod.base.parallel import first_found, gather_columns
from dolfinx_signlod.outputs.functionals import Functional, check_functional, of_field
from dolfinx_signlod.tiling.kinds import Kind

#: So many functionals of each kind stay compiled, for a loop over layouts.
_REMEMBERED = 8


class Functionals:
    """The last few functionals of each kind."""

    def __init__(self, num_kinds: int) -> None:
        self.num_kinds = num_kinds
        self._known: list[list[tuple[ufl.Form, Functional]]] = [[] for _ in range(num_kinds)]

    def compiled(self, form: ufl.Form, kind: Kind) -> Functional:
        """Check and compile a form, unless that has been done. Collective."""
        known = self._known[kind.number]
        if found := next((functional for given, functional in known if given is form), None):
            return found
        fine = kind.equation.fine
        check_functional(form, fine.user_space, "evaluate")
        u = fine.function(np.zeros(fine.num_owned))
        functional = Functional(of_field(form, u), u, fine)
        known.append((form, functional))
        del known[:-_REMEMBERED]
        return functional


class Fields(NamedTuple):
    """The fields of the tiles of one group that this rank owns: `states @ terms()`."""

    kind: Kind
    tiles: np.ndarray  # their places in the flattened layout, ascending
    states: np.ndarray  # by (tile, term)
    traces: np.ndarray  # by (dof of the rim, term)
    response: np.ndarray  # to the load, which is the last term

    def terms(self) -> np.ndarray:
        """Return the terms, by (term, owned dof of the kind). Collective."""
        terms = np.ascontiguousarray(self.kind.extend(self.traces))
        terms[-1] += self.response
        return terms

    def function(self, state: np.ndarray) -> fem.Function:
        """Return the field for a state that all ranks give. Collective."""
        (values,) = self.kind.extend(self.traces @ state[:, None])
        return self.kind.equation.fine.function(values + state[-1] * self.response)

    def find(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which of some tiles are in this group, and the states of those. Collective."""
        comm = self.kind.equation.fine.comm
        is_own = np.isin(tiles, self.tiles)
        is_member = total(comm, is_own.astype(int)) > 0
        states = np.zeros((np.count_nonzero(is_member), self.states.shape[1]), SCALAR)
        states[is_own[is_member]] = self.states[self.tiles.searchsorted(tiles[is_own])]
        return is_member, total(comm, states)

    def evaluate(self, functional: Functional) -> tuple[np.ndarray, np.ndarray]:
        """Return the tiles of this group on all ranks, and a functional for each. Collective."""
        tiles, states = gather_columns(functional.fine.comm, [self.tiles, self.states])
        return tiles, functional.evaluate(states, self.terms())


def strongest(fields: Sequence[Fields], energies: Sequence[np.ndarray]) -> fem.Function | None:
    """Return the field of the tile that has the largest energy, in some groups. Collective."""
    comm = fields[0].kind.equation.fine.comm
    largest = max(comm.allgather(max(own.max(initial=0) for own in energies)))
    holders = [(g, own.argmax()) for g, own in enumerate(energies) if largest and largest in own]
    found = first_found(comm, next(((g, fields[g].states[row]) for g, row in holders), None))
    return found and fields[found[0]].function(found[1])
