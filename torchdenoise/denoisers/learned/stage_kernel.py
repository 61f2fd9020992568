"""A whole stage, over boxes so small that its maps never leave the cache.

Here every image has three axes; a plane, and its filters, have a depth of 1. `sweep_kernel` does
the arithmetic. This file lays out its weights and its scratch, and deals out the boxes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...backend.compiling import empty, planes
from ...backend.lanes import LANES
from ...backend.threads import launch
from ...noise.profile import SCALES
from ...ops.borders_kernel import sources
from .stage import StageInput, Weights, band_variances
from .sweep_kernel import EXTRA, Bounds, Matrices, Offsets, Scratch, gather, sweep

Box = tuple[tuple[int, int], ...]
"""For each axis, where the blocks of pixels that a job finishes start and stop."""

_LARGEST = {2: (1, 128, 432), 3: (64, 64, 96)}  # Blocks that a job reads, by the number of axes.


def refine(dilation: int, noise: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    scene, own = (
        StageInput(*rest[: len(StageInput._fields)]),
        Weights(*rest[len(StageInput._fields) :]),
    )
    dims, guided = noise.ndim - 2, scene.guide is not None
    taps = (1, *own.analysis.shape[1:])[-3:]
    radii, steps = [side // 2 for side in taps], tuple([dilation * (side > 1) for side in taps])
    results = empty(noise, noise.shape), empty(state, state.shape)

    def volumes(x: Tensor) -> np.ndarray:
        return planes(x, 4) if dims == 3 else planes(x, 3)[:, :, None]

    images = [
        volumes(x) for x in (scene.noisy, noise, noise if scene.guide is None else scene.guide)
    ]
    refined, states = volumes(results[0]), (volumes(state), volumes(results[1]))
    blocks, arrays = (
        states[0].shape[2:],
        cast(Any, Weights._make([x.numpy(force=True) for x in own])),
    )
    matrices, spectrum = _matrices(arrays), scene.spectrum if dims == 3 else scene.spectrum[:, None]
    precision = np.broadcast_to(volumes(scene.precision), (len(noise), 1, *blocks))
    reads = _by_slice(arrays.read, spectrum.numpy(force=True), (len(noise), blocks[0]))
    # The filters' means have no part in their curvatures.
    gains = planes(
        1 / band_variances(spectrum, own.scales, own.analysis).expand(*reads.shape[:2], -1)
    )
    halos = [radius + 2 * step for radius, step in zip(radii, steps, strict=True)]
    sides = [count - radius for count, radius in zip(blocks, radii, strict=True)]
    boxes, widest = _boxes(sides, halos, _LARGEST[dims], len(noise))
    most = tuple(map(min, widest, blocks))

    def work(start: int, stop: int) -> None:
        scratch, offsets = _scratch(refined.dtype, most, taps, steps, own, guided)
        for job in range(start, stop):
            image, box = job // len(boxes), boxes[job % len(boxes)]
            starts, stops = zip(
                *[(a, b + r) for (a, b), r in zip(box, radii, strict=True)], strict=True
            )
            read = [
                slice(max(a - step, 0), min(b + step, count))
                for a, b, step, count in zip(starts, stops, steps, blocks, strict=True)
            ]
            bounds = Bounds(tuple([part.start for part in read]), starts, stops, steps)
            pixels = *[x[image, 0] for x in images], *_pixels_read(read, taps, refined)
            gather(*pixels, scratch.pixels)
            scratch.pixels[-1] = 0
            told = precision[image, 0][tuple(read)].copy(), reads[image], gains[image]
            sweep(*[x[image] for x in states], *told, bounds, matrices, scratch, offsets)
            _put(scratch.pixels[-1], refined[image, 0], box, bounds.firsts, taps)

    launch(work, len(noise) * len(boxes), noise.numel() * 16)
    return results


def _boxes(
    sides: Sequence[int], halos: Sequence[int], largest: Sequence[int], images: int
) -> tuple[list[Box], list[int]]:
    """Even parts of an image, enough for all threads; and the most blocks that one reads."""
    limits = zip(sides, halos, largest, strict=True)
    counts = [
        1 if side + halo // 2 <= most else -(-side // (most - halo)) for side, halo, most in limits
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
    most = [
        -(-side // count) + halo for side, count, halo in zip(sides, counts, halos, strict=True)
    ]
    return list(product(*spans)), most


def _pixels_read(read: Sequence[slice], taps: Sequence[int], x: np.ndarray) -> list[np.ndarray]:
    """Along each axis, the mirrored pixels under these blocks."""
    return [
        sources(2 * part.start - size + 1, 2 * part.stop - (size == 1), side, "symmetric")
        for part, size, side in zip(read, taps, x.shape[-3:], strict=True)
    ]


def _put(
    sums: np.ndarray, result: np.ndarray, box: Box, firsts: Sequence[int], taps: Sequence[int]
) -> None:
    """The finished part of the synthesis, whose even and odd columns lie apart."""
    places, kept = [], []
    for (start, stop), first, size in zip(box[:2], firsts, taps, strict=False):
        step, shift = min(size, 2), size - 1 - 2 * first
        places.append(slice(step * start, step * stop))
        kept.append(slice(step * start + shift, step * stop + shift))
    start, stop = box[2]
    for parity in range(2):
        columns = sums[kept[0], kept[1], parity, start - firsts[2] : stop - firsts[2]]
        result[places[0], places[1], 2 * start + parity : 2 * stop : 2] = columns


def _matrices(own: Any) -> Matrices:
    """From `Weights` as arrays. The filters lose their means, and gain the mean as a last band."""
    bands, count, size = len(own.analysis), own.analysis[0].size, own.analysis.shape[-1]
    banks = np.ones((2, bands + 1, count), own.analysis.dtype)
    banks[:, :-1] = own.analysis.reshape(bands, -1), own.synthesis.reshape(bands, -1)
    banks[:, :-1] -= banks[:, :-1].mean(2, keepdims=True)
    banks[0, -1] /= count
    back = banks[1].reshape(bands + 1, -1, size)[..., ::-1].swapaxes(0, 1) / count
    constants = np.zeros((bands, 5), banks.dtype)
    constants[:, : own.constants.shape[1]] = own.constants
    constants[:, 2:4] = np.exp(constants[:, 2:4])
    sums = np.ones_like(own.window[:2])
    sums[:, -1] = 0
    layers = own.spread, own.gate, own.mix, own.write, np.concatenate([sums, own.window])
    matrices = banks[0], back.reshape(len(back), -1), constants, *layers
    return Matrices._make(map(np.ascontiguousarray, matrices))


def _by_slice(read: np.ndarray, spectrum: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The first layer for each image and slice of blocks, with the spectrum's part in its bias."""
    reads = np.tile(read[:, :-SCALES], (*shape, 1, 1))
    with np.errstate(all="ignore"):
        reads[..., -1] = np.log(spectrum.mean(-1)) @ read[:, -SCALES - 1 : -1].T + read[:, -1]
    return reads


