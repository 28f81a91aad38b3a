"""The paper's convergence studies: the errors as the coarse mesh size H falls.

A study compares LOD with plain finite elements and with the best approximation on the coarse mesh.
The tutorials of the paper's four experiments hand their command line to `main`.
"""

import argparse
import dataclasses
import math
import sys
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.figure import Figure
from petsc4py import PETSc

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis, problems
from dolfinx_signlod.problems import Problem
from tools import command_line
from tools.command_line import COMM, say
from tools.results import difference, fine_solution, h1_norm, l2_norm, write_fields, write_table

DESCRIPTIONS = {
    "flat_interface": "The paper's flat interface: σ is 1 below x₂ = 1/2 - 1/128, negative above.",
    "square_inclusion": "The paper's square inclusion, where σ oscillates on both sides.",
    "circular_inclusion": "The paper's circular inclusion, whose interface no mesh resolves.",
    "multiscale": "The paper's periodic metamaterial: 32 x 32 squares with σ = -4.",
}

#: The errors by their name in the CSV file, with their title in the printed table.
TITLES = {
    "lod_h1_error": "LOD H1",
    "macro_l2_error": "macroscopic L2",
    "best_l2_error": "best L2",
    "fem_h1_error": "coarse FEM H1",
    "fem_l2_error": "coarse FEM L2",
    "exact_h1_error": "LOD H1, exact",  # only with --exact
}

_WARNED = "The package warned: the method breaks down here, or the coarse mesh is too coarse."

type Row = dict[str, Any]


def main(name: str) -> None:
    """Run the study of a function in `problems`, and return if the tutorial is to follow.

    With no flags, the tutorial follows the study. With `--tutorial` it runs alone. Any other flag
    asks for the study alone.
    """
    flags = sys.argv[1:]
    if flags == ["--tutorial"]:
        return

    parser = _parser(name)
    options = parser.parse_args()
    if options.tutorial:
        parser.error("--tutorial takes no other flags, since they belong to the study")
    if name == "flat_interface":
        problem = problems.flat_interface(options.contrast)
    else:
        problem = getattr(problems, name)()
    if options.diagonal:
        problem = dataclasses.replace(problem, diagonal=options.diagonal)

    command_line.run(lambda options: study(problem, options), parser)
    if flags:
        sys.exit()
    say("\nThe tutorial:")


def _parser(name: str) -> argparse.ArgumentParser:
    """Return the command line of a study."""
    parser = command_line.create_parser(DESCRIPTIONS[name])
    parser.epilog = "With no flags, the study runs with its defaults, and then the tutorial."
    add = parser.add_argument
    number = command_line.positive
    layers = [3] if name == "flat_interface" else [1, 2, 3]
    add("--tutorial", action="store_true", help="run the tutorial alone, without the study")
    add("--brief", action="store_true", help="print a short result; the files stay the same")
    add("--full", action="store_true", help="as in the paper: H = 1/2, ..., 1/64 and m = 1, 2, 3")
    add("--fine-n", type=number, default=256, help="fine cells along a side, 1/h (%(default)s)")
    add(
        "--coarse-n",
        type=number,
        nargs="+",
        default=[4, 8, 16],
        help="coarse cells along a side, 1/H (%(default)s)",
    )
    add(
        "--layers",
        type=number,
        nargs="+",
        default=layers,
        help="layers of a patch, m (%(default)s)",
    )
    add("--pictured-n", type=number, default=16, help="1/H in the pictures (%(default)s)")
    add("--interpolation", default="oswald", help="the operator I_H (%(default)s), or auto")
    add("--symmetric", action="store_true", help="use the symmetric patches P^m(K)")
    add(
        "--diagonal",
        choices=["left_right", "crossed", "left", "right"],
        help="how the squares of the meshes are cut into triangles",
    )
    parser.set_defaults(exact=False)
    if name == "flat_interface":
        add(
            "--contrast",
            type=float,
            default=2.0,
            help="|σ| above the interface; the paper has 2 and 1.1",
        )
        add("--exact", action="store_true", help="add the H1 error against the exact solution")
    return parser


