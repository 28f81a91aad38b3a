"""What is read from a field: the methods `evaluate` and `sample` of every result.

`functionals` checks a form of the user, and evaluates it for one field or for many. For many fields
it uses the `expansion` of a form that is at most quadratic. `sampling` gives the values at points,
from the `basis` there.
"""
