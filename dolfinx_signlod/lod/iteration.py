"""Going on from the LOD solution to the fine one: `LODSpace.solve` with `rtol`.

The fine system is added up from the cell matrices of the space, and goes to the same `FineSolver`
as that of `solve`. The LOD solution is the first guess. If the domain is many waves wide, the LOD
solve also joins the preconditioner.
"""

import numpy as np

from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import fine_system
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.coarse_problem import CoarseProblem, Field

#: From this product of the wave number and the domain's width on, the LOD solve saves time.
_MANY_WAVES = 12


def fine_solver(coarse_problem: CoarseProblem) -> FineSolver:
    """Return the solver for the fine system of a space. Collective."""
    matrices = coarse_problem.basis.matrices
    layout = matrices.layout
    A = matrices.assemble(lambda cell: cell.values)
    diffusion = matrices.assemble(lambda cell: cell.energy)
    constant_load = layout.on_fine(matrices.A.apply(np.ones(layout.size)))
    anchors = None
    if matrices.undetermined.any():
        marks = np.zeros(layout.size)
        marks[matrices.parts.first_entries(matrices.undetermined)] = 1
        anchors = np.flatnonzero(layout.on_fine(marks))
    system = fine_system(matrices.fine, A, diffusion, constant_load, anchors)

    def solve_lod(r: np.ndarray) -> np.ndarray:
        field = coarse_problem.solve(layout.load_by_cell(r))
        return layout.function_on_fine(field.by_cell())

    return FineSolver(system, solve_lod if _has_many_waves(matrices) else None)


def iterate(solver: FineSolver, f: np.ndarray, field: Field, rtol: float) -> tuple[Field, int]:
    """Improve an LOD solution until it solves the fine system to `rtol`. Collective.

    Args:
        solver: The solver of the space's fine system.
        f: The load by cell.
        field: The LOD solution. Its values at the Dirichlet dofs are kept.
        rtol: The relative residual to reach.

    Returns:
        The fine solution u, split into its coarse values y = C u and a rest, and the number of
        steps.
    """
    basis = field.basis
    layout = basis.matrices.layout
    u = field.by_cell()
    boundary_data = u * layout.fixed
    b = layout.on_fine(f - basis.matrices.A.apply(boundary_data)) * ~layout.owned_fixed
    x, steps = solver.solve(b, layout.function_on_fine(u - boundary_data), rtol)
    u = boundary_data + layout.by_cell(x)
    y = np.where(basis.constraints.free, basis.constraints.coarse_values(u), field.y)
    return Field(basis, y, u - basis.extend(y)), steps


def _has_many_waves(matrices: CellMatrices) -> bool:
    k = matrices.sigma.wave_numbers.max(initial=0)
    return max(matrices.comm.allgather(k)) * matrices.fine.diameter > _MANY_WAVES
