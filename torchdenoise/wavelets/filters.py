"""The filter taps of each wavelet, and quantities derived from them."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..inputs.arguments import choice
from ..ops.geometry import Taps

# Adelson, Simoncelli and Hingorani (1987), from the outermost tap to the centre.
_QMF9 = (0.02807382, -0.060944743, -0.073386624, 0.41472545, 0.7973934)


class Filters(NamedTuple):
    """Low- and high-pass taps of one even length, in the order a `FilterBank` applies them."""

    analysis: Taps
    synthesis: Taps

    def centres(self) -> list[float]:
        """The centre of energy of each analysis filter, as a tap position."""
        return [
            sum([k * tap * tap for k, tap in enumerate(taps)]) / sum([tap * tap for tap in taps])
            for taps in self.analysis
        ]


def filters_of(wavelet: str) -> Filters:
    import pywt

    choice("wavelet", wavelet, [*pywt.wavelist(kind="discrete"), "qmf9"])
    if wavelet == "qmf9":
        low = (*_QMF9, *_QMF9[-2::-1])
        high = tuple(tap * (-1) ** n for n, tap in enumerate(low))
        # The zeros centre the low band on even samples and the high band on odd ones.
        taps = ((*low, 0.0), (0.0, *high))
        return Filters(taps, taps)
    dec_lo, dec_hi, rec_lo, rec_hi = pywt.Wavelet(wavelet).filter_bank
    return Filters((tuple(dec_lo[::-1]), tuple(dec_hi[::-1])), (tuple(rec_lo), tuple(rec_hi)))


def band_filters(dims: int) -> list[tuple[int, ...]]:
    """Return each detail band's filter along each axis: 0 for low-pass and 1 for high-pass."""
    return [tuple([band >> axis & 1 for axis in range(dims)]) for band in range(1, 2**dims)]


@cache
def noise_gains(taps: Taps, levels: int, dims: int) -> tuple[tuple[float, ...], ...]:
    """Return the standard deviation of unit white noise in the detail bands of each level."""
    autocorrelations = [np.correlate(f, f, "full") for f in taps]
    noise = np.ones(1)  # The autocorrelation of the noise that enters a level.
    gains = []
    for _ in range(levels):
        filtered = [np.convolve(noise, f) for f in autocorrelations]
        centre = len(filtered[0]) // 2
        norms = [math.sqrt(f[centre]) for f in filtered]
        gains.append(tuple(math.prod(norms[k] for k in kinds) for kinds in band_filters(dims)))
        noise = filtered[0][centre % 2 :: 2]
    return tuple(gains)
