"""The order in which the unknowns of a patch are eliminated: a nested dissection, bottom up.

The matrix of a patch is a sum of dense blocks, one for each coarse cell. At first each block is a
group of its own, and then neighbouring groups are merged in pairs. Once all blocks that contain a
dof are in one group, nothing outside that group is coupled to it, and the dof is "ready" to be
eliminated. The ready dofs of a group make up one step of the factorization in `fronts`.

The multipliers come last, in a step that is not eliminated. Their diagonal starts as zero, so they
need pivoting.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import kernel, ragged, subroutine
from dolfinx_signlod.lod.kernels.numbering import Unknowns

#: Fewer ready dofs than this wait for a later merge, since a step has a fixed cost.
_SMALLEST_STEP = 10
#: Stands for no block, merge, step or row.
_NONE = -1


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
    """Find the order of elimination for a sparsity pattern, and the fill that it causes.

    `multipliers` says, for each block, how many of its last rows are multipliers.
    """
    joined, next_merge = _choose_merges(_count_shared(unknowns, multipliers))
    number, steps = _order(_find_ready(unknowns, multipliers, joined), next_merge)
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


@subroutine
def _zeros(size: int) -> np.ndarray:
    return np.zeros(size, np.int64)


@subroutine
def _nones(size: int) -> np.ndarray:
    return np.full(size, _NONE, np.int64)


@kernel
def _count_shared(unknowns: Unknowns, multipliers: np.ndarray) -> np.ndarray:
    """Count the dofs that each pair of blocks has in common.

    A dof in more than two blocks is counted only for each block and the previous one that has it.
    """
    blocks = len(multipliers)
    shared = np.zeros((blocks, blocks), np.int64)
    last_block = _nones(unknowns.size)
    for b in range(blocks):
        for row in range(unknowns.offsets[b], unknowns.offsets[b + 1] - multipliers[b]):
            dof = unknowns.of_rows[row]
            if dof < 0:
                continue
            if last_block[dof] != _NONE:
                shared[last_block[dof], b] += 1
                shared[b, last_block[dof]] += 1
            last_block[dof] = b
    return shared


@kernel
def _choose_merges(shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeatedly merge the two touching groups whose union has the smallest border.

    The border of a group is the number of dofs that it shares with other groups. The first merges,
    one for each block, only make that block a group. `shared` is overwritten.

    Returns:
        For each pair of blocks, the merge that brings them together. And for each merge, the next
        merge of the group that it forms.
    """
    blocks = len(shared)
    joined = np.zeros((blocks, blocks), np.int64)
    next_merge = _nones(2 * blocks - 1)
    group = _zeros(blocks)  # of each block
    last_merge = _zeros(blocks)  # of each group
    border = _zeros(blocks)
    touching = _zeros(blocks**2)
    pairs = 0
    for a in range(blocks):
        group[a] = last_merge[a] = joined[a, a] = a
        for b in range(blocks):
            border[a] += shared[a, b]
            if a < b and shared[a, b]:
                touching[2 * pairs] = a
                touching[2 * pairs + 1] = b
                pairs += 1

    for merge in range(blocks, len(next_merge)):
        a, b = _best_pair(shared, border, group, touching[: 2 * pairs])
        next_merge[last_merge[a]] = next_merge[last_merge[b]] = merge
        last_merge[a] = merge
        border[a] += border[b] - 2 * shared[a, b]
        for c in range(blocks):
            shared[a, c] = shared[c, a] = shared[a, c] + shared[b, c]
            if group[c] == b:
                for d in range(blocks):
                    if group[d] == a:
                        joined[c, d] = joined[d, c] = merge
        for c in range(blocks):
            if group[c] == b:
                group[c] = a
    return joined, next_merge


@subroutine
def _best_pair(
    shared: np.ndarray, border: np.ndarray, group: np.ndarray, touching: np.ndarray
) -> tuple[int, int]:
    """Return the two groups to merge next. `touching` lists pairs of blocks."""
    a = b = group[0]
    for other in group:  # any two, in case none touch
        if other != a:
            b = other
    least = np.inf
    for pair in range(0, len(touching), 2):
        i = group[touching[pair]]
        j = group[touching[pair + 1]]
        border_of_union = border[i] + border[j] - 2 * shared[i, j]
        if i != j and border_of_union < least:
            a = i
            b = j
            least = border_of_union
    return a, b


