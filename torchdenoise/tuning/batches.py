"""Batches of random crops, for training and for validation."""

import sys
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base import Measurements
from ..ops.axes import spatial_axes
from ..tiling.tiles import Tile, crop_tile
from .examples import HELD_OUT, Example, Examples, Groups

_BLOCK = 32


class Batch(NamedTuple):
    """`(N, C, H, W)` float crops. `clean` and `sigma` are None if unknown.

    Attributes:
        counted: The mask of the pixels that count in the loss.
        measurements: For each crop, what was measured in its whole image, if anything was.
    """

    noisy: Tensor
    clean: Tensor | None
    sigma: Tensor | None
    counted: Tensor
    measurements: list[Measurements] | None


class Cropper(NamedTuple):
    """Makes batches on `device` from crops of up to `side` pixels, or else from whole images."""

    side: int | None
    generator: torch.Generator
    device: torch.device
    measure: Callable[[Tensor], Measurements] | None

    def split(self, examples: Examples) -> tuple[Iterator[Batch], Iterator[Batch]]:
        """Return the batches for training, and those for validation."""
        if examples.held_out is not None:
            return self._batches(examples.training, None), self._batches(examples.held_out, None)
        return self._batches(examples.training, False), self._batches(examples.training, True)

    def _batches(self, groups: Groups, held_out: bool | None) -> Iterator[Batch]:
        """`held_out` says whether the held-out blocks count, or the rest. If None, all do."""
        for group in groups:
            if len({(one.noisy.shape[1], one.clean is None) for one in group}) > 1:
                raise ValueError("noisy images need the same channel count, and all or none paired")
            group = _in_one_dtype(group)
            for part in [group] if self.side else _by_size(group):
                axes, limit = spatial_axes(part[0].noisy), self.side or sys.maxsize
                sides = [min(limit, *(one.noisy.shape[dim] for one in part)) for dim in axes]
                crops = [self._crop(one, sides, held_out) for one in part]
                *maps, measurements = zip(*crops, strict=True)
                tensors: Any = [None if x[0] is None else torch.cat(x) for x in maps]
                yield Batch._make([*tensors, None if self.measure is None else list(measurements)])

    def _crop(self, example: Example, sides: list[int], held_out: bool | None) -> list[Any]:
        size = example.noisy.shape[2:]
        measurements = None if self.measure is None else self.measure(example.noisy)
        grid = 2 if measurements is not None and measurements.color == "mosaic" else 1
        starts = [
            int(torch.randint(whole - side + 1, (), generator=self.generator)) // grid * grid
            for whole, side in zip(size, sides, strict=True)
        ]
        tile = crop_tile(starts, sides, size)
        counted = _held_out_blocks(tile, self.side or sys.maxsize, example.number)
        counted = torch.ones_like(counted) if held_out is None else counted == held_out
        maps = [*map(tile.of, example[:3]), counted.view(*[1] * len(size), *sides[-2:])]
        maps = [None if x is None else x.to(self.device) for x in maps]
        return [*maps, None if measurements is None else measurements.in_tile(tile)]


def _in_one_dtype(group: list[Example]) -> list[Example]:
    """A batch gets the widest dtype of its images, and what is measured in them must match it."""
    dtype = reduce(torch.promote_types, [one.noisy.dtype for one in group])
    return [one._replace(noisy=one.noisy.to(dtype)) for one in group]


def _by_size(group: list[Example]) -> list[list[Example]]:
    sizes = dict.fromkeys(one.noisy.shape[2:] for one in group)
    return [[one for one in group if one.noisy.shape[2:] == size] for size in sizes]


def _held_out_blocks(tile: Tile, crop: int, shift: int) -> Tensor:
    """A pattern that is fixed to the image. It differs between images, for a setting per pixel."""
    block = max(1, min(_BLOCK, min(crop, *tile.size[-2:]) // 4))
    rows, columns = [torch.arange(part.start, part.stop) // block for part in tile.read[-2:]]
    return (2 * rows[:, None] + columns + shift) % HELD_OUT == HELD_OUT - 1
