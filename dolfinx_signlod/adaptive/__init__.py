"""`estimate_error`, `adapt` and `absorb_corners`: from the mesh's solution to the true one.

Start with the modules `estimate` and `adapt`. Both check the user's problem in `posed`, pose it in
another space in `carried`, and compare a solution with the next degree in `comparison`. The other
modules serve these:

    the steps of adapt      `stage`, `bisection` and `answer`
    the error estimate      `convergence`, `goal` and `unfitted`
    forms on another space  `carrier`, with `ancestry`, `elements`, `measures` and `quadrature`
    Dirichlet conditions    `conditions`, with `regions` and `walls`
    narrow data             `features`, with `profiles` and `intervals`
    absorb_corners          `layers`, with `critical` and `stretch`
"""
