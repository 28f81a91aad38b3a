"""The sequence of degrees and layers that a space with moments tries.

The paper takes m ≈ |log H| layers (after Theorem 5.3), but it has no moments, and their error
depends on the medium. So `construction` builds the spaces listed here one by one, tests each, and
stops at the first that is good enough. It skips a step that exceeds the `Budget`, and a step with
fewer layers than a space of the same degree that it has already built. The last step is therefore a
cheaper fallback, which is tried only if the steps before it were too expensive.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.lod.check.checked_space import LIMIT_FOR_SPACE
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.lod.request import Request

#: In 2D, degree 0 is tried first if no aggregate is wider than this fraction of the domain.
_NARROW = 1 / 23
#: A little more than the error of degree 0 with two layers, where the method does not break down.
_DEGREE_0_ERROR = 0.023
#: The test errors that end the search. A step costs far more in 3D, so more is accepted there.
_GOOD_IN_2D = 0.03
_GOOD_IN_3D = 0.06
#: Above this many fine dofs in 3D, any space that passes its test is good enough.
_LARGE_IN_3D = 40_000


class Step(NamedTuple):
    """A space to try."""

    degree: int
    layers: int
    good_enough: float  # a test error below this ends the search


def moment_steps(request: Request, sigma: Coefficient, partition: Partition) -> list[Step]:
    """Return the steps in the order in which to try them. Collective.

    If the request has a degree or a number of layers, every step takes that value. Steps that then
    coincide are listed once.
    """
    if partition.fine.dim == 3:
        defaults = _steps_in_3d(partition.fine.size)
    else:
        defaults = _steps_in_2d(_is_finely_cut(sigma, partition))
    steps = {}
    for default in defaults:
        degree = default.degree if request.degree is None else request.degree
        layers = request.layers or default.layers
        steps[degree, layers] = Step(degree, layers, default.good_enough)
    return list(steps.values())


def _steps_in_2d(is_finely_cut: bool) -> list[Step]:
    first = [Step(degree=0, layers=2, good_enough=_DEGREE_0_ERROR)] if is_finely_cut else []
    sizes = [(1, 2), (2, 3), (1, 4), (1, 3)]
    return first + [Step(degree, layers, _GOOD_IN_2D) for degree, layers in sizes]


def _steps_in_3d(dofs: int) -> list[Step]:
    good_enough = LIMIT_FOR_SPACE if dofs > _LARGE_IN_3D else _GOOD_IN_3D
    sizes = [(0, 1), (0, 2), (1, 2), (1, 3), (1, 1)]
    return [Step(degree, layers, good_enough) for degree, layers in sizes]


def _is_finely_cut(sigma: Coefficient, partition: Partition) -> bool:
    """Tell whether smooth data is nearly constant on each aggregate. A wave is not."""
    if partition.sizes.max() > _NARROW * partition.fine.diameter:
        return False
    return not partition.comm.allreduce(np.count_nonzero(sigma.wave_numbers))
