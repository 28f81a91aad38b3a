"""The warnings of a sweep, each with the values whose results should not be trusted."""

from collections.abc import Callable, Container
from functools import cache

import numpy as np

from dolfinx_signlod.base import warn
from dolfinx_signlod.equation.diagnosis import diagnose, mesh_trouble
from dolfinx_signlod.sweep.problem import SweptProblem
from dolfinx_signlod.sweep.solving import Swept

#: The search for a misleading mesh crosses all values in this many steps.
_STRIDES = 6


def warn_of_misses(problem: SweptProblem, swept: Swept, rtol: float) -> None:
    """Name the values that miss rtol."""
    causes = swept.causes
    if causes:
        missed = list(causes)
        warn(
            f"The sweep did not reach rtol={rtol:g} for {problem.parameters.describe(missed)}, so "
            f"do not trust those results. {causes[missed[0]]}"
        )


def warn_of_troubles(problem: SweptProblem, swept: Swept) -> None:
    """Give the warnings of `solve`, with the values that they apply to.

    Checking one value costs more than the sweep has spent on it. So the search starts from the
    values that were the last to converge, and from the values with the sharpest fields. It goes on
    to the neighbours of each value that is in trouble. Where the mesh misleads, it checks only some
    of the neighbours.
    """
    if not problem.fine.is_diffusion:
        return
    count = problem.parameters.count
    ill_posed: dict[int, str] = {}
    misleading: dict[int, str] = {}

    @cache
    def is_in_trouble(i: int) -> bool:
        if i in swept.causes:
            return True
        with problem.at(i) as equation:
            if trouble := diagnose(equation):
                ill_posed[i] = trouble
            elif trouble := mesh_trouble(equation, equation.fine.function(swept.fields.of(i))):
                misleading[i] = trouble
        return trouble is not None

    found: set[int] = set()

    def spreads_from(i: int) -> bool:
        if i not in found and is_in_trouble(i):
            for onwards in (range(i, count), range(i, -1, -1)):
                found.update(_run(onwards, is_in_trouble, misleading, max(count // _STRIDES, 1)))
        return i in found

    unserved = np.flatnonzero(np.isinf(swept.efforts)).tolist()
    for i in unserved:
        spreads_from(i)
    for key in (swept.efforts, swept.sharpness):
        for i in np.argsort(-key, kind="stable").tolist():
            if i not in unserved and not spreads_from(i):
                break

    describe = problem.parameters.describe
    if ill_posed:
        named = describe(sorted(ill_posed))
        warn(f"The problem looks ill-posed for {named}. {ill_posed[min(ill_posed)]}")
    if misleading:
        named = describe(sorted(found - ill_posed.keys() - swept.causes.keys()))
        warn(f"{next(iter(misleading.values()))} This concerns {named}.")


def _run(
    indices: range, is_in_trouble: Callable[[int], bool], misleading: Container[int], stride: int
) -> range:
    """Return the first indices, as far as they are in trouble. The very first one is.

    Between two that are `misleading` and at most `stride` apart, all are taken to be so.
    """
    last = 0
    while last + 1 < len(indices):
        step = min(stride, len(indices) - 1 - last) if indices[last] in misleading else 1
        following = indices[last + step]
        if is_in_trouble(following) and (step == 1 or following in misleading):
            last += step
        elif step == 1:
            break
        else:
            stride = step // 2
    return indices[: last + 1]
