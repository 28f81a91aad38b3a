"""Going on from the LOD solution to the fine one: `LODSpace.solve` with `rtol`.

The fine system is added up from the cell matrices of the space, and goes to the same `FineSolver`
as that of `solve`. The LOD solution is the first guess. If the domain is many waves wide, the LOD
solve also joins the preconditioner.
"""

import numpy as np

from dolfinx_signlod.base.reporting import log
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.lod.coarse_problem import CoarseProblem, Field

#: From this product of the wave number and the domain's width on, the LOD solve saves time.
_MANY_WAVES = 12


def fine_solver(coarse_problem: CoarseProblem) -> FineSolver:
    """Return the solver for the fine system of a space. Collective."""
    matrices = coarse_problem.basis.matrices
    layout = matrices.layout
    A = matrices.assemble(lambda cell: cell.values)
    diffusion = matrices.assemble(lambda cell: cell.energy)
    system = FineSystem(A, diffusion, matrices.equation.null_space)

    def solve_lod(r: np.ndarray) -> np.ndarray:
        return layout.function_on_fine(coarse_problem.solve(layout.load_by_cell(r)).by_cell)

    k = max(matrices.comm.allgather(matrices.sigma.wave_numbers.max(initial=0)))
    return FineSolver(system, solve_lod if k * matrices.fine.diameter > _MANY_WAVES else None)


def iterate(solver: FineSolver, f: np.ndarray, field: Field, rtol: float) -> Field:
    """Improve an LOD solution for a load by cell, until it solves the fine system. Collective."""
    matrices = field.basis.matrices
    layout = matrices.layout
    boundary_data = field.by_cell * layout.fixed
    b = layout.on_fine(f - matrices.A.apply(boundary_data)) * ~layout.owned_fixed
    x = solver.solve(b, rtol, guess=layout.function_on_fine(field.by_cell - boundary_data))
    log(matrices.comm, f"Went on to the fine solution by {solver}.")
    return field.with_values(boundary_data + layout.by_cell(x))
