"""Comparing a result with the fine solution, and writing it to files."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, io
from dolfinx.fem.petsc import LinearProblem

COMM = MPI.COMM_WORLD
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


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


def fine_solution(a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]) -> fem.Function:
    """Return the finite element solution on the fine mesh, by DOLFINx's direct solver."""
    options = {**MUMPS, "ksp_error_if_not_converged": "true"}
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="fine_", petsc_options=options).solve()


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
