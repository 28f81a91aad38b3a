"""Speed and memory of the paper's method. Start it without mpirun, on a quiet machine.

Time runs from the form and the meshes to the fine field, with warm caches, on one core unless said.
Memory is the peak of a rank, meshes included, less that of the imports.
"""

import argparse
import sys

import processes
from processes import Report, agree, ratio, show

#: The start of most jobs. contestant.py explains their entries.
Q1 = {"kind": "quadrilateral", "sigma": "random"}


def run(job: Report, ranks: int = 1) -> Report:
    """Run a job of contestant.py."""
    return processes.run("contestant.py", job, ranks)


def engines(options: argparse.Namespace) -> None:
    """The time of the submesh engine, divided by that of the condensed one."""
    job = {"kind": "left_right", "sigma": "random", "N": 16, "n": 256, "m": 2}
    fast = show("condensed", run({**job, "repeats": 3}))
    slow = show("submesh", run({**job, "engine": "submesh"}))
    print(f"  submesh / condensed: {ratio(slow, fast)}; {agree(fast, slow, 1e-9)}")


def peers(options: argparse.Namespace) -> None:
    """The paper's method beside gridlod's correctors and the direct fine solve."""
    for dim, N, m in [(2, 16, 2), (2, 32, 2), (2, 32, 3), (3, 8, 1), (3, 8, 2)]:
        job = {**Q1, "N": N, "n": 256, "m": m, "repeats": 3}
        if dim == 3:
            job |= {"kind": "hexahedron", "n": 32, "repeats": 3 if m == 1 else 1}
        print(f" {dim}D, h = 1/{job['n']}, H = 1/{N}, m = {m}")
        ours = show("LOD", run(job))
        direct = show("fine MUMPS", run({**job, "direct": "cholesky"}))
        print(f"  LOD / fine MUMPS: {ratio(ours, direct)}; {agree(ours, direct, 0.1)}")
        if options.gridlod:
            peer = show("gridlod", processes.run("peer.py", job, python=options.gridlod))
            print(f"  gridlod / LOD: {ratio(peer, ours)}; {agree(ours, peer, 1e-9)}")


def ranks(options: argparse.Namespace) -> None:
    """Speed, memory and messages on several ranks, for a million dofs."""
    job = {**Q1, "N": 64, "n": 1024, "m": 3}
    one, two = (show(f"on {n}", run({**job, "repeats": 2}, n)) for n in (1, 2))
    print(f"  speed-up on 2 ranks: {ratio(one, two)}; {agree(one, two, 1e-9)}")
    job["refine"] = True  # create_unit_square would build the whole fine mesh on rank 0
    one, four = (show(f"on {n}, from refine", run(job, n)) for n in (1, 4))
    print(f"  memory a rank, 4 ranks / 1: {ratio(four, one, 'memory')}; {agree(one, four, 1e-9)}")
    sent = run({**job, "messages": True}, 4)["sent"]
    print("  MB sent by a rank of 4: " + ", ".join(f"{k} {v:.1f}" for k, v in sent.items()))


def growth(options: argparse.Namespace) -> None:
    """Time and memory for 16 times the dofs, with H/h = 16 and m = 2."""
    jobs = [{**Q1, "N": n // 16, "n": n, "m": 2} for n in (256, 1024)]
    small, large = (show(f"h = 1/{job['n']}", run({**job, "repeats": 2})) for job in jobs)
    print(f"  time: {ratio(large, small)}; memory: {ratio(large, small, 'memory')}")


def reuse(options: argparse.Namespace) -> None:
    """The paper's multiscale medium at m = 3, against itself with noise that stops reuse."""
    for width, N, n in [(1, 16, 256), (2, 32, 512), (4, 64, 1024), (1, 64, 256), (1, 64, 1024)]:
        sigma = "multiscale" if width == 1 else "wide"
        job = {"kind": "crossed", "N": N, "n": n, "m": 3, "sigma": sigma}
        print(f" side {width}, H = 1/{N // width}, h = 1/{n // width}: {4 * N * N} coarse cells")
        same = show("periodic", run(job))
        noisy = show("with noise", run({**job, "noise": 1e-7}))
        print(f"  gain: {ratio(noisy, same)}; {agree(same, noisy, 1e-4)}")


def large(options: argparse.Namespace) -> None:
    """A periodic sign-changing problem with 4.2 million dofs."""
    job = {"kind": "left_right", "sigma": "wide", "N": 64, "n": 2048, "m": 3}
    direct = show("fine MUMPS", run({**job, "direct": "cholesky"}))
    for name, change in [("paper's method", {}), ("moments", {"moments": True, "m": None})]:
        ours = show(name, run(job | change))
        ratios = f"time {ratio(ours, direct)}, memory {ratio(ours, direct, 'memory')}"
        print(f"  LOD / direct: {ratios}; {agree(ours, direct, 0.01)}")


def loads(options: argparse.Namespace) -> None:
    """The time for one more load, divided by the direct solver's time for it."""
    sizes = [
        ("quadrilateral", 16, 256, 2),
        ("quadrilateral", 64, 1024, 2),
        ("hexahedron", 8, 32, 1),
    ]
    for kind, N, n, m in sizes:
        times = run({**Q1, "kind": kind, "N": N, "n": n, "m": m, "loads": True})["loads"]
        print(f" {kind}, h = 1/{n}, H = 1/{N}")
        show_loads(times)


def show_loads(times: dict[str, float]) -> None:
    """Print the times for a further load, and their ratios."""
    print("  " + ", ".join(f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items()))
    both = times["u"] / (times["assembly"] + times["substitution"])
    alone = times["u"] / times["substitution"]
    checking = times["check"] / (times["u"] - times["check"])
    print(
        f"  u / direct: {both:.2f}; over the substitution alone: {alone:.2f}; "
        f"its check adds {checking:.0%}"
    )


def update(options: argparse.Namespace) -> None:
    """An update after a change in one of 1,024 coarse cells, at h = 1/256."""
    for sigma, m in [("random", 2), ("random", 3), ("random-signs", 3)]:
        job = {**Q1, "sigma": sigma, "N": 32, "n": 256, "m": m, "update": True, "repeats": 3}
        report = run(job)
        fresh = report["offline"]
        updated = report["update"]
        print(
            f"  {sigma}, m = {m}: {fresh:.2f} s, then {updated:.3f} s; gain {fresh / updated:.1f}"
        )


def check(options: argparse.Namespace) -> None:
    """What the test of the space adds to the offline time, where the first choice is sound."""
    for sigma, n in [("random-signs", 256), ("flat", 128), ("multiscale", 256)]:
        job = {"kind": "left_right", "sigma": sigma, "N": 16, "n": n, "m": 3, "repeats": 3}
        report = run(job)
        checking = report["phases"]["check"]
        added = checking / (report["offline"] - checking)
        print(
            f"  {sigma}, h = 1/{n}: offline {report['offline']:.2f} s, the check adds {added:.0%}"
        )


if __name__ == "__main__":
    parts = {
        f.__name__: f for f in (engines, peers, ranks, growth, reuse, large, loads, update, check)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument(
        "--gridlod", metavar="PYTHON", help="an interpreter that can import gridlod"
    )
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    for part in map(parts.get, arguments.only):
        print(part.__doc__)
        part(arguments)
