"""The loads of the kinds. An unchanged load is neither compiled nor condensed again."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, require_same
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.tiling.kinds import Kind, RimLoads, naming


def check_one_for_each(comm: MPI.Intracomm, items: object, count: int, name: str) -> None:
    """Refuse an argument unless it is a list with an entry for each kind. Collective."""
    with on_all_ranks(comm):
        if not isinstance(items, list | tuple) or len(items) != count:
            raise SignLODError(
                f"{name} must be a list with an entry for each of the {count} kinds. Give None "
                "for a kind that has none."
            )
        given = [item is not None for item in items]
    require_same(comm, given, name)


class Loads:
    """Assembles and condenses loads, and remembers the last one of each kind."""

    def __init__(self, comm: MPI.Intracomm, kinds: Mapping[int, Kind]) -> None:
        self._comm = comm
        self._kinds = kinds
        self._compiled: dict[int, Load] = {}
        self._last: dict[int, tuple[np.ndarray, RimLoads]] = {}

    def condense(self, vectors: Mapping[int, np.ndarray]) -> dict[int, RimLoads]:
        """Condense the loads of some kinds, which are given by (load, owned dof). Collective."""
        comm = self._comm
        kinds = self._kinds
        changed = [k for k in vectors if comm.allreduce(int(not self._is_known(k, vectors[k])))]
        gathered = {k: comm.gather(vectors[k], kinds[k].owner) for k in changed}
        own = {}
        with on_all_ranks(comm):
            for k, parts in gathered.items():
                if (interior := kinds[k].interior) and parts:
                    own[k] = interior.respond(np.hstack(parts))
        for k in changed:
            on_rim = comm.bcast(own[k][:-1] if k in own else None, kinds[k].owner)
            responses = kinds[k].scatter(own[k].responses.T if k in own else None).T
            self._last[k] = vectors[k], RimLoads._make([*on_rim, responses])
        return {k: self._last[k][1] for k in vectors}

    def assemble(self, k: int, form: ufl.Form | fem.Form | None) -> np.ndarray:
        """Return the load of a kind at the owned dofs, with its present data. Collective."""
        equation = self._kinds[k].equation
        if form is None:
            return np.zeros(equation.fine.num_owned, SCALAR)
        with naming(k):
            if k not in self._compiled or self._compiled[k].form is not form:
                self._compiled[k] = equation.compile_load(form)
            return self._compiled[k].assemble()

    def _is_known(self, k: int, vectors: np.ndarray) -> bool:
        return k in self._last and np.array_equal(vectors, self._last[k][0])
