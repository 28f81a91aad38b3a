"""The paper's analysis as working tools, to see why a problem or a space is stable or not.

`tcoercivity` has the operators T and `T_H`, `spectrum` has inf-sup constants and critical
contrasts, `decay` shows the correctors, and `comparison` gives the plain coarse FEM. The first two
use `gathered`, which copies the fine problem to every rank, so they are for meshes of moderate
size. All functions are collective.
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
