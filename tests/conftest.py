"""The fixtures that several test files use."""

import logging
from pathlib import Path

import pytest
from support import COMM
from support.expectations import SOLVED_ALONE

pytest.register_assert_rewrite("support.demos", "support.swept", "support.tilings")
pytest_plugins = ["support.internals"]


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
