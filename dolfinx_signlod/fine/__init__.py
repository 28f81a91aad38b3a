"""`solve`: the finite element solution on the user's mesh.

`one_load` is the call. It has `assembler` make the matrices and `system` apply the conditions.
`routes` then solves by `factorization` or `multigrid`, and `forward_error` checks the result.

A sweep, `adapt` and an LOD space with `rtol` use the same system and routes. This folder imports
none of them, but an LOD space may hand `multigrid` its solve as a part of the preconditioner.
"""
