"""The marker `slow_after`, and the fixtures that several test files use."""

import logging
from collections import Counter
from pathlib import Path

import pytest
from support import COMM
from support.expectations import SOLVED_ALONE

pytest.register_assert_rewrite("support.demos", "support.swept", "support.tilings")
pytest_plugins = ["support.internals"]


@pytest.hookimpl(tryfirst=True)  # before pytest selects by marker, or sorts by fixture
def pytest_collection_modifyitems(items):
    """Mark as slow all but the first n cases of each test that has `slow_after(n)`."""
    counts = Counter()
    for item in items:
        if marker := item.get_closest_marker("slow_after"):
            counts[item.function] += 1
            if counts[item.function] > marker.args[0]:
                item.add_marker("slow")


@pytest.fixture
def log(caplog):
    """A function that returns the package's log so far, on every rank."""
    caplog.set_level(logging.INFO, "dolfinx_signlod")
    return lambda: COMM.bcast(caplog.text)


@pytest.fixture
def path(tmp_path):
    """A name for a saved space, which is the same on every rank."""
    return Path(COMM.bcast(str(tmp_path / "my space.npz")))


@pytest.fixture
def reduced_only(caplog):
    """Fail if a sweep solves for a value alone, which would hide a fault of its reduced basis."""
    caplog.set_level(logging.INFO, "dolfinx_signlod")
    yield
    messages = COMM.bcast([record.getMessage() for record in caplog.get_records("call")])
    assert [message for message in messages if SOLVED_ALONE in message] == []
