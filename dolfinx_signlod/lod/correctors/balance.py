"""Distributing work evenly among the ranks."""

from collections.abc import Mapping, Sequence

import numpy as np


def bisect(points: np.ndarray, costs: np.ndarray, parts: int) -> np.ndarray:
    """Split points into compact parts of equal cost, and return the part of each point.

    The method is recursive coordinate bisection.
    """
    part = np.zeros(len(points), dtype=np.int32)
    if parts == 1 or len(points) < 2:
        return part
    axis = np.ptp(points, axis=0).argmax()
    order = np.argsort(points[:, axis], kind="stable")
    left_parts = parts // 2
    cost_up_to_middle = np.cumsum(costs[order]) - costs[order] / 2
    cut = np.searchsorted(cost_up_to_middle, costs.sum() * left_parts / parts)
    left, right = np.split(order, [cut])
    part[left] = bisect(points[left], costs[left], left_parts)
    part[right] = left_parts + bisect(points[right], costs[right], parts - left_parts)
    return part


def assign[Key](offers: Sequence[Mapping[Key, float]]) -> dict[Key, int]:
    """Give each task to one of the ranks that can do it, so that their work is even.

    `offers` has, for each rank, the cost of each task that it can do. The tasks with the fewest
    ranks to choose from go first, and among those the most expensive. Each goes to the rank with
    the least work so far.
    """
    bidders: dict[Key, list[int]] = {}
    for rank, offer in enumerate(offers):
        for task in offer:
            bidders.setdefault(task, []).append(rank)

    def urgency(task: Key) -> tuple[int, float]:
        ranks = bidders[task]
        return len(ranks), -offers[ranks[0]][task]

    work = [0.0] * len(offers)
    homes = {}
    for task in sorted(bidders, key=urgency):
        rank = min(bidders[task], key=work.__getitem__)
        homes[task] = rank
        work[rank] += offers[rank][task]
    return homes
