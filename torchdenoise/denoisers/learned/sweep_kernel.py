"""CPU kernel that runs a stage on one box, one row of blocks at a time.

Each row is first analysed, and its bands, features and state are stored in ring buffers. Once its
neighbouring rows are analysed too, it is shrunk and synthesised. Each phase (position within a
block) has its own row of coefficients, so all steps have the same width and need no SIMD shuffles.
"""

from typing import Any, NamedTuple

import numpy as np

from ...backend.compiling import bare_kernel, inlined
from ...backend.lanes import LANES
from ...backend.lanewise import copy, lanewise_padded
from ...backend.pointers import first, offset_pointers, prefetch, row
from ...backend.products import affine_rows, matrix_rows

EXTRA = 3  # Ring channels between the state and the features: 1/σ², and the guide gain's two sums.


class Bounds(NamedTuple):
    """Per axis: the first block to analyse, the range of blocks to shrink, and the dilation."""

    firsts: tuple[int, ...]
    starts: tuple[int, ...]
    stops: tuple[int, ...]
    steps: tuple[int, ...]


class Matrices(NamedTuple):
    """The weights of a stage. `window` starts with two box filters, for the guide gain."""

    analysis: np.ndarray
    synthesis: np.ndarray
    constants: np.ndarray
    spread: np.ndarray
    gate: np.ndarray
    mix: np.ndarray
    write: np.ndarray
    window: np.ndarray


class Scratch(NamedTuple):
    """Working buffers, whose rows all have the same stride.

    Attributes:
        pixels: The image, the noise, the guide and the result, by depth, row and column parity.
        ring: A ring buffer with the maps of the latest rows, between two slots of zeros.
        kept: The image's and the guide's bands for those rows, by phase.
        removed: The bands of the noise by phase, later overwritten by the residual bands.
        layers: The activations between the layers.
        windows: The offsets that `_window_offsets` computes.
    """

    pixels: np.ndarray
    ring: np.ndarray
    kept: np.ndarray
    removed: np.ndarray
    layers: np.ndarray
    windows: np.ndarray


class Offsets(NamedTuple):
    """Offsets into the scratch buffers, in elements.

    Attributes:
        channels: The offsets of successive rows.
        lines: The offsets of the pixel rows that a filter covers.
        patches: The offsets of the pixels that a filter covers, by parity.
        coefficients: The offsets in a row of `removed` that contribute to a pixel, by parity.
        kept_phases, removed_phases: The offsets of a band's phases in `kept` and `removed`.
        window: One entry per window tap, so that their number is known at compile time.
    """

    channels: np.ndarray
    lines: np.ndarray
    patches: np.ndarray
    coefficients: np.ndarray
    kept_phases: tuple[int, ...]
    removed_phases: tuple[int, ...]
    window: tuple[int, ...]


def _mean_product(first: Any, second: Any) -> Any:
    return sum([a * b for a, b in zip(first, second, strict=True)]) * (1 / len(first))


@lanewise_padded
def _log_energy(q: Any, precision: Any, gain: Any, floor: Any) -> Any:
    return [(floor + _mean_product(q, q) * (precision * gain)).log()]


@lanewise_padded
def _guide_features(
    q: Any, g: Any, precision: Any, gain: Any, floor: Any, cross_sum: Any, guide_sum: Any
) -> Any:
    guide = floor + _mean_product(g, g) * (precision * gain)
    cross = _mean_product(q, g) * (precision * gain)
    return guide.log(), (1 + cross.abs()).log(), cross_sum + cross, guide_sum + guide


def _residual(q: Any, d: Any, predicted: Any, logs: Any, weight: Any, a: Any, k: Any) -> Any:
    ratio = logs.clamp(-20, 20).exp()
    base, slope = 1 + ratio, ratio * weight
    return [
        ((1 + a) * value + (1 + k) * noise - guide) / (base + slope * value * value) - k * noise
        for value, noise, guide in zip(q, d, predicted, strict=True)
    ]


@lanewise_padded
def _unguided_residual(
    q: Any, d: Any, logs: Any, precision: Any, gain: Any, *constants: Any
) -> Any:
    return _residual(q, d, [0] * len(q), logs, precision * gain, *constants)


@lanewise_padded
def _guided_residual(
    q: Any, d: Any, g: Any, ratio: Any, scale: Any, logs: Any, precision: Any, gain: Any, *rest: Any
) -> Any:
    return _residual(q, d, [ratio * scale * value for value in g], logs, precision * gain, *rest)


@lanewise_padded
def _apply_taps(values: Any, taps: Any, bias: Any) -> Any:
    terms = [tap * value for tap, value in zip(taps, values, strict=True)]
    return [sum(terms[::2], bias) + sum(terms[3::2], terms[1])]


