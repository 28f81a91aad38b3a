"""The solver of `dolfinx_signlod.solve`, set up from the cell matrices of a space."""

import numpy as np

from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.lod.coarse_problem import CoarseProblem

#: The LOD solve helps multigrid if the wave number times the diameter of the domain exceeds this.
_MANY_WAVES = 12


def create_fine_solver(coarse_problem: CoarseProblem) -> FineSolver:
    """Return the solver for the fine system, which is added up from the cells. Collective."""
    matrices = coarse_problem.basis.matrices
    layout = matrices.layout
    A = matrices.assemble(lambda cell: cell.values)
    diffusion = matrices.assemble(lambda cell: cell.energy)
    system = FineSystem(A, diffusion, matrices.equation.null_space, matrices.sigma)

    def solve_lod(r: np.ndarray) -> np.ndarray:
        return layout.function_on_fine(coarse_problem.solve(layout.load_by_cell(r)).by_cell)

    k = max(matrices.comm.allgather(matrices.sigma.wave_numbers.max(initial=0)))
    return FineSolver(system, solve_lod if k * matrices.fine.diameter > _MANY_WAVES else None)
