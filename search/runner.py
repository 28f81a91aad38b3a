"""Drawing the problems of one family, and shrinking one that fails."""

import gc
import importlib
import signal
import time
import traceback
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

import hypothesis
import numpy as np
from hypothesis import HealthCheck, Phase
from hypothesis import strategies as st

from search.verdict import Verdict

#: The modules of this folder that draw problems.
FAMILIES = ["solves", "sweeps", "spaces", "refinements", "tilings"]
#: Hypothesis repeats problems, so it may draw this many times the wanted number.
_MOST_DRAWS_PER_PROBLEM = 12
#: At most this fraction of the problems are variants of another one.
_VARIANTS = 1 / 4
#: The climb of Hypothesis can loop without drawing anything. It is ended after this long.
_MOST_IDLE_SECONDS = 20


class _Enough(BaseException):
    """Ends a run of Hypothesis, which would take an `Exception` for a failure."""


class Trial(NamedTuple):
    """What has come of one problem."""

    verdicts: list[Verdict]
    crash: str  # the traceback of an exception that is no `SignLODError`

    @property
    def has_failed(self) -> bool:
        """Whether a call has crashed, or was wrong in silence."""
        return bool(self.crash) or any(verdict.is_silent_error for verdict in self.verdicts)

    @property
    def score(self) -> float:
        """The logarithm of the largest ratio of an answer without a warning, within ±10."""
        ratios = [verdict.ratio for verdict in self.verdicts if not verdict.said]
        return float(np.log10(np.clip(max(ratios, default=0), 1e-10, 1e10)))


class Search:
    """The problems that have been tried for one family and one seed."""

    def __init__(self, family: str, seed: int, climbs: bool) -> None:
        """Without `climbs` the problems follow from the seed alone, and not from the results."""
        self.trials: dict[Hashable, Trial] = {}
        self._family = importlib.import_module(f"search.{family}")
        self._seed = seed
        self._climbs = climbs
        self._phases = [Phase.generate, Phase.target] if climbs else [Phase.generate]
        self._most_draws = 0

    def draw(self, count: int, seconds: float = np.inf) -> None:
        """Try a number of different problems, or as many as the time allows.

        Hypothesis follows each new problem with variants of it, which share its "lineage". They are
        tried only for the lineage with the highest score, so that most problems are unrelated.
        """
        end = time.monotonic() + seconds
        self._most_draws = _MOST_DRAWS_PER_PROBLEM * count

        scores: dict[int, float] = {}

        def record(drawn: tuple[int, Hashable]) -> None:
            if len(self.trials) >= count or time.monotonic() >= end:
                raise _Enough
            lineage, problem = drawn
            is_best = self._climbs and scores.get(lineage) == max(scores.values(), default=0)
            variants = len(self.trials) - len(scores)
            if lineage not in scores or (is_best and variants < _VARIANTS * count):
                self._try(problem)
            if problem in self.trials:
                score = self.trials[problem].score
                scores[lineage] = max(score, scores.get(lineage, score))
                self._aim_at(score)

        # Hypothesis takes a draw that the alarm has cut short for a flaky strategy.
        with suppress(_Enough, hypothesis.errors.FlakyStrategyDefinition):
            self._run(record, self._phases)
        with suppress(_Enough):  # if the climb has stalled, the rest is drawn without it
            self._run(record, [Phase.generate])

    def shrink(self, seconds: float) -> tuple[Hashable, Trial]:
        """Draw the same problems again, and simplify the first that fails, for some time."""
        end = time.monotonic() + seconds
        known = dict(self.trials)
        failures = [problem for problem, trial in known.items() if trial.has_failed][:1]

        has_failed = False

        def fail(drawn: tuple[int, Hashable]) -> None:
            nonlocal has_failed
            _, problem = drawn
            if has_failed and problem not in known and time.monotonic() < end:
                known[problem] = self._check(problem)
            if problem in known:
                self._aim_at(known[problem].score)
                if known[problem].has_failed:
                    has_failed = True
                    failures.append(problem)
                    raise AssertionError

        with suppress(AssertionError, _Enough):  # the last failure is the simplest
            self._run(fail, [*self._phases, Phase.shrink])
        return failures[-1], known[failures[-1]]

    def _aim_at(self, score: float) -> None:
        if self._climbs:  # a target steers even the plain draws
            hypothesis.target(score)

    def _try(self, problem: Hashable) -> None:
        if problem not in self.trials:
            self.trials[problem] = self._check(problem)

    def _check(self, problem: Hashable) -> Trial:
        verdicts = []
        crash = ""
        try:
            for verdict in self._family.check(problem):
                verdicts.append(verdict)
        except hypothesis.errors.UnsatisfiedAssumption:
            raise
        except Exception:
            crash = traceback.format_exc()
        gc.collect()  # each mesh holds some of MPI's few communicators
        gc.freeze()  # or else each collection would go through all compiled forms again
        return Trial(verdicts, crash)

    def _run(self, test: Callable[[tuple[int, Hashable]], None], phases: list[Phase]) -> None:
        settings = hypothesis.settings(
            max_examples=self._most_draws,
            phases=phases,
            database=None,
            deadline=None,
            derandomize=False,
            suppress_health_check=list(HealthCheck),
            verbosity=hypothesis.Verbosity.quiet,
            report_multiple_bugs=False,
        )
        lineages = st.binary(min_size=8, max_size=8).map(int.from_bytes)

        def watched(drawn: tuple[int, Hashable]) -> None:
            signal.alarm(0)
            try:
                test(drawn)
            finally:
                signal.alarm(_MOST_IDLE_SECONDS)

        def give_up(*_: object) -> None:
            raise _Enough

        runs = hypothesis.given(st.tuples(lineages, self._family.problems()))(watched)
        usual_handler = signal.signal(signal.SIGALRM, give_up)
        try:
            hypothesis.seed(self._seed)(settings(runs))()
        finally:
            signal.alarm(0)
            signal.signal(signal.SIGALRM, usual_handler)
