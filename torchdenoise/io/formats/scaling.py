"""Stored numbers and the physical values that they stand for, as in NIfTI and FITS files."""

from typing import Any, NamedTuple

import numpy as np


class Scaling(NamedTuple):
    """A value is `slope`·stored + `intercept`. A stored `blank` is a missing pixel."""

    dtype: np.dtype
    slope: float = 1
    intercept: float = 0
    blank: int | None = None

    def decode(self, stored: Any) -> np.ndarray:
        """Counts stay integers, so that the user is told if rounding loses their signal."""
        if (self.slope, self.intercept) == (1, 0):
            return np.array(stored)
        values = np.array(stored, np.result_type(self.dtype, np.float64)) * self.slope
        values = np.asarray(values + self.intercept)
        if (self.slope, self.intercept, self.dtype.str[1:]) == (1, 2**15, "i2"):
            return values.astype(np.uint16)
        is_exact = self.dtype.itemsize <= 2 and abs(self.intercept / self.slope) < 2**20
        return values.astype(np.float32) if is_exact else values

    @property
    def nodata(self) -> float | None:
        return None if self.blank is None else self.decode(self.blank).item()

    def encode(self, values: np.ndarray) -> np.ndarray:
        if (self.slope, self.intercept) == (1, 0):
            return values.astype(self.dtype)
        stored = (values.astype(np.result_type(values, np.float64)) - self.intercept) / self.slope
        if self.dtype.kind in "fc":
            return stored.astype(self.dtype)
        limits = np.iinfo(self.dtype)
        stored = stored.round().clip(limits.min, np.nextafter(limits.max + 1, 0))
        if self.blank is not None:  # A valid pixel must not be rounded to it.
            neighbour = self.blank - 1 if self.blank > limits.min else self.blank + 1
            stored[(stored == self.blank) & (values != self.nodata)] = neighbour
        return stored.astype(self.dtype)