_divide = lanewise_padded(lambda a, b: [a / b])
_activate = lanewise_padded(lambda hidden, state: [hidden.relu(), 0.5 * state])


@bare_kernel
def gather(
    noisy: np.ndarray,
    noise: np.ndarray,
    guide: np.ndarray,
    slices: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    pixels: np.ndarray,
) -> None:
    plane, pitch = pixels.size // 4, pixels.shape[4]
    for line in range(len(slices) * len(rows)):
        z, y = line // len(rows), line % len(rows)
        start = (row(slices)[z] * noisy.shape[1] + row(rows)[y]) * noisy.shape[2]
        target = row(pixels, 0, z, y)
        for j in range(len(columns)):
            source, at = start + row(columns)[j], (j & 1) * pitch + (j >> 1)
            estimate = row(noise)[source]
            target[at], target[plane + at] = row(noisy)[source] - estimate, estimate
            target[2 * plane + at] = row(guide)[source]


@bare_kernel
def sweep(
    state: np.ndarray,
    updated: np.ndarray,
    precision: np.ndarray,
    first_layers: np.ndarray,
    gains: np.ndarray,
    box: Bounds,
    weights: Matrices,
    scratch: Scratch,
    offsets: Offsets,
) -> None:
    depth, height, count = precision.shape
    lag = box.steps[0] * height + box.steps[1]
    for index in range(depth * height + lag):
        if index < depth * height:
            _analyse(index, state, precision, first_layers, gains, box, weights, scratch, offsets)
        if index < lag:
            continue
        z, y = (index - lag) // height, (index - lag) % height
        i, m = box.firsts[0] + z, box.firsts[1] + y
        if box.starts[0] <= i < box.stops[0] and box.starts[1] <= m < box.stops[1]:
            _window_offsets(z, y, precision.shape, box.steps[2], scratch)
            ahead = row(state, 0, i + box.steps[0], m + box.steps[1] + 1, box.firsts[2])
            streams = ahead, row(updated, 0, i, m + 1, box.firsts[2]), state.size // len(state)
            _layers(index - lag, count, streams, weights, scratch, offsets)
            start = box.starts[2]
            for c in range(len(state)):
                source = row(scratch.layers, 2, c, start - box.firsts[2])
                copy(box.stops[2] - start, (row(updated, c, i, m, start),), (source,))
            _shrink(index - lag, z, y, count, row(gains, i), weights, scratch, offsets)


