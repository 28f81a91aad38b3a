"""The order in which the unknowns of a patch are eliminated: a nested dissection, bottom up.

The matrix of a patch is a sum of dense blocks, one for each coarse cell. At first each block is a
group of its own, and then neighbouring groups merge in pairs. Once all blocks that hold a dof are
in one group, nothing outside that group couples to it, and the dof is "ready" to be eliminated.
The ready dofs of a group make up one "step" of `kernels.fronts`.

The multipliers come last, in a step that is not eliminated: their diagonal starts as zero, so they
need pivoting.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import kernel, ragged, subroutine
from dolfinx_signlod.lod.kernels.numbering import Unknowns

#: Fewer ready dofs than this wait for a later merge, since a step has a fixed cost.
_SMALLEST_STEP = 10
#: Ends a linked list.
_END = -1


class Dissection(NamedTuple):
    """The steps of an elimination. The "number" of an unknown is its place in that order.

    Attributes:
        number: The number of each unknown.
        steps: Step s has the numbers from `steps[s]` up to `steps[s + 1]`.
        step_of_block: The step whose front takes each block; -1 for a block without unknowns.
        block_offsets: Where each block starts in `block_rows` and `block_numbers`.
        block_rows: The rows of each block that are unknowns.
        block_numbers: The numbers of those rows, ascending within a block.
        parents: The step whose front takes the update of each step, or -1.
        front_offsets: Where each step starts in `fronts`.
        fronts: The numbers of each step, followed by the later ones that are coupled to them.
        factor_offsets: Where the factor of each step starts in the array of all factors.
        update_offsets: Where its update starts in the array of all updates.
    """

    number: np.ndarray
    steps: np.ndarray
    step_of_block: np.ndarray
    block_offsets: np.ndarray
    block_rows: np.ndarray
    block_numbers: np.ndarray
    parents: np.ndarray
    front_offsets: np.ndarray
    fronts: np.ndarray
    factor_offsets: np.ndarray
    update_offsets: np.ndarray


def dissect(unknowns: Unknowns, multipliers: np.ndarray) -> Dissection:
    """Find the order of elimination for a pattern, and the fill that it causes.

    Args:
        unknowns: The unknowns of the patch.
        multipliers: For each block, how many of its last rows are multipliers.
    """
    dof_ends = unknowns.offsets[1:] - multipliers
    merges = _choose_merges(unknowns, dof_ends)
    number, steps = _order(unknowns, dof_ends, merges)
    block_offsets, block_rows, block_numbers = _sort_blocks(unknowns, number)
    step_of_block, parents, front_offsets, fronts = _find_fronts(
        steps, block_offsets, block_numbers
    )
    step_sizes = steps[1:] - steps[:-1]
    front_sizes = front_offsets[1:] - front_offsets[:-1]
    update_sizes = front_sizes - step_sizes
    return Dissection(
        number=number,
        steps=steps,
        step_of_block=step_of_block,
        block_offsets=block_offsets,
        block_rows=block_rows,
        block_numbers=block_numbers,
        parents=parents,
        front_offsets=front_offsets,
        fronts=fronts,
        factor_offsets=ragged.offsets(step_sizes * front_sizes),
        update_offsets=ragged.offsets(update_sizes * (update_sizes + 1) // 2),
    )


def _choose_merges(unknowns: Unknowns, dof_ends: np.ndarray) -> np.ndarray:
    """Return the merges in their order, as rows (a, b): group b joins group a.

    `dof_ends` says where the dofs of each block end in `unknowns.of_rows`.
    """
    blocks = len(dof_ends)
    shared = np.zeros((blocks, blocks), np.int64)
    touching = np.empty((len(unknowns.of_rows), 2), np.int64)
    count = _count_shared(unknowns, dof_ends, np.full(unknowns.size, -1), shared, touching)
    merges = np.empty((blocks - 1, 2), np.int64)
    _merge_greedily(shared, shared.sum(axis=1), touching[:count], np.arange(blocks), merges)
    return merges


@kernel
def _count_shared(
    unknowns: Unknowns,
    dof_ends: np.ndarray,
    last_block: np.ndarray,
    shared: np.ndarray,
    touching: np.ndarray,
) -> int:
    """Count in `shared` the dofs that two blocks have in common, and list the pairs in `touching`.

    A dof in many blocks counts between each and the one before, which `last_block` remembers.
    Returns the number of pairs.
    """
    count = 0
    for b in range(len(dof_ends)):
        for k in range(unknowns.offsets[b], dof_ends[b]):
            dof = unknowns.of_rows[k]
            if dof < 0:
                continue
            a = last_block[dof]
            last_block[dof] = b
            if a < 0:
                continue
            if shared[a, b] == 0:
                touching[count, 0] = a
                touching[count, 1] = b
                count += 1
            shared[a, b] += 1
            shared[b, a] += 1
    return count


@kernel
def _merge_greedily(
    shared: np.ndarray,
    border: np.ndarray,
    touching: np.ndarray,
    group: np.ndarray,
    merges: np.ndarray,
) -> None:
    """Fill `merges`, each time with the two touching groups whose union has the least border.

    The border of a group counts the dofs that it shares with others. `shared`, `border` and the
    `group` of each block are kept up to date.
    """
    for merge in range(len(merges)):
        # Start with any two groups, in case none touch.
        a = b = group[0]
        for other in group:
            if other != a:
                b = other
        least = np.inf
        for pair in range(len(touching)):
            i = group[touching[pair, 0]]
            j = group[touching[pair, 1]]
            border_of_union = border[i] + border[j] - 2 * shared[i, j]
            if i != j and border_of_union < least:
                a = i
                b = j
                least = border_of_union

        merges[merge, 0] = a
        merges[merge, 1] = b
        border[a] += border[b] - 2 * shared[a, b]
        for c in range(len(group)):
            shared[a, c] = shared[c, a] = shared[a, c] + shared[b, c]
            if group[c] == b:
                group[c] = a


class _Groups(NamedTuple):
    """For each group, a linked list of rows: one for each dof of it that has no number yet."""

    dofs: np.ndarray  # the dof of each row
    first: np.ndarray  # the first row of each group
    following: np.ndarray  # the row after each row
    holders: np.ndarray  # how many groups hold each dof; it is ready if only one does
    last_merge: np.ndarray  # the last merge that has met each dof


def _order(
    unknowns: Unknowns, dof_ends: np.ndarray, merges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields `number` and `steps` of the dissection that follows some merges."""
    groups = _Groups(
        dofs=unknowns.of_rows,
        first=np.full(len(dof_ends), _END),
        following=np.empty(len(unknowns.of_rows), np.int64),
        holders=np.zeros(unknowns.size, np.int64),
        last_merge=np.full(unknowns.size, -1),
    )
    number = np.full(unknowns.size, -1)
    steps = np.zeros(len(merges) + 3, np.int64)
    _list_rows(groups, unknowns.offsets, dof_ends)
    count = _number_ready_dofs(groups, merges, number, steps)

    # The dofs that were too few for a step make one together, and the multipliers make the last.
    is_multiplier = groups.holders == 0
    left_over = np.flatnonzero((number < 0) & ~is_multiplier)
    rest = np.concatenate([left_over, np.flatnonzero(is_multiplier)])
    number[rest] = np.arange(steps[count], unknowns.size)
    if len(left_over):
        steps[count + 1] = steps[count] + len(left_over)
        count += 1
    steps[count + 1] = unknowns.size
    return number, steps[: count + 2]


