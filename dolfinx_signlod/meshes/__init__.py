"""Nested pairs of a coarse and a fine mesh, apart from any form or method.

- `refinement` has `refine`, and `tags` has `transfer_tags`.
- `coarse_mesh` copies a coarse mesh to every rank, and `location` finds points in it.
- `nesting` finds the coarse cell of each fine cell, and checks that the meshes are nested.
"""
