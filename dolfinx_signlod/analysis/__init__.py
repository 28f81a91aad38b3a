"""The paper's analysis as working tools, to see why a problem or a space is stable or not.

All functions are collective. `TCoercivity`, `inf_sup_constant` and `critical_contrasts` copy the
fine problem to every rank and factorize it, so they are for meshes of moderate size.
"""

from dolfinx_signlod.analysis.comparison import prolongation
from dolfinx_signlod.analysis.decay import corrector_decay, element_correctors
from dolfinx_signlod.analysis.spectrum import critical_contrasts, inf_sup_constant
from dolfinx_signlod.analysis.tcoercivity import ContrastCondition, TCoercivity

__all__ = [
    "ContrastCondition",
    "TCoercivity",
    "corrector_decay",
    "critical_contrasts",
    "element_correctors",
    "inf_sup_constant",
    "prolongation",
]
