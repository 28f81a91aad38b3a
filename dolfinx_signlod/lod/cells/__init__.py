"""The fine problem, cut along the coarse cells.

`assembly` turns the form into a `Cell` for each coarse cell K, with the matrix of a_K. `matrices`
holds them all, and `layout` describes the vectors "by cell" that they act on.
"""
