"""The paper's flat interface: σ is 1 below x₂ = 1/2 - 1/128 and negative above.

No coarse mesh resolves the interface, so the coarse FEM fails, while LOD converges.
"""

import common
import experiment

from dolfinx_signlod import problems

if __name__ == "__main__":
    parser = experiment.parser(__doc__, layers=[3])
    parser.add_argument(
        "--contrast", type=float, default=2.0, help="-σ above (the paper's: 2, 1.1)"
    )
    common.run(
        lambda options: experiment.study(problems.flat_interface(options.contrast), options), parser
    )