def _scratch(
    dtype: np.dtype,
    most: tuple[int, ...],
    taps: tuple[int, ...],
    steps: Sequence[int],
    own: Weights,
    guided: bool,
) -> tuple[Scratch, Offsets]:
    bands, width, phases = len(own.analysis), len(own.gate), 2 ** (own.analysis.ndim - 1)
    # A register more than the blocks fill: zeros between rows, and room for the shifts.
    pitch, lag = (-(-most[2] // LANES) + 1) * LANES, steps[0] * most[1] + steps[1]
    rows = [min(size, 2) * count + size - 1 for size, count in zip(taps[:2], most, strict=False)]
    evidence = bands * (3 if guided else 1)
    shapes = (
        (4, *rows, 2, pitch),
        (2 * lag + 3, width + EXTRA + evidence, pitch),
        (lag + 1, 1 + guided, phases, bands, pitch),
        (phases, bands + 1, pitch),
        (3, max(width, bands), pitch),
    )
    windows = np.empty((2, own.window.shape[1] - 1), np.intp)
    scratch = Scratch._make([*[_aligned_zeros(shape, dtype) for shape in shapes], windows])
    return scratch, _offsets(taps, rows[1], pitch, bands + 1, max(width, evidence))


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    spare = np.zeros(math.prod(shape) + LANES, dtype)
    first = -spare.ctypes.data // dtype.itemsize % LANES
    return spare[first : first + math.prod(shape)].reshape(shape)


@lru_cache(maxsize=256)
def _offsets(taps: tuple[int, ...], height: int, pitch: int, bands: int, channels: int) -> Offsets:
    deep, down = np.indices(taps[:2]).reshape(2, -1)
    lines = (deep * height + down) * 2 * pitch
    # For each parity of a column: the parity of, and the blocks to, those that its filters reach.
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
