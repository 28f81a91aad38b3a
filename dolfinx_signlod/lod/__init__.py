"""`LODSpace`: the method of Chaumont-Frelet and Verfürth's paper, and its variant with moments.

Start with `space`, which has the class. It checks its arguments with `request`, and calls
`construction`, which goes through these stages:

    partition/       the coarse cells K and their patches
    cells/           the matrix of a_K, the part of the form on each K
    symmetry/        the mirror images that make a patch symmetric
    constraints/     the coarse dofs: vertex values or moments
    correctors/      the corrector problems (5.2), and the corrected basis
    coarse_problem   the problem (5.3) in that basis, with `coarse_matrix`
    check/           the test of a space, and the error estimate of a solution

If a space fails its test, `steps` and `repair` propose others until the `budget` is spent. `online`
solves for a load and returns a `solution`, with `fine_solver` for an `rtol`. `projection` projects
other forms, `update` follows changed data, `storage/` saves and loads a space, and `kernels/` has
the compiled loops.

These terms are used throughout. Numbers of equations and sections refer to the paper.

- Ω₊ and Ω₋ are the two "sides", where σ is positive and negative. Γ is their interface.
- A vector "stored by cell" lists the fine dofs of one coarse cell after the other; see
  `cells.layout`. An array "by (dof, column)" has those two axes.
- The "own" cells of a rank are the coarse cells that it works on.
- The "lift" P takes coarse values to a fine function, and the constraints C take it back.
- The method "breaks down" if the form is nearly singular on the kernel of C. The correctors then do
  not decay, although the problem itself may be well-posed.
"""
