"""Localized Orthogonal Decomposition for sign-changing coefficients, on DOLFINx.

Replace `LinearProblem` with `solve(a, L, bcs=[bc])` for one load, with
`LODSpace(a, bcs=[bc]).solve(L)` for many, and with `Sweep(a, L, {eps: values})` for a spectrum.
"""

from dolfinx_signlod import _requirements  # noqa: F401
from dolfinx_signlod.constraints.interpolation import CoarseCell
from dolfinx_signlod.meshes.refinement import refine
from dolfinx_signlod.meshes.tags import transfer_tags
from dolfinx_signlod.one_load import solve
from dolfinx_signlod.patch import Patch
from dolfinx_signlod.solution import Solution
from dolfinx_signlod.space import LODSpace
from dolfinx_signlod.support.errors import AccuracyWarning, SignLODError
from dolfinx_signlod.sweep import Sweep
from dolfinx_signlod.symmetry.maps import PolygonalInclusion, Reflection, SphericalInclusion

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "CoarseCell",
    "LODSpace",
    "Patch",
    "PolygonalInclusion",
    "Reflection",
    "SignLODError",
    "Solution",
    "SphericalInclusion",
    "Sweep",
    "refine",
    "solve",
    "transfer_tags",
]
