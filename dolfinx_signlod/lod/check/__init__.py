"""Whether a space or a solution can be trusted.

The paper proves its estimates for large contrasts. Users bring others, so `trial` tests a new space
with a trial load, and `roughness` screens each load. `residual` and `estimate` give the numbers.
"""
