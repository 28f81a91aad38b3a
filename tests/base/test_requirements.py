"""What the import loads and checks, and the environment that `make` sets up."""

import os
import subprocess
import sys

import pytest
from support.launch import ENVIRONMENT, ROOT, launch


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
