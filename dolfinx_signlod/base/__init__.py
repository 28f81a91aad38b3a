"""What all calls stand on: errors, MPI, PETSc, memory, compilation and DOLFINx's internals.

The few names that nearly every module needs are imported from here.
"""

from dolfinx_signlod.base import requirements  # first, since it checks that the rest can load
from dolfinx_signlod.base.compilation import kernel, subroutine
from dolfinx_signlod.base.errors import SignLODError, on_all_ranks, require_same, warn
from dolfinx_signlod.base.parallel import total
from dolfinx_signlod.base.petsc import INDEX, SCALAR
from dolfinx_signlod.base.reporting import log, phase
from dolfinx_signlod.base.round_off import ROUND_OFF, significant
from dolfinx_signlod.base.solvers import Options
