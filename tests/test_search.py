"""The search in search/ finds a planted fault, simplifies it, and counts its outcomes correctly."""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import strategies as st

import dolfinx_signlod as signlod
from search import sweeps
from search.__main__ import COLUMNS, counts
from search.draws import Box, Medium
from search.equations import Equation
from search.runner import Search
from search.verdict import Verdict, watch


@pytest.fixture
def search(monkeypatch):
    """Return a function that makes a search over pairs of numbers, given its check."""

    def create(check, climbs=True):
        pairs = st.tuples(st.integers(0, 100), st.integers(0, 100))
        family = SimpleNamespace(problems=lambda: pairs, check=check)
        monkeypatch.setitem(sys.modules, "search.planted", family)
        monkeypatch.setattr("search.runner.gc", SimpleNamespace(collect=int, freeze=int))
        return Search("planted", seed=0, climbs=climbs)

    return create


def test_a_silent_error_is_found_and_shrunk(search):
    found = search(lambda pair: [Verdict("call", pair[0] / 20, 1)])
    found.draw(60)
    assert len(found.trials) == 60
    problem, trial = found.shrink(seconds=np.inf)
    assert problem == (61, 0)
    assert trial.has_failed


def test_a_raw_exception_is_a_failure(search):
    found = search(lambda pair: [Verdict("call", 0 / (pair[1] < 50), 1)])
    found.draw(30)
    assert {trial.has_failed for trial in found.trials.values()} == {True, False}
    assert all(trial.has_failed == (pair[1] >= 50) for pair, trial in found.trials.items())


def test_without_climbing_the_problems_do_not_depend_on_the_results(search):
    drawn = []
    for axis in (0, 1):
        found = search(lambda pair, axis=axis: [Verdict("call", pair[axis], 1e3)], climbs=False)
        found.draw(40)
        drawn.append(list(found.trials))
    assert drawn[0] == drawn[1]


def test_the_outcomes_are_counted():
    def refuse():
        raise signlod.SignLODError("No.")

    def warn(text):
        warnings.warn(text, signlod.AccuracyWarning, stacklevel=1)
        return 0.5

    outcomes = [
        watch(refuse),
        watch(lambda: warn("Take care.")),
        watch(lambda: 8 * warn("Take care.")),
        watch(lambda: 8 * warn("The mesh is coarse."), unheeded=("mesh",)),
        watch(lambda: 2),
        watch(lambda: np.nan),
    ]
    verdicts = [outcome.verdict("call", 1, float) for outcome in outcomes]
    assert dict(zip(COLUMNS, counts(verdicts), strict=True)) == {
        "answers": "6",
        "refused": "1",
        "warned": "2",
        "accurate": "1",
        "false alarms": "1",
        "silent errors": "2",
        "worst": "inf",
    }


def test_a_sweep_sees_a_plasmon_of_a_lossless_staircase():
    """The search has found this problem. Its middle value is critical for the corners."""
    features = {"walls": "robin", "drive": "scattered", "anisotropy": 3.16, "robin": 0.00562}
    box = Box("triangle", 13, unit=400)
    equation = Equation("diffusion", box, Medium("disc", -0.1, seed=32), 2, level=300, **features)
    verdicts = list(sweeps.check(sweeps.Problem(equation, 562, 1, count=3, rtol=1e-2)))
    assert verdicts[0].is_accurate
    assert not any(verdict.is_silent_error for verdict in verdicts)
