"""Stops the import with advice if DOLFINx is missing or too old, and warns if it is too new.

Importing this module loads MPI first.
"""

import re
import warnings

_ADVICE = (
    "On Linux x86-64, install the package with its extra: pip install '.[wheels]' in a clone. "
    "Elsewhere use conda (fenics-dolfinx>=0.11 from conda-forge, see environment.yml) or Docker."
)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ImportError as error:
    raise ImportError(f"dolfinx_signlod needs DOLFINx 0.11 ({error}). {_ADVICE}") from error

_version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
if _version < (0, 11):
    raise ImportError(f"dolfinx_signlod needs DOLFINx 0.11, not {dolfinx.__version__}. {_ADVICE}")
if _version > (0, 11):
    warnings.warn(
        f"dolfinx_signlod is untested with DOLFINx {dolfinx.__version__}, and may fail: it uses "
        "parts of DOLFINx that change between releases. It was tested with DOLFINx 0.11.",
        stacklevel=2,
    )

try:
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"dolfinx_signlod needs a DOLFINx built with PETSc. {_ADVICE}") from error

if not PETSc.Sys.hasExternalPackage("mumps") or PETSc.RealType(0).itemsize != 8:
    raise ImportError(f"dolfinx_signlod needs PETSc in double precision with MUMPS. {_ADVICE}")
