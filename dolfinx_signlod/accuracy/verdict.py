"""What to tell the user about a large residual."""

from dolfinx_signlod.accuracy.selection import Candidate
from dolfinx_signlod.support.errors import warn


def judge_space(space: Candidate, chosen: bool) -> None:
    """Warn if the space failed its test. `chosen`: all other operators did no better."""
    if not space.trusts(space.residual):
        warn(
            f"The LOD space should not be trusted: with interpolation={space.interpolation!r}, a "
            f"smooth test load leaves a relative residual of {space.residual:.2g}. The correctors "
            "are resonant and do not decay, or the coarse mesh is too coarse. Try "
            + ("" if chosen else "interpolation='auto', ")
            + "another coarse mesh size, more layers, or solve(L, rtol=1e-8)."
        )


def judge_solution(space: Candidate, residual: float) -> None:
    """Warn if a solution has a large residual."""
    if not space.trusts(residual):
        warn(
            f"The solution should not be trusted: its relative residual is {residual:.2g}. For a "
            "rough or concentrated load try solve(L, source_correctors=True); otherwise a finer "
            "coarse mesh, more layers, or solve(L, rtol=1e-8)."
        )
