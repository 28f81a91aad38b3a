"""The user's problem, read once for every call.

Start with `reader`, which checks the arguments, and with `equation`, which holds the result.

- The forms and their data: `forms`, `piecewise`, `coefficient`, `loads` and `dirichlet`.
  `rewriting` keeps the forms of `absorb_corners` up to date.
- The space: `fine_space` for any element, `diffusion_space` for scalar diffusion, and `geometry`.
- A periodic cell: `lattice`, with `periodic` for scalar diffusion and `seam` for any other element.
- A space with constraints: `subspace`, which `seam` and `trace` make.
- The additive constant of a solution: `parts` and `null_space`.
- Signs that the problem is ill-posed: `diagnosis` and `corners`.
- Signs that the mesh misleads: `mesh_check`, with the exponents of corners from `sectors`.
"""
