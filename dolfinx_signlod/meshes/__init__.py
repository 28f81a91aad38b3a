"""The two meshes: refinement, the coarse mesh, nesting and patches."""
