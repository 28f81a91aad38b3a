"""The command `demo_gmsh.py`: a uniform applied field on a mesh with tagged materials."""

import argparse
import re
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_signlod as signlod
from tools import command_line, mesh_files, pictures
from tools.command_line import COMM, say
from tools.results import difference, fine_solution, h1_norm, write_fields, write_table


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


def solve(options: argparse.Namespace) -> None:
    """Solve by LOD, compare with the fine solution, and write the results."""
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
    u_h = fine_solution(a, L, bcs)
    error = h1_norm(solution.u - u_h) / h1_norm(u_h)
    say(f"interpolation {space.interpolation}, m = {space.layers}")
    say(f"relative H1 error {error:.2e}, residual {solution.residual:.2e}")
    write_table(options.output / "gmsh.csv", [{"error": error, "residual": solution.residual}])

    sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
    for tag, value in values.items():
        sigma.x.array[tags.find(tag)] = value
    write_fields(options.output / "gmsh.xdmf", {"u": solution.u, "sigma": sigma})
    panels = {
        "sigma": sigma,
        "LOD minus the applied potential": difference(solution.u, applied),
        "error": difference(solution.u, u_h),
    }
    pictures.draw(options.output / "gmsh.png", panels)


def main(description: str) -> None:
    """Read the command line and run."""
    parser = command_line.create_parser(description)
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
    add(
        "--levels",
        type=command_line.natural,
        help="how often to refine the mesh (3, or 0 for curved cells)",
    )
    add("--layers", type=command_line.positive, help="layers of a patch, m (chosen automatically)")
    command_line.run(solve, parser)
