"""The offline phase: from the constraints to the corrected basis (1 - Q_m) P.

It condenses each coarse cell to a block, sets up and solves the corrector problem (5.2) of each
cell, and adds up the correctors. Blocks and problems have keys, so that identical ones are computed
only once. A previous basis, from before an update or from another operator I_H, supplies all blocks
and correctors whose key has not changed.
"""

import numpy as np

from dolfinx_signlod.base import on_all_ranks, phase, ragged, total
from dolfinx_signlod.base.parallel import without_size_limit
from dolfinx_signlod.lod.cells.loops import with_bar
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors import cost
from dolfinx_signlod.lod.correctors.balance import assign
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis, Correctors, sum_correctors
from dolfinx_signlod.lod.correctors.blocks import Block, Blocks, Origin, condense_cell, keep_whole
from dolfinx_signlod.lod.correctors.engines import Plan
from dolfinx_signlod.lod.correctors.halo import Halo
from dolfinx_signlod.lod.correctors.problem import (
    CorrectorProblem,
    corrector_problem,
    error_indicator,
)


def build_basis(
    constraints: Constraints,
    plan: Plan,
    previous: CorrectedBasis | None = None,
    tolerance: float = 0.0,
) -> CorrectedBasis:
    """Compute the corrected basis. Collective.

    `previous` is a basis on the same layout, whose valid parts are reused. One of its correctors is
    reused even in a changed patch, if its `error_indicator` is at most `tolerance`.
    """
    if previous is not None and previous.matrices.symmetric != constraints.matrices.symmetric:
        previous = None
    blocks = make_blocks(constraints, plan, previous)
    touched = _touched(constraints, plan, blocks, previous)
    problems = _set_up_problems(constraints, plan, blocks, touched)
    before = None if previous is None else previous.correctors
    correctors = _solve_distinct(constraints, plan, problems, before, tolerance)
    return sum_correctors(constraints, plan, blocks, correctors, previous, touched)


@phase("condensation")
def make_blocks(
    constraints: Constraints,
    plan: Plan,
    previous: CorrectedBasis | None = None,
    keep: list[np.ndarray] | None = None,
) -> Blocks:
    """Return the blocks of the own cells. Each distinct block is made once. Collective.

    The valid blocks of `previous` are reused. `keep` marks, for each own cell, the dofs that must
    not be eliminated. By default these are its `skeleton`.
    """
    matrices = constraints.matrices
    origins = _origins(constraints, previous)
    known: dict[Origin, tuple[Block, bytes]] = {}
    if previous is not None:
        for block, key, origin in zip(*previous.blocks, strict=True):
            known[origin] = block, key

    missing = {origin: i for i, origin in enumerate(origins) if origin not in known}
    cost.require_blocks(matrices, [matrices.cells[i] for i in missing.values()], plan)
    shown = with_bar(matrices.comm, plan.progress, "condensation", missing.items(), len(missing))
    with on_all_ranks(matrices.comm):
        for origin, i in shown:
            cell = matrices.cells[i]
            weights = constraints.weights[i]
            if plan.is_literal:
                block = keep_whole(cell, weights, matrices.roles)
            else:
                mask = cell.skeleton if keep is None else keep[i]
                moments = constraints.inner_constraints(i)
                block = condense_cell(cell, weights, matrices.symmetric, mask, moments)
            key = ragged.digest(origin.label.to_bytes(8), origin.weights, block.kept, block.moments)
            known[origin] = block, key
    blocks = [known[origin][0] for origin in origins]
    keys = [known[origin][1] for origin in origins]
    return Blocks(blocks, keys, origins)


def _origins(constraints: Constraints, previous: CorrectedBasis | None) -> list[Origin]:
    """Return what the block of each own cell is made from. A shared array is hashed only once."""
    digests: dict[int, bytes] = {}  # by the identity of the array
    if previous is not None:
        for block, origin in zip(previous.blocks.of_cells, previous.blocks.origins, strict=True):
            digests[id(block.weights)] = origin.weights
    origins = []
    for cell, weights in zip(constraints.matrices.cells, constraints.weights, strict=True):
        if id(weights) not in digests:
            digests[id(weights)] = ragged.digest(weights)
        origins.append(Origin(cell.label, digests[id(weights)]))
    return origins


