"""What all calls stand on. Nothing here knows of a problem or of a method.

- `errors` and `reporting`: exceptions and warnings on all ranks, the log and progress bars.
- `parallel`, `petsc` and `solvers`: MPI, PETSc's matrices, and its factorizations.
- `memory` and `fill`: the memory that is available, and the size of a factorization.
- `compilation` and `form_cache`: Numba's kernels and FFCx's forms, compiled once.
- `ragged` and `round_off`: lists of arrays of different lengths, and the test for a rounded zero.
- `requirements` and `internals`: the versions of DOLFINx, and all uses of its C++ layer.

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