@inlined
def _padded_width(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inlined
def _slot(index: int, ring: np.ndarray) -> int:
    return 1 + index % (len(ring) - 2)


@inlined
def _analyse(
    index: int,
    state: np.ndarray,
    precision: np.ndarray,
    first_layers: np.ndarray,
    gains: np.ndarray,
    box: Bounds,
    weights: Matrices,
    scratch: Scratch,
    offsets: Offsets,
) -> None:
    ring, kept, channels = scratch.ring, scratch.kept, row(offsets.channels)
    _, height, count = precision.shape
    z, y, width, slot = index // height, index % height, _padded_width(count), _slot(index, ring)
    entry, images, phases, bands = index % len(kept), kept.shape[1], kept.shape[2], kept.shape[3]
    i, n_state, filters = box.firsts[0] + z, len(state), weights.analysis[:bands]
    for job in range(images * phases):
        which, p = job // phases, job % phases
        pixels = row(scratch.pixels, 2 * which, 2 * z + (p >> 2), 2 * y + (p >> 1 & 1))
        patch = row(offsets.patches, p & 1)
        matrix_rows(row(kept, entry, which, p), channels, pixels, patch, filters, width, False)
    for c in range(n_state + 1):
        source = (
            row(state, c, i, box.firsts[1] + y, box.firsts[2])
            if c < n_state
            else row(precision, z, y)
        )
        copy(count, (row(ring, slot, c),), (source,))
    for b in range(bands):
        q, feature = (
            offset_pointers(row(kept, entry, 0, 0, b), offsets.kept_phases),
            n_state + EXTRA + b,
        )
        terms = row(ring, slot, n_state), row(gains, i)[b], row(weights.constants, b)[3]
        _log_energy(width, (row(ring, slot, feature),), (q, *terms))
        if images > 1:
            g, previous = (
                offset_pointers(row(kept, entry, 1, 0, b), offsets.kept_phases),
                slot if b else 0,
            )
            logs = row(ring, slot, feature + bands), row(ring, slot, feature + 2 * bands)
            sums = row(ring, slot, n_state + 1), row(ring, slot, n_state + 2)
            partial = row(ring, previous, n_state + 1), row(ring, previous, n_state + 2)
            _guide_features(width, logs + sums, (q, g, *terms, *partial))
    inputs = row(ring, slot, n_state + EXTRA)
    affine_rows(row(ring, slot), channels, inputs, channels, first_layers[i], width, True)
    for c in range(ring.shape[1]):  # Zero the entries that a window reads past the last block.
        row(ring, slot, c)[count] = row(ring, slot, c)[count + 1] = 0


@inlined
def _window_offsets(z: int, y: int, size: tuple[int, ...], dilation: int, scratch: Scratch) -> None:
    """Compute the ring buffer offsets of a row's undilated and dilated windows."""
    ring, taps = scratch.ring, scratch.windows.shape[1]
    for job in range(2 * taps):
        step, k = 1 if job < taps else dilation, job % taps
        u, v = z + step * (k // 9 - taps // 18), y + step * (k // 3 % 3 - 1)
        inside = (u >= 0) & (u < size[0]) & (v >= 0) & (v < size[1])
        slot = _slot(u * size[1] + v, ring) if inside else len(ring) - 1
        row(scratch.windows)[job] = slot * ring.shape[1] * ring.shape[2] + step * (k % 3 - 1)


@inlined
def _layers(
    index: int, count: int, streams: Any, weights: Matrices, scratch: Scratch, offsets: Offsets
) -> None:
    """Run the layers, leaving the log ratios, the guide gain and the state in `layers[0:3]`."""
    ring, layers, windows = scratch.ring, scratch.layers, scratch.windows
    width, n_state, channels = _padded_width(count), len(weights.gate), row(offsets.channels)
    front, hidden, state = row(layers, 0), row(layers, 1), row(layers, 2)
    window, bands, guided = offsets.window, len(weights.write), scratch.kept.shape[1] > 1
    for c in range(n_state):
        prefetch(row(streams[0], c * streams[2]), count)
        prefetch(row(streams[1], c * streams[2]), count)
        values = offset_pointers(row(ring, 0, c), first(row(windows, 1), window))
        taps = row(weights.spread, c)
        _apply_taps(width, (row(layers, 0, c),), (values, first(taps, window), taps[len(window)]))
    affine_rows(hidden, channels, front, channels, weights.gate, width, False)
    _activate(n_state * ring.shape[2], (hidden, state), (hidden, row(ring, _slot(index, ring))))
    affine_rows(state, channels, hidden, channels, weights.mix, width, True)
    for c in range(0 if guided else 2, 2 + bands):  # The two sums, and then the features.
        values = offset_pointers(row(ring, 0, n_state + 1 + c), first(row(windows), window))
        taps = row(weights.window, c)
        target = row(layers, 1, c) if c < 2 else row(layers, 0, c - 2)
        _apply_taps(width, (target,), (values, first(taps, window), taps[len(window)]))
    affine_rows(front, channels, state, channels, weights.write, width, True)
    _divide(width if guided else 0, (hidden,), (hidden, row(layers, 1, 1)))


@inlined
def _shrink(
    index: int,
    z: int,
    y: int,
    count: int,
    gains: Any,
    weights: Matrices,
    scratch: Scratch,
    offsets: Offsets,
) -> None:
    kept, removed, pixels = scratch.kept, scratch.removed, scratch.pixels
    width = _padded_width(count)
    entry = index % len(kept)
    precision = row(scratch.ring, _slot(index, scratch.ring), len(weights.gate))
    for p in range(len(removed)):
        noise = row(pixels, 1, 2 * z + (p >> 2), 2 * y + (p >> 1 & 1))
        patch = row(offsets.patches, p & 1)
        matrix_rows(
            row(removed, p), row(offsets.channels), noise, patch, weights.analysis, width, False
        )
    for b in range(kept.shape[3]):
        q = offset_pointers(row(kept, entry, 0, 0, b), offsets.kept_phases)
        consts = row(weights.constants, b)
        d = offset_pointers(row(removed, 0, b), offsets.removed_phases)
        terms = row(scratch.layers, 0, b), precision, gains[b] * consts[2], consts[0], consts[1]
        if kept.shape[1] > 1:
            g = offset_pointers(row(kept, entry, 1, 0, b), offsets.kept_phases)
            _guided_residual(width, d, (q, d, g, row(scratch.layers, 1), consts[4], *terms))
        else:
            _unguided_residual(width, d, (q, d, *terms))
    for p in range(len(removed)):
        result = row(pixels, 3, 2 * z + (p >> 2), 2 * y + (p >> 1 & 1), p & 1)
        bands, sources = row(removed, p & ~1), row(offsets.coefficients, p & 1)
        matrix_rows(result, row(offsets.lines), bands, sources, weights.synthesis, width, True)
