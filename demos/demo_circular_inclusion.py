"""The paper's circular inclusion, whose interface no mesh resolves.

The macroscopic part follows the best approximation of the fine solution.
"""

import common
import experiment

from dolfinx_signlod import problems

if __name__ == "__main__":
    parser = experiment.parser(__doc__, layers=[1, 2, 3])
    common.run(lambda options: experiment.study(problems.circular_inclusion(), options), parser)
