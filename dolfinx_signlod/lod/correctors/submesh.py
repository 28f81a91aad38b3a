"""The submesh engine: the method as the paper writes it.

For each coarse cell K it makes a DOLFINx submesh of the patch, assembles A there, adds the
constraints C of the patch, and has MUMPS solve equation (5.2),

    ⎡A Cᵀ⎤ ⎡q⎤   ⎡a_K(P y, ·)⎤
    ⎣C 0 ⎦ ⎣λ⎦ = ⎣     0     ⎦

P y is the fine function with the coarse values y, which in the paper is v_H. The second row keeps
the corrector q = Q_{K,m} P y in W, the kernel of C, and the multipliers λ restrict the first row to
test functions in W. This engine is slow, and serves to check the condensed engine.

Creating a submesh is collective. So all ranks together assemble one patch for each rank, and then
each rank solves its own patch.
"""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from dolfinx_signlod.base import INDEX, SCALAR, Options, SignLODError, on_all_ranks, ragged
from dolfinx_signlod.base.internals import local_matrix, local_space
from dolfinx_signlod.base.parallel import exchange
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.correctors.problem import Corrector, CorrectorProblem
from dolfinx_signlod.lod.correctors.saddle import SaddleSolver, stores_upper_half
from dolfinx_signlod.lod.partition.patches import patch_submesh

type Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, rows, columns


def solve_patches(
    matrices: CellMatrices, problems: Iterable[CorrectorProblem], options: Options
) -> list[Corrector]:
    """Solve this rank's corrector problems, each from scratch. Collective.

    A rank that has run out of problems goes on assembling its part of the others' patches.
    """
    if any(kind in ("vertex", "ridge") for kind, _ in matrices.equation.form.domains):
        raise SignLODError(
            "DOLFINx cannot assemble vertex (dP) or ridge (dr) integrals for a submesh. Use "
            "engine='condensed'."
        )
    comm = matrices.comm
    remaining = iter(problems)
    correctors: list[Corrector] = []
    while True:
        problem = next(remaining, None)
        patches = comm.allgather(None if problem is None else problem.halo.cells(problem.centre))
        wanted = [(rank, cells) for rank, cells in enumerate(patches) if cells is not None]
        if not wanted:
            return correctors
        parts = exchange(comm, [(rank, _assemble(matrices, cells)) for rank, cells in wanted])
        with on_all_ranks(comm):
            if problem is not None:
                A = _stiffness_matrix(problem, parts)
                C = _constraint_matrix(problem)
                upper = stores_upper_half(matrices.symmetric, options)
                correctors.append(_solve(problem, A, C, upper, options))


def _assemble(matrices: CellMatrices, cells: np.ndarray) -> Triplets:
    """Return this rank's part of the form on a patch, in the global dofs of the fine space."""
    V = matrices.fine.V
    submesh, cell_map = patch_submesh(matrices.partition, cells)

    # The space on the submesh has the dofs of the parent cells, numbered from 0.
    own = np.arange(geometry.num_cells(submesh), dtype=np.int32)
    parent_dofs = V.dofmap.list[cell_map.sub_topology_to_topology(own, inverse=False)]
    dofs, dofmap = np.unique(parent_dofs, return_inverse=True)
    space = local_space(V, submesh, dofmap.astype(np.int32), len(dofs))

    form = matrices.equation.form.on(matrices.partition.fine_cells(cells), space, [cell_map])
    matrix = local_matrix(form)
    fem.assemble_matrix(matrix, form)
    A = matrix.to_scipy().tocoo()
    global_dofs = V.dofmap.index_map.local_to_global(dofs)
    return A.data.copy(), global_dofs[A.row], global_dofs[A.col]


def _stiffness_matrix(problem: CorrectorProblem, parts: list[Triplets]) -> Triplets:
    """Return A on the unknowns of a patch, which exclude its boundary and the Dirichlet dofs."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    names = problem.halo.names(problem.members, problem.unknowns)  # global fine dofs, or negative
    order = np.argsort(names)
    inside = np.isin(rows, names) & np.isin(columns, names)
    i = order[np.searchsorted(names, rows[inside], sorter=order)]
    j = order[np.searchsorted(names, columns[inside], sorter=order)]
    return values[inside], i, j


def _constraint_matrix(problem: CorrectorProblem) -> Triplets:
    """Return C on the unknowns of a patch: the sum of what each of its cells adds."""
    entries = []
    for position, block in enumerate(problem.blocks()):
        dofs, multipliers = np.split(problem.unknowns.of_block(position), [len(block.kept)])
        j, i = np.meshgrid(dofs, multipliers, indexing="ij")
        are_unknowns = (i >= 0) & (j >= 0)
        entries.append((block.weights[are_unknowns], i[are_unknowns], j[are_unknowns]))
    values, i, j = map(np.concatenate, zip(*entries, strict=True))
    return values, i, j


def _solve(
    problem: CorrectorProblem, A: Triplets, C: Triplets, upper: bool, options: Options
) -> Corrector:
    """Assemble the saddle point matrix, scale it, and solve.

    With `upper`, the matrix is symmetric and only its upper triangle is stored.
    """
    size = problem.unknowns.size
    diagonal = np.zeros(size), np.arange(size), np.arange(size)  # PETSc wants it stored
    C_transposed = C[0], C[2], C[1]
    terms = [A, C, C_transposed, diagonal]
    values, i, j = map(np.concatenate, zip(*terms, strict=True))
    scaling = problem.scaling()
    values = values * scaling[i] * scaling[j]
    stored = (i <= j) | (not upper)
    saddle = ragged.added_up((values[stored].astype(SCALAR), (i[stored], j[stored])), (size, size))
    csr = saddle.indptr.astype(INDEX), saddle.indices.astype(INDEX), saddle.data
    return SaddleSolver(csr, upper, options).solve(problem, scaling)
