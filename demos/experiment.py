"""A convergence study of the paper: LOD, the coarse FEM and the best approximation, as H falls."""

import argparse
import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

import common
import numpy as np
import pictures
import ufl
from common import COMM, difference, h1_norm, l2_norm, say
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.figure import Figure
from petsc4py import PETSc

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis
from dolfinx_signlod.problems import Problem

COLUMNS = {
    "lod_h1_error": "LOD H1",
    "macro_l2_error": "macroscopic L2",
    "best_l2_error": "best L2",
    "fem_h1_error": "coarse FEM H1",
    "fem_l2_error": "coarse FEM L2",
}


def parser(description: str | None, layers: list[int]) -> argparse.ArgumentParser:
    """Return the command line of a study."""
    result = common.parser(description)
    add, number = result.add_argument, common.positive
    add("--full", action="store_true", help="as in the paper: H = 1/2, ..., 1/64 and m = 1, 2, 3")
    add("--fine-n", type=number, default=256, help="1/h (%(default)s)")
    add("--coarse-n", type=number, nargs="+", default=[4, 8, 16], help="1/H (%(default)s)")
    add("--layers", type=number, nargs="+", default=layers, help="m (%(default)s)")
    add("--pictured-n", type=number, default=16, help="1/H in the pictures (%(default)s)")
    add("--interpolation", default="oswald", help="I_H (the paper's: %(default)s), or auto")
    add("--symmetric", action="store_true", help="use the symmetric patches P^m(K)")
    add("--diagonal", choices=["left_right", "crossed", "left", "right"], help="of the meshes")
    return result


class CoarseMethods:
    """What can be done in V_H without correctors."""

    def __init__(self, coarse: mesh.Mesh, u_h: fem.Function) -> None:
        self._u_h, self._P = u_h, analysis.prolongation(u_h.function_space, coarse)
        V_H = fem.functionspace(coarse, ("Lagrange", 1))
        boundary = fem.locate_dofs_geometrical(V_H, lambda x: (abs(x[:2] - 0.5) > 0.4999).any(0))
        self._fixed = boundary[boundary < V_H.dofmap.index_map.size_local]
        self._fixed += V_H.dofmap.index_map.local_range[0]

    def on_fine(self, coefficients: PETSc.Vec) -> fem.Function:
        """Return a coarse function in the fine space."""
        result = self._u_h.copy()
        self._P.mult(coefficients, result.x.petsc_vec)
        result.x.scatter_forward()
        return result

    def projection(self, form: ufl.Form) -> fem.Function:
        """Return the Galerkin projection of u_h onto V_H: the coarse FEM, or the best one in L²."""
        A = assemble_matrix(fem.form(form))
        A.assemble()
        A_H, fine_load = A.ptap(self._P), A.createVecLeft()
        x, b = A_H.createVecs()
        A.mult(self._u_h.x.petsc_vec, fine_load)
        self._P.multTranspose(fine_load, b)
        A_H.zeroRowsColumns(self._fixed, 1, x, b)
        ksp = common.use_mumps(PETSc.KSP().create(COMM))
        ksp.setOperators(A_H)
        ksp.solve(b, x)
        return self.on_fine(x)