class CoarseMethods:
    """The approximations of u_h in the coarse space V_H, without correctors."""

    def __init__(self, coarse: mesh.Mesh, u_h: fem.Function) -> None:
        self._u_h = u_h
        self._prolongation = analysis.prolongation(u_h.function_space, coarse)
        V_H = fem.functionspace(coarse, ("Lagrange", 1))
        dofs = V_H.dofmap.index_map
        boundary = fem.locate_dofs_geometrical(V_H, lambda x: (abs(x[:2] - 0.5) > 0.4999).any(0))
        self._fixed = boundary[boundary < dofs.size_local]
        self._fixed += dofs.local_range[0]

    def on_fine(self, coefficients: PETSc.Vec) -> fem.Function:
        """Return a coarse function in the fine space."""
        result = self._u_h.copy()
        self._prolongation.mult(coefficients, result.x.petsc_vec)
        result.x.scatter_forward()
        return result

    def projection(self, A: PETSc.Mat) -> fem.Function:
        """Return the Galerkin projection of u_h onto V_H, which solves PᵀAP x = PᵀA u_h.

        For the stiffness matrix this is the coarse FEM, and for the mass matrix the best
        approximation in L².
        """
        fine_load = A.createVecLeft()
        A.mult(self._u_h.x.petsc_vec, fine_load)

        A_H = A.ptap(self._prolongation)
        x, b = A_H.createVecs()
        self._prolongation.multTranspose(fine_load, b)
        A_H.zeroRowsColumns(self._fixed, 1, x, b)

        ksp = PETSc.KSP().create(COMM)
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.setOperators(A_H)
        ksp.solve(b, x)
        return self.on_fine(x)


def study(problem: Problem, options: argparse.Namespace) -> None:
    """Make the table, the plot and the pictures. Errors are against the fine FEM solution."""
    sizes = [2**k for k in range(1, 7)] if options.full else sorted(set(options.coarse_n))
    all_layers = [1, 2, 3] if options.full else sorted(set(options.layers))
    pictured_n = min(sizes, key=lambda n: abs(n - options.pictured_n))

    a, L, bcs = problem.forms(problem.create_mesh(COMM, options.fine_n))
    v, u = a.arguments()
    stiffness = _matrix(a)
    mass = _matrix(ufl.inner(u, v) * ufl.dx)
    u_h = fine_solution(a, L, bcs)
    norm = h1_norm(u_h)
    if not options.brief:
        say(f"{problem.name}: h = 1/{options.fine_n}, |u_h|_1 = {norm:.6e}")
    if problem.exact and not options.brief:
        distance = l2_norm(u_h - _exact_solution(problem, u_h, degree=1))
        say(f"L2 distance of u_h from the exact solution's interpolant: {distance:.3e}")
    # The P1 interpolant is much closer to u_h than the exact solution is, so it would not do here.
    exact = _exact_solution(problem, u_h, degree=3) if options.exact else None

    rows: list[Row] = []
    for n in sizes:
        coarse = problem.create_mesh(COMM, n)
        plain = CoarseMethods(coarse, u_h)
        u_fem = plain.projection(stiffness)
        plain_errors = {
            "best_l2_error": l2_norm(plain.projection(mass) - u_h),
            "fem_h1_error": h1_norm(u_fem - u_h),
            "fem_l2_error": l2_norm(u_fem - u_h),
        }
        for layers in all_layers:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", signlod.AccuracyWarning)
                warnings.filterwarnings("ignore", "The mesh may mislead")  # the paper's own mesh
                space = signlod.LODSpace(
                    a,
                    coarse,
                    bcs=bcs,
                    layers=layers,
                    interpolation=options.interpolation,
                    symmetrization=problem.symmetrization if options.symmetric else None,
                    progress=False if options.brief else None,
                )
                solution = space.solve(L)
            macro = plain.on_fine(solution.u_coarse.x.petsc_vec)
            row = {
                "problem": problem.name,
                "diagonal": problem.diagonal,
                "coarse_n": n,
                "layers": layers,
                "uh_h1": norm,
                "lod_h1_error": h1_norm(solution.u - u_h),
                "macro_l2_error": l2_norm(macro - u_h),
                **plain_errors,
            }
            if exact is not None:
                row["exact_h1_error"] = h1_norm(solution.u - exact)
            row |= _rates(row, rows)
            row["interpolation"] = space.interpolation
            row["warned"] = any(w.category is signlod.AccuracyWarning for w in caught)
            rows.append(row)
        if n == pictured_n:
            pictured_row = row
            fields = {"LOD": solution.u, "macroscopic part": macro, "coarse FEM": u_fem}

    if options.brief:
        _print_result(pictured_row, options.fine_n)
    else:
        _print_table(rows)
        say(f"\nThe fields are for H = 1/{pictured_n}, m = {all_layers[-1]}.")

    stem = options.output / problem.name
    write_table(Path(f"{stem}.csv"), rows)
    _plot(Path(f"{stem}_convergence.png"), rows)
    _write_fields(stem, fields, u_h, sigma=a.coefficients()[0])


