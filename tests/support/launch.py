"""Starting Python programs as processes of their own, or under mpirun, with a time limit."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from support import ROOT

# A child must not inherit the variables that MPI has set for this process. os.environ lacks them.
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests"), *sys.path]),
}
ENVIRONMENT.pop("DISPLAY", None)
ENVIRONMENT["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"  # Open MPI
ENVIRONMENT |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def mpirun():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return shutil.which("mpirun", path=path)


def launch(ranks, *arguments, seconds=240, check=True, cwd=ROOT, **variables):
    """Run Python with these arguments, and return its exit code and its output.

    With `ranks=0` it runs without mpirun. `variables` are added to its environment.
    """
    command = [
        *([mpirun(), "-n", str(ranks)] if ranks else []),
        sys.executable,
        *map(str, arguments),
    ]
    if ranks > os.cpu_count():  # keep waiting ranks from spinning
        variables |= {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "100"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(
        command, cwd=cwd, env=ENVIRONMENT | variables, text=True, start_new_session=True, **options
    ) as process:
        try:
            output = process.communicate(timeout=seconds)[0]
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise AssertionError(f"No end after {seconds} s:\n{process.communicate()[0]}") from None
    assert process.returncode == 0 or not check, output
    return process.returncode, output


#: The imports of a program that a test starts.
PRELUDE = """
import gc, os, sys
from pathlib import Path
from support import COMM
import numpy as np
import dolfinx_signlod as signlod
from support.media import flat, rough
from support.meshes import box, unstructured
from support.norms import distance, gathered
from support.problems import diffusion
"""
