"""Symmetric patches, as in the paper's figure, and the decay of a corrector.

On an interface with contrast 10, the correctors of Oswald's operator are resonant and do not decay.
Those of the one-sided operator do.
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import common
import numpy as np
import pictures
from common import COMM, say
from dolfinx import mesh
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis, problems


def cell_at(coarse: mesh.Mesh, point: tuple[float, float]) -> int:
    """Return the cell whose midpoint is nearest, in a mesh on COMM_SELF."""
    middles = coarse.geometry.x[coarse.geometry.dofmaps[0], :2].mean(axis=1)
    return int(np.linalg.norm(middles - point, axis=1).argmin())


def patch_figure(path: Path) -> None:
    """Draw P¹(K) for six cells. The side above x₂ = 3 is negative and dominant."""
    coarse, fine = (
        mesh.create_rectangle(c, [(0, 0), (4, 6)], (4, 6)) for c in (MPI.COMM_SELF, COMM)
    )
    a, _, bcs = problems.flat_interface(contrast=2, level=3).forms(signlod.refine(fine, 2))
    mirror = signlod.Reflection((0, 3), (0, 1))
    space = signlod.LODSpace(a, coarse, bcs=bcs, layers=1, symmetrization=mirror)
    triangles = coarse.geometry.x[coarse.geometry.dofmaps[0], :2]
    points = [(1.7, 5.3), (1.3, 1.7), (1.7, 4.3), (1.7, 2.3), (1.3, 2.7), (1.7, 3.3)]
    figure = Figure((11, 3.3), layout="constrained")
    legend = {"K": "black", "N¹(K)": "C0", "added in P¹(K)": "C1"}
    for axes, point in zip(figure.subplots(1, 6), points, strict=True):
        patch, fill = space.patch(cell_at(coarse, point)), np.full(len(triangles), "white")
        fill[patch.cells], fill[patch.standard_cells], fill[patch.cell] = "C1", "C0", "black"
        axes.add_collection(PolyCollection(triangles, facecolors=fill, edgecolors="gray"))
        (interface,) = axes.plot([0, 4], [3, 3], "r", linewidth=2, label="interface, Ω₋ above")
        axes.set(xlim=(0, 4), ylim=(0, 6), aspect="equal", xticks=[], yticks=[])
    handles = [*(Patch(color=colour, label=label) for label, colour in legend.items()), interface]
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    if COMM.rank == 0:
        figure.savefig(path, dpi=110)


def main(options: argparse.Namespace) -> None:
    """Draw the patches, and measure the decay at the interface."""
    warnings.simplefilter("ignore", signlod.AccuracyWarning)  # resonance is the point here
    patch_figure(options.output / "patches.png")
    problem = problems.flat_interface(contrast=10, level=0.5)
    coarse = problem.create_mesh(MPI.COMM_SELF, 16)
    a, _, bcs = problem.forms(problem.create_mesh(COMM, 128))
    cell, figure = cell_at(coarse, (0.52, 0.48)), Figure((6, 4), layout="constrained")
    axes, rows, fields = figure.subplots(), [], {}
    for name in ("oswald", "one-sided"):
        space = signlod.LODSpace(a, coarse, bcs=bcs, layers=options.layers, interpolation=name)
        decay = analysis.corrector_decay(space, cell)
        say(f"{name:10} norm outside k = 0, 1, ... layers: " + " ".join(f"{d:.1e}" for d in decay))
        rows += [{"interpolation": name, "layers": k, "norm": d} for k, d in enumerate(decay)]
        axes.semilogy(decay, "o-", label=name)
        fields[f"corrector, {name}"] = analysis.element_correctors(space, cell)[0]
    axes.set(xlabel="layers k", ylabel="share of the corrector's norm outside Nᵏ(K)")
    axes.set(xticks=range(options.layers), title="A cell at a flat interface of contrast 10")
    axes.legend(title="interpolation")
    common.write_table(options.output / "decay.csv", rows)
    if COMM.rank == 0:
        figure.savefig(options.output / "decay.png", dpi=110)
    pictures.draw(options.output / "correctors.png", fields)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--layers", type=common.positive, default=5, help="m (%(default)s)")
    common.run(main, parser)