def _matrix(form: ufl.Form) -> PETSc.Mat:
    matrix = assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def _exact_solution(problem: Problem, u_h: fem.Function, degree: int) -> fem.Function:
    """Return the interpolant of the exact solution on the mesh of u_h."""
    exact = fem.Function(fem.functionspace(u_h.function_space.mesh, ("Lagrange", degree)))
    exact.interpolate(problem.exact)
    return exact


def _errors(row: Row) -> list[str]:
    """Return the names of the errors that a row has."""
    return [error for error in TITLES if error in row]


def _rate_of(error: str) -> str:
    return error.replace("error", "rate")


def _rates(row: Row, earlier_rows: list[Row]) -> dict[str, float | None]:
    """Return the orders of convergence against the last row with as many layers."""
    comparable = [earlier for earlier in earlier_rows if earlier["layers"] == row["layers"]]
    rates = {}
    for error in _errors(row):
        rate = None
        if comparable and comparable[-1][error] > 0 and row[error] > 0:
            last = comparable[-1]
            rate = math.log(last[error] / row[error], row["coarse_n"] / last["coarse_n"])
        rates[_rate_of(error)] = rate
    return rates


def _print_result(row: Row, fine_n: int) -> None:
    say(f"Relative H1 error with H = 1/{row['coarse_n']}, against the solution for h = 1/{fine_n}:")
    say(f"  LOD with {row['layers']} layers:     {row['lod_h1_error'] / row['uh_h1']:6.1%}")
    say(f"  plain finite elements: {row['fem_h1_error'] / row['uh_h1']:6.1%}")
    if row["warned"]:
        say(_WARNED)


def _print_table(rows: list[Row]) -> None:
    say("\nH     m" + "".join(f"{TITLES[error]:>15}  rate" for error in _errors(rows[0])))
    for row in rows:
        line = f"1/{row['coarse_n']:<3} {row['layers']}"
        for error in _errors(row):
            rate = row[_rate_of(error)]
            line += f"{row[error]:15.6e}"
            line += " " * 6 if rate is None else f"{rate:6.2f}"
        say(f"{line} !" if row["warned"] else line)
    if any(row["warned"] for row in rows):
        say(f"! {_WARNED}")


def _plot(path: Path, rows: list[Row]) -> None:
    """Plot the H¹ error and the macroscopic L² error against H."""
    if COMM.rank > 0:
        return
    by_layers: dict[int, list[Row]] = {}
    for row in rows:
        by_layers.setdefault(row["layers"], []).append(row)
    last = by_layers[rows[-1]["layers"]]
    H = np.array([1 / row["coarse_n"] for row in last])

    figure = Figure((10, 4), layout="constrained")
    panels = [
        ("lod_h1_error", "fem_h1_error", "H¹ error", 1),
        ("macro_l2_error", "fem_l2_error", "macroscopic L² error", 2),
    ]
    for axes, (lod, plain, label, order) in zip(figure.subplots(1, 2), panels, strict=True):
        for layers, chosen in by_layers.items():
            axes.loglog(H, [row[lod] for row in chosen], "o-", label=f"LOD, m = {layers}")
        axes.loglog(H, [row[plain] for row in last], "ks-", label="coarse FEM")
        if order == 2:
            axes.loglog(H, [row["best_l2_error"] for row in last], "kx--", label="best in V_H")
        slope = last[0][lod] / 2 * (H / H[0]) ** order
        axes.loglog(H, slope, ":", color="gray", label=f"order {order}")
        axes.set(xlabel="H", ylabel=label, title=rows[0]["problem"])
        axes.set_xscale("log", base=2)
        axes.legend()
    figure.savefig(path, dpi=110)


def _write_fields(
    stem: Path, fields: dict[str, fem.Function], u_h: fem.Function, sigma: fem.Function
) -> None:
    """Write the solutions and their errors, for ParaView and as a picture."""
    from tools import pictures  # here, so that --help and --tutorial do not wait for PyVista

    errors = {f"error of {title}": difference(field, u_h) for title, field in fields.items()}
    panels = {"fine FEM": u_h, **fields, "sigma": sigma, **errors}
    named = {title.replace(" ", "_"): field for title, field in panels.items()}
    write_fields(Path(f"{stem}.xdmf"), named)
    pictures.draw(Path(f"{stem}.png"), panels)
