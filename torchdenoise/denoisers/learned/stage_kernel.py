"""CPU kernel for a whole stage, run on boxes small enough for its maps to stay in cache.

Every image has three axes here; a 2-D image and its filters have depth 1. `sweep_kernel` does the
arithmetic. This module lays out the weights and scratch buffers, and distributes the boxes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...backend.compiling import planes
from ...backend.dispatch import Gradients, backward_pass, gradients_of
from ...backend.lanes import LANES
from ...backend.memory import empty
from ...backend.threads import launch
from ...noise.profile import SCALES
from ...ops.borders_kernel import sources
from .bands import shrink_bands
from .stage import StageInput, Weights, band_variances, state_and_shrinkage
from .sweep_kernel import EXTRA, Bounds, Matrices, Offsets, Scratch, gather, sweep

Box = tuple[tuple[int, int], ...]
"""The start and stop, along each axis, of the blocks of pixels that one job computes."""

_MAX_BOX = {2: (1, 128, 432), 3: (64, 64, 96)}  # Blocks read per job, by spatial axes.


def refine(dilation: int, noise: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    fields = len(StageInput._fields)
    inputs, params = StageInput(*rest[:fields]), Weights(*rest[fields:])
    dims, guided = noise.ndim - 2, inputs.guide is not None
    taps = (1, *params.analysis.shape[1:])[-3:]
    radii, steps = [side // 2 for side in taps], tuple([dilation * (side > 1) for side in taps])
    results = empty(noise, noise.shape), empty(state, state.shape)

    def as_volumes(x: Tensor) -> np.ndarray:
        return planes(x, 4) if dims == 3 else planes(x, 3)[:, :, None]

    images = [
        as_volumes(x)
        for x in (inputs.noisy, noise, noise if inputs.guide is None else inputs.guide)
    ]
    refined, states = as_volumes(results[0]), (as_volumes(state), as_volumes(results[1]))
    blocks = states[0].shape[2:]
    arrays = cast(Any, Weights._make([x.numpy(force=True) for x in params]))
    matrices = _matrices(arrays)
    spectrum = inputs.spectrum if dims == 3 else inputs.spectrum[:, None]
    precision = np.broadcast_to(as_volumes(inputs.precision), (len(noise), 1, *blocks))
    first_layers = _first_layers(arrays.read, spectrum.numpy(force=True), (len(noise), blocks[0]))
    # The means need not be removed here, because they do not affect the filters' curvatures.
    variances = band_variances(spectrum, params.scales, params.analysis)
    gains = planes(1 / variances.expand(*first_layers.shape[:2], -1))
    halos = [radius + 2 * step for radius, step in zip(radii, steps, strict=True)]
    sides = [count - radius for count, radius in zip(blocks, radii, strict=True)]
    boxes, widest = _boxes(sides, halos, _MAX_BOX[dims], len(noise))
    max_blocks = tuple(map(min, widest, blocks))

    def work(start: int, stop: int) -> None:
        scratch, offsets = _scratch(refined.dtype, max_blocks, taps, steps, params, guided)
        for job in range(start, stop):
            image, box = job // len(boxes), boxes[job % len(boxes)]
            spans = [(a, b + r) for (a, b), r in zip(box, radii, strict=True)]
            starts, stops = zip(*spans, strict=True)
            read = [
                slice(max(a - step, 0), min(b + step, count))
                for a, b, step, count in zip(starts, stops, steps, blocks, strict=True)
            ]
            bounds = Bounds(tuple([part.start for part in read]), starts, stops, steps)
            pixels = *[x[image, 0] for x in images], *_pixels_read(read, taps, refined)
            gather(*pixels, scratch.pixels)
            scratch.pixels[-1] = 0
            noise_terms = precision[image, 0][tuple(read)].copy(), first_layers[image], gains[image]
            sweep(*[x[image] for x in states], *noise_terms, bounds, matrices, scratch, offsets)
            _store(scratch.pixels[-1], refined[image, 0], box, bounds.firsts, taps)

    launch(work, len(noise) * len(boxes), noise.numel() * 16)
    return results


def refine_gradients(*inputs: Any) -> Gradients:
    """Recompute all but the last step, whose own backward pass needs only its arguments."""
    *arguments, grad_noise, grad_state = inputs

    def incoming(_: Tensor, *terms: Any) -> Gradients:
        return [grad_state, *backward_pass(shrink_bands, terms, [grad_noise])]

    return gradients_of(state_and_shrinkage, arguments, incoming)


def _boxes(
    sides: Sequence[int], halos: Sequence[int], largest: Sequence[int], images: int
) -> tuple[list[Box], list[int]]:
    """Split an image evenly into enough boxes for all threads. Also return the largest extent."""
    limits = zip(sides, halos, largest, strict=True)
    counts = [
        1 if side + halo // 2 <= extent else -(-side // (extent - halo))
        for side, halo, extent in limits
    ]
    threads, axis = torch.get_num_threads(), int(sides[0] <= sides[1])
    while (jobs := images * math.prod(counts)) % threads and jobs < 8 * threads:
        if sides[axis] < 4 * halos[axis] * counts[axis]:
            break
        counts[axis] += 1
    spans = [
        list(pairwise(side * k // count for k in range(count + 1)))
        for side, count in zip(sides, counts, strict=True)
    ]
    extent = [
        -(-side // count) + halo for side, count, halo in zip(sides, counts, halos, strict=True)
    ]
    return list(product(*spans)), extent


def _pixels_read(read: Sequence[slice], taps: Sequence[int], x: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the mirrored pixels that these blocks read, along each axis."""
    return [
        sources(2 * part.start - size + 1, 2 * part.stop - (size == 1), side, "symmetric")
        for part, size, side in zip(read, taps, x.shape[-3:], strict=True)
    ]


