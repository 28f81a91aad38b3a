"""Choosing the interpolation operator by the test of its space.

The form restricted to the kernel of I_H has critical contrasts of its own, which depend on the
operator. Near one of them, (3.8) fails and the correctors do not decay: the space "resonates".
Section 3.2 of the paper allows other operators than Oswald's (3.4), so "auto" tries them in turn.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dolfinx_signlod.accuracy.repair import repairs
from dolfinx_signlod.accuracy.residual import ResidualNorm
from dolfinx_signlod.accuracy.trial import CheckedSpace, check_space, is_better, trial_residual
from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.constraints.interpolation import (
    OPERATORS,
    Interpolation,
    interpolation_constraints,
)
from dolfinx_signlod.constraints.lift import hat_lift
from dolfinx_signlod.correctors.engines import Plan
from dolfinx_signlod.correctors.offline import build_basis
from dolfinx_signlod.solving.coarse_problem import CoarseProblem
from dolfinx_signlod.support.errors import FactorizationError

#: A space without resonance leaves a residual below this many coarse mesh sizes per domain size.
_EXPECTED = 1.1
#: From this multiple of that on, the costlier cures are worth a try.
_POOR = 1.5
#: A residual below this stands for the error, which spares a second test.
_SURELY_SOUND = 0.02


def choose_operator(
    matrices: CellMatrices,
    plan: Plan,
    interpolation: Interpolation,
    previous: CoarseProblem | None = None,
    tolerance: float = 0.0,
) -> CheckedSpace:
    """Build and test the paper's space. `previous` and `tolerance` are as for `build_basis`.

    For "auto", Oswald's operator comes first, since it is the most accurate where it does not
    resonate. The others follow only if needed, and reuse the patches on which they agree with it.
    If none is good, they are mixed vertex by vertex.
    """
    hats = hat_lift(matrices)
    norm = ResidualNorm(hats)

    def build(operator: Interpolation, earlier: CoarseProblem | None) -> CoarseProblem:
        constraints = interpolation_constraints(hats, operator)
        basis = build_basis(constraints, plan, earlier.basis if earlier else None, tolerance)
        return CoarseProblem(basis, earlier)

    if interpolation != "auto":
        return check_space(build(interpolation, previous), norm)
    if not matrices.sigma.changes_sign:
        return check_space(build("oswald", previous), norm)

    expected = _EXPECTED * matrices.partition.coarse_mesh.relative_mesh_size
    search = _Search(norm)
    failure = ""
    for name in OPERATORS:
        good_enough = expected * _POOR if name == "half-nodal" else expected
        if search.residual < good_enough:
            break
        try:
            search.offer(build(name, previous or search.best))
        except FactorizationError as error:
            failure = str(error)
    if search.best is None:
        raise FactorizationError(failure)
    with suppress(FactorizationError):
        repaired = repairs(search.best.basis)
        while search.residual > expected * _POOR and (basis := next(repaired, None)):
            search.offer(CoarseProblem(basis, search.best))
    if search.residual < _SURELY_SOUND:
        return CheckedSpace(search.best, norm, search.residual)
    return check_space(search.best, norm)


@dataclass
class _Search:
    """The space with the smallest residual for the trial load so far."""

    norm: ResidualNorm
    best: CoarseProblem | None = None
    residual: float = np.inf

    def offer(self, other: CoarseProblem) -> None:
        """Test another space, and keep it if it is better."""
        residual = trial_residual(other, self.norm)
        if self.best is None or is_better(residual, self.residual):
            self.best = other
            self.residual = residual
