"""Running the demos, and reading what they print and draw."""

import json
import re

import numpy as np
from matplotlib.image import imread

from support import ROOT
from support.launch import launch
from support.references import paper_errors

DEMOS = ROOT / "demos"


# Starting Python and loading the kernels takes as long as a demo does. So one interpreter runs
# several scripts in turn, each as `python script flags` would in its folder.
RUN_IN_TURN = """
import contextlib, json, os, runpy, sys, warnings
from mpi4py import MPI

path = sys.path[1:]
for folder, command in json.loads(sys.argv[1]):
    print("Running", *command, flush=True)
    os.chdir(folder)
    sys.argv = command
    sys.path[:] = [os.path.dirname(command[0]), *path]
    with open(f"printed-{MPI.COMM_WORLD.rank}.txt", "w", encoding="utf-8") as printed:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            try:
                with warnings.catch_warnings():
                    runpy.run_path(command[0], run_name="__main__")
            except SystemExit as end:
                if end.code:
                    raise
"""


def run_in_turn(ranks, commands):
    """Run each command in its folder. `commands` maps the folders to the commands."""
    jobs = []
    for folder, command in commands.items():
        folder.mkdir(exist_ok=True)
        jobs.append((str(folder), [str(word) for word in command]))
    python = "-W", "error::UserWarning", "-m", "mpi4py"
    launch(ranks, *python, "-c", RUN_IN_TURN, json.dumps(jobs), seconds=600)


def printed(folder):
    """What rank 0 printed. The other ranks must be silent."""
    first, *others = sorted(folder.glob("printed-*.txt"))
    assert [path.read_text() for path in others] == [""] * len(others)
    return re.sub(r".* is compiling its kernels.*\n", "", first.read_text(encoding="utf-8"))


def assert_pictures(folder, count):
    pictures = [imread(path)[..., :3] for path in folder.glob("*.png")]
    assert len(pictures) == count
    assert all((np.ptp(picture, axis=2) > 0.2).mean() > 0.002 for picture in pictures)  # colour


def percentages(folder):
    return [float(number) for number in re.findall(r"([\d.]+)%", printed(folder))]


def assert_reference_percentage(found, error, *case, digits=2):
    expected = paper_errors(*case)
    assert found == round(100 * expected[error] / expected["uh_h1"], digits)
