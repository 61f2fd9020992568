"""Filling by mirroring on a CPU, where the work can be limited to the missing pixels."""

import numpy as np
import torch
from torch import Tensor


def mirrored(x: Tensor, missing: Tensor) -> Tensor:
    planes = x.reshape(-1, *x.shape[-2:]).clone(memory_format=torch.contiguous_format)
    for index, holes in enumerate(missing.reshape(planes.shape).numpy(force=True)):
        if holes.all():
            planes[index] = 0
            continue
        while holes.any():  # Twice at most, as a pixel may have none to copy in its row or column.
            targets, sources, holes = _mirror_images(holes)
            flat = planes[index].view(-1)
            flat[torch.from_numpy(targets)] = flat[torch.from_numpy(sources)]
    return planes.reshape(x.shape)


def _mirror_images(holes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The flat places of the holes that can be filled, those to copy from, and the holes left."""
    targets = np.flatnonzero(holes)
    places = np.unravel_index(targets, holes.shape)
    nearest, sources = np.full(len(targets), holes.size), targets.copy()
    for axis, stride in ((1, 1), (0, holes.shape[1])):
        side = holes.shape[axis]
        counts = np.expand_dims(np.arange(side, dtype=np.int32), 1 - axis)
        for step in (1, -1):
            turned = np.flip(holes, axis) if step < 0 else holes
            last = np.maximum.accumulate(np.where(turned, np.int32(-1), counts), axis)
            edge = (np.flip(last, axis) if step < 0 else last)[places].astype(np.int64)
            own = places[axis] if step > 0 else side - 1 - places[axis]
            distance = own - edge
            # Past the image's end the mirror image folds back.
            back = (distance - 1) % (2 * edge + 2).clip(1)
            mirror = edge - np.minimum(back, 2 * edge + 1 - back)
            found = targets - step * stride * (own - mirror).clip(0, own)
            found = np.where(
                holes.flat[found], targets - step * stride * distance.clip(0, own), found
            )
            better = (edge >= 0) & (distance < nearest)
            nearest, sources = np.where(better, distance, nearest), np.where(better, found, sources)
    done, left = nearest < holes.size, holes.copy()
    left.flat[targets[done]] = False
    return targets[done], sources[done], left