@kernel
def _list_rows(groups: _Groups, offsets: np.ndarray, dof_ends: np.ndarray) -> None:
    """Make each block a group."""
    for block in range(len(dof_ends)):
        for row in range(offsets[block], dof_ends[block]):
            if groups.dofs[row] >= 0:
                groups.holders[groups.dofs[row]] += 1
                groups.following[row] = groups.first[block]
                groups.first[block] = row


@subroutine
def _join(groups: _Groups, merges: np.ndarray, merge: int, number: np.ndarray) -> int:
    """Join the two lists of a merge, without repeated or numbered dofs. Count the ready ones."""
    joined = _END
    ready = 0
    for partner in range(2):
        row = groups.first[merges[merge, partner]]
        while row != _END:
            dof = groups.dofs[row]
            next_row = groups.following[row]
            if groups.last_merge[dof] == merge:  # the other partner has it too
                groups.holders[dof] -= 1
                ready += groups.holders[dof] == 1
            elif number[dof] < 0:
                groups.last_merge[dof] = merge
                groups.following[row] = joined
                joined = row
                ready += groups.holders[dof] == 1
            row = next_row
    groups.first[merges[merge, 0]] = joined
    return ready


@kernel
def _number_ready_dofs(
    groups: _Groups, merges: np.ndarray, number: np.ndarray, steps: np.ndarray
) -> int:
    """Make a step after each merge that has enough ready dofs. Return the number of steps."""
    numbered = 0
    count = 0
    for merge in range(len(merges)):
        if _join(groups, merges, merge, number) < _SMALLEST_STEP:
            continue
        row = groups.first[merges[merge, 0]]
        while row != _END:
            if groups.holders[groups.dofs[row]] == 1:
                number[groups.dofs[row]] = numbered
                numbered += 1
            row = groups.following[row]
        count += 1
        steps[count] = numbered
    return count


