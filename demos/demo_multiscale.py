"""The paper's periodic metamaterial: 32 x 32 squares with σ = -4.

The coarse FEM sees the mean of σ, which is negative, and gets the sign of the solution wrong.
"""

import common
import experiment

from dolfinx_signlod import problems

if __name__ == "__main__":
    parser = experiment.parser(__doc__, layers=[1, 2, 3])
    common.run(lambda options: experiment.study(problems.multiscale(), options), parser)
