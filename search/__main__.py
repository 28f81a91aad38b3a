"""Search for wrong answers that come without a warning, and count the outcomes of each call."""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Hashable, Iterable

from search.runner import FAMILIES, Search, Trial
from search.verdict import Verdict

COLUMNS = ["answers", "refused", "warned", "accurate", "false alarms", "silent errors", "worst"]


def counts(verdicts: list[Verdict]) -> list[str]:
    """Return the entries of `COLUMNS`. The last is the largest ratio without a warning."""
    numbers = [
        len(verdicts),
        sum(verdict.is_refused for verdict in verdicts),
        sum(bool(verdict.said) and not verdict.is_refused for verdict in verdicts),
        sum(verdict.is_accurate for verdict in verdicts),
        sum(verdict.is_accurate and bool(verdict.said) for verdict in verdicts),
        sum(verdict.is_silent_error for verdict in verdicts),
    ]
    worst = max((verdict.ratio for verdict in verdicts if not verdict.said), default=0)
    return [*map(str, numbers), f"{worst:.2g}"]


def print_table(trials: Iterable[Trial]) -> None:
    """Print a row of counts for each call."""
    by_call = defaultdict(list)
    for trial in trials:
        for verdict in trial.verdicts:
            by_call[verdict.call].append(verdict)
    rows = {"": COLUMNS} | {call: counts(verdicts) for call, verdicts in sorted(by_call.items())}
    for call, entries in rows.items():
        print(f"  {call:28}" + "".join(f"{entry:>14}" for entry in entries))


def print_trial(title: str, problem: Hashable, trial: Trial) -> None:
    """Print a problem in a form that `check` takes, with what was wrong or said."""
    print(f"{title}: {problem!r}")
    for verdict in trial.verdicts:
        if verdict.is_silent_error or verdict.said:
            finding = f"error {verdict.error:.2g}, promised {verdict.promised:.2g}"
            print(f"  {verdict.call}: {finding}. {verdict.said}")
    print(trial.crash, flush=True)


def search_family(family: str, arguments: argparse.Namespace) -> bool:
    """Search one family, and print the result. Tell whether any problem has failed."""
    start = time.process_time()
    search = Search(family, arguments.seed, climbs=not arguments.no_climbing)
    search.draw(arguments.problems, arguments.seconds)
    trials = search.trials
    crashes = sum(bool(trial.crash) for trial in trials.values())
    seconds = time.process_time() - start
    print(f"{family}: {len(trials)} problems in {seconds:.0f} s, {crashes} raw exceptions")
    print_table(trials.values())
    for problem, trial in trials.items():
        if trial.has_failed:
            print_trial("Failed", problem, trial)
        elif arguments.verbose and any(verdict.said for verdict in trial.verdicts):
            print_trial("Warned or refused", problem, trial)
    has_failed = any(trial.has_failed for trial in trials.values())
    if has_failed and arguments.shrink:
        print_trial("Shrunk", *search.shrink(arguments.shrink))
    sys.stdout.flush()
    return has_failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m search", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FAMILIES, default=FAMILIES, help="families")
    parser.add_argument("--problems", type=int, default=100, help="how many, of each family")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="for each family")
    parser.add_argument("--seed", type=int, default=int(time.time()), help="by default a new one")
    parser.add_argument("--shrink", type=float, default=60, help="seconds to simplify a failure")
    parser.add_argument("--no-climbing", action="store_true", help="draw by the seed alone")
    parser.add_argument("--verbose", action="store_true", help="list warnings and refusals too")
    arguments = parser.parse_args()
    print(f"The seed is {arguments.seed}.")
    sys.exit(any([search_family(family, arguments) for family in arguments.only]))
