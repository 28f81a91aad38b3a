"""`estimate_error`, `adapt` and `absorb_corners`: the way from the mesh's answer to the true one.

`estimate` compares a solution with that of the next degree. `adapt` refines where the two differ:
`bisection` makes the next mesh, and `carrier` takes the user's forms there. `layers` changes the
form at the corners that no mesh can resolve.
"""
