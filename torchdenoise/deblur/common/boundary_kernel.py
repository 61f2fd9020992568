"""The margin's conjugate gradients, with two thin matrix products in the place of each FFT.

The margin is a strip of rows and a strip of columns. Each is held as cosines and sines along its
length, and as even and odd parts across it. The waves are centred on the margin, so across a strip
only cosines meet its even part, and only sines its odd part. All these bases are orthonormal.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ...backend.compiling import bare_kernel, planes
from ...backend.lanes import LANES
from ...backend.lanewise import lanewise_padded
from ...backend.pointers import row
from ...backend.products import matrix_rows
from ...backend.threads import launch
from ...ops.geometry import Size
from .boundary import precision_filters
from .conjugate_gradient import Operator, conjugate_gradient
from .fourier import filtered

_ROWS = 32  # Of the spectrum at a time, so that it stays in cache.


class _Axis(NamedTuple):
    """Of an axis with K frequencies, whose margin of m samples has M even, and M odd, parts.

    Attributes:
        turn: `(K,)` what makes `rfft`'s result the cosines, less i times the sines.
        parts: `(2, M, m)` the even and the odd parts.
        waves: `(2, M, K)` the cosines of the even parts, and the sines of the odd ones.
    """

    turn: Tensor
    parts: Tensor
    waves: Tensor


@lru_cache(maxsize=16)
def _axis(length: int, kept: int, dtype: torch.dtype) -> _Axis:
    with torch.inference_mode(False), torch.device("cpu"):
        margin, counts = length - kept, torch.arange(length // 2 + 1, dtype=torch.float64)
        weights = (torch.where(2 * counts % length == 0, 1, 2) / counts.new_tensor(length)).sqrt()
        angles = counts * (2 * math.pi / length)
        own = torch.eye(margin, dtype=torch.float64)[: (margin + 1) // 2]
        parts = torch.stack([own + own.flip(1), own - own.flip(1)])
        parts = parts / parts.norm(dim=2, keepdim=True).clamp(min=1)
        phases = (torch.arange(margin, dtype=torch.float64) - (margin - 1) / 2)[:, None] * angles
        waves = parts @ torch.stack([phases.cos(), phases.sin()]) * weights
        turn = torch.polar(weights, angles * (kept + (margin - 1) / 2))
        return _Axis(turn.to(dtype.to_complex()), parts.to(dtype), waves.to(dtype))


def boundary_update(y: Tensor, size: Size, passed: Tensor, penalty: Tensor, steps: int) -> Tensor:
    (height, width), (rows, columns) = y.shape[2:], size
    down, across = _axis(height, rows, y.dtype), _axis(width, columns, y.dtype)
    precision, eased = precision_filters(passed, penalty)
    target = filtered(y, -precision)
    below = _as_waves(target[..., rows:, :], down, across)
    target[..., rows:, :] = 0  # The corner belongs to the rows.
    beside = _as_waves(target[..., columns:].mT, across, down).transpose(2, 3).mT
    strips = [_filled(strip).flatten(2, 3) for strip in (below, beside)]
    filters = [
        _through(response.expand(*y.shape[:2], -1, -1), down, across)
        for response in (precision, eased)
    ]
    found = conjugate_gradient(
        filters[0], torch.cat([strip.flatten(2) for strip in strips], 2), filters[1], steps
    )
    solved = [
        part.view(*own.shape[:-1], -1)[..., : own.shape[-1]]
        for part, own in zip(
            found.split([strip[0, 0].numel() for strip in strips], 2), (below, beside), strict=True
        )
    ]
    change = torch.zeros_like(y)
    change[..., columns:] = _as_pixels(solved[1].mT.transpose(2, 3), across, down, height).mT
    change[..., rows:, :] = _as_pixels(solved[0], down, across, width)
    return change


def _filled(x: Tensor) -> Tensor:
    """With rows of whole registers."""
    return F.pad(x, (0, -x.shape[-1] % LANES))


def _as_waves(strip: Tensor, own: _Axis, along: _Axis) -> Tensor:
    """`(N, C, m, length)` as `(N, C, even or odd, cosine or sine, M, K)`."""
    spectrum = torch.fft.rfft(own.parts @ strip[:, :, None].contiguous()) * along.turn
    return torch.stack([spectrum.real, -spectrum.imag], 3)


def _as_pixels(waves: Tensor, own: _Axis, along: _Axis, length: int) -> Tensor:
    spectrum = torch.complex(waves[:, :, :, 0], -waves[:, :, :, 1]) / along.turn
    return (own.parts.mT @ torch.fft.irfft(spectrum, length)).sum(2)


def _through(response: Tensor, down: _Axis, across: _Axis) -> Operator:
    """What a real response does within the margin, to vectors that hold both strips."""
    count, height = down.waves.shape[2], response.shape[2]
    rising = torch.arange(count, device=response.device)
    halves = [planes(_filled(response.index_select(2, k % height))) for k in (rising, -rising)]
    waves = (
        down.waves,
        down.waves.mT,
        -down.waves.mT,
        _filled(across.waves),
        _filled(across.waves.mT),
    )
    tables = tuple(map(planes, waves))
    depth, wide, narrow = down.waves.shape[1], tables[3].shape[2], tables[4].shape[2]
    offsets = np.arange(max(count, wide, depth)) * np.array([[wide], [narrow]])

    def apart(vectors: Tensor) -> tuple[np.ndarray, np.ndarray]:
        both = planes(vectors, 1)
        below, beside = both[:, : 4 * depth * wide], both[:, 4 * depth * wide :]
        return below.reshape(-1, 4, depth, wide), beside.reshape(-1, 4, count, narrow)

    def work(start: int, stop: int, *strips: np.ndarray) -> None:
        scratch = np.empty((2, max(_ROWS, depth * narrow // wide + 1), wide), strips[0].dtype)
        _filter(start, stop, *strips, *halves, *tables, offsets, scratch)

    def operator(vectors: Tensor) -> Tensor:
        result = torch.empty_like(vectors)
        launch(work, 2 * len(halves[0]), response.numel() * 8, *apart(vectors), *apart(result))
        return result

    return operator


@lanewise_padded
def _responded(first: Any, second: Any, rising: Any, falling: Any, sign: Any) -> Any:
    """The part of a response that is odd in each frequency swaps cosines and sines."""
    even, odd = 0.5 * (rising + falling), 0.5 * sign * (rising - falling)
    return even * first + odd * second, even * second + odd * first


@bare_kernel
def _filter(
    start: int,
    stop: int,
    below: np.ndarray,
    beside: np.ndarray,
    to_below: np.ndarray,
    to_beside: np.ndarray,
    rising: np.ndarray,
    falling: np.ndarray,
    down: np.ndarray,
    down_turned: np.ndarray,
    down_undone: np.ndarray,
    across: np.ndarray,
    across_turned: np.ndarray,
    offsets: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """A kind is 2·(sines down) + (sines across). A job is kinds 0 and 3, or 1 and 2."""
    count, wide, narrow = beside.shape[2], below.shape[3], beside.shape[3]
    long, short = row(offsets, 0), row(offsets, 1)
    for job in range(start, stop):
        plane, pair = job >> 1, job & 1
        for first in range(0, count, _ROWS):
            last = min(first + _ROWS, count)
            for which in range(2):
                kind, spectrum = 3 - pair if which else pair, row(spectra, which)
                waves, strip = down_turned[which, first:last], row(below, plane, kind)
                matrix_rows(spectrum, long, strip, long, waves, wide, False)
                other = beside[plane, kind, first:last, : across.shape[1]]
                matrix_rows(spectrum, long, row(across, kind & 1), long, other, wide, True)
            both, responses = (
                (row(spectra, 0), row(spectra, 1)),
                (row(rising, plane, first), row(falling, plane, first)),
            )
            _responded((last - first) * wide, both, (*both, *responses, 2 * pair - 1))
            for which in range(2):
                kind, waves = 3 - pair if which else pair, down[which, :, first:last]
                matrix_rows(
                    row(to_below, plane, kind),
                    long,
                    row(spectra, which),
                    long,
                    waves,
                    wide,
                    first > 0,
                )
                found = spectra[which, : last - first, : across_turned.shape[1]]
                matrix_rows(
                    row(to_beside, plane, kind, first),
                    short,
                    row(across_turned, kind & 1),
                    short,
                    found,
                    narrow,
                    False,
                )
        for which in range(2):  # Take the corner out of the columns again.
            columns, corner = row(to_beside, plane, 3 - pair if which else pair), row(spectra)
            matrix_rows(corner, short, columns, short, down[which], narrow, False)
            matrix_rows(columns, short, corner, short, down_undone[which], narrow, True)
