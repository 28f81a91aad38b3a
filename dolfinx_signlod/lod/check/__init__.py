"""Whether a problem, a space or a solution can be trusted, and the choice of I_H.

The paper proves its estimates for large contrasts. Users bring others, so the package checks:

- the problem, for signs that it is ill-posed: `wellposedness` and `corners`;
- a new space, with a trial load: `trial`, on which `selection` and `repair` base the choice of I_H;
- each load, for what the coarse dofs miss of it: `roughness`.

`residual` and `error` give the numbers, and `verdict` has the limits and the warnings.
"""
