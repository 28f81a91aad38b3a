"""Adding modes until the reduced solution meets its tolerance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import log, warn
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.tiling.estimate import Estimate, estimate_error, learn_modes, residual_loads
from dolfinx_signlod.tiling.ports import Port
from dolfinx_signlod.tiling.reduced import Data, ReducedSystem, Terms, reduce_terms
from dolfinx_signlod.tiling.size import REMEDY, fits, require_memory
from dolfinx_signlod.tiling.slab import Slab

#: New modes aim at this share of rtol, so that the next layout seldom needs a further step.
_AIM = 0.5
#: One step aims at no less than this share of the error, since its corrections are no better.
_LEAST_SHARE = 0.15

_SINGULAR = (
    "The problem is singular or nearly so, as at a critical contrast or an eigenfrequency: change "
    "the data, or add a loss (Im sigma > 0)."
)


class Reduced(NamedTuple):
    """A solution, group by group."""

    terms: list[Terms]
    states: list[np.ndarray]
    error: float


def solve_to_tolerance(
    slab: Slab, ports: Sequence[Port], data: Sequence[Data], rtol: float
) -> Reduced:
    """Solve, and add modes for as long as that is needed and possible. Collective."""
    comm = slab.comm
    shape = slab.layout.shape
    rims = [group.rim for group in slab.groups]
    require_memory(comm, shape, rims)
    while True:
        reduced, estimate = _solve(slab, data)
        PETSc.garbage_cleanup(comm)  # free the matrix and its factors now
        if estimate.error <= rtol:
            return reduced
        new_modes = learn_modes(
            slab, ports, estimate, max(_AIM * rtol / estimate.error, _LEAST_SHARE)
        )
        if not new_modes:
            cause = f"All modes are in use. If that is near round-off, ask for less. {_SINGULAR}"
            break
        old_modes = {port: port.modes for port in new_modes}
        for port, modes in new_modes.items():
            port.modes = np.hstack([port.modes, modes])
        if not fits(comm, shape, rims):
            for port, modes in old_modes.items():
                port.modes = modes
            cause = f"More modes would not fit in memory. {REMEDY}"
            break
    if np.isinf(estimate.error):
        raise FactorizationError(f"The reduced system could not be solved. {cause}")
    warn(
        f"The tiling did not reach rtol={rtol:g}: its error is about {estimate.error:.2g}. {cause}"
    )
    return reduced


def _solve(slab: Slab, data: Sequence[Data]) -> tuple[Reduced, Estimate]:
    """Solve with the present modes. If that system is singular, all of them get the value 0."""
    terms = [reduce_terms(group.rim, given) for group, given in zip(slab.groups, data, strict=True)]
    system = ReducedSystem(slab, terms)
    states = [
        np.pad(given.known, [(0, 0), (own.num_modes, 0)])
        for given, own in zip(data, terms, strict=True)
    ]
    for state, y in zip(states, system.solve(residual_loads(slab, terms, states)), strict=True):
        state[:, : y.shape[1]] = np.where(np.isfinite(y), y, 0)
    estimate = estimate_error(slab, terms, states, system)
    log(slab.comm, f"With {system.size:,} unknowns the error is about {estimate.error:.2g}.")
    return Reduced(terms, states, estimate.error), estimate
