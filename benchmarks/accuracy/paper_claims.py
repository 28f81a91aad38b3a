"""The paper's claims, from its convergence studies with `--full`.

Start it without mpirun. Unless a line says otherwise, the patches have m = 3 layers. The figures
are in docs/measurements/paper.md.
"""

import argparse
import csv
import math
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

from benchmarks.command_line import create_parser, run_parts, say

DEMOS = Path(__file__).parents[2] / "demos"
SIZES = [2, 4, 8, 16, 32, 64]

#: The errors of a study, by (1/H, m) and by their name in its CSV file.
type Table = dict[tuple[int, int], dict[str, float]]


def study(name: str, *flags: str) -> Table:
    """Run a study, and print what it says of the fine solution."""
    say(" ".join([name, *flags]))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, DEMOS / f"demo_{name}.py", "--full", "--output", folder, *flags]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        (path,) = Path(folder).glob("*.csv")
        rows = list(csv.DictReader(path.read_text().splitlines()))
    for line in output.splitlines():
        if line.startswith("L2 distance"):
            say(f"  {line}")
    return {
        (int(row["coarse_n"]), int(row["layers"])): {
            column: float(value)
            for column, value in row.items()
            if column.endswith("_error") or column == "uh_h1"
        }
        for row in rows
    }


def show_rates(table: Table, *errors: str) -> None:
    """Print the mean order of convergence of some errors, and the order at each halving of H."""
    for error in errors:
        values = [table[n, 3][error] for n in SIZES]
        steps = [math.log2(coarse / fine) for coarse, fine in pairwise(values)]
        each = ", ".join(f"{rate:.2f}" for rate in steps)
        say(f"  {error}: rate {sum(steps) / len(steps):.2f}, step by step {each}")


def show_quotient(table: Table, error: str, other: str, layers: int = 3) -> None:
    """Print one column divided by another, for each H."""
    quotients = [table[n, layers][error] / table[n, layers][other] for n in SIZES]
    each = ", ".join(f"{value:.3g} at 1/{n}" for n, value in zip(SIZES, quotients, strict=True))
    say(f"  {error} / {other}, m = {layers}: {each}")


def flat_interface(options: argparse.Namespace) -> None:
    """The flat interface, at the paper's two contrasts."""
    show_flat_interface("2")
    show_flat_interface("1.1")


def show_flat_interface(contrast: str) -> None:
    """Print the figures for one contrast."""
    table = study("flat_interface", "--exact", "--contrast", contrast)
    show_rates(table, "exact_h1_error", "lod_h1_error", "best_l2_error")
    show_quotient(table, "macro_l2_error", "best_l2_error")
    show_quotient(table, "fem_h1_error", "uh_h1")
    show_quotient(table, "lod_h1_error", "uh_h1")
    gain = table[64, 2]["lod_h1_error"] / table[64, 3]["lod_h1_error"]
    say(f"  lod_h1_error for m = 2 / for m = 3, at 1/64: {gain:.2g}")


def square_inclusion(options: argparse.Namespace) -> None:
    """The square inclusion, also on the mesh on which the paper's method breaks down."""
    errors = "lod_h1_error", "macro_l2_error", "best_l2_error", "fem_h1_error", "fem_l2_error"
    show_rates(study("square_inclusion"), *errors)
    show_quotient(study("square_inclusion", "--diagonal", "left_right"), "lod_h1_error", "uh_h1")


def circular_inclusion(options: argparse.Namespace) -> None:
    """The circular inclusion."""
    table = study("circular_inclusion")
    for layers in (2, 3):
        show_quotient(table, "macro_l2_error", "best_l2_error", layers)
    errors = ", ".join(f"{table[n, 3]['macro_l2_error']:.2g} at 1/{n}" for n in SIZES)
    say(f"  macro_l2_error: {errors}")


def multiscale(options: argparse.Namespace) -> None:
    """The periodic metamaterial."""
    show_quotient(study("multiscale"), "lod_h1_error", "uh_h1")


if __name__ == "__main__":
    parts = [flat_interface, square_inclusion, circular_inclusion, multiscale]
    run_parts(create_parser(__doc__), parts)