def _store(
    sums: np.ndarray, result: np.ndarray, box: Box, firsts: Sequence[int], taps: Sequence[int]
) -> None:
    """Copy the finished part of the synthesis to `result`, interleaving even and odd columns."""
    targets, kept = [], []
    for (start, stop), first, size in zip(box[:2], firsts, taps, strict=False):
        step, shift = min(size, 2), size - 1 - 2 * first
        targets.append(slice(step * start, step * stop))
        kept.append(slice(step * start + shift, step * stop + shift))
    start, stop = box[2]
    for parity in range(2):
        columns = sums[kept[0], kept[1], parity, start - firsts[2] : stop - firsts[2]]
        result[targets[0], targets[1], 2 * start + parity : 2 * stop : 2] = columns


def _matrices(params: Any) -> Matrices:
    """Pack `Weights` arrays. The filters are made zero-mean, and a mean filter is appended."""
    bands, count, size = len(params.analysis), params.analysis[0].size, params.analysis.shape[-1]
    banks = np.ones((2, bands + 1, count), params.analysis.dtype)
    banks[:, :-1] = params.analysis.reshape(bands, -1), params.synthesis.reshape(bands, -1)
    banks[:, :-1] -= banks[:, :-1].mean(2, keepdims=True)
    banks[0, -1] /= count
    synthesis = banks[1].reshape(bands + 1, -1, size)[..., ::-1].swapaxes(0, 1) / count
    constants = np.zeros((bands, 5), banks.dtype)
    constants[:, : params.constants.shape[1]] = params.constants
    constants[:, 2:4] = np.exp(constants[:, 2:4])
    sums = np.ones_like(params.window[:2])
    sums[:, -1] = 0
    window = np.concatenate([sums, params.window])
    layers = params.spread, params.gate, params.mix, params.write, window
    matrices = banks[0], synthesis.reshape(len(synthesis), -1), constants, *layers
    return Matrices._make(map(np.ascontiguousarray, matrices))


def _first_layers(read: np.ndarray, spectrum: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return the first layer per image and slice of blocks, with the spectrum term in its bias."""
    layers = np.tile(read[:, :-SCALES], (*shape, 1, 1))
    with np.errstate(all="ignore"):
        layers[..., -1] = np.log(spectrum.mean(-1)) @ read[:, -SCALES - 1 : -1].T + read[:, -1]
    return layers


def _scratch(
    dtype: np.dtype,
    blocks: tuple[int, ...],
    taps: tuple[int, ...],
    steps: Sequence[int],
    params: Weights,
    guided: bool,
) -> tuple[Scratch, Offsets]:
    bands, width, phases = len(params.analysis), len(params.gate), 2 ** (params.analysis.ndim - 1)
    # One extra SIMD register per row gives zeros between the rows, and room for shifted reads.
    pitch, lag = (-(-blocks[2] // LANES) + 1) * LANES, steps[0] * blocks[1] + steps[1]
    rows = [min(size, 2) * count + size - 1 for size, count in zip(taps[:2], blocks, strict=False)]
    features = bands * (3 if guided else 1)
    shapes = (
        (4, *rows, 2, pitch),
        (2 * lag + 3, width + EXTRA + features, pitch),
        (lag + 1, 1 + guided, phases, bands, pitch),
        (phases, bands + 1, pitch),
        (3, max(width, bands), pitch),
    )
    windows = np.empty((2, params.window.shape[1] - 1), np.intp)
    scratch = Scratch._make([*[_aligned_zeros(shape, dtype) for shape in shapes], windows])
    return scratch, _offsets(taps, rows[1], pitch, bands + 1, max(width, features))


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    buffer = np.zeros(math.prod(shape) + LANES, dtype)
    first = -buffer.ctypes.data // dtype.itemsize % LANES
    return buffer[first : first + math.prod(shape)].reshape(shape)


@lru_cache(maxsize=256)
def _offsets(taps: tuple[int, ...], height: int, pitch: int, bands: int, channels: int) -> Offsets:
    dz, dy = np.indices(taps[:2]).reshape(2, -1)
    lines = (dz * height + dy) * 2 * pitch
    # For even and odd columns: the parity and block offset of each column that the filters read.
    blocks, parities = np.divmod(np.arange(2)[:, None, None] + np.arange(taps[2]), 2)
    patches = lines[:, None] + parities * pitch + blocks
    coefficients = (parities * bands + np.arange(bands)[:, None]) * pitch + blocks
    phases = tuple(range(0, (8 if taps[0] > 1 else 4) * pitch, pitch))
    return Offsets(
        np.arange(max(channels, bands)) * pitch,
        lines,
        patches.reshape(2, -1),
        coefficients.reshape(2, -1),
        tuple([k * (bands - 1) for k in phases]),
        tuple([k * bands for k in phases]),
        (0,) * (27 if taps[0] > 1 else 9),
    )
