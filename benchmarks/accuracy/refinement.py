"""`adapt`, `estimate_error` and the warning about the mesh, against known answers.

It needs the complex build. The part `held_out` draws its problems at random, and none of them was
used in tuning. The figures are in docs/measurements/adapt.md.
"""

import argparse
from typing import Any

import numpy as np

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.timing import timed
from cases import published_waves, quasistatic
from cases.diffusion import with_warnings
from cases.quasistatic import Known, error_of_disc
from dolfinx_signlod import analysis


def adapt(problem: Known, rtol: float, absorb: bool = False, **options: Any) -> signlod.Answer:
    """Refine for the goal of a problem."""
    a = problem.a
    if absorb:
        a = signlod.absorb_corners(a, periodic=problem.conditions.get("periodic"))
    return signlod.adapt(
        a, problem.L, goal=problem.goal, rtol=rtol, **problem.conditions, **options
    )


def report(name: str, problem: Known, rtol: float, absorb: bool = False) -> None:
    """Print the estimate and the true error of `adapt`."""
    seconds, answer = timed(lambda: adapt(problem, rtol, absorb))
    error = problem.error_of(answer.evaluate(problem.goal))
    say(f"  {name}, rtol {rtol:g}: {answer}, true error {error:.2g}, {seconds:.0f} s")


def wire(options: argparse.Namespace) -> None:
    """The spectrum of a square silver wire, without and with absorb_corners."""
    silver, exact = quasistatic.square_wire_spectrum()
    problem = quasistatic.block(1, dim=2)
    for absorb in (False, True):
        answer = adapt(problem, 3e-3, absorb, values={problem.eps: silver})
        alpha = answer.evaluate(problem.goal)
        errors = abs(alpha / exact - 1).max(), abs(alpha.imag / exact.imag - 1).max()
        say(f"  absorb_corners {absorb}: {answer}")
        say(f"    true error {errors[0]:.2g}, of Im α {errors[1]:.2g}")


def cells(options: argparse.Namespace) -> None:
    """Obnosov's squares and the chessboard, as a quarter cell and as a periodic one."""
    report("squares at -4 + 0.2i", quasistatic.cell("squares", -4 + 0.2j, 0.125), 1e-3)
    for shift in (None, (0.1, 0.25)):
        for name, eps, absorb in [
            ("squares", -2.5 + 0.25j, False),
            ("squares", -2, True),
            ("squares", -0.5, True),
            ("chessboard", -10 + 1j, True),
        ]:
            problem = quasistatic.cell(name, eps, 0.125, shift=shift)
            report(f"{name} at {eps}, shift {shift}", problem, 5e-3, absorb)


def waves(options: argparse.Namespace) -> None:
    """The silver grating, and the slit with a groove."""
    reflectance, answer = published_waves.grating(5e-4)
    error = abs(reflectance / published_waves.GRATING_REFLECTANCE - 1)
    say(f"  grating: {answer}, true error {error:.2g}")
    (flux, answer), (alone, _) = (published_waves.slit(groove, 3e-5) for groove in (True, False))
    say(f"  slit: {answer}, true error {abs(flux / alone / published_waves.SLIT_RATIO - 1):.2g}")


def cube(options: argparse.Namespace) -> None:
    """An octant of a conducting and of an insulating cube."""
    for eps in (1e6, 1e-6):
        report(f"ε = {eps:g}", quasistatic.block(eps, dim=3), 8e-4)


def trace(options: argparse.Namespace) -> None:
    """The field of a disc at 100 lossless contrasts, and the critical contrasts of a ball."""
    values = -np.linspace(1.03, 1.2, 100)
    for h in (0.2, 0.12, 0.07):
        problem = quasistatic.ball(-2, h, degree=3)
        for degree in (None, 1):
            given = {"trace_degree": degree, "rtol": 1e-7, **problem.conditions}
            arguments = problem.a, problem.L, {problem.eps: values}
            sweep, _ = with_warnings(lambda: signlod.Sweep(*arguments, **given))  # noqa: B023
            errors = [error_of_disc(sweep.u(i), eps) for i, eps in enumerate(values)]
            say(
                f"  h {h}, trace_degree {degree}: "
                f"median {np.median(errors):.2g}, largest {max(errors):.2g}"
            )

    problem = quasistatic.ball(-2, 0.6, degree=3, order=2, dim=3)
    for degree in (None, 1):
        contrasts = analysis.critical_contrasts(
            problem.a, trace_degree=degree, **problem.conditions
        )
        say(f"  ball, trace_degree {degree}: largest {contrasts[-1]:.4g}, true {55 / 26:.4g}")


