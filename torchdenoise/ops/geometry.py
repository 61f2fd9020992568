"""The description of a separable filter bank, shared by reference implementations and kernels."""

from typing import NamedTuple

Size = tuple[int, ...]
Taps = tuple[tuple[float, ...], ...]


class FilterBank(NamedTuple):
    """Along each axis, output[i] = Σₖ filter[k]·input[stride·i + dilation·k − before].

    `taps` holds F filters of equal length, low-pass first. Over two axes they give F² bands, with
    index vertical filter + F·horizontal filter, and likewise for more axes. `size` and `band_size`
    have one entry per axis. The stride is 1, or 2 with filters of even length and no dilation.
    """

    taps: Taps
    size: Size
    band_size: Size
    before: int
    border: str
    stride: int = 1
    dilation: int = 1

    def after(self, axis: int) -> int:
        """Return how many samples the filters read past the end of an axis."""
        last = self.stride * (self.band_size[axis] - 1) + self.dilation * (len(self.taps[0]) - 1)
        return max(0, last + 1 - self.before - self.size[axis])

    def margins(self) -> tuple[tuple[int, int], ...]:
        return tuple([(self.before, self.after(axis)) for axis in range(len(self.size))])


class Pyramid(NamedTuple):
    """The two-channel analysis banks, finest first, and the banks whose adjoints invert them."""

    analysis: tuple[FilterBank, ...]
    synthesis: tuple[FilterBank, ...]
