"""A metal inclusion in a capacitor, on an unstructured mesh with tagged materials.

The potential on the boundary is x₁, which is a uniform applied field. Without --mesh, gmsh meshes a
square (tag 1, σ = 1) around an ellipse (tag 2, σ = -10). That mesh is the coarse one.
"""

import argparse
import sys
from pathlib import Path
from xml.etree import ElementTree

import common
import numpy as np
import pictures
import ufl
from common import COMM
from dolfinx import default_scalar_type, fem, io, mesh
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_signlod as signlod


def from_gmsh(path: Path | None) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Read a .msh file, or mesh the ellipse."""
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Verbosity", 1)
    if COMM.rank == 0 and path:
        gmsh.merge(str(path))
    elif COMM.rank == 0:
        shapes = gmsh.model.occ
        square, ellipse = (
            shapes.addRectangle(0, 0, 0, 1, 1),
            shapes.addDisk(0.5, 0.5, 0, 0.28, 0.16),
        )
        shapes.rotate([(2, ellipse)], 0.5, 0.5, 0, 0, 0, 1, 0.5)
        whole, metal = shapes.fragment([(2, square)], [(2, ellipse)])[1]
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [tag for dim, tag in whole if (dim, tag) not in metal], 1)
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in metal], 2)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.06)
        gmsh.model.mesh.generate(2)
    dim = COMM.bcast(gmsh.model.getDimension())
    if dim < 2 or not COMM.bcast(bool(gmsh.model.getPhysicalGroups(dim))):
        raise signlod.SignLODError(f"{path} has no cells in physical groups. Tag the materials.")
    data = model_to_mesh(gmsh.model, COMM, 0, gdim=dim)
    gmsh.finalize()
    return data.mesh, data.cell_tags


def from_xdmf(path: Path) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Read the first grid of an XDMF file, and the first tags on its cells."""
    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    kinds = [grid.find("Topology").get("TopologyType") for grid in grids]
    tagged = [
        g for g, k in zip(grids, kinds, strict=True) if k == kinds[0] and g.findall("Attribute")
    ]
    if not tagged:
        raise signlod.SignLODError(f"{path} has no cell tags. Write them with write_meshtags.")
    with io.XDMFFile(COMM, path, "r") as file:
        coarse = file.read_mesh(name=grids[0].get("Name"))
        return coarse, file.read_meshtags(coarse, tagged[0].get("Name"))


def material(text: str) -> tuple[int, float]:
    """Read TAG=VALUE from the command line."""
    tag, value = text.split("=")
    return int(tag), float(value)


def main(options: argparse.Namespace) -> None:
    """Solve, and compare with the fine solution."""
    if options.mesh and not (options.mesh.is_file() and options.mesh.suffix in (".msh", ".xdmf")):
        sys.exit(f"error: {options.mesh} is not a .msh or .xdmf file." if COMM.rank == 0 else 1)
    read = from_xdmf if options.mesh and options.mesh.suffix == ".xdmf" else from_gmsh
    coarse, coarse_tags = read(options.mesh)
    materials, present = dict(options.sigma), np.concatenate(COMM.allgather(coarse_tags.values))
    if set(present.tolist()) != materials.keys():
        raise signlod.SignLODError(
            f"The mesh has the materials {np.unique(present).tolist()}, but --sigma names "
            f"{sorted(materials)}. Give TAG=VALUE for each."
        )

    fine = signlod.refine(coarse, options.levels)
    tags = signlod.transfer_tags(coarse_tags, coarse, fine)
    V, dx = fem.functionspace(fine, ("Lagrange", 1)), ufl.Measure("dx", fine, subdomain_data=tags)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = sum(
        value * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(tag) for tag, value in materials.items()
    )
    L = ufl.inner(fem.Constant(fine, default_scalar_type(0)), v) * ufl.dx
    applied, dim = fem.Function(V), fine.topology.dim
    applied.interpolate(lambda x: x[0])
    fine.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(fine.topology))
    bcs = [fem.dirichletbc(applied, dofs)]

    space = signlod.LODSpace(a, coarse, bcs=bcs, layers=options.layers)
    solution, u_h = space.solve(L), common.fine_problem(a, L, bcs).solve()

    common.compare(options.output / "gmsh.csv", space, solution, u_h)
    sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
    for tag, value in materials.items():
        sigma.x.array[tags.find(tag)] = value
    common.write_fields(options.output / "gmsh.xdmf", {"u": solution.u, "sigma": sigma})
    panels = {
        "sigma": sigma,
        "LOD, less the applied potential": common.difference(solution.u, applied),
    }
    pictures.draw(
        options.output / "gmsh.png", {**panels, "error": common.difference(solution.u, u_h)}
    )


if __name__ == "__main__":
    parser = common.parser(__doc__)
    add = parser.add_argument
    add("--mesh", type=Path, help="your own coarse mesh with tagged cells: .msh or .xdmf")
    add(
        "--sigma",
        type=material,
        nargs="+",
        default=[(1, 1), (2, -10)],
        metavar="TAG=VALUE",
        help="σ of each material (1=1 2=-10)",
    )
    add("--levels", type=common.positive, default=3, help="refinements (%(default)s)")
    add("--layers", type=common.positive, help="m (by default from H)")
    common.run(main, parser)
