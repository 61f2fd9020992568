"""Random families of noise distributions, and of correlations between pixels and channels.

They are general families, and not the textbook distributions. `benchmarks/blind.py` uses those to
measure how the estimator performs on noise that it was not trained on.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from .chance import Chance, blurred

Step = Callable[[np.ndarray], np.ndarray]


def noise_source(chance: Chance, shape: tuple[int, ...]) -> Callable[[], np.ndarray]:
    """Return a sampler of one random kind of `(H, W, C)` noise, with mean 0 and variance near 1."""
    steps = [_between_pixels(chance), _between_channels(chance, shape[2])]
    if chance.odds(0.45):  # Before the correlation, after it, or between its two steps.
        steps.insert(chance.pick({0: 2, 1: 1, 2: 2}), _non_gaussian(chance))
    return lambda: reduce(lambda noise, step: step(noise), steps, chance.white(*shape))


def _non_gaussian(chance: Chance) -> Step:
    step = chance.pick({_sinh_arcsinh: 3, _mixture: 2})(chance)
    sample = step(chance.white(128, 128, 1))
    mean, deviation = sample.mean(), sample.std()
    return lambda noise: ((step(noise / noise.std()) - mean) / deviation).astype(np.float32)


def _sinh_arcsinh(chance: Chance) -> Step:
    """Return a transform with any skewness and light or heavy tails (Jones and Pewsey 2009)."""
    skew = chance.uniform(-1.1, 1.1) * chance.odds(0.65)
    tails, core = chance.between(0.4, 2.4), chance.between(0.6, 2.5)
    return lambda noise: np.sinh(tails * np.arcsinh(core * noise) + skew)


def _mixture(chance: Chance) -> Step:
    """Return a transform that draws a fraction of the values from a wider or shifted Gaussian."""
    fraction, scale = chance.between(0.01, 0.5), chance.between(1, 7)
    shift, is_symmetric = chance.uniform(-6, 6) * chance.odds(0.6), chance.odds(0.4)

    def step(noise: np.ndarray) -> np.ndarray:
        # Identical channels stay identical.
        shared = np.array_equal(noise[..., 0], noise[..., -1])
        draw = chance.random((*noise.shape[:2], 1) if shared else noise.shape, np.float32)
        signs = np.where(is_symmetric & (draw < fraction / 2), -1, 1).astype(np.float32)
        return np.where(draw < fraction, scale * noise + shift * signs, noise)

    return step


def _between_pixels(chance: Chance) -> Step:
    kind = chance.pick({"white": 64, "smoothed": 31, "sharpened": 5})
    if kind == "white":
        return lambda noise: noise
    width, white_level = chance.between(0.4, 1.8), chance.between(0.03, 0.7) * chance.odds(0.4)
    widths = chance.permutation([width, width * (1 if chance.odds(0.7) else chance.random())])
    sharpening = chance.uniform(0.4, 1)

    def step(noise: np.ndarray) -> np.ndarray:
        smooth = blurred(noise, *widths)
        result = noise - sharpening * smooth if kind == "sharpened" else smooth
        result = result / result.std() + white_level * chance.white(*noise.shape)
        return 0.7 * result

    return step


def _between_channels(chance: Chance, channels: int) -> Step:
    kind = chance.pick({"independent": 58, "partly shared": 18, "the same": 12, "any": 12})
    if channels == 1 or kind == "independent":
        return lambda noise: noise
    if kind == "the same":
        return lambda noise: np.repeat(noise[..., :1], channels, -1)
    if kind == "any":
        matrix = chance.white(channels, channels) * chance.random((channels, 1)) ** 2
    else:
        matrix = np.eye(channels) + chance.between(0.1, 8)
    matrix = (matrix * math.sqrt(channels) / np.linalg.norm(matrix)).astype(np.float32)
    return lambda noise: noise @ matrix
