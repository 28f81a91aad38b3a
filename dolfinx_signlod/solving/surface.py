"""The part of a load that lies on facets, edges or points, and always needs source correctors.

The paper's estimate (5.4) needs a load in L², which a flux or a point source is not. The assembled
load does not tell its terms apart, so this takes all of it at the dofs next to such terms, if it is
much denser there than elsewhere.
"""

import numpy as np
from dolfinx import fem

from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.support import internals

#: A dof has a point or line source if its load is this many times as dense as its cell's mean.
_PEAK = 3
#: The terms add something if the load next to them is this many times as dense as anywhere else.
_DENSER = 2


def surface_part(matrices: CellMatrices, load: fem.Form, f: np.ndarray) -> np.ndarray | None:
    """Return `f` at the dofs next to such terms, or None if they add nothing to it. Collective.

    `f` is by cell, and is the load less a constant times A1. So the terms of `a` count too.
    """
    kinds = {kind.name for kind in load.integral_types}
    kinds |= {kind for kind, _ in matrices.form.domains}
    if kinds <= {"cell"}:
        return None
    layout = matrices.layout
    marked = _next_to_terms(matrices, load)
    density = np.abs(f) * layout.multiplicity / layout.by_cell(matrices.fine.nodal_volumes).real
    density[layout.fixed] = 0
    if kinds & {"vertex", "ridge"}:  # DOLFINx does not tell where these are, but they stand out
        mean_density = layout.sum_per_cell(density) / np.diff(layout.offsets)
        marked |= layout.sum(density > _PEAK * layout.repeat(mean_density)) != 0
    largest = np.array([density[marked].max(initial=0), density[~marked].max(initial=0)])
    on_surface, elsewhere = np.max(matrices.comm.allgather(largest), axis=0)
    return f * marked if on_surface > _DENSER * elsewhere else None


def _next_to_terms(matrices: CellMatrices, load: fem.Form) -> np.ndarray:
    """Mark, by cell, the dofs of the fine cells that are known to have such a term."""
    fine = matrices.fine
    domains = matrices.form.domains.items()
    cells = [entities[:, 0] for (kind, _), entities in domains if kind != "cell"]
    if internals.unwrap(load.mesh) is internals.unwrap(fine.V.mesh):
        cells += internals.facet_cells(load)
    marks = np.zeros(len(fine.x))
    for some_cells in cells:
        marks[fine.V.dofmap.list[some_cells]] = 1
    return matrices.layout.by_cell(fine.sum_over_ranks(marks)[: fine.num_owned]) != 0
