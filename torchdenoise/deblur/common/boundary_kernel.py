"""CPU kernel of `boundary_update`, which replaces each FFT by two thin matrix products.

The boundary extension is a strip of rows and a strip of columns. Each is stored as cosines and
sines along its length, and as even and odd parts across it. The sinusoids are centred on the strip,
so its even part involves only cosines, and its odd part only sines. All bases are orthonormal.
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

_ROWS = 32  # Rows of the spectrum processed at a time, so that they stay in cache.


class _Axis(NamedTuple):
    """The bases for an axis of K frequencies, whose m added samples have M even and M odd parts.

    Attributes:
        phase: `(K,)` factors that turn `rfft`'s result into cosine − i·sine coefficients.
        parts: `(2, M, m)` the basis vectors of the even and the odd parts.
        waves: `(2, M, K)` the even parts' cosine transform, and the odd parts' sine transform.
    """

    phase: Tensor
    parts: Tensor
    waves: Tensor


@lru_cache(maxsize=16)
def _axis(length: int, observed: int, dtype: torch.dtype) -> _Axis:
    with torch.inference_mode(False), torch.device("cpu"):
        added, bins = length - observed, torch.arange(length // 2 + 1, dtype=torch.float64)
        weights = (torch.where(2 * bins % length == 0, 1, 2) / bins.new_tensor(length)).sqrt()
        angles = bins * (2 * math.pi / length)
        eye = torch.eye(added, dtype=torch.float64)[: (added + 1) // 2]
        parts = torch.stack([eye + eye.flip(1), eye - eye.flip(1)])
        parts = parts / parts.norm(dim=2, keepdim=True).clamp(min=1)
        phases = (torch.arange(added, dtype=torch.float64) - (added - 1) / 2)[:, None] * angles
        waves = parts @ torch.stack([phases.cos(), phases.sin()]) * weights
        phase = torch.polar(weights, angles * (observed + (added - 1) / 2))
        return _Axis(phase.to(dtype.to_complex()), parts.to(dtype), waves.to(dtype))


def boundary_update(
    y: Tensor, size: Size, blur_power: Tensor, penalty: Tensor, steps: int
) -> Tensor:
    (height, width), (rows, columns) = y.shape[2:], size
    down, across = _axis(height, rows, y.dtype), _axis(width, columns, y.dtype)
    precision, preconditioner = precision_filters(blur_power, penalty)
    target = filtered(y, -precision)
    below = _to_coefficients(target[..., rows:, :], down, across)
    target[..., rows:, :] = 0  # The corner belongs to the rows.
    beside = _to_coefficients(target[..., columns:].mT, across, down).transpose(2, 3).mT
    strips = [_pad_to_lanes(strip).flatten(2, 3) for strip in (below, beside)]
    operator, precondition = [
        _strip_operator(response.expand(*y.shape[:2], -1, -1), down, across)
        for response in (precision, preconditioner)
    ]
    right_side = torch.cat([strip.flatten(2) for strip in strips], 2)
    solution = conjugate_gradient(operator, right_side, precondition, steps)
    parts = solution.split([strip[0, 0].numel() for strip in strips], 2)
    solved = [
        part.view(*strip.shape[:-1], -1)[..., : strip.shape[-1]]
        for part, strip in zip(parts, (below, beside), strict=True)
    ]
    change = torch.zeros_like(y)
    change[..., columns:] = _to_pixels(solved[1].mT.transpose(2, 3), across, down, height).mT
    change[..., rows:, :] = _to_pixels(solved[0], down, across, width)
    return change


def _pad_to_lanes(x: Tensor) -> Tensor:
    """Pad the rows with zeros to a multiple of the SIMD width."""
    return F.pad(x, (0, -x.shape[-1] % LANES))


def _to_coefficients(strip: Tensor, short_axis: _Axis, long_axis: _Axis) -> Tensor:
    """Transform `(N, C, m, length)` to `(N, C, even or odd, cosine or sine, M, K)`."""
    spectrum = torch.fft.rfft(short_axis.parts @ strip[:, :, None].contiguous()) * long_axis.phase
    return torch.stack([spectrum.real, -spectrum.imag], 3)


def _to_pixels(waves: Tensor, short_axis: _Axis, long_axis: _Axis, length: int) -> Tensor:
    spectrum = torch.complex(waves[:, :, :, 0], -waves[:, :, :, 1]) / long_axis.phase
    return (short_axis.parts.mT @ torch.fft.irfft(spectrum, length)).sum(2)


def _strip_operator(response: Tensor, down: _Axis, across: _Axis) -> Operator:
    """Return the operator that applies a real frequency response within the two strips."""
    count, height = down.waves.shape[2], response.shape[2]
    bins = torch.arange(count, device=response.device)
    halves = [planes(_pad_to_lanes(response.index_select(2, k % height))) for k in (bins, -bins)]
    vertical = down.waves, down.waves.mT, -down.waves.mT
    horizontal = _pad_to_lanes(across.waves), _pad_to_lanes(across.waves.mT)
    tables = tuple(map(planes, vertical + horizontal))
    depth, wide, narrow = down.waves.shape[1], tables[3].shape[2], tables[4].shape[2]
    offsets = np.arange(max(count, wide, depth)) * np.array([[wide], [narrow]])

    def split(vectors: Tensor) -> tuple[np.ndarray, np.ndarray]:
        both = planes(vectors, 1)
        below, beside = both[:, : 4 * depth * wide], both[:, 4 * depth * wide :]
        return below.reshape(-1, 4, depth, wide), beside.reshape(-1, 4, count, narrow)

    def work(start: int, stop: int, *strips: np.ndarray) -> None:
        scratch = np.empty((2, max(_ROWS, depth * narrow // wide + 1), wide), strips[0].dtype)
        _filter(start, stop, *strips, *halves, *tables, offsets, scratch)

    def operator(vectors: Tensor) -> Tensor:
        result = torch.empty_like(vectors)
        launch(work, 2 * len(halves[0]), response.numel() * 8, *split(vectors), *split(result))
        return result

    return operator


@lanewise_padded
def _apply_response(first: Any, second: Any, positive: Any, negative: Any, sign: Any) -> Any:
    """Multiply by the response. Its part that is odd in each frequency swaps cosines and sines."""
    even, odd = 0.5 * (positive + negative), 0.5 * sign * (positive - negative)
    return even * first + odd * second, even * second + odd * first


@bare_kernel
def _filter(
    start: int,
    stop: int,
    below: np.ndarray,
    beside: np.ndarray,
    out_below: np.ndarray,
    out_beside: np.ndarray,
    positive: np.ndarray,
    negative: np.ndarray,
    down: np.ndarray,
    down_t: np.ndarray,  # The suffix `_t` means transposed.
    minus_down_t: np.ndarray,
    across: np.ndarray,
    across_t: np.ndarray,
    offsets: np.ndarray,
    spectra: np.ndarray,
) -> None:
    """Filter the strips. `kind` is 2·(sine in y) + (sine in x). A job does kinds 0, 3 or 1, 2."""
    count, wide, narrow = beside.shape[2], below.shape[3], beside.shape[3]
    long, short = row(offsets, 0), row(offsets, 1)
    for job in range(start, stop):
        plane, pair = job >> 1, job & 1
        for first in range(0, count, _ROWS):
            last = min(first + _ROWS, count)
            for which in range(2):
                kind, spectrum = 3 - pair if which else pair, row(spectra, which)
                waves, strip = down_t[which, first:last], row(below, plane, kind)
                matrix_rows(spectrum, long, strip, long, waves, wide, False)
                other = beside[plane, kind, first:last, : across.shape[1]]
                matrix_rows(spectrum, long, row(across, kind & 1), long, other, wide, True)
            both = row(spectra, 0), row(spectra, 1)
            responses = row(positive, plane, first), row(negative, plane, first)
            _apply_response((last - first) * wide, both, (*both, *responses, 2 * pair - 1))
            for which in range(2):
                kind, waves = 3 - pair if which else pair, down[which, :, first:last]
                out, source = row(out_below, plane, kind), row(spectra, which)
                matrix_rows(out, long, source, long, waves, wide, first > 0)
                block = spectra[which, : last - first, : across_t.shape[1]]
                target, basis = row(out_beside, plane, kind, first), row(across_t, kind & 1)
                matrix_rows(target, short, basis, short, block, narrow, False)
        for which in range(2):  # Remove the corner from the columns: it belongs to the rows.
            columns, corner = row(out_beside, plane, 3 - pair if which else pair), row(spectra)
            matrix_rows(corner, short, columns, short, down[which], narrow, False)
            matrix_rows(columns, short, corner, short, minus_down_t[which], narrow, True)