def random_problem(random: np.random.Generator) -> tuple[str, Known]:
    """Draw a shape, a mesh, a degree and a lossy ε."""
    name = str(random.choice(["ellipse", "ellipse", "squares", "squares", "chessboard", "discs"]))
    degree = int(random.choice([1, 2, 2, 3]))
    fineness = 10 ** random.uniform(-0.6, 0)
    least = 2 if name == "discs" else 1.1  # the formula for discs fails near -1
    contrast = least * 10 ** random.uniform(0, 1.1) ** 2
    sign = 1 if random.random() < 0.1 else -1
    eps = contrast ** random.choice([1, 1, -1]) * (sign + 1j * 10 ** random.uniform(-1.7, -0.7))
    if name == "ellipse":
        return name, quasistatic.ellipse(eps, 0.3 * fineness, degree, random.uniform(0.3, 0.9))
    shift = None if random.random() < 0.7 else tuple(random.uniform(0.32, 0.45, 2))
    return name, quasistatic.cell(name, eps, 0.15 * fineness, degree, shift)


def held_out(options: argparse.Namespace) -> None:
    """Random problems, for their polarizability or effective σ. Half use absorb_corners."""
    random = np.random.default_rng(options.seed)
    rows = []
    for index in range(options.count):
        name, problem = random_problem(random)
        rows.append(_judge(problem, absorb=index % 2 == 1))
        if options.verbose:
            degree = problem.a.arguments()[0].ufl_element().degree
            say(f"  {name} P{degree} {complex(problem.eps.value):.3g} {np.round(rows[-1], 5)}")

    error, estimate, of_field, warned, adapted, has_stopped = np.transpose(rows)
    is_known = error > 1e-5  # the formula for discs and the curved cells are only this accurate
    is_near = np.abs(np.log(estimate / error))[is_known] < np.log(3)
    say(f"  the estimate is within a factor of 3 for {is_near.sum()} of {len(is_near)}")
    say(f"  adapt stops with a warning for {has_stopped.sum():.0f} of {len(rows)}")
    say(f"  otherwise its error is at most {adapted[has_stopped == 0].max():.2g} times rtol")
    for name, chosen in [
        ("errors above 20 %", error > 0.2),
        ("errors below 5 %", error < 0.05),
        ("estimates for the field above 20 %", of_field > 0.2),
        ("estimates for the field below 5 %", of_field < 0.05),
    ]:
        say(f"  the mesh warning comes for {warned[chosen].sum():.0f} of {chosen.sum()} {name}")


def _judge(problem: Known, absorb: bool) -> list[float]:
    """Return one row of `held_out`.

    It has the true error of `solve`, the estimates for the goal and for the field, whether `solve`
    warned, the error of `adapt` divided by its rtol, and whether `adapt` warned.
    """
    forms = problem.a, problem.L
    u, messages = with_warnings(lambda: signlod.solve(*forms, **problem.conditions))
    estimates = [
        signlod.estimate_error(*forms, u, goal=goal, **problem.conditions).error
        for goal in (problem.goal, None)
    ]
    answer, stops = with_warnings(lambda: adapt(problem, 1e-2, absorb, max_dofs=20_000))
    adapted = problem.error_of(answer.evaluate(problem.goal)) / 1e-2
    return [problem.error_of(problem.goal_of(u)), *estimates, bool(messages), adapted, bool(stops)]


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--seed", type=int, default=2026, help="the seed of the random problems")
    parser.add_argument("--count", type=int, default=120, help="the number of random problems")
    parser.add_argument("--verbose", action="store_true", help="print each random problem")
    run_parts(parser, [wire, cells, waves, cube, trace, held_out])
