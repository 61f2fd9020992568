"""Filling missing pixels by mirroring. This CPU version limits most work to those pixels."""

import numpy as np
import torch
from torch import Tensor


def mirrored(x: Tensor, missing: Tensor) -> Tensor:
    planes = x.reshape(-1, *x.shape[-2:]).clone(memory_format=torch.contiguous_format)
    for index, mask in enumerate(missing.reshape(planes.shape).numpy(force=True)):
        if mask.all():
            planes[index] = 0
            continue
        while mask.any():  # At most two passes: a pixel's row and column may both be all missing.
            targets, sources, mask = _mirror_sources(mask)
            flat = planes[index].view(-1)
            flat[torch.from_numpy(targets)] = flat[torch.from_numpy(sources)]
    return planes.reshape(x.shape)


def _mirror_sources(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the flat indices of fillable pixels and of their sources, and the remaining mask."""
    targets = np.flatnonzero(mask)
    coordinates = np.unravel_index(targets, mask.shape)
    nearest, sources = np.full(len(targets), mask.size), targets.copy()
    for axis, stride in ((1, 1), (0, mask.shape[1])):
        side = mask.shape[axis]
        indices = np.expand_dims(np.arange(side, dtype=np.int32), 1 - axis)
        for step in (1, -1):
            flipped = np.flip(mask, axis) if step < 0 else mask
            last = np.maximum.accumulate(np.where(flipped, np.int32(-1), indices), axis)
            edge = (np.flip(last, axis) if step < 0 else last)[coordinates].astype(np.int64)
            position = coordinates[axis] if step > 0 else side - 1 - coordinates[axis]
            distance = position - edge
            # At the image border the reflection is reflected again.
            back = (distance - 1) % (2 * edge + 2).clip(1)
            mirror = edge - np.minimum(back, 2 * edge + 1 - back)
            found = targets - step * stride * (position - mirror).clip(0, position)
            at_edge = targets - step * stride * distance.clip(0, position)
            found = np.where(mask.flat[found], at_edge, found)
            better = (edge >= 0) & (distance < nearest)
            nearest, sources = np.where(better, distance, nearest), np.where(better, found, sources)
    done, remaining = nearest < mask.size, mask.copy()
    remaining.flat[targets[done]] = False
    return targets[done], sources[done], remaining
