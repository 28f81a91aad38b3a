"""`estimate_error`, `adapt` and `absorb_corners`: the way from the mesh's answer to the true one.

Start with `estimate` and `adapt`. Both read the user's problem with `posed`, and `comparison` holds
a solution against that of the next degree. The other modules serve these:

    a step of adapt     `stage`, `bisection`, `answer`
    another space       `carrier`, with `ancestry`, `elements` and `measures`
    Dirichlet data      `conditions`, with `regions` and `walls`
    quadrature          `quadrature`, `goal`, `unfitted`, and `features` with `intervals`
    absorb_corners      `layers`, with `critical` and `stretch`
"""
