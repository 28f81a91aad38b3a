"""The fine problem, cut along the coarse cells: the form, σ, and the matrices of each cell.

`forms`, `piecewise`, `coefficient` and `dirichlet` read the user's input. `assembly` turns it into
a `Cell` for each coarse cell K, with the matrix of a_K. `matrices` holds them all, and `layout`
describes the vectors "by cell" that they act on.
"""
