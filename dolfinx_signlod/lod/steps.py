"""The degree and the layers of moments: with which to start, and when to go on to larger ones.

The paper takes m ≈ |log H| layers (after Theorem 5.3), but has no moments, and their error depends
on the medium. So `construction` builds the spaces listed here one by one, tests each with
the trial load, and stops at the first that is good enough. It passes over those that its `Budget`
does not allow, and those with fewer layers than one of the same degree that it has built. So the
last step is a cheaper one, for when those before it are not allowed.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.lod.check.trial import LIMIT_FOR_SPACE
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.lod.request import Request

#: In 2D, degree 0 is enough if no aggregate is wider than this share of the domain.
_NARROW = 1 / 23
#: A little more than what two layers leave of the error of degree 0, where nothing resonates.
_DEGREE_0_ERROR = 0.023
#: The errors that spare the next step. A step costs far more in 3D, so more is accepted there.
_GOOD_IN_2D = 0.03
_GOOD_IN_3D = 0.06
#: Beyond this many fine dofs in 3D, any space that passes its test will do.
_LARGE_IN_3D = 40_000


class Step(NamedTuple):
    """A space to try."""

    degree: int
    layers: int
    good_enough: float  # an error in the test that spares the next step


def moment_steps(request: Request, sigma: Coefficient, partition: Partition) -> list[Step]:
    """Return the steps in the order in which to try them. Collective.

    A degree or a number of layers in the request replaces that of every step, and steps that then
    coincide count once.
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
