"""Time and memory of the paper's method, on a pair of nested meshes.

Start it without mpirun, on a quiet machine. A time runs from the form and the meshes to the fine
field, with warm caches, and on one core unless a part says otherwise. Memory is the peak of one
rank, with the meshes but without the imported modules. The figures are in
docs/measurements/speed.md.
"""

import argparse

from benchmarks.command_line import create_parser, run_parts, say
from benchmarks.speed import processes
from benchmarks.speed.processes import Job, Report, check_agreement, ratio, show

#: The entries that most jobs share. `jobs/paper_method.py` explains them.
Q1 = {"kind": "quadrilateral", "sigma": "random"}


def run(job: Job, ranks: int = 1) -> Report:
    """Run a job in a process of its own."""
    return processes.run("paper_method", job, ranks)


def engines(options: argparse.Namespace) -> None:
    """The time of the submesh engine, divided by the time of the condensed engine."""
    job = {"kind": "left_right", "sigma": "random", "N": 16, "n": 256, "m": 2}
    fast = show("condensed", run({**job, "repeats": 3}))
    slow = show("submesh", run({**job, "engine": "submesh"}))
    say(f"  submesh / condensed: {ratio(slow, fast)}; {check_agreement(fast, slow, 1e-9)}")


def gridlod(options: argparse.Namespace) -> None:
    """The paper's method against a direct fine solve and, with --gridlod, gridlod's correctors."""
    for dim, N, m in [(2, 16, 2), (2, 32, 2), (2, 32, 3), (3, 8, 1), (3, 8, 2)]:
        job = {**Q1, "N": N, "n": 256, "m": m, "repeats": 3}
        if dim == 3:
            job |= {"kind": "hexahedron", "n": 32, "repeats": 3 if m == 1 else 1}
        say(f" {dim}D, h = 1/{job['n']}, H = 1/{N}, m = {m}")
        ours = show("LOD", run(job))
        direct = show("fine MUMPS", run({**job, "direct": "cholesky"}))
        say(f"  LOD / fine MUMPS: {ratio(ours, direct)}; {check_agreement(ours, direct, 0.1)}")
        if options.gridlod:
            theirs = show(
                "gridlod", processes.run("gridlod_correctors", job, python=options.gridlod)
            )
            say(f"  gridlod / LOD: {ratio(theirs, ours)}; {check_agreement(ours, theirs, 1e-9)}")


def ranks(options: argparse.Namespace) -> None:
    """Time and memory on several ranks, for a million dofs."""
    job = {**Q1, "N": 64, "n": 1024, "m": 3}
    one, two = (show(f"on {n}", run({**job, "repeats": 2}, n)) for n in (1, 2))
    say(f"  speed-up on 2 ranks: {ratio(one, two)}; {check_agreement(one, two, 1e-9)}")
    job["refine"] = True  # create_unit_square would build the whole fine mesh on rank 0
    one, four = (show(f"on {n}, from refine", run(job, n)) for n in (1, 4))
    say(
        f"  memory per rank, 4 ranks / 1: {ratio(four, one, 'memory')}; "
        f"{check_agreement(one, four, 1e-9)}"
    )


def growth(options: argparse.Namespace) -> None:
    """Time and memory for 16 times the dofs, with H/h = 16 and m = 2."""
    jobs = [{**Q1, "N": n // 16, "n": n, "m": 2} for n in (256, 1024)]
    small, large = (show(f"h = 1/{job['n']}", run({**job, "repeats": 2})) for job in jobs)
    say(f"  time: {ratio(large, small)}; memory: {ratio(large, small, 'memory')}")


def reuse(options: argparse.Namespace) -> None:
    """The paper's multiscale medium at m = 3, with and without noise that prevents reuse."""
    for width, N, n in [(1, 16, 256), (2, 32, 512), (4, 64, 1024), (1, 64, 256), (1, 64, 1024)]:
        sigma = "multiscale" if width == 1 else "wide"
        job = {"kind": "crossed", "N": N, "n": n, "m": 3, "sigma": sigma}
        say(f" side {width}, H = 1/{N // width}, h = 1/{n // width}: {4 * N * N} coarse cells")
        same = show("periodic", run(job))
        noisy = show("with noise", run({**job, "noise": 1e-7}))
        say(f"  speed-up by reuse: {ratio(noisy, same)}; {check_agreement(same, noisy, 1e-4)}")


def large(options: argparse.Namespace) -> None:
    """A periodic sign-changing problem with 4.2 million dofs."""
    job = {"kind": "left_right", "sigma": "wide", "N": 64, "n": 2048, "m": 3}
    direct = show("fine MUMPS", run({**job, "direct": "cholesky"}))
    for name, change in [("paper's method", {}), ("moments", {"moments": True, "m": None})]:
        ours = show(name, run(job | change))
        ratios = f"time {ratio(ours, direct)}, memory {ratio(ours, direct, 'memory')}"
        say(f"  LOD / direct: {ratios}; {check_agreement(ours, direct, 0.01)}")


def loads(options: argparse.Namespace) -> None:
    """The time for one more load, divided by the direct solver's time for it."""
    sizes = [
        ("quadrilateral", 16, 256, 2),
        ("quadrilateral", 64, 1024, 2),
        ("hexahedron", 8, 32, 1),
    ]
    for kind, N, n, m in sizes:
        times = run({**Q1, "kind": kind, "N": N, "n": n, "m": m, "loads": True})["loads"]
        each = ", ".join(f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items())
        direct = times["assembly"] + times["substitution"]
        say(
            f" {kind}, h = 1/{n}, H = 1/{N}\n  {each}\n"
            f"  LOD / direct: {times['LOD'] / direct:.2f}; "
            f"LOD / substitution alone: {times['LOD'] / times['substitution']:.2f}"
        )


def update(options: argparse.Namespace) -> None:
    """An update after a change in one of 1,024 coarse cells, at h = 1/256."""
    for sigma, m in [("random", 2), ("random", 3), ("random-signs", 3)]:
        job = {**Q1, "sigma": sigma, "N": 32, "n": 256, "m": m, "update": True, "repeats": 3}
        report = run(job)
        fresh = report["offline"]
        updated = report["update"]
        say(
            f"  {sigma}, m = {m}: {fresh:.2f} s, then {updated:.3f} s; "
            f"speed-up {fresh / updated:.1f}"
        )


def check(options: argparse.Namespace) -> None:
    """The time that the test of a space adds to building it, if the first attempt passes."""
    for sigma, n in [("random-signs", 256), ("flat", 128), ("multiscale", 256)]:
        job = {"kind": "left_right", "sigma": sigma, "N": 16, "n": n, "m": 3, "repeats": 3}
        report = run(job)
        checking = report["phases"]["check"]
        added = checking / (report["offline"] - checking)
        say(f"  {sigma}, h = 1/{n}: offline {report['offline']:.2f} s, the check adds {added:.0%}")


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--gridlod", metavar="PYTHON", help="an interpreter that has gridlod")
    run_parts(parser, [engines, gridlod, ranks, growth, reuse, large, loads, update, check])
