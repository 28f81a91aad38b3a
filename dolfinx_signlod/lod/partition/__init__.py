"""How the fine cells are grouped into coarse cells, and the coarse cells into patches.

`partition` has the grouping. Without a nested coarse mesh, `boxes` cuts the domain and `aggregates`
groups the fine cells in each box. `patches` adds the layers around each coarse cell.
"""
