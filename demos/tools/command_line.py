"""Reading a command's flags, and running it safely under mpirun."""

import argparse
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import dolfinx_signlod as signlod

COMM = MPI.COMM_WORLD


def create_parser(description: str | None) -> argparse.ArgumentParser:
    """Return a command line parser with the option --output."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--output", type=Path, default=Path("output"), help="folder for the results (%(default)s)"
    )
    return result


def positive(text: str) -> int:
    """Read a whole number of at least 1 from the command line."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def natural(text: str) -> int:
    """Read a whole number of at least 0 from the command line."""
    return 0 if text == "0" else positive(text)


def run(main: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser) -> None:
    """Run a command. An error on any rank ends all of them, instead of leaving them waiting."""
    options = parser.parse_args()
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        main(options)
    except signlod.SignLODError as error:  # the package raises it on all ranks
        sys.exit(f"error: {error}" if COMM.rank == 0 else 1)
    except Exception:
        traceback.print_exc()
        sys.stderr.flush()
        COMM.Abort(1)
    say(f"The results are in {options.output}")


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)
