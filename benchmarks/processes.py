"""Running each measurement in a process of its own, for the sake of its peak memory.

A "job" is a dictionary that describes a measurement, and goes to a script as JSON. The script saves
its solution, and prints a "report" with at least `seconds` and `memory` as its last line.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

type Report = dict[str, Any]


def run(script: str, job: Report, ranks: int = 1, python: str = sys.executable) -> Report:
    """Run a job in a script of this folder, and return its report with the solution as `u`."""
    command = [python, Path(__file__).with_name(script)]
    if ranks > 1:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        command = [shutil.which("mpirun", path=path), "-n", str(ranks), *command]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        answer = f"{folder}/u.npy"
        command.append(json.dumps({**job, "answer": answer}))
        done = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, text=True, check=True
        )
        return {**json.loads(done.stdout.splitlines()[-1]), "u": np.load(answer)}


def show(name: str, report: Report) -> Report:
    """Print the time, the memory and the phases of a report, and return the report."""
    phases = [f"{phase} {seconds:.2f}" for phase, seconds in report.get("phases", {}).items()]
    print(f"  {name:24}{report['seconds']:7.2f} s {report['memory']:6.0f} MB  {', '.join(phases)}")
    return report


def agree(first: Report, second: Report, tolerance: float) -> str:
    """Stop unless two answers agree in the relative Euclidean norm."""
    gap = np.linalg.norm(first["u"] - second["u"]) / np.linalg.norm(second["u"])
    if not gap < tolerance:
        sys.exit(f"The answers differ by {gap:.1e}, more than {tolerance:g}.")
    return f"answers differ by {gap:.0e}"


def ratio(first: Report, second: Report, key: str = "seconds") -> str:
    """Return an entry of the first report divided by that of the second, as text."""
    return f"{first[key] / second[key]:.2f}"
