"""What several test files share. tests/README.md lists the modules."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
#: Whether PETSc is built with complex numbers.
COMPLEX = np.dtype(default_scalar_type).kind == "c"
