"""Stops the import with advice if DOLFINx is missing or too old. Importing it loads MPI first."""

import re

_ADVICE = (
    "On Linux x86-64, install the package with its extra: pip install '.[wheels]' in a clone. "
    "Elsewhere use conda (fenics-dolfinx>=0.11 from conda-forge, see environment.yml) or Docker."
)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ImportError as error:
    raise ImportError(f"dolfinx_signlod needs DOLFINx 0.11 ({error}). {_ADVICE}") from error

if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < (0, 11):
    raise ImportError(f"dolfinx_signlod needs DOLFINx 0.11, not {dolfinx.__version__}. {_ADVICE}")

try:
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"dolfinx_signlod needs a DOLFINx built with PETSc. {_ADVICE}") from error

if not PETSc.Sys.hasExternalPackage("mumps") or PETSc.RealType(0).itemsize != 8:
    raise ImportError(f"dolfinx_signlod needs PETSc in double precision with MUMPS. {_ADVICE}")
