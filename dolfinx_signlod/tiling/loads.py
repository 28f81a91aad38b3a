"""The loads of the kinds. One that has not changed is neither compiled nor condensed again."""

from collections.abc import Collection, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, require_same
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.tiling.kinds import Kind, RimLoad, naming


def check_one_for_each(comm: MPI.Intracomm, items: object, count: int, name: str) -> None:
    """Refuse an argument that is no list with an entry for each of the kinds. Collective."""
    with on_all_ranks(comm):
        if not isinstance(items, list | tuple) or len(items) != count:
            raise SignLODError(
                f"{name} must be a list with an entry for each of the {count} kinds. Give None "
                "for a kind that has none."
            )
        given = [item is not None for item in items]
    require_same(comm, given, name)


class Loads:
    """The last load of each kind."""

    def __init__(self, comm: MPI.Intracomm, kinds: Mapping[int, Kind]) -> None:
        self._comm = comm
        self._kinds = kinds
        self._compiled: dict[int, Load] = {}
        self._vectors = {k: np.zeros(kind.equation.fine.num_owned) for k, kind in kinds.items()}
        self._condensed = {k: _no_load(kind) for k, kind in kinds.items()}

    def condense(
        self, forms: Sequence[ufl.Form | fem.Form | None], used: Collection[int]
    ) -> dict[int, RimLoad]:
        """Return the loads of the kinds in use, with the data that they have now. Collective."""
        comm = self._comm
        kinds = self._kinds
        vectors = {k: self._assemble(k, forms[k]) for k in used}
        changed = [k for k in used if comm.allreduce(int((vectors[k] != self._vectors[k]).any()))]
        gathered = {k: comm.gather(vectors[k], kinds[k].owner) for k in changed}
        own = {}
        with on_all_ranks(comm):
            for k, parts in gathered.items():
                if (interior := kinds[k].interior) and parts:
                    own[k] = interior.respond(np.concatenate(parts))
        for k in changed:
            on_rim = comm.bcast(own[k][:-1] if k in own else None, kinds[k].owner)
            response = kinds[k].scatter(own[k].response if k in own else None)
            self._condensed[k] = RimLoad._make([*on_rim, response])
            self._vectors[k] = vectors[k]
        return {k: self._condensed[k] for k in used}

    def _assemble(self, k: int, form: ufl.Form | fem.Form | None) -> np.ndarray:
        equation = self._kinds[k].equation
        if form is None:
            return np.zeros(equation.fine.num_owned, SCALAR)
        with naming(k):
            if k not in self._compiled or self._compiled[k].form is not form:
                self._compiled[k] = equation.compile_load(form)
            return self._compiled[k].assemble()


def _no_load(kind: Kind) -> RimLoad:
    on_rim = np.zeros(len(kind.matrices.points), SCALAR)
    return RimLoad(on_rim, on_rim, 0.0, np.zeros(kind.equation.fine.num_owned, SCALAR))
