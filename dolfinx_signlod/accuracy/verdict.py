"""When an error is too large, and what to tell the user.

Errors are estimates of the relative error in the H¹ seminorm. The limits leave room for the
estimate's own error, so that a field which is not warned of is within 10 %.
"""

from dolfinx_signlod.accuracy.corners import has_critical_stairs
from dolfinx_signlod.accuracy.trial import CheckedSpace
from dolfinx_signlod.support.errors import warn
from dolfinx_signlod.support.petsc import SCALAR

#: A solution is warned of from this error on.
LIMIT = 0.088
#: A little lower, so that a space that passes serves loads like the trial load.
LIMIT_FOR_SPACE = 0.082


def passes(space: CheckedSpace) -> bool:
    """Tell whether a space has passed its test."""
    return space.error < LIMIT_FOR_SPACE


def judge_space(space: CheckedSpace, chosen: bool) -> None:
    """Warn if a space has failed its test. Collective.

    Args:
        space: The space.
        chosen: Whether "auto" has chosen its operator, so that the others did no better.
    """
    if passes(space):
        return
    remedies = [*_better_spaces(space), "solve(L, rtol=1e-8)"]
    if not (chosen or space.basis.constraints.are_moments):
        remedies.insert(0, "interpolation='auto'")
    name = space.basis.constraints.name
    where = " in the field or its dissipated power" if SCALAR.kind == "c" else ""
    warn(
        f"The LOD space should not be trusted: with interpolation={name!r}, a smooth test load "
        f"leaves a relative error of about {space.error:.2g}{where}. The correctors are resonant "
        f"and do not decay, or the coarse cells are too large. {_advice(space, remedies)}"
    )


def warn_of_solution(space: CheckedSpace, finding: str, corrected: bool, iterated: bool) -> None:
    """Warn of a solution, with the remedies that have not been tried.

    Args:
        space: Its space.
        finding: What is too large.
        corrected: Whether its load has had source correctors.
        iterated: Whether it was solved to an `rtol`.
    """
    if iterated:
        remedies = ["a smaller tolerance"]
    else:
        remedies = [*_better_spaces(space), "solve(L, rtol=1e-8)"]
        if not corrected:
            remedies.insert(0, "solve(L, source_correctors=True) for a rough or concentrated load")
    warn(f"The solution should not be trusted: {finding}. {_advice(space, remedies)}")


def _better_spaces(space: CheckedSpace) -> list[str]:
    remedies = ["a smaller H" if space.matrices.partition.coarse is None else "a finer coarse mesh"]
    if not space.basis.constraints.are_moments:
        remedies.append("interpolation='moments'")
    return [*remedies, "more layers"]


def _advice(space: CheckedSpace, remedies: list[str]) -> str:
    """Join the remedies to a sentence, after the likelier cause if the mesh is to blame."""
    *others, last = remedies
    advice = f"Try {', '.join(others)}, or {last}." if others else f"Try {last}."
    if has_critical_stairs(space.matrices.sigma):
        return (
            "The contrast is critical for the corners of the fine cells along the interface, so "
            "the fine problem itself is close to singular: fit the mesh to the interface, or add a "
            f"loss (Im sigma > 0). Otherwise: {advice[0].lower()}{advice[1:]}"
        )
    return advice
