"""Adding modes until the reduced solution meets its tolerance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.base import log, warn
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.tiling.data import Data
from dolfinx_signlod.tiling.estimate import Estimate, estimate_error
from dolfinx_signlod.tiling.modes import learn_modes
from dolfinx_signlod.tiling.ports import Port
from dolfinx_signlod.tiling.reduced import ReducedSystem, Terms, reduce_terms, residual_loads
from dolfinx_signlod.tiling.rim_system import RimSystem
from dolfinx_signlod.tiling.size import REMEDY, fits, require_memory

#: New modes aim at this fraction of `rtol`, so that the next layout rarely needs more of them.
_AIM = 0.5
#: One round aims at no less than this fraction of the error. The modes are learned from the
#: estimated error, which is no more accurate than that.
_LEAST_FRACTION = 0.15

_ONLY_ROUND_OFF = (
    "All modes are in use, so the remaining error is round-off. Raise rtol, or use a less extreme "
    "contrast. If the problem is nearly singular, as at a critical contrast or an "
    "eigenfrequency, change the data or add a loss (Im sigma > 0)."
)


class Reduced(NamedTuple):
    """A solution of the reduced system. The lists have an entry for each group."""

    terms: list[Terms]
    states: list[np.ndarray]
    estimate: Estimate


def solve_to_tolerance(
    whole: RimSystem, ports: Sequence[Port], data: Sequence[Data], rtol: float, bar: tqdm
) -> Reduced:
    """Solve, and add modes for as long as that is needed and possible. Collective."""
    slab = whole.slab
    comm = slab.comm
    shape = slab.layout.shape
    rims = [group.rim for group in slab.groups]
    require_memory(comm, shape, rims)
    while True:
        reduced = _solve(whole, data, bar, limit=rtol)
        estimate = reduced.estimate
        PETSc.garbage_cleanup(comm)  # free the matrix and its factors now
        if estimate.error < rtol:
            return reduced
        fraction = max(_AIM * rtol / estimate.error, _LEAST_FRACTION)
        new_modes = learn_modes(whole, ports, estimate.on_faces, fraction)
        if not new_modes:
            cause = _ONLY_ROUND_OFF
            break
        old_modes = {port: port.modes for port in new_modes}
        for port, modes in new_modes.items():
            port.modes = np.hstack([port.modes, modes])
        if not fits(comm, shape, rims):
            for port, modes in old_modes.items():
                port.modes = modes
            cause = f"More modes would not fit in memory. {REMEDY}"
            break
    reduced = _solve(whole, data, bar, limit=np.inf)  # the user needs the full estimate
    error = reduced.estimate.error
    if np.isinf(error):
        raise FactorizationError(f"The reduced system could not be solved. {cause}")
    if error > rtol:
        warn(f"The tiling did not reach rtol={rtol:g}: its error is about {error:.2g}. {cause}")
    return reduced


def _solve(whole: RimSystem, data: Sequence[Data], bar: tqdm, limit: float) -> Reduced:
    """Solve with the present modes, and estimate the error. `limit` is for `estimate_error`.

    If the reduced system is singular, all modes get the coefficient 0.
    """
    slab = whole.slab
    terms = [reduce_terms(group.rim, given) for group, given in zip(slab.groups, data, strict=True)]
    system = ReducedSystem(slab, terms)
    states = _without_modes([given.known for given in data], terms)
    for state, y in zip(states, system.solve(residual_loads(slab, terms, states)), strict=True):
        state[:, : y.shape[1]] = np.where(np.isfinite(y), y, 0)
    noise = _without_modes([given.round_off for given in data], terms)
    estimate = estimate_error(whole, system, terms, states, noise, limit)
    log(slab.comm, f"With {system.size:,} unknowns the error is about {estimate.error:.2g}.")
    bar.set_postfix_str(f"{system.size:,} unknowns, error {estimate.error:.2g}", refresh=False)
    bar.update()
    return Reduced(terms, states, estimate)


def _without_modes(known: Sequence[np.ndarray], terms: Sequence[Terms]) -> list[np.ndarray]:
    """Return the states that have given coefficients for the data, and 0 for all modes."""
    return [np.pad(k, [(0, 0), (own.num_modes, 0)]) for k, own in zip(known, terms, strict=True)]
