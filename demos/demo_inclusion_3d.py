"""A ball with σ = -contrast in the unit cube, under the load f = 1."""

import argparse

import common
import numpy as np
import pictures
from common import COMM

import dolfinx_signlod as signlod
from dolfinx_signlod.problems import Problem


def main(options: argparse.Namespace) -> None:
    """Solve, compare with the fine solution, and render."""
    problem = Problem(
        "ball",
        sigma=lambda x: np.where(np.linalg.norm(x - 0.5, axis=0) < 0.3, -options.contrast, 1.0),
        f=lambda x: np.ones(x.shape[1]),
        exact=None,
        symmetrization=signlod.SphericalInclusion((0.5, 0.5, 0.5), 0.3),
        dim=3,
    )
    a, L, bcs = problem.forms(problem.create_mesh(COMM, options.fine_n))
    coarse = problem.create_mesh(COMM, options.coarse_n)
    space = signlod.LODSpace(a, coarse, bcs=bcs, layers=options.layers)
    solution, u_h = space.solve(L), common.fine_problem(a, L, bcs).solve()
    common.compare(options.output / "ball.csv", space, solution, u_h)
    sigma = a.coefficients()[0]
    common.write_fields(options.output / "ball.xdmf", {"u": solution.u, "sigma": sigma})

    u, materials = pictures.gather(solution.u), pictures.gather(sigma)
    if COMM.rank == 0:
        plotter = pictures.window(2, columns=2)
        ball = materials.threshold(0, invert=True)
        plotter.add_mesh(
            ball,
            show_edges=True,
            edge_color="white",
            **pictures.colours(materials, "sigma in the inclusion"),
        )
        plotter.add_mesh(u.outline(), color="black")
        plotter.subplot(0, 1)
        plotter.add_mesh(
            u.slice_orthogonal(), lighting=False, **pictures.colours(u, "LOD solution")
        )
        plotter.add_mesh(u.outline(), color="black")
        plotter.link_views()
        plotter.camera_position = [(3.3, 2.4, 2.1), (0.5, 0.5, 0.35), (0, 0, 1)]
        plotter.screenshot(options.output / "ball.png")


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--contrast", type=float, default=25.0, help="(%(default)s)")
    parser.add_argument("--coarse-n", type=common.positive, default=10, help="1/H (%(default)s)")
    parser.add_argument("--fine-n", type=common.positive, default=30, help="1/h (%(default)s)")
    parser.add_argument("--layers", type=common.positive, default=2, help="m (%(default)s)")
    common.run(main, parser)