def _touched(
    constraints: Constraints, plan: Plan, blocks: Blocks, previous: CorrectedBasis | None
) -> np.ndarray:
    """Mark the coarse cells whose corrector in `previous` may no longer be valid.

    That happens if the patch, one of its blocks or the lift on its centre has changed, or if the
    corrector was already out of date.
    """
    partition = constraints.matrices.partition
    if previous is None:
        return np.ones(partition.num_cells, dtype=bool)

    def differ(new: list[bytes], old: list[bytes]) -> np.ndarray:
        changed = np.zeros(partition.num_cells, dtype=np.int32)
        changed[partition.own_cells] = [a != b for a, b in zip(new, old, strict=True)]
        return total(partition.comm, changed)

    touched = plan.patches @ differ(blocks.keys, previous.blocks.keys) > 0
    touched |= differ(constraints.lift.keys, previous.constraints.lift.keys) > 0
    touched |= previous.correctors.stale
    if plan.patches is not previous.plan.patches:
        touched |= (plan.patches != previous.plan.patches).sum(axis=1) > 0
    return touched


def _set_up_problems(
    constraints: Constraints, plan: Plan, blocks: Blocks, wanted: np.ndarray
) -> dict[int, CorrectorProblem]:
    """Return the problems of the own cells in the mask `wanted`, by position in `own_cells`."""
    own_cells = constraints.matrices.partition.own_cells
    positions = np.flatnonzero(wanted[own_cells])
    halo = Halo(constraints, plan.patches, blocks, own_cells[positions])
    loads: dict[tuple[bytes, bytes], np.ndarray] = {}
    problems = {}
    for i, centre in zip(positions.tolist(), own_cells[positions].tolist(), strict=True):
        load_key = constraints.lift.keys[i]
        keys = blocks.keys[i], load_key
        if keys not in loads:
            lift = constraints.lift.blocks[i]
            loads[keys] = blocks.of_cells[i].lift_load(lift, constraints.targets(i))
        if plan.is_literal:  # make the problem differ from all others
            load_key += centre.to_bytes(4)
        problems[i] = corrector_problem(halo, centre, loads[keys], load_key)
    return problems


def _solve_distinct(
    constraints: Constraints,
    plan: Plan,
    problems: dict[int, CorrectorProblem],
    before: Correctors | None,
    tolerance: float,
) -> Correctors:
    """Solve each distinct problem that has no corrector in `before`, once and on one rank."""
    matrices = constraints.matrices
    comm = matrices.comm
    count = matrices.partition.num_cells
    before = before or Correctors([b""] * count, {}, {}, np.zeros(count, dtype=bool))
    new_keys, unsolved = _find_unsolved(constraints, problems, before, tolerance)

    costs = {key: cost.patch_work(problem.unknowns.size) for key, problem in unsolved.items()}
    new_homes = assign(without_size_limit(comm).allgather(costs))
    mine = {key: problem for key, problem in unsolved.items() if new_homes[key] == comm.rank}
    cost.require_correctors(constraints, plan, list(mine.values()), with_basis=not before.homes)
    solved = plan.solve(matrices, list(mine.values()))

    keys = list(before.keys)
    stale = before.stale.copy()
    for keys_of_rank in without_size_limit(comm).allgather(new_keys):
        for centre, key in keys_of_rank.items():
            keys[centre] = key or keys[centre]
            stale[centre] = key is None

    # Forget the correctors that no cell uses any more.
    all_homes = before.homes | new_homes
    homes = {key: all_homes[key] for key in keys}
    available = before.kept | {key: solved[problem.centre] for key, problem in mine.items()}
    kept = {key: corrector for key, corrector in available.items() if key in homes}
    return Correctors(keys, homes, kept, stale)


def _find_unsolved(
    constraints: Constraints,
    problems: dict[int, CorrectorProblem],
    before: Correctors,
    tolerance: float,
) -> tuple[dict[int, bytes | None], dict[bytes, CorrectorProblem]]:
    """Find the problems that `before` does not solve, exactly or to the tolerance. Collective.

    Returns:
        For each centre, the key of its corrector, or None if the old corrector is good enough. And
        for each key that is still to be computed, one problem with that key.
    """
    matrices = constraints.matrices
    old = {}
    if tolerance and before.homes:
        old = before.fetch(matrices.comm, [problem.centre for problem in problems.values()])

    keys: dict[int, bytes | None] = {}
    unsolved: dict[bytes, CorrectorProblem] = {}
    for i, problem in problems.items():
        key = problem.key.digest()
        keys[problem.centre] = key
        if key in before.homes:
            continue
        if problem.centre in old:
            lift = constraints.lift.blocks[i]
            if error_indicator(problem, old[problem.centre], matrices.cells[i], lift) <= tolerance:
                keys[problem.centre] = None
                continue
        unsolved.setdefault(key, problem)
    return keys, unsolved
