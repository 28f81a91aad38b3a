"""Many loads on one space: a broad source that circles in the paper's periodic metamaterial."""

import argparse
import time

import common
import numpy as np
import pictures
import ufl
from common import COMM, h1_norm, say
from dolfinx import fem

import dolfinx_signlod as signlod
from dolfinx_signlod import problems


def main(options: argparse.Namespace) -> None:
    """Build the space once, and solve for each position of the source."""
    problem = problems.multiscale()
    a, _, bcs = problem.forms(problem.create_mesh(COMM, 256))
    v = a.arguments()[0]
    f = fem.Function(v.ufl_function_space())
    L = ufl.inner(f, v) * ufl.dx
    compiled = fem.form(L)  # once, since only the values of f change
    x = f.function_space.tabulate_dof_coordinates()

    start = time.perf_counter()
    space = signlod.LODSpace(a, problem.create_mesh(COMM, 16), bcs=bcs)
    say(f"offline: {time.perf_counter() - start:.2f} s")

    rows, fields, direct = [], {}, common.fine_problem(a, L, bcs)
    for i, angle in enumerate(np.linspace(0, 360, options.loads, endpoint=False)):
        centre = 0.5 + 0.5j + 0.25 * np.exp(1j * np.radians(angle))
        f.x.array[:] = np.exp(-((abs(x[:, 0] + 1j * x[:, 1] - centre) / 0.2) ** 2))
        start = time.perf_counter()
        solution = space.solve(compiled)  # has u_coarse; the fine field u is not computed yet
        rows.append({"angle": angle, "seconds": time.perf_counter() - start, "error": None})
        if i % -(-options.loads // 4) == 0:
            u_h, fields[f"source at {angle:.0f} degrees"] = direct.solve(), solution.u
            rows[-1]["error"] = error = h1_norm(solution.u - u_h) / h1_norm(u_h)
            say(f"source at {angle:3.0f} degrees: relative H1 error {error:.3f}")
    seconds = np.median([row["seconds"] for row in rows])
    say(f"online: {1e3 * seconds:.1f} ms for each of {len(rows)} loads")
    common.write_table(options.output / "many_loads.csv", rows)
    pictures.draw(options.output / "many_loads.png", fields)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--loads", type=common.positive, default=100, help="how many (%(default)s)")
    common.run(main, parser)
