"""Time and memory of `solve` and `LODSpace` with their defaults.

They are compared with two solvers that a user can set up with DOLFINx's `LinearProblem`: the LDLᵀ
factorization of MUMPS, and MINRES preconditioned by GAMG on the Laplacian.

Start it without mpirun, on a quiet machine. A time runs from the forms to the fine field, with warm
caches. Memory is the peak of one rank, with the mesh but without the imported modules. The figures
are in docs/measurements/speed.md.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.speed import processes
from benchmarks.speed.processes import Job, Report, best_of, check_agreement, ratio, show

ROOT = Path(__file__).parents[2]
#: The seed of the random media. The defaults were tuned with 2026.
SEED = 2028
DISCS = {"medium": "discs", "n": 512, "sigma": -10}
SPHERES = {"medium": "spheres", "n": 48, "sigma": -20}
LARGE_SPHERES = SPHERES | {"n": 80}
#: How many further loads each solver is timed for. The total is extrapolated to 100 loads.
FURTHER_LOADS = {"space": 99, "MUMPS": 10, "MINRES": 2}
#: ε of silver at 340, 380 and 450 nm, after Johnson and Christy.
SILVER = (-1.13 + 0.31j, -3.39 + 0.19j, -7.01 + 0.21j)
LABELS = {
    "MUMPS": "LinearProblem, LDLᵀ of MUMPS",
    "MINRES": "LinearProblem, MINRES with GAMG",
    "space": "LODSpace(a).solve(L)",
    "solve": "signlod.solve",
}


#: The reports so far, each with the extras that it was asked for. Several parts need the same ones.
_done: dict[str, list[tuple[Job, Report]]] = {}


def run(solver: str, job: Job, ranks: int = 1, turn: int = 0, **extras: int) -> Report:
    """Measure a solver in a process of its own, unless an earlier part has already done so.

    Args:
        solver: A key of `LABELS`.
        job: The medium, as `jobs/default_calls.py` describes it.
        ranks: The number of ranks.
        turn: The number of a repetition. Each repetition is measured anew.
        extras: `rtol` or `loads`. They come after the first solve, and do not change its figures.
    """
    earlier = _done.setdefault(json.dumps([solver, job, ranks, turn], sort_keys=True), [])
    for earlier_extras, report in earlier:
        if extras.items() <= earlier_extras.items():
            return report
    report = processes.run("default_calls", job | extras | {"solver": solver, "seed": SEED}, ranks)
    earlier.append((extras, report))
    return show(f"{solver}, n = {job['n']}, {ranks} rank{'s' * (ranks > 1)}", report)


def compare(job: Job, turns: int = 3, further_loads: dict[str, int] | None = None) -> None:
    """Print the ratios for one load. The solvers take turns, and the best time of each counts.

    With `further_loads`, some solvers also time that many more loads. The part `loads` then reuses
    these reports.
    """
    say(f" {job['medium']}, sigma = {job['sigma']}")
    extras: dict[str, Job] = {solver: {} for solver in LABELS}
    extras["space"]["rtol"] = True
    for solver, count in (further_loads or {}).items():
        extras[solver]["loads"] = count
    reports = {solver: [run(solver, job, **extras[solver])] for solver in LABELS}
    for turn in range(1, turns):
        for solver in LABELS:
            reports[solver].append(run(solver, job, turn=turn))

    mumps, minres, space, solve = map(best_of, reports.values())
    faster = min(mumps, minres, key=lambda report: report["seconds"])
    say(
        f"  {mumps['dofs']} dofs; MUMPS {mumps['seconds']:.2f} s\n"
        f"  MINRES / MUMPS: {ratio(minres, mumps)}; {check_agreement(minres, mumps, 1e-4)}\n"
        f"  space / MUMPS: {ratio(space, mumps)}, memory {ratio(space, mumps, 'memory')}, "
        f"H1 error {space['error']:.2g}; {check_agreement(space, mumps, 0.1)}\n"
        f"  going on to rtol=1e-8 / MUMPS: {space['rtol'] / mumps['seconds']:.2f}\n"
        f"  solve / MUMPS: {ratio(solve, mumps)}, solve / faster of MUMPS and MINRES: "
        f"{ratio(solve, faster)}; {check_agreement(solve, mumps, 1e-6)}"
    )


def one_load(options: argparse.Namespace) -> None:
    """One load, on random discs, a fitted mesh and random spheres."""
    for sigma in (-5, -10, -30):
        compare(DISCS | {"sigma": sigma})
    compare({"medium": "fitted", "n": 60, "sigma": -10})
    compare(SPHERES, turns=2)
    compare(LARGE_SPHERES, turns=1, further_loads=FURTHER_LOADS)


def image(options: argparse.Namespace) -> None:
    """One load, on a segmented image with a lossy metal. It needs the complex build."""
    if options.image is None:
        sys.exit("This part needs --image.")
    compare({"medium": "image", "n": 518, "sigma": "-10+1j", "path": options.image}, turns=2)


def cube(options: argparse.Namespace) -> None:
    """A silver cube with P2 at 340, 380 and 450 nm. It needs the complex build.

    The iterative solver is GMRES here, and is stopped when it has taken as long as MUMPS.
    """
    for n in options.cube_sizes:
        for eps in SILVER:
            job = {"medium": "cube", "n": n, "sigma": str(eps)}
            turns = range(3 if n < 12 else 1)
            pairs = [
                [run(solver, job, turn=turn) for solver in ("MUMPS", "solve")] for turn in turns
            ]
            mumps, solve = map(best_of, zip(*pairs, strict=True))
            gmres = run("MINRES", job | {"limit": mumps["seconds"]})
            faster = min(mumps, gmres, key=lambda report: report["seconds"])
            say(
                f"  {mumps['dofs']} dofs, ε = {eps}: solve / faster of MUMPS and GMRES: "
                f"{ratio(solve, faster)}; {check_agreement(solve, mumps, 1e-5)}"
            )


def failed_space(options: argparse.Namespace) -> None:
    """The time of a space that fails its test, divided by the time of its first attempt alone."""
    jobs = [DISCS | {"sigma": -3}, SPHERES | {"n": 32, "sigma": -4}]
    if options.image is not None:
        jobs.append({"medium": "image", "n": 518, "sigma": -10, "path": options.image})
    for job in jobs:
        first = {"degree": 0, "layers": 1 if job["medium"] == "spheres" else 2}
        say(f"  {job['medium']}: {ratio(run('space', job), run('space', job | {'space': first}))}")


def loads(options: argparse.Namespace) -> None:
    """100 smooth loads on the spheres in 80³ cells. MUMPS and MINRES are extrapolated."""
    reports = {
        solver: run(solver, LARGE_SPHERES, loads=count) for solver, count in FURTHER_LOADS.items()
    }
    totals = {solver: report["seconds"] + 99 * report["load"] for solver, report in reports.items()}
    for solver, report in reports.items():
        say(
            f"  {solver}: {report['load']:.2f} s a further load, {totals[solver]:.0f} s in all, "
            f"{totals[solver] / totals['space']:.1f} times as long as the space"
        )

    space = reports["space"]
    gain_per_load = run("solve", LARGE_SPHERES)["seconds"] - space["load"]
    if gain_per_load > 0:
        break_even = math.ceil((space["seconds"] - space["load"]) / gain_per_load)
        say(f"  the space overtakes repeated calls of solve at load {break_even}")


def growth(options: argparse.Namespace) -> None:
    """Time and memory per degree of freedom, relative to the smallest problem."""
    series = [("solve", SPHERES, (74, 80, 112, 160)), ("space", DISCS, (640, 1024, 2048))]
    for solver, job, sizes in series:
        reports = [run(solver, job | {"n": n}) for n in sizes]
        for report in reports[1:]:
            more_dofs = report["dofs"] / reports[0]["dofs"]
            seconds = report["seconds"] / reports[0]["seconds"] / more_dofs
            memory = report["memory"] / reports[0]["memory"] / more_dofs
            say(f"  {report['dofs']} dofs: time {seconds:.2f}, memory {memory:.2f}")


def ranks(options: argparse.Namespace) -> None:
    """The speed-up on 2 ranks, and the memory per rank relative to one rank."""
    for job in (DISCS | {"n": 1024}, LARGE_SPHERES):
        for solver in ("space", "solve"):
            turns = [[run(solver, job, count, turn) for count in (1, 2)] for turn in (1, 2)]
            one, two = map(best_of, zip(*turns, strict=True))
            say(
                f"  {job['medium']}, {solver}: speed-up {ratio(one, two)}, "
                f"memory {ratio(two, one, 'memory')}; {check_agreement(one, two, 1e-6)}"
            )


def first_run(options: argparse.Namespace) -> None:
    """The README's program with empty caches of Numba and FFCx, and then again."""
    readme = (ROOT / "README.md").read_text()
    program = readme.split("```python\n")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", program], env=environment, check=True)
            seconds.append(time.perf_counter() - start)
    first, second = seconds
    say(f"  first run {first:.1f} s, second {second:.1f} s: {first - second:.1f} s longer")


