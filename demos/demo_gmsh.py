"""A metal inclusion in a capacitor, on an unstructured mesh with tagged materials.

The potential on the boundary is x₁, which is a uniform applied field. Without --mesh, gmsh meshes a
square (tag 1, σ = 1) around an ellipse (tag 2, σ = -10). With --levels 0 the mesh is used as it is,
with moments on aggregates. Otherwise it is refined, and is the coarse mesh if it is straight.

This is a command-line tool and no tutorial: it needs the other modules in its folder.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import common
import mesh_files
import numpy as np
import pictures
import ufl
from common import COMM
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_signlod as signlod


def mesh_the_ellipse(gmsh: Any, as_it_is: bool) -> None:
    """Mesh the square around the ellipse: finely and with curved cells, unless it gets refined."""
    shapes = gmsh.model.occ
    square = shapes.addRectangle(0, 0, 0, 1, 1)
    ellipse = shapes.addDisk(0.5, 0.5, 0, 0.28, 0.16)
    shapes.rotate([(2, ellipse)], 0.5, 0.5, 0, 0, 0, 1, 0.5)
    whole, metal = shapes.fragment([(2, square)], [(2, ellipse)])[1]
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for dim, tag in whole if (dim, tag) not in metal], 1, "air")
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in metal], 2, "metal")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.02 if as_it_is else 0.06)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2 if as_it_is else 1)


def material(text: str) -> tuple[str, complex]:
    """Read MATERIAL=VALUE from the command line. The imaginary unit is i or j."""
    name, _, number = text.rpartition("=")
    try:
        value = complex(re.sub(r"[iI](?=\)?$)", "j", number.replace(" ", "").replace("−", "-")))
    except ValueError:
        value = np.nan
    if not name or not np.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form 2=-10 or gold=-10+1.5i")
    return name.strip(), value if value.imag else value.real


def values_by_tag(
    given: list[tuple[str, complex]], materials: mesh_files.Materials
) -> dict[int, complex]:
    """Match the values from the command line with the materials of the mesh."""
    present = np.unique(np.concatenate(COMM.allgather(materials.tags.values))).tolist()
    tag_of = {**materials.names, **{str(tag): tag for tag in present}}
    tags = [tag_of.get(name) for name, _ in given]
    if len(tags) != len(present) or set(tags) != set(present):
        names = "".join(f" {tag} is {name!r}." for name, tag in materials.names.items())
        raise signlod.SignLODError(
            f"The mesh has the materials {present}, but --sigma names "
            f"{', '.join(name for name, _ in given)}. Give TAG=VALUE or NAME=VALUE once for each."
            f"{names} {materials.remark}".strip()
        )
    return dict(sorted(zip(tags, (value for _, value in given), strict=True)))


def refine_curved(domain: mesh.Mesh, tags: mesh.MeshTags) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Refine once. `refine` creates the children in the order of their parents' global indices."""
    owned = domain.topology.index_map(domain.topology.dim).size_local
    of_parents = np.concatenate(COMM.allgather(tags.values[:owned]))
    fine = signlod.refine(domain)
    return fine, mesh_files.tag_cells(fine, np.repeat(of_parents, 2**domain.topology.dim))


def main(options: argparse.Namespace) -> None:
    """Solve, and compare with the fine solution."""
    if options.mesh:
        materials = mesh_files.read(options.mesh)
    else:
        materials = mesh_files.generate(lambda gmsh: mesh_the_ellipse(gmsh, options.levels == 0))
    values = values_by_tag(options.sigma, materials)

    # The element has the degree of the cells. Only straight cells can serve as a coarse mesh.
    degree = materials.mesh.geometry.cmaps[0].degree
    levels = options.levels if options.levels is not None else 3 if degree == 1 else 0
    coarse = None
    fine = materials.mesh
    tags = materials.tags
    if degree > 1:
        for _ in range(levels):
            fine, tags = refine_curved(fine, tags)
    elif levels > 0:
        coarse = materials.mesh
        fine = signlod.refine(coarse, levels)
        tags = signlod.transfer_tags(tags, coarse, fine)

    V = fem.functionspace(fine, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure("dx", fine, subdomain_data=tags)
    a = sum(value * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(tag) for tag, value in values.items())
    L = ufl.inner(fem.Constant(fine, default_scalar_type(0)), v) * ufl.dx

    applied = fem.Function(V)
    applied.interpolate(lambda x: x[0])
    dim = fine.topology.dim
    fine.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(fine.topology))
    bcs = [fem.dirichletbc(applied, dofs)]

    space = signlod.LODSpace(a, coarse, bcs=bcs, layers=options.layers)
    solution = space.solve(L)
    u_h = common.fine_problem(a, L, bcs).solve()
    common.compare(options.output / "gmsh.csv", space, solution, u_h)

    sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
    for tag, value in values.items():
        sigma.x.array[tags.find(tag)] = value
    common.write_fields(options.output / "gmsh.xdmf", {"u": solution.u, "sigma": sigma})
    panels = {
        "sigma": sigma,
        "LOD, less the applied potential": common.difference(solution.u, applied),
        "error": common.difference(solution.u, u_h),
    }
    pictures.draw(options.output / "gmsh.png", panels)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, help="your own mesh with tagged cells: .msh or .xdmf")
    add(
        "--sigma",
        type=material,
        nargs="+",
        default=[("1", 1.0), ("2", -10.0)],
        metavar="TAG=VALUE",
        help="σ of each material, by its tag or name; it may be complex (1=1 2=-10)",
    )
    add("--levels", type=common.natural, help="refinements (3, or 0 for curved cells)")
    add("--layers", type=common.positive, help="m (chosen by default)")
    common.run(main, parser)
