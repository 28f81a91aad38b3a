"""`solve`: the finite element solution on the user's mesh. It knows nothing of LOD.

`one_load` is the call. It has `assembler` make the matrices and `system` apply the conditions.
`routes` then solves by `factorization`, `substructures` or `multigrid`. `forward_error` checks the
result. A space with `rtol` and a sweep use the same system and routes.
"""
