"""Localized Orthogonal Decomposition for sign-changing coefficients, on DOLFINx.

Five calls take the place of `LinearProblem`, and each has a folder:

    fine/     `solve(a, L, bcs=[bc])`, for one load
    lod/      `LODSpace(a, bcs=[bc]).solve(L)`, for many loads
    sweep/    `Sweep(a, L, {eps: values})`, for a spectrum
    adaptive/ `adapt(a, L, goal=...)`, which refines the mesh until the true error is small
    tiling/   `Tiling(forms, layout).solve(loads)`, for a medium that no mesh can hold

They read the user's problem with `equation/`, and their results give values through `outputs/`.
`meshes/` and `condensation/` hold what several of them need, and all stand on `base/`. The paper's
tools and experiments are in `analysis/` and `problems.py`.
"""

from dolfinx_signlod import base as _base  # noqa: F401  # first, since it loads MPI
from dolfinx_signlod.adaptive.adapt import adapt
from dolfinx_signlod.adaptive.answer import Answer
from dolfinx_signlod.adaptive.estimate import Estimate, estimate_error
from dolfinx_signlod.adaptive.layers import absorb_corners
from dolfinx_signlod.base.errors import AccuracyWarning, OutOfMemory, SignLODError
from dolfinx_signlod.fine.one_load import solve
from dolfinx_signlod.lod.constraints.vertices import CoarseCell
from dolfinx_signlod.lod.partition.patches import Patch
from dolfinx_signlod.lod.solution import Solution
from dolfinx_signlod.lod.space import LODSpace
from dolfinx_signlod.lod.symmetry.maps import PolygonalInclusion, Reflection, SphericalInclusion
from dolfinx_signlod.meshes.refinement import refine
from dolfinx_signlod.meshes.tags import transfer_tags
from dolfinx_signlod.sweep import Sweep
from dolfinx_signlod.tiling.solution import TiledSolution
from dolfinx_signlod.tiling.tiling import Tiling

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Answer",
    "CoarseCell",
    "Estimate",
    "LODSpace",
    "OutOfMemory",
    "Patch",
    "PolygonalInclusion",
    "Reflection",
    "SignLODError",
    "Solution",
    "SphericalInclusion",
    "Sweep",
    "TiledSolution",
    "Tiling",
    "absorb_corners",
    "adapt",
    "estimate_error",
    "refine",
    "solve",
    "transfer_tags",
]
