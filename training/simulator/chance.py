"""Random choices and random fields."""

import math
from bisect import bisect
from collections.abc import Mapping
from itertools import accumulate
from typing import TypeVar

import cv2
import numpy as np

cv2.setNumThreads(1)
Option = TypeVar("Option")


def blurred(image: np.ndarray, across: float, down: float | None = None) -> np.ndarray:
    widths = max(across, 0.01), max(across if down is None else down, 0.01)
    return cv2.GaussianBlur(image, (0, 0), widths[0], sigmaY=widths[1]).reshape(image.shape)


def resized(image: np.ndarray, size: int, method: int = cv2.INTER_CUBIC) -> np.ndarray:
    result = cv2.resize(image, (size, size), interpolation=method)
    return result.reshape(size, size, *image.shape[2:])


class Chance(np.random.Generator):
    def __init__(self, *seed: int) -> None:
        super().__init__(np.random.SFC64(seed))

    def odds(self, probability: float) -> bool:
        return self.random() < probability

    def between(self, low: float, high: float) -> float:
        """Draw a value from a log-uniform distribution."""
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def pick(self, weights: Mapping[Option, float]) -> Option:
        ends = list(accumulate(weights.values()))
        return list(weights)[bisect(ends, self.random() * ends[-1])]

    def white(self, *shape: int) -> np.ndarray:
        return self.standard_normal(shape, np.float32)

    def smooth(self, size: int, cell: float) -> np.ndarray:
        """Draw a field of about unit variance, whose features are `cell` pixels across."""
        count = max(2, round(size / cell))
        return resized(self.white(count, count), size)

    def region(self, size: int, growth: float = 0) -> np.ndarray:
        """Draw a soft-edged mask over some part of the frame, as `(size, size, 1)`."""
        field = self.smooth(size, self.between(50, 250)) + self.uniform(-0.5, 1) + growth
        return np.clip(0.5 + field * self.between(2, 60), 0, 1)[..., None]

    def colour(self) -> np.ndarray:
        saturation = self.between(0.01, 0.3)
        return np.clip(self.uniform(0.05, 0.95) + saturation * self.white(3), 0, 1)
