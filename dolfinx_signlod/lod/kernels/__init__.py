"""Compiled loops, behind functions that say what they compute.

This folder knows arrays, and nothing of meshes or forms. `intrinsics` has what Numba lacks.

Three habits recur, all for the sake of speed:

- Inner loops count with `np.uint64`. Numba tests a signed index for being negative, and that test
  keeps the loop from being vectorized.
- Many kernels fill arrays that their caller has allocated, and copy with loops. Each NumPy call or
  slice assignment in a kernel adds to the time that the first run spends compiling.
- An empty array called `like` tells a kernel the type of the numbers behind an address.
"""
