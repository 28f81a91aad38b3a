"""`Sweep`: one problem for many values μ of its Constants, by a reduced basis.

`sweep` is the call, and `solving` leads through the method. It has `affine_system` write the
matrices and loads of all values as short sums, whose `terms` follow from the `factors` of the
form, and takes the `constants` out. `greedy` grows a `reduced_basis` for the rest, until `estimate`
finds the errors small. `functionals` evaluates forms on the result, and `sharpening` solves again
for a form that needs better fields.
"""

from dolfinx_signlod.sweep.sweep import Sweep

__all__ = ["Sweep"]
