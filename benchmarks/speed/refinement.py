"""The time of `adapt`, compared with one `solve` on its last mesh.

It needs the complex build. The figures are in docs/measurements/adapt.md.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.timing import timed
from cases import quasistatic
from cases.diffusion import Field, h1_error


def compare(name: str, problem: quasistatic.Known, is_metal: Field, rtol: float) -> None:
    """Refine for the goal of a problem, and then pose the same problem on the last mesh."""

    def adapt(rtol: float) -> signlod.Answer:
        arguments = {"goal": problem.goal, "rtol": rtol, **problem.conditions}
        return signlod.adapt(problem.a, problem.L, **arguments)

    adapt(0.5)  # compiles the forms
    seconds, answer = timed(lambda: adapt(rtol))
    a, L, conditions = problem.on_mesh(answer.u().function_space, is_metal)
    of_solve, u = timed(lambda: signlod.solve(a, L, **conditions), repeats=2)
    assert h1_error(u, answer.u()) < 1e-4
    say(f"  {name}: {answer}, {seconds:.1f} s, {seconds / of_solve:.1f} times as long as solve")


def disc(options: argparse.Namespace) -> None:
    """A disc, with elements of the degrees 2 and 1."""

    def is_metal(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0], x[1]) < 1

    compare("P2", quasistatic.ball(-1.2, 0.3), is_metal, 3e-6)
    compare("P1", quasistatic.ball(-2, 0.3, degree=1), is_metal, 1e-4)


def squares(options: argparse.Namespace) -> None:
    """A periodic cell of squares."""
    shift = (0.1, 0.25)

    def is_metal(x: np.ndarray) -> np.ndarray:
        return (abs((x[:2].T - shift + 0.5) % 1 - 0.5) < 0.25).all(axis=1)

    compare("P2", quasistatic.cell("squares", -2.5 + 0.25j, 0.125, shift=shift), is_metal, 5e-3)


def cube(options: argparse.Namespace) -> None:
    """An octant of an insulating cube."""
    compare("P2", quasistatic.block(1e-6, dim=3), lambda x: x.max(axis=0) < 0.5, 8e-4)


if __name__ == "__main__":
    run_parts(create_parser(__doc__), [disc, squares, cube])