def plot(options: argparse.Namespace) -> None:
    """Draw docs/images/speed.png, the time against the size of the problem."""
    import matplotlib.pyplot as plt

    # Each panel has a title, a medium, its sizes, and the largest size for the slower solvers.
    panels = [
        ("2D: 400 discs, σ = -10", DISCS, (384, 512, 1024, 2048), {"MINRES": 1024}),
        (
            "3D: 27 spheres, σ = -20",
            SPHERES,
            (32, 48, 80, 112, 160),
            {"MUMPS": 80, "space": 80, "MINRES": 80},
        ),
    ]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for panel, (title, job, sizes, largest) in zip(axes, panels, strict=True):
        for solver, label in LABELS.items():
            reports = [run(solver, job | {"n": n}) for n in sizes if n <= largest.get(solver, n)]
            dofs = [report["dofs"] for report in reports]
            seconds = [report["seconds"] for report in reports]
            panel.loglog(dofs, seconds, "o--" if solver.isupper() else "o-", label=label)
        panel.set(title=title, xlabel="fine dofs")
        panel.tick_params(which="minor", labelbottom=False)
        panel.grid(alpha=0.3)
    axes[0].set_ylabel("seconds for one load, on one core")
    axes[0].legend()
    figure.savefig(ROOT / "docs" / "images" / "speed.png", dpi=110)


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--image", help="the path of microstructure.png; see the manual")
    parser.add_argument(
        "--cube-sizes", type=int, nargs="+", default=[8, 14, 22], help="cells along the cube's edge"
    )
    run_parts(
        parser, [one_load, failed_space, loads, ranks, growth, first_run, plot], [image, cube]
    )
