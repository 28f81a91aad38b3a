"""Progress bars, the log, and what the public objects say of themselves."""

import os
import pty
import subprocess
import sys

import pytest
from support.launch import ENVIRONMENT, PRELUDE, launch, mpirun


@pytest.mark.both_cores
def test_progress_bar_shows_at_a_terminal_under_mpirun():
    terminal, theirs = pty.openpty()
    command = [
        mpirun(),
        "-n",
        "2",
        sys.executable,
        "-c",
        PRELUDE + "diffusion(None, box(8)).space()",
    ]
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    subprocess.run(command, env=ENVIRONMENT, timeout=200, check=True, **streams)
    os.set_blocking(terminal, False)
    assert b"correctors on rank 0" in os.read(terminal, 10_000)


@pytest.mark.both_cores
def test_progress_bar_is_on_rank_0_alone():
    program = "diffusion(box(4), 1, rough).space(progress=True); diffusion(box(4), 1).space()"
    output = launch(2, "-c", PRELUDE + program)[1]
    assert output.count("correctors on rank 0:   0%") == 1