def study(problem: Problem, options: argparse.Namespace) -> None:
    """Make the table, the plot and the pictures. Errors are against the fine FEM solution."""
    if options.diagonal:
        problem = dataclasses.replace(problem, diagonal=options.diagonal)
    sizes = [2**k for k in range(1, 7)] if options.full else sorted(set(options.coarse_n))
    all_layers = [1, 2, 3] if options.full else sorted(set(options.layers))
    a, L, bcs = problem.forms(problem.create_mesh(COMM, options.fine_n))
    u_h, mass = common.fine_problem(a, L, bcs).solve(), ufl.inner(*a.arguments()[::-1]) * ufl.dx
    say(f"{problem.name}: h = 1/{options.fine_n}, |u_h|_1 = {h1_norm(u_h):.6e}")
    if problem.exact:
        exact = u_h.copy()
        exact.interpolate(problem.exact)
        say(f"L2 distance of u_h from the exact solution's interpolant: {l2_norm(u_h - exact):.3e}")
    rows: list[dict[str, Any]] = []
    pictured = min(sizes, key=lambda n: abs(n - options.pictured_n))
    for n in sizes:
        coarse = problem.create_mesh(COMM, n)
        plain = CoarseMethods(coarse, u_h)
        u_fem, u_best = plain.projection(a), plain.projection(mass)
        for layers in all_layers:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", signlod.AccuracyWarning)
                space = signlod.LODSpace(
                    a,
                    coarse,
                    bcs=bcs,
                    layers=layers,
                    interpolation=options.interpolation,
                    symmetrization=problem.symmetrization if options.symmetric else None,
                    progress=True,  # under mpirun no rank can tell that it is at a terminal
                )
                solution = space.solve(L)
            macro = plain.on_fine(solution.u_coarse.x.petsc_vec)
            errors = [h1_norm(solution.u - u_h), l2_norm(macro - u_h), l2_norm(u_best - u_h)]
            errors += [h1_norm(u_fem - u_h), l2_norm(u_fem - u_h)]
            row = {"problem": problem.name, "diagonal": problem.diagonal, "coarse_n": n}
            row |= {
                "layers": layers,
                "uh_h1": h1_norm(u_h),
                **dict(zip(COLUMNS, errors, strict=True)),
            }
            row |= _rates(row, rows) | {"interpolation": space.interpolation}
            row["warned"] = any(w.category is signlod.AccuracyWarning for w in caught)
            rows.append(row)
        if n == pictured:
            fields = {"LOD": solution.u, "macroscopic part": macro, "coarse FEM": u_fem}
    say("\nH     m" + "".join(f"{title:>15}  rate" for title in COLUMNS.values()))
    for row in rows:
        _show(row)
    if any(row["warned"] for row in rows):
        say("! The space or solution gave an AccuracyWarning: it is resonant or too coarse.")
    stem = options.output / problem.name
    common.write_table(Path(f"{stem}.csv"), rows)
    _plot(Path(f"{stem}_convergence.png"), rows)
    say(f"\nThe fields are for H = 1/{pictured}, m = {all_layers[-1]}.")
    sigma, errors = (
        a.coefficients()[0],
        {f"error of {k}": difference(u, u_h) for k, u in fields.items()},
    )
    panels = {"fine FEM": u_h, **fields, "sigma": sigma, **errors}
    common.write_fields(Path(f"{stem}.xdmf"), {k.replace(" ", "_"): f for k, f in panels.items()})
    pictures.draw(Path(f"{stem}.png"), panels)


def _rates(row: dict[str, Any], rows: list[dict[str, Any]]) -> dict[str, float | None]:
    """Return the orders of convergence against the last row with as many layers."""
    last = next((r for r in reversed(rows) if r["layers"] == row["layers"]), None)
    return {
        key.replace("error", "rate"): (
            math.log(last[key] / row[key], row["coarse_n"] / last["coarse_n"])
            if last and last[key] * row[key]
            else None
        )
        for key in COLUMNS
    }


def _show(row: dict[str, Any]) -> None:
    rates = [row[key.replace("error", "rate")] for key in COLUMNS]
    cells = (
        f"{row[key]:15.6e}" + (" " * 6 if rate is None else f"{rate:6.2f}")
        for key, rate in zip(COLUMNS, rates, strict=True)
    )
    say(f"1/{row['coarse_n']:<3} {row['layers']}" + "".join(cells) + " !" * row["warned"])


def _plot(path: Path, rows: list[dict[str, Any]]) -> None:
    if COMM.rank > 0:
        return
    figure = Figure((10, 4), layout="constrained")
    by_layers = {row["layers"]: [r for r in rows if r["layers"] == row["layers"]] for row in rows}
    last = by_layers[rows[-1]["layers"]]
    H = np.array([1 / row["coarse_n"] for row in last])
    panels = [("lod_h1_error", "H¹ error", 1), ("macro_l2_error", "macroscopic L² error", 2)]
    for axes, (key, label, order) in zip(figure.subplots(1, 2), panels, strict=True):
        for layers, chosen in by_layers.items():
            axes.loglog(H, [row[key] for row in chosen], "o-", label=f"LOD, m = {layers}")
        axes.loglog(H, [row["fem" + key[-9:]] for row in last], "ks-", label="coarse FEM")
        if order == 2:
            axes.loglog(H, [row["best_l2_error"] for row in last], "kx--", label="best in V_H")
        slope = last[0][key] / 2 * (H / H[0]) ** order
        axes.loglog(H, slope, ":", color="gray", label=f"order {order}")
        axes.set(xlabel="H", ylabel=label, title=rows[0]["problem"])
        axes.set_xscale("log", base=2)
        axes.legend()
    figure.savefig(path, dpi=110)
