"""`LODSpace`: the paper's method and its variant with moments.

`space` is the call, `construction` builds a space, and `online` solves in it. The folders follow
the order in which a space is built:

    partition/     the coarse cells K and their patches; `symmetry/` makes those symmetric
    cells/         the matrix of a_K on each
    constraints/   the coarse dofs: vertices or moments
    correctors/    the corrector problems (5.2), and the corrected basis
    coarse_problem the problem (5.3) in that basis
    check/         the error of a space and of a solution
    fine_solver    the way on to the fine solution

`storage/` saves a space, and `kernels/` has the compiled loops.
"""
