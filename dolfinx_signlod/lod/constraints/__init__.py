"""The coarse dofs, with the constraints C that measure them and the lift P.

`constraints` has the interface, of which there are two kinds:

- `vertices`, the paper's coarse dofs, with the interpolation `operators`;
- `moments` on aggregates. `aggregate` and `extra` define the moments of one aggregate, `offers`
  chooses them for all aggregates and builds their lift, and `macroscopic` computes `u_coarse`.
"""
