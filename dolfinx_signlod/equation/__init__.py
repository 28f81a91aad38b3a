"""The user's problem, read once for every call.

Start with `reader`, whose `Equation` holds the rest:

- the forms and their data: `forms`, `piecewise`, `coefficient`, `loads` and `dirichlet`;
- the space: `fine_space` and `geometry`, with `lattice` and `periodic` for a periodic cell;
- the constants that diffusion does not see: `parts` and `null_space`;
- signs that the problem is ill-posed: `diagnosis` and `corners`.
"""
