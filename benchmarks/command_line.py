"""The command line that all benchmarks share, and their output.

A benchmark consists of parts. A part is a function that takes the parsed options and prints its
figures. Its docstring is printed above them, and is its entry in `--help`.
"""

import argparse
import inspect
from collections.abc import Callable, Sequence

from mpi4py import MPI

type Part = Callable[[argparse.Namespace], None]


def say(text: str) -> None:
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def create_parser(description: str) -> argparse.ArgumentParser:
    """Return a parser whose help keeps the paragraphs of a description."""
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def run_parts(
    parser: argparse.ArgumentParser, parts: Sequence[Part], on_request: Sequence[Part] = ()
) -> None:
    """Run the parts that `--only` names. By default these are `parts`, but not `on_request`."""
    by_name = {part.__name__: part for part in (*parts, *on_request)}
    parser.add_argument(
        "--only",
        nargs="+",
        choices=by_name,
        default=[part.__name__ for part in parts],
        metavar="PART",
        help="the parts to run (default: %(default)s)",
    )
    summaries = (f"  {name}: {part.__doc__.splitlines()[0]}" for name, part in by_name.items())
    parser.epilog = "\n".join(["parts:", *summaries])
    options = parser.parse_args()
    for name in options.only:
        say(inspect.getdoc(by_name[name]))
        by_name[name](options)
