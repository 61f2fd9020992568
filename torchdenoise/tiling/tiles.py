"""A tile of a large image, and putting the results of all tiles together."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.memory import release_free_memory
from ..ops.axes import Sides, per_axis
from ..ops.borders import last_axes

_LARGE_TILE = 2**21  # In values.


class Tile(NamedTuple):
    """A part of an image, as a slice for each spatial axis.

    Attributes:
        read: The pixels that are processed, which include a halo of context on each side.
        keep: The part of those that is not halo.
        target: Where that part lies in the image.
        size: The size of the whole image.
        is_whole: Whether this is the only tile.
    """

    read: tuple[slice, ...]
    keep: tuple[slice, ...]
    target: tuple[slice, ...]
    size: tuple[int, ...]
    is_whole: bool = False

    def of(self, values: Any) -> Any:
        """This tile of an image, or of a map that broadcasts to it. Anything else is unchanged."""
        is_cut = isinstance(values, Tensor) and not self.is_whole
        return _sliced(values, self.read) if is_cut else values

    def mask(self, like: Tensor) -> Tensor:
        """1 on the part to keep, and 0 on the halo."""
        mask = like.new_zeros(like.shape[-len(self.size) :])
        mask[self.keep] = 1
        return mask[None, None]

    def owned(self, samples: Tensor, step: Sides) -> Tensor:
        """Of samples `step` pixels apart, those that this tile and no other counts, flattened."""
        if self.is_whole:
            return samples.flatten(-len(self.size))
        axes = zip(self.keep, self.target, self.size, per_axis(step, len(self.size)), strict=True)
        own = [
            slice(keep.start // apart, None if target.stop == side else keep.stop // apart)
            for keep, target, side, apart in axes
        ]
        return _sliced(samples, own).flatten(-len(own))


def _sliced(values: Tensor, slices: Sequence[slice]) -> Tensor:
    sides = zip(slices, values.shape[-len(slices) :], strict=True)
    return values[last_axes([part if side > 1 else slice(None) for part, side in sides])]


def single_tile(size: Sequence[int]) -> list[Tile]:
    # Under Dynamo, a bound would tie the graph to this size.
    is_open = torch.compiler.is_dynamo_compiling()
    everything = tuple([slice(0, None if is_open else side) for side in size])
    return [Tile(everything, everything, everything, tuple(size), True)]


def crop_tile(starts: Sequence[int], sides: Sequence[int], size: Sequence[int]) -> Tile:
    """A region with no halo."""
    region = tuple([slice(a, a + side) for a, side in zip(starts, sides, strict=True)])
    return Tile(region, tuple(map(slice, sides)), region, tuple(size))


def in_tiles(function: Callable[[Tile], Tensor], tiles: list[Tile]) -> Tensor:
    """The image put together from `function`'s result for each tile."""
    if len(tiles) == 1:
        return function(tiles[0])
    result: Any = None
    with request_tiling(None):  # A tile is not tiled again.
        for tile in with_progress(tiles):
            piece = function(tile)[last_axes(tile.keep)]
            if result is None:  # Made from a piece, so that under vmap it has the mapped axis.
                result = piece.new_empty((*piece.shape[: -len(tile.size)], *tile.size))
            result[last_axes(tile.target)] = piece
            is_large = piece.numel() > _LARGE_TILE
            del piece  # As a view, it keeps the whole tile in memory.
            if is_large:
                release_free_memory()
    return result


class TilingRequest(NamedTuple):
    """What `Tiled` asks of the modules in it. `halo` is for those that do not state their own."""

    tile: Sides
    halo: Sides | None


Progress = Callable[[list[Tile]], Iterable[Tile]]
_request: ContextVar[TilingRequest | None] = ContextVar("tiling request", default=None)
_progress: ContextVar[Progress] = ContextVar("tile progress", default=iter)


@contextmanager
def _set_for_call(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """As in `torch.autocast`, so that the value passes through any override of `forward`."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


request_tiling = partial(_set_for_call, _request)
tile_progress = partial(_set_for_call, _progress)  # Takes a progress bar for each pass over tiles.


def requested_tiling() -> TilingRequest | None:
    return None if torch.compiler.is_dynamo_compiling() else _request.get()


def with_progress(tiles: list[Tile]) -> Iterable[Tile]:
    return tiles if torch.compiler.is_dynamo_compiling() else _progress.get()(tiles)
