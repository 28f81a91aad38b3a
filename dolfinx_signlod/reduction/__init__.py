"""The reduced basis method behind `Sweep`: one problem for many values μ of its Constants.

Start with `solving`. It has `system` write the matrices and loads of all values as short sums, and
`greedy` grow a `basis` for them. `functionals` evaluates forms on the result.
"""
