"""The eigenvalues of -div(σ ∇u) = λ u that are nearest to zero, with SLEPc.

They have both signs, since σ has. The LOD space finds them from matrices of coarse size.
"""

import argparse

import common
import numpy as np
import pictures
import ufl
from common import COMM, say
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx_signlod as signlod
from dolfinx_signlod import problems

COUNT = 4


def nearest_to_zero(A: PETSc.Mat, M: PETSc.Mat) -> list[tuple[float, PETSc.Vec]]:
    """Return eigenpairs of A x = λ M x, by shift and invert."""
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(A, M)
    solver.setDimensions(COUNT)
    solver.setTarget(0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    common.use_mumps(solver.getST().getKSP())
    solver.solve()
    vectors = [A.createVecRight() for _ in range(COUNT)]
    pairs = [(solver.getEigenpair(i, x).real, x) for i, x in enumerate(vectors)]
    return sorted(pairs, key=lambda pair: pair[0])


def main(options: argparse.Namespace) -> None:
    """Compare the eigenvalues in the LOD space with those in the fine space."""
    problem = problems.flat_interface(contrast=2)
    a, _, bcs = problem.forms(problem.create_mesh(COMM, options.fine_n))
    mass = ufl.inner(*a.arguments()[::-1]) * ufl.dx

    space = signlod.LODSpace(a, problem.create_mesh(COMM, options.coarse_n), bcs=bcs)
    pairs = nearest_to_zero(space.project(a), space.project(mass))
    modes = {f"lambda = {value:.4g}": space.reconstruct(vector) for value, vector in pairs}

    A, M = assemble_matrix(fem.form(a), bcs), assemble_matrix(fem.form(mass), bcs, diag=0)
    A.assemble()
    M.assemble()
    rows = []
    for (lod, _), (fine, _) in zip(pairs, nearest_to_zero(A, M), strict=True):
        rows.append({"lod": lod, "fine": fine, "relative_error": np.abs(lod / fine - 1)})
        say(
            "LOD {lod:11.5f}   fine {fine:11.5f}   relative error {relative_error:.1e}".format(
                **rows[-1]
            )
        )
    common.write_table(options.output / "eigenvalues.csv", rows)
    pictures.draw(options.output / "eigenvalues.png", modes)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--coarse-n", type=common.positive, default=16, help="1/H (%(default)s)")
    parser.add_argument("--fine-n", type=common.positive, default=128, help="1/h (%(default)s)")
    common.run(main, parser)