def _sort_blocks(unknowns: Unknowns, number: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the fields `block_offsets`, `block_rows` and `block_numbers` of a dissection."""
    live = np.flatnonzero(unknowns.of_rows >= 0)
    block_offsets = live.searchsorted(unknowns.offsets)
    block_starts = unknowns.offsets[:-1].repeat(block_offsets[1:] - block_offsets[:-1])
    numbers = number.take(unknowns.of_rows.take(live))
    order = np.argsort(block_starts * unknowns.size + numbers, kind="stable")
    rows = live.take(order) - block_starts
    return block_offsets, rows.astype(np.uint32), numbers.take(order).astype(np.uint32)


def _find_fronts(
    steps: np.ndarray, block_offsets: np.ndarray, block_numbers: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the fields `step_of_block`, `parents`, `front_offsets` and `fronts`."""
    count = len(steps) - 1
    size = steps[-1]
    step_of_number = np.repeat(np.arange(count), steps[1:] - steps[:-1])
    coupled = np.zeros((count, size), bool)
    step_of_block = np.full(len(block_offsets) - 1, -1)
    _assign_blocks(step_of_number, block_offsets, block_numbers, coupled, step_of_block)

    parents = np.full(count, -1)
    front_offsets = np.zeros(count + 1, np.int64)
    fronts = np.empty(count * size, np.uint32)
    _spread_fill(steps, step_of_number, coupled, parents, front_offsets, fronts)
    return step_of_block, parents, front_offsets, fronts


@kernel
def _assign_blocks(
    step_of_number: np.ndarray,
    block_offsets: np.ndarray,
    block_numbers: np.ndarray,
    coupled: np.ndarray,
    step_of_block: np.ndarray,
) -> None:
    """Give each block to the step of its first unknown, and mark `coupled[step, number]`."""
    for block in range(len(step_of_block)):
        start = block_offsets[block]
        end = block_offsets[block + 1]
        if start == end:
            continue
        step = step_of_number[block_numbers[start]]
        step_of_block[block] = step
        for k in range(start, end):
            coupled[step, block_numbers[k]] = True


@kernel
def _spread_fill(
    steps: np.ndarray,
    step_of_number: np.ndarray,
    coupled: np.ndarray,
    parents: np.ndarray,
    front_offsets: np.ndarray,
    fronts: np.ndarray,
) -> None:
    """Fill the last three arguments.

    Eliminating a step couples all its later unknowns with each other. The step of the first of
    them, its parent, inherits them.
    """
    end = 0
    for step in range(len(parents)):
        for i in range(steps[step], len(step_of_number)):
            is_own = i < steps[step + 1]
            if is_own or coupled[step, i]:
                fronts[end] = i
                end += 1
            if not is_own and coupled[step, i]:
                if parents[step] < 0:
                    parents[step] = step_of_number[i]
                coupled[parents[step], i] = True
        front_offsets[step + 1] = end
