"""Solve for a uniform applied field on your own mesh, which has a tag for each material.

The potential on the boundary is x₁. Without --mesh, gmsh meshes a square (tag 1, σ = 1) around an
ellipse (tag 2, σ = -10). With --levels 0 the mesh is used as it is, and LOD groups its cells into
aggregates. Otherwise it is refined, and if its cells are straight it serves as the coarse mesh.

This is a command-line tool and not a tutorial. It needs the folder tools/ beside it.
"""

from tools import own_mesh

if __name__ == "__main__":
    own_mesh.main(__doc__)
