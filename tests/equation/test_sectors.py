"""The module that finds the exponent of the singularity where sectors of different σ meet."""

import numpy as np
import pytest

from dolfinx_signlod.equation.sectors import exponents


@pytest.mark.parametrize("s", [-10, -3.5, -2.5 + 0.25j, -0.5 + 0.01j, -1.2 + 0.1j, 7])
def test_exponents_of_a_right_angle_and_of_a_chessboard(s):
    quarter = np.pi / 2
    angles = np.array([[quarter, 3 * quarter, 0, 0], [quarter] * 4, [np.pi, np.pi, 0, 0]])
    corner, chessboard, straight = exponents(angles, np.array([[s, 1, s, 1]] * 3, dtype=complex))
    assert np.cos(quarter * corner) ** 2 == pytest.approx(((1 - s) / (1 + s) / 2) ** 2, rel=1e-3)
    assert np.cos(quarter * chessboard) ** 2 == pytest.approx(((1 - s) / (1 + s)) ** 2, rel=1e-3)
    assert straight == pytest.approx(1)
