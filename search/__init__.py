"""A search for the problems on which a call is wrong and does not say so.

It draws whole problems with Hypothesis, and holds each call against an independent answer.
Hypothesis climbs towards the largest ratio of the true error to the promised one, and shrinks a
failure to a small problem. Run it with `make search`, or with `python -m search --help`.

Each family of problems is a module that is listed in `runner.FAMILIES`, with two functions:

    problems()      a strategy that draws a frozen dataclass of plain values
    check(problem)  builds the problem, makes the calls, and yields a `Verdict` for each answer

`draws` has the meshes and the media that the families share. A family uses only the public
interface, so it can search an older commit too. It puts the drawn numbers into Constants and
Functions, since compiling a form takes longer than solving a small problem.
"""

from mpi4py import MPI  # noqa: F401  # first, since DOLFINx needs its library
