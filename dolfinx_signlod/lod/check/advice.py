"""The warnings for a space or a solution whose error is too large, with the remedies to try."""

import numpy as np

from dolfinx_signlod.base import SCALAR, warn
from dolfinx_signlod.equation.corners import has_critical_stairs
from dolfinx_signlod.equation.mesh_check import misleads
from dolfinx_signlod.lod.check.checked_space import CheckedSpace
from dolfinx_signlod.lod.constraints.moments import MOMENTS


def judge_space(space: CheckedSpace, is_automatic: bool) -> None:
    """Warn if a space has failed its test, or else if its fine mesh is unreliable. Collective.

    `is_automatic` says that "auto" has chosen the operator, so that the others did no better.
    """
    sigma = space.matrices.sigma
    if space.passes:
        if sigma.changes_sign:
            u = space.solution_of_test.by_cell
            if trouble := misleads(sigma, space.matrices.function(u)):
                warn(trouble)
        return
    remedies = _remedies(space)
    name = space.basis.constraints.name
    if sigma.changes_sign and not is_automatic and name != MOMENTS:
        remedies.insert(0, "interpolation='auto'")
    where = " in the field or its dissipated power" if SCALAR.kind == "c" else ""
    cause = "The coarse cells are too large for this medium"
    if sigma.changes_sign:
        cause = (
            "Either the method breaks down, which means that the correctors do not decay, or the "
            "coarse cells are too large"
        )
    warn(
        f"The LOD space should not be trusted: with interpolation={name!r}, a smooth test load "
        f"leaves a relative error{where} that is {describe_error(space.error)}. "
        f"{cause}. {_advice(space, remedies)}"
    )


def warn_of_solution(space: CheckedSpace, finding: str, corrected: bool, iterated: bool) -> None:
    """Warn of a solution, and name the remedies that have not been tried.

    `corrected` says that its load had source correctors, and `iterated` that it had an `rtol`.
    """
    remedies = ["a smaller tolerance"] if iterated else _remedies(space)
    if not (corrected or iterated):
        remedies.insert(0, "solve(L, source_correctors=True) for a rough or concentrated load")
    warn(f"The solution should not be trusted: {finding}. {_advice(space, remedies)}")


def describe_error(error: float) -> str:
    """Put an error estimate into words. It is infinite if it needed a fine solve, which failed."""
    return f"about {error:.2g}" if np.isfinite(error) else "unknown, since the fine solve fails"


def _remedies(space: CheckedSpace) -> list[str]:
    remedies = ["a smaller H" if space.matrices.partition.coarse is None else "a finer coarse mesh"]
    if space.basis.constraints.name != MOMENTS:
        remedies.append("interpolation='moments'")
    return [*remedies, "more layers", "solve(L, rtol=1e-8)"]


def _advice(space: CheckedSpace, remedies: list[str]) -> str:
    """Join the remedies into a sentence. If the fine mesh is the likelier cause, say that first."""
    *others, last = remedies
    choices = f"{', '.join(others)}, or {last}" if others else last
    if has_critical_stairs(space.matrices.sigma):
        return (
            "The contrast is critical for the corners of the fine cells along the interface, so "
            "the fine problem itself is close to singular: fit the mesh to the interface, or add a "
            f"loss (Im sigma > 0). Otherwise try {choices}."
        )
    return f"Try {choices}."
