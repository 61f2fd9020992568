"""CPU kernels for small filter banks. They work row by row, so that the bands stay in cache."""

import math

import numpy as np
from torch import Tensor

from ...backend.compiling import kernel, planes
from ...backend.memory import empty
from ...backend.threads import launch
from .bands import linear_part
from .gradients_kernel import band_energies_gradients, shrink_bands_gradients
from .patches_kernel import as_matrix, as_volumes, mirror_pad, multiply_rows, window_offsets

__all__ = ["band_energies", "band_energies_gradients", "shrink_bands", "shrink_bands_gradients"]


def band_energies(image: Tensor, guide: Tensor | None, filters: Tensor) -> tuple[Tensor, ...]:
    size, dims = filters.shape[-1], filters.ndim - 1
    blocks = [side // 2 + size // 2 for side in image.shape[2:]]
    result = empty(image, (1 if guide is None else 3, len(image), len(filters), *blocks))
    padded = [mirror_pad(x, filters) for x in (image, guide) if x is not None]
    arguments = padded[0], padded[-1], as_matrix(filters), size, as_volumes(result, dims, 2)
    launch(_energies, len(image) * math.prod(blocks[:-1]), result.numel() * 4, *arguments)
    return result.unbind()


def shrink_bands(
    image: Tensor,
    noise: Tensor,
    guide: Tensor | None,
    analysis: Tensor,
    synthesis: Tensor,
    a: Tensor,
    k: Tensor,
    ratio: Tensor,
    weight: Tensor,
    guide_gain: Tensor | None,
) -> Tensor:
    padded = [mirror_pad(x, analysis) for x in (noise, image, guide) if x is not None]
    size, dims = analysis.shape[-1], analysis.ndim - 1
    matrices = (
        as_matrix(analysis),
        as_matrix(synthesis.flip(-1).flatten(1, -2).transpose(0, 1) / size**dims),
        planes(linear_part(analysis, synthesis, k), 0)[None],
    )
    maps = [None if x is None else as_volumes(x, dims, 1) for x in (ratio, weight, guide_gain)]
    result = noise.new_zeros(noise.shape)
    arguments = *padded[:2], padded[-1], *matrices, planes(1 + a, 0), planes(1 + k, 0), *maps
    output = as_volumes(result, dims)
    launch(_shrink, len(noise) * noise.shape[2], ratio.numel() * 4, *arguments, output)
    return result


@kernel
def _energies(
    start: int,
    stop: int,
    x: np.ndarray,
    guide: np.ndarray,
    analysis: np.ndarray,
    size: int,
    result: np.ndarray,
) -> None:
    products, _, bands, height, middle, width = result.shape
    block_rows = min(x.shape[2], 2)  # Rows per block along the middle axis.
    sources = np.empty(analysis.shape[1], np.intp)
    rows = np.empty((2, 2, len(analysis), 2 * width), x.dtype)
    scale = x.dtype.type(0.25 / block_rows)
    for job in range(start, stop):
        plane, i, m = job // (height * middle), job // middle % height, job % middle
        for pair in range(block_rows):
            for which in range(1 if products == 1 else 2):
                for half in range(2):
                    image = guide if which else x
                    window_offsets(sources, image, plane, 2 * i + half, block_rows * m + pair, size)
                    multiply_rows(rows[which, half], analysis, image, sources, 2 * width)
            for product in range(products):
                first, second = int(product == 1), int(product >= 1)
                for b in range(bands):
                    for j in range(width):
                        left, right = np.uintp(2 * j), np.uintp(2 * j + 1)
                        total = rows[first, 0, b, left] * rows[second, 0, b, left]
                        total += rows[first, 0, b, right] * rows[second, 0, b, right]
                        total += rows[first, 1, b, left] * rows[second, 1, b, left]
                        total += rows[first, 1, b, right] * rows[second, 1, b, right]
                        if pair:
                            result[product, plane, b, i, m, j] += total * scale
                        else:
                            result[product, plane, b, i, m, j] = total * scale


@kernel
def _shrink(
    start: int,
    stop: int,
    noise: np.ndarray,
    x: np.ndarray,
    guide: np.ndarray,
    analysis: np.ndarray,
    synthesis: np.ndarray,
    linear: np.ndarray,
    image_gains: np.ndarray,
    noise_gains: np.ndarray,
    ratio: np.ndarray,
    weight: np.ndarray,
    guide_gain: np.ndarray | None,
    result: np.ndarray,
) -> None:
    _, height, middle, width = result.shape
    bands, blocks = ratio.shape[1], ratio.shape[4]
    size, depth = 2 * blocks - width + 1, (x.shape[2] - middle) // 2 + 1
    shape = len(analysis), 2 * blocks
    q, d, g = np.empty(shape, x.dtype), np.empty(shape, x.dtype), np.empty(shape, x.dtype)
    parts = np.empty((len(synthesis), width), x.dtype)
    sources, taps = np.empty(analysis.shape[1], np.intp), np.empty(linear.size, np.intp)
    shifted = np.array([b * 2 * blocks + j for b in range(bands) for j in range(size)])
    one = x.dtype.type(1)
    for plane in range(start // height, (stop - 1) // height + 1):
        first, last = max(start - plane * height, 0), min(stop - plane * height, height)
        for row in range(first * middle, last * middle):
            window_offsets(taps, noise, plane, row // middle, row % middle, 2 * size - 1)
            multiply_rows(result[plane, row // middle, row % middle :], linear, noise, taps, width)
        for row in range(first * (middle + depth - 1), (last + size - 1) * (middle + depth - 1)):
            u, v = divmod(row, middle + depth - 1)
            for image, target in ((x, q), (noise, d)):
                window_offsets(sources, image, plane, u, v, size)
                multiply_rows(target, analysis, image, sources, 2 * blocks)
            if guide_gain is not None:
                window_offsets(sources, guide, plane, u, v, size)
                multiply_rows(g, analysis, guide, sources, 2 * blocks)
            i, m = u // 2, v // 2
            for b in range(bands):
                q_gain, d_gain = image_gains[b], noise_gains[b]
                for j in range(blocks):
                    base, slope = one + ratio[plane, b, i, m, j], weight[plane, b, i, m, j]
                    for half in range(2):
                        at = np.uintp(2 * j + half)
                        numerator = q_gain * q[b, at] + d_gain * d[b, at]
                        if guide_gain is not None:
                            numerator -= guide_gain[plane, b, i, m, j] * g[b, at]
                        d[b, at] = numerator / (base + slope * q[b, at] * q[b, at])
            multiply_rows(parts, synthesis, d, shifted, width)
            for i in range(max(first, u - size + 1), min(last, u + 1)):
                for m in range(max(0, v - depth + 1), min(middle, v + 1)):
                    part = (i - u + size - 1) * depth + m - v + depth - 1
                    for j in range(width):
                        result[plane, i, m, j] += parts[part, j]
