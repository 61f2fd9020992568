"""Working through a large image in overlapping tiles."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops.axes import Sides, per_axis
from ..ops.borders import last_axes


class Tile(NamedTuple):
    """A slice for each axis: what is read, the part of that to keep, and where that belongs.

    `size` is that of the whole image.
    """

    read: tuple[slice, ...]
    keep: tuple[slice, ...]
    place: tuple[slice, ...]
    size: tuple[int, ...]

    def of(self, values: Any) -> Any:
        """This tile of an image, or of a map that broadcasts to it. Anything else serves all."""
        return _sliced(values, self.read) if isinstance(values, Tensor) else values

    def mask(self, like: Tensor) -> Tensor:
        """1 on the part to keep of what is read, and 0 on its halo."""
        mask = like.new_zeros(like.shape[-len(self.size) :])
        mask[self.keep] = 1
        return mask[None, None]

    def owned(self, samples: Tensor, step: Sides) -> Tensor:
        """Of samples `step` pixels apart, those that this tile and no other counts, in a row."""
        steps = per_axis(step, len(self.size))
        own = [
            slice(keep.start // apart, None if place.stop == side else keep.stop // apart)
            for keep, place, side, apart in zip(
                self.keep, self.place, self.size, steps, strict=True
            )
        ]
        return _sliced(samples, own).flatten(-len(own))


def _sliced(values: Tensor, slices: Sequence[slice]) -> Tensor:
    sides = zip(slices, values.shape[-len(slices) :], strict=True)
    return values[last_axes([part if side > 1 else slice(None) for part, side in sides])]


def whole(size: Sequence[int]) -> list[Tile]:
    """The image as its only tile."""
    everything = tuple([slice(0, side) for side in size])
    return [Tile(everything, everything, everything, tuple(size))]


def tiles(size: Sequence[int], tile: Sides, halo: Sides, grid: Sides = 1) -> list[Tile]:
    """Tiles of up to `tile` pixels a side, read with `halo` more from multiples of `grid`."""

    def along(side: int, tile: int, halo: int, grid: int) -> Iterator[tuple[slice, slice, slice]]:
        count, halo = -(-side // tile), -(-halo // grid) * grid
        step = -(-side // (count * grid)) * grid
        for start in range(0, side, step):
            stop = min(start + step, side)
            first = max(0, min(start - halo, (side - 2 * halo) // grid * grid))
            # Its length matches the image's modulo the grid, so that odd bands are padded alike.
            last = max(stop + halo, first + 2 * halo) + side % grid
            yield slice(first, last), slice(start - first, stop - first), slice(start, stop)

    layouts = product(*map(along, size, *[per_axis(v, len(size)) for v in (tile, halo, grid)]))
    return [Tile._make([*zip(*axes, strict=True), tuple(size)]) for axes in layouts]


def tile_of_at_most(samples: int, size: Sequence[int], halo: Sequence[int]) -> list[int]:
    """The tile that reads about so many samples. What a short axis leaves goes to the others."""
    sides, left = list(size), float(samples)
    for done, dim in enumerate(sorted(range(len(size)), key=size.__getitem__)):
        read = min(size[dim], round(left ** (1 / (len(size) - done))))
        left /= read
        if read < size[dim]:
            sides[dim] = max(read - 2 * halo[dim], halo[dim], 1)
    return sides


def in_tiles(function: Callable[[Tile], Tensor], layout: list[Tile]) -> Tensor:
    """The image put together from `function`'s result for what each tile reads."""
    if len(layout) == 1:
        return function(layout[0])
    result: Any = None
    with tiling(None):  # A tile is not tiled again.
        for tile in watched(layout):
            piece = function(tile)[last_axes(tile.keep)]
            if result is None:  # Made from a piece, so that under vmap it has any input's axis.
                result = piece.new_empty((*piece.shape[: -len(tile.size)], *tile.size))
            result[last_axes(tile.place)] = piece
            del piece  # It holds on to the whole tile.
    return result


class Tiling(NamedTuple):
    """What `Tiled` asks of the modules in it. `halo` is for those that state none."""

    tile: Sides
    halo: Sides | None

    def covers(self, size: Sequence[int]) -> bool:
        """Whether one tile holds an image of this size."""
        return all(
            [side <= most for side, most in zip(size, per_axis(self.tile, len(size)), strict=True)]
        )

    def for_unknown(self, size: Sequence[int]) -> list[Tile]:
        """The tiles for such a module. Its grid is taken to divide both the tile and the halo."""
        if self.halo is None:
            return whole(size)
        pairs = zip(per_axis(self.tile, len(size)), per_axis(self.halo, len(size)), strict=True)
        return tiles(size, self.tile, self.halo, [math.gcd(*pair, 64) for pair in pairs])


_tiling: ContextVar[Tiling | None] = ContextVar("tiling", default=None)


@contextmanager
def tiling(asked: Tiling | None) -> Iterator[None]:
    """Holds for one call, as `torch.autocast` does, so that it passes any override of `forward`."""
    token = _tiling.set(asked)
    try:
        yield
    finally:
        _tiling.reset(token)


Watcher = Callable[[list[Tile]], Iterable[Tile]]
_watcher: ContextVar[Watcher] = ContextVar("watcher", default=iter)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Has each pass over tiles run through `watcher`, which may show its progress."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def watched(layout: list[Tile]) -> Iterable[Tile]:
    return layout if torch.compiler.is_dynamo_compiling() else _watcher.get()(layout)


def asked_tiling() -> Tiling | None:
    return None if torch.compiler.is_dynamo_compiling() else _tiling.get()