@kernel
def _find_ready(unknowns: Unknowns, multipliers: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Return the merge after which each unknown is ready. A multiplier has none."""
    ready = _nones(unknowns.size)
    first_block = _nones(unknowns.size)
    for b in range(len(multipliers)):
        for row in range(unknowns.offsets[b], unknowns.offsets[b + 1] - multipliers[b]):
            dof = unknowns.of_rows[row]
            if dof < 0:
                continue
            if first_block[dof] == _NONE:
                first_block[dof] = b
            ready[dof] = max(ready[dof], joined[first_block[dof], b])
    return ready


@kernel
def _order(ready: np.ndarray, next_merge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fields `number` and `steps`, with a step for each merge that has enough dofs."""
    merges = len(next_merge)
    counts = _zeros(merges + 1)  # the last entry, at `_NONE`, is for the multipliers
    for merge in ready:
        counts[merge] += 1

    step_of_merge = _nones(merges + 1)
    steps = _zeros(merges + 2)
    step = 0
    for merge in range(merges + 1):
        if merge < merges - 1 and counts[merge] < _SMALLEST_STEP:
            counts[next_merge[merge]] += counts[merge]
        elif counts[merge] or merge == merges:
            step_of_merge[merge] = step
            steps[step + 1] = steps[step] + counts[merge]
            step += 1
    for merge in range(merges - 2, -1, -1):
        if step_of_merge[merge] == _NONE:
            step_of_merge[merge] = step_of_merge[next_merge[merge]]

    number = _zeros(len(ready))
    numbered = _zeros(step)  # in each step, so far
    for unknown in range(len(ready)):
        own = step_of_merge[ready[unknown]]
        number[unknown] = steps[own] + numbered[own]
        numbered[own] += 1
    return number, steps[: step + 1]


@kernel
def _sort_blocks(unknowns: Unknowns, number: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the fields `block_offsets`, `block_rows` and `block_numbers` of a dissection."""
    of_rows, offsets, size = unknowns
    block_offsets = _zeros(len(offsets))
    block_of_row = _zeros(len(of_rows))
    # A linked list of the rows of each number.
    first = _nones(size)
    following = _nones(len(of_rows))
    for block in range(len(offsets) - 1):
        block_offsets[block + 1] = block_offsets[block]
        for row in range(offsets[block], offsets[block + 1]):
            if of_rows[row] >= 0:
                block_offsets[block + 1] += 1
                block_of_row[row] = block
                following[row] = first[number[of_rows[row]]]
                first[number[of_rows[row]]] = row

    block_rows = np.empty(block_offsets[-1], np.uint32)
    block_numbers = np.empty(block_offsets[-1], np.uint32)
    filled = _zeros(len(offsets))  # of each block, so far
    for i in range(size):
        row = first[i]
        while row != _NONE:
            block = block_of_row[row]
            block_rows[block_offsets[block] + filled[block]] = row - offsets[block]
            block_numbers[block_offsets[block] + filled[block]] = i
            filled[block] += 1
            row = following[row]
    return block_offsets, block_rows, block_numbers


@kernel
def _find_fronts(
    steps: np.ndarray, block_offsets: np.ndarray, block_numbers: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the fields `step_of_block`, `parents`, `front_offsets` and `fronts`."""
    count = len(steps) - 1
    size = steps[-1]
    step_of_number = _zeros(size)
    for step in range(count):
        for i in range(steps[step], steps[step + 1]):
            step_of_number[i] = step

    # Each block goes to the step of its first unknown, and couples that to all its others.
    coupled = np.zeros((count, size), np.bool_)
    step_of_block = _nones(len(block_offsets) - 1)
    for block in range(len(step_of_block)):
        for k in range(block_offsets[block], block_offsets[block + 1]):
            if k == block_offsets[block]:
                step_of_block[block] = step_of_number[block_numbers[k]]
            coupled[step_of_block[block], block_numbers[k]] = True

    # Eliminating a step couples all its later unknowns with each other. The step of the first of
    # them, its parent, inherits them.
    parents = _nones(count)
    front_offsets = _zeros(count + 1)
    fronts = np.empty(count * size, np.uint32)
    end = 0
    for step in range(count):
        for i in range(steps[step], size):
            is_own = i < steps[step + 1]
            if is_own or coupled[step, i]:
                fronts[end] = i
                end += 1
            if not is_own and coupled[step, i]:
                if parents[step] == _NONE:
                    parents[step] = step_of_number[i]
                coupled[parents[step], i] = True
        front_offsets[step + 1] = end
    return step_of_block, parents, front_offsets, fronts
