"""What a call has said, and how its answer compares with what it has promised."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import dolfinx_signlod as signlod

#: An answer is wrong if its error is more than this many times the promised one.
MOST_RATIO = 3
#: These warnings are about the true solution. They excuse no error against the fine solution.
ABOUT_THE_MESH = ("The mesh may mislead", "ill-posed", "near the critical value")


@dataclass(frozen=True)
class Verdict:
    """One answer of one call."""

    call: str  # such as "Sweep" or "Sweep.evaluate"; the answers are counted by this name
    error: float  # against the independent answer; NaN if the call has refused the problem
    promised: float  # the tolerance, or the call's own estimate
    said: str = ""  # the call's warnings, or its refusal

    @property
    def ratio(self) -> float:
        """The error over the promised error. It is infinite for an answer that is NaN."""
        if self.error == 0:
            return 0
        return self.error / self.promised if self.error > 0 and self.promised > 0 else np.inf

    @property
    def is_refused(self) -> bool:
        """Whether the call has raised a `SignLODError`."""
        return bool(self.said and np.isnan(self.error))

    @property
    def is_accurate(self) -> bool:
        """Whether the answer is as good as promised, so that a warning is a false alarm."""
        return self.ratio <= 1

    @property
    def is_silent_error(self) -> bool:
        """Whether the answer is wrong, and the call has said nothing."""
        return self.ratio > MOST_RATIO and not self.said


class Outcome[T](NamedTuple):
    """The result of a call, which is None if it has refused, and what it has said."""

    result: T | None
    said: str

    def verdict(self, call: str, promised: float, error_of: Callable[[T], float]) -> Verdict:
        """Judge the result, given a function that measures its error."""
        error = np.nan if self.result is None else float(error_of(self.result))
        return Verdict(call, error, promised, self.said)


def watch[T](call: Callable[[], T], unheeded: tuple[str, ...] = ()) -> Outcome[T]:
    """Make a call, and note its warnings or its refusal. Any other exception passes through.

    A warning that holds one of the phrases `unheeded` is left out.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except signlod.SignLODError as error:
            return Outcome(None, str(error))
    messages = [str(item.message) for item in caught if item.category is signlod.AccuracyWarning]
    heeded = [text for text in messages if not any(phrase in text for phrase in unheeded)]
    return Outcome(result, " ".join(heeded))
