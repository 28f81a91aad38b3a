"""The compiled loops of LOD. They work on arrays, and know nothing of meshes or forms.

- Cells: `numbering` numbers their dofs, `comparison` finds identical ones, and `gram_schmidt` picks
  their moments.
- Patches: `elimination` is the dense solver, which uses `dissection`, `fronts` and `residuals`.
  `skeleton` assembles the sparse matrix for PETSc instead.
- The basis: `summation` adds up correctors and coarse matrices, and `products` multiplies by
  matrices that have a block for each cell.
- `intrinsics` has the few operations that Numba lacks.

Three habits recur, all for the sake of speed:

- Inner loops count with `np.uint64`. Numba tests a signed index for being negative, and that test
  keeps the loop from being vectorized.
- Many kernels fill arrays that their caller has allocated, and copy with loops. Each NumPy call or
  slice assignment in a kernel adds to the time that the first run spends compiling.
- An empty array called `like` tells a kernel the type of the numbers behind an address.
"""
