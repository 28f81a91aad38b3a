"""Coefficients σ, as functions of the points x that `Function.interpolate` takes.

Those with a `contrast` have σ = -contrast in the shape that they are named for, and 1 elsewhere.
"""

import numpy as np


def uniform(x):
    return np.ones(x.shape[1])


def rough(x):
    """A positive σ that oscillates between 1/e and e, with no period."""
    return np.exp(np.sin(23 * x[0] + 5 * x[1]) * np.cos(17 * x[1] + 11 * x[2]))


def patchwork(decades, count=24, seed=0):
    """A positive σ that is random over some decades, and constant on `count` blocks a side."""
    values = 10 ** (decades * np.random.default_rng(seed).random((count,) * 3))
    return lambda x: values[tuple((count * x).astype(int))]


def flat(contrast, level=0.5):
    """The half above a flat interface."""
    return lambda x: np.where(x[1] > level, -contrast, 1.0)


def rough_flat(x):
    return flat(20.0)(x) * rough(x)


def square(contrast):
    return lambda x: np.where((abs(x[:2] - 0.5) < 0.25).all(axis=0), -contrast, 1.0)


def disc(contrast):
    return lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, -contrast, 1.0)


def ball(contrast=10.0):
    """A ball, or in 2D a disc, that is off the centre so that no mesh is symmetric about it."""

    def sigma(x):
        distances = np.linalg.norm(x[: 2 + x[2].any()] - 0.47, axis=0)
        return np.where(distances < 0.27, -contrast, 1.0)

    return sigma


def spot(x, centre=(0.2, 0.3)):
    """Not a coefficient but a source: a narrow Gaussian."""
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / 0.02**2) / 0.02**2
