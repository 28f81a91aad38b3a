"""What the convergence studies and the gmsh tool share: the command line, tables and files.

The tutorials do not use this module, since each of them runs alone.
"""

import argparse
import csv
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, io
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_signlod as signlod

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a command line parser with the option that every demo has."""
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


def run(main: Callable[[argparse.Namespace], None], options: argparse.ArgumentParser) -> None:
    """Run a demo. An error on any rank ends all of them, instead of leaving them waiting."""
    arguments = options.parse_args()
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
        main(arguments)
    except signlod.SignLODError as error:  # all ranks have it
        sys.exit(f"error: {error}" if COMM.rank == 0 else 1)
    except Exception:
        traceback.print_exc()
        sys.stderr.flush()
        COMM.Abort(1)
    say(f"The results are in {arguments.output}")


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def write_table(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write rows as CSV."""
    if COMM.rank == 0:
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, rows[0])
            writer.writeheader()
            writer.writerows(rows)


def write_fields(path: Path, fields: dict[str, fem.Function]) -> None:
    """Write functions on one mesh to an XDMF file, which ParaView opens."""
    mesh = next(iter(fields.values())).function_space.mesh
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for name, field in fields.items():
            field.name = name
            file.write_function(field)


def fine_problem(a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> LinearProblem:
    """Return the direct solver on the fine mesh, to compare with."""
    options = {**MUMPS, "ksp_error_if_not_converged": "true"}
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="fine_", petsc_options=options)


def use_mumps(ksp: PETSc.KSP) -> PETSc.KSP:
    """Make a solver direct."""
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    return ksp


def l2_norm(u: ufl.core.expr.Expr) -> float:
    """Return the L² norm."""
    return abs(COMM.allreduce(fem.assemble_scalar(fem.form(ufl.inner(u, u) * ufl.dx)))) ** 0.5


def h1_norm(u: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    return l2_norm(ufl.grad(u))


def difference(u: fem.Function, v: fem.Function) -> fem.Function:
    """Return u - v."""
    result = u.copy()
    result.x.array[:] -= v.x.array
    return result


def compare(
    path: Path, space: signlod.LODSpace, solution: signlod.Solution, u_h: fem.Function
) -> None:
    """Print and write the residual, and the relative H¹ error against the fine solution."""
    error = h1_norm(solution.u - u_h) / h1_norm(u_h)
    say(f"interpolation {space.interpolation}, m = {space.layers}")
    say(f"relative H1 error {error:.2e}, residual {solution.residual:.2e}")
    write_table(path, [{"error": error, "residual": solution.residual}])
