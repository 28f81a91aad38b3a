"""The figures of docs/experiments.md, from the paper's convergence studies with `--full`.

Start it without mpirun. Unless a line says otherwise, m = 3.
"""

import csv
import math
import subprocess
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

DEMOS = Path(__file__).parent.parent / "demos"
SIZES = [2, 4, 8, 16, 32, 64]

#: The errors of a study, by (1/H, m) and by their name in its CSV file.
type Table = dict[tuple[int, int], dict[str, float]]


def study(name: str, *flags: str) -> Table:
    """Run a study, and print what it says of the fine solution."""
    print(" ".join([name, *flags]))
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, DEMOS / f"demo_{name}.py", "--full", "--output", folder, *flags]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        (path,) = Path(folder).glob("*.csv")
        rows = list(csv.DictReader(path.read_text().splitlines()))
    for line in output.splitlines():
        if line.startswith("L2 distance"):
            print(f"  {line}")
    return {
        (int(row["coarse_n"]), int(row["layers"])): {
            column: float(value)
            for column, value in row.items()
            if column.endswith("_error") or column == "uh_h1"
        }
        for row in rows
    }


def show_rates(table: Table, *errors: str) -> None:
    """Print the mean order of convergence of some errors, and that of each step."""
    for error in errors:
        values = [table[n, 3][error] for n in SIZES]
        steps = [math.log2(coarse / fine) for coarse, fine in pairwise(values)]
        each = ", ".join(f"{rate:.2f}" for rate in steps)
        print(f"  {error}: rate {sum(steps) / len(steps):.2f}, step by step {each}")


def show_quotient(table: Table, error: str, other: str, layers: int = 3) -> None:
    """Print one column divided by another, for each H."""
    quotients = [table[n, layers][error] / table[n, layers][other] for n in SIZES]
    each = ", ".join(f"{value:.3g} at 1/{n}" for n, value in zip(SIZES, quotients, strict=True))
    print(f"  {error} / {other}, m = {layers}: {each}")


def flat_interface(contrast: str) -> None:
    """Print the figures for the flat interface."""
    table = study("flat_interface", "--exact", "--contrast", contrast)
    show_rates(table, "exact_h1_error", "lod_h1_error", "best_l2_error")
    show_quotient(table, "macro_l2_error", "best_l2_error")
    show_quotient(table, "fem_h1_error", "uh_h1")
    show_quotient(table, "lod_h1_error", "uh_h1")
    gain = table[64, 2]["lod_h1_error"] / table[64, 3]["lod_h1_error"]
    print(f"  lod_h1_error for m = 2 over that for m = 3, at 1/64: {gain:.2g}")


def square_inclusion() -> None:
    """Print the figures for the square inclusion, and for the mesh on which it resonates."""
    errors = "lod_h1_error", "macro_l2_error", "best_l2_error", "fem_h1_error", "fem_l2_error"
    show_rates(study("square_inclusion"), *errors)
    show_quotient(study("square_inclusion", "--diagonal", "left_right"), "lod_h1_error", "uh_h1")


def circular_inclusion() -> None:
    """Print the figures for the circular inclusion."""
    table = study("circular_inclusion")
    for layers in (2, 3):
        show_quotient(table, "macro_l2_error", "best_l2_error", layers)
    errors = ", ".join(f"{table[n, 3]['macro_l2_error']:.2g} at 1/{n}" for n in SIZES)
    print(f"  macro_l2_error: {errors}")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    flat_interface("2")
    flat_interface("1.1")
    square_inclusion()
    circular_inclusion()
    show_quotient(study("multiscale"), "lod_h1_error", "uh_h1")
