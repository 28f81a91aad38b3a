"""The paper's square inclusion, with a coefficient that oscillates on both sides.

The solution is singular at the corners, and LOD converges at least linearly all the same.
"""

import common
import experiment

from dolfinx_signlod import problems

if __name__ == "__main__":
    parser = experiment.parser(__doc__, layers=[1, 2, 3])
    common.run(lambda options: experiment.study(problems.square_inclusion(), options), parser)
