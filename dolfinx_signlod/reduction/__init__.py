"""The reduced basis method behind `Sweep`: one problem for many values μ of its Constants."""
