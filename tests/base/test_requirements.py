"""What importing the package loads, checks and leaves alone, and the environment of `make`."""

import os
import subprocess
import sys

import pytest
from support import ROOT
from support.launch import ENVIRONMENT, launch
from support.marks import both_cores, slow


def test_import_is_light():
    heavy = "{'pyvista', 'matplotlib', 'slepc4py', 'dolfinx_signlod.analysis'}"
    launch(0, "-c", f"import sys, dolfinx_signlod; assert not {heavy} & sys.modules.keys()")


@pytest.mark.parametrize(
    ("stand_in", "cause"),
    [("None", "needs DOLFINx 0.11"), ("types.SimpleNamespace(__version__='0.9.0')", "not 0.9.0")],
)
def test_import_says_what_to_install(stand_in, cause):
    program = f"import sys, types; sys.modules['dolfinx'] = {stand_in}; import dolfinx_signlod"
    message = launch(0, "-c", program, check=False)[1].splitlines()[-1]
    assert cause in message
    assert "[wheels]" in message


@slow
def test_a_newer_dolfinx_is_called_untested():
    program = "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.12.0.dev0'"
    output = launch(0, "-c", f"{program}; import dolfinx_signlod")[1]
    assert "untested with DOLFINx 0.12.0.dev0" in output


def test_make_lets_open_mpi_run_as_root(tmp_path):
    (tmp_path / "id").write_text("#!/bin/sh\necho 0\n")
    (tmp_path / "id").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = {k: v for k, v in ENVIRONMENT.items() if "OMPI" not in k} | {"PATH": path}
    command = ["bash", ROOT / "scripts" / "with-environment", "env"]
    output = subprocess.run(command, env=environment, capture_output=True, text=True).stdout
    assert "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1" in output


@slow
@both_cores
def test_importing_and_solving_leave_the_host_program_alone():
    program = """
import gc, logging, os, signal, sys, warnings
from mpi4py import MPI
import dolfinx.fem.petsc, numba, numpy, psutil, scipy.optimize, scipy.spatial, threadpoolctl, tqdm
from numba.core import event
from numba.experimental import jitclass
from petsc4py import PETSc

def state():
    return [
        {kind: list(listeners) for kind, listeners in event._registered.items() if listeners},
        numba.config.CACHE_DIR, gc.isenabled(), dict(os.environ), list(warnings.filters),
        numpy.geterr(), numpy.random.get_state()[1].tolist(), PETSc.Options().getAll(),
        list(logging.root.handlers), logging.root.level, signal.getsignal(signal.SIGINT),
    ]

before = state()
import dolfinx_signlod
assert state() == before
from support.meshes import box
from support.problems import diffusion
problem = diffusion(None, box(8))
before = state()
problem.space()
assert [new for new, old in zip(state(), before) if new != old and new != warnings.filters] == []

@jitclass([("eps", numba.float64)])
class Material:
    def __init__(self, eps):
        self.eps = eps

assert Material(2.0).eps == 2
"""
    launch(0, "-c", program)
