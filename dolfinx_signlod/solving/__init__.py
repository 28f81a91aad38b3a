"""Solving for a load: in the LOD space, or on the fine mesh.

- In the space: `coarse_problem` is equation (5.3). It takes its matrix from `coarse_matrix`, its
  factors from `coarse_solver` and the Dirichlet data from `boundary`, and returns a `field`.
- On the fine mesh: `fine_solver` solves a `fine_system` by `factorization` or `multigrid`. The
  system comes from `assembled` for `solve`, and from `iteration` for a space.
- In both, `offset` and `mean_zero` take care of the constant in the solution.
"""
