"""Time and memory of a `Tiling`, up to a billion dofs.

Start it without mpirun, on a quiet machine. The figures are in docs/measurements/tiling.md.
"""

import argparse
from typing import Any

import numpy as np

from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.speed import processes
from benchmarks.speed.processes import Report, best_of, check_agreement, ratio, show


def run(options: argparse.Namespace, *shape: int, ranks: int = 1, **entries: Any) -> Report:
    """Run a job of `jobs/tilings.py` in a process of its own, and print its report."""
    job = {"call": "tiling", "shape": shape, "seed": options.seed, "rtol": 1e-2} | entries
    report = processes.run("tilings", job, ranks)
    return show(f"{report.get('what', 'solve')}, on {ranks}", report)


def square(options: argparse.Namespace) -> None:
    """20 × 20 tiles against solve on the glued mesh, and then 10⁸ and 10⁹ dofs."""
    of_solve = run(options, 20, 20, call="solve")
    for rtol in (1e-2, 1e-4):
        report = run(options, 20, 20, rtol=rtol, updates=10)
        of_update = of_solve["seconds"] / np.mean(report["updates"])
        say(f"  speed-up over solve: {ratio(of_solve, report)}; for a new layout: {of_update:.0f}")
    tenth = run(options, 100, 100)
    billion = run(options, 316, 316)
    say(
        f"  a billion dofs / solve for 20 × 20 tiles: {ratio(billion, of_solve)}\n"
        f"  a billion dofs / a tenth of them: time {ratio(billion, tenth)}, "
        f"memory {ratio(billion, tenth, 'memory')}"
    )


def ranks(options: argparse.Namespace) -> None:
    """A billion dofs on 1, 2 and 3 ranks. The first two take turns, and the best time counts."""
    turns = [[run(options, 316, 316, ranks=count) for count in (1, 2)] for _ in range(3)]
    one, two = map(best_of, zip(*turns, strict=True))
    three = run(options, 316, 316, ranks=3)
    agreement = "; ".join(check_agreement(other, one, 1e-2) for other in (two, three))
    say(f"  speed-up on 2 ranks: {ratio(one, two)}; {agreement}")


def cube(options: argparse.Namespace) -> None:
    """Balls in 3D at rtol = 0.03."""
    for side in options.sides:
        run(options, side, side, side, rtol=3e-2)


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--seed", type=int, default=2027, help="the seed of the random layouts")
    parser.add_argument("--sides", type=int, nargs="+", default=[23], help="tiles a side, in 3D")
    run_parts(parser, [square, ranks, cube])
