"""The fine problem, cut along the coarse cells.

`assembly` turns the form into a `cell` for each coarse cell K, with the matrix of a_K. `matrices`
holds them all, and `layout` describes the vectors that they act on. `reuse` finds identical cells,
`changes` finds the cells that an update must assemble again, and `loops` has a few helpers.
"""
