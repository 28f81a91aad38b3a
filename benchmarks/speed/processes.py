"""Running a measurement in a process of its own, so that its peak memory can be read.

A *job* is a dictionary that describes one measurement. `run` passes it as JSON to a module of
`jobs`. That module saves its solution to the file `job["solution_file"]`, and prints a *report* as
its last line: a dictionary with at least the `seconds` and the `memory` in MB.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from benchmarks.command_line import say

type Job = dict[str, Any]
type Report = dict[str, Any]


def run(module: str, job: Job, ranks: int = 1, python: str = sys.executable) -> Report:
    """Run a job in a module of `jobs`, and return its report with the solution under "u"."""
    command = [python, "-m", f"benchmarks.speed.jobs.{module}"]
    if ranks > 1:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=path), "-n", str(ranks), *command]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/u.npy"
        command.append(json.dumps({**job, "solution_file": file}))
        done = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, text=True, check=True
        )
        return {**json.loads(done.stdout.splitlines()[-1]), "u": np.load(file)}


def serve(measure: Callable[[Job], Report]) -> None:
    """In the process that `run` started, measure the job and print its report."""
    say(json.dumps(measure(json.loads(sys.argv[1]))))


def save_solution(u: fem.Function, job: Job) -> None:
    """Save the values of u, sorted by their coordinates so that the ranks do not matter."""
    owned = u.function_space.dofmap.index_map.size_local
    points = np.rint(2**20 * u.function_space.tabulate_dof_coordinates()[:owned])
    parts = MPI.COMM_WORLD.gather((points, u.x.array[:owned]))
    if parts is not None:
        points, values = map(np.concatenate, zip(*parts, strict=True))
        np.save(job["solution_file"], values[np.lexsort(points.T)])


def show(name: str, report: Report) -> Report:
    """Print the time, the memory and the phases of a report, and return the report."""
    phases = [f"{phase} {seconds:.2f}" for phase, seconds in report.get("phases", {}).items()]
    say(f"  {name:24}{report['seconds']:7.2f} s {report['memory']:6.0f} MB  {', '.join(phases)}")
    return report


def best_of(reports: Sequence[Report]) -> Report:
    """Return the first of some reports on the same job, with the shortest time of all."""
    return reports[0] | {"seconds": min(report["seconds"] for report in reports)}


def check_agreement(first: Report, second: Report, tolerance: float) -> str:
    """Return the relative Euclidean distance of two solutions as text. Exit if it is too large."""
    gap = np.linalg.norm(first["u"] - second["u"]) / np.linalg.norm(second["u"])
    if not gap < tolerance:
        sys.exit(f"The solutions differ by {gap:.1e}, more than {tolerance:g}.")
    return f"the solutions differ by {gap:.0e}"


def ratio(first: Report, second: Report, key: str = "seconds") -> str:
    """Return an entry of the first report divided by the same entry of the second, as text."""
    return f"{first[key] / second[key]:.2f}"
