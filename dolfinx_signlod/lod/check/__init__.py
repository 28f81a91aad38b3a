"""Whether a space or a solution can be trusted.

The paper proves its estimates only for large contrasts, and users bring other contrasts too. So
`checked_space` tests each new space with a smooth load, and `roughness` screens each of the user's
loads. `residual` measures residuals, `estimate` estimates errors, and `advice` words the warnings.
"""
