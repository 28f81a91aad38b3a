"""`Sweep`: one problem for many values μ of its Constants, by a reduced basis.

`sweep` is the call, and `solving` leads through the method:

1. `problem` and `parameters` read the arguments.
2. `matrices` and `affine_system` write the matrices and the loads of all values as short sums.
   Their `terms` follow from the `factors` of the form. `vectors` holds such sums.
3. `constants` takes the additive constant of each solution out.
4. `greedy` grows a `reduced_basis` for the rest, until `estimate` finds the errors small with the
   help of `residual_samples`.
5. `troubles` gives the warnings of `solve` for the values that they concern.

`functionals` evaluates a form on the result, and `sharpening` solves again for a form that needs
more accurate fields.
"""

from dolfinx_signlod.sweep.sweep import Sweep

__all__ = ["Sweep"]
