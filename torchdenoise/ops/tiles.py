"""Working through a large image in overlapping tiles."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple, cast

from torch import Tensor


class Tile(NamedTuple):
    """Indices of a tile: what is read, the part of that to keep, and where that belongs."""

    read: tuple[Any, slice, slice]
    keep: tuple[Any, slice, slice]
    place: tuple[Any, slice, slice]

    def of(self, value: Any) -> Any:
        """This tile of a map that broadcasts to the image. Anything else serves all tiles."""
        if not isinstance(value, Tensor):
            return value
        _, rows, columns = self.read
        rows = rows if value.shape[-2] > 1 else slice(None)
        return value[..., rows, columns if value.shape[-1] > 1 else slice(None)]


def tiles(height: int, width: int, tile: int, reach: int, grid: int = 1) -> list[Tile]:
    """Tiles of up to `tile` pixels a side, read with `reach` more from multiples of `grid`."""
    reach = -(-reach // grid) * grid

    def along(size: int) -> Iterator[tuple[slice, slice, slice]]:
        count = -(-size // tile)
        step = -(-size // (count * grid)) * grid
        for start in range(0, size, step):
            stop = min(start + step, size)
            first = max(0, min(start - reach, (size - 2 * reach) // grid * grid))
            # Its length matches the image's modulo the grid, so that odd bands are padded alike.
            last = max(stop + reach, first + 2 * reach) + size % grid
            yield slice(first, last), slice(start - first, stop - first), slice(start, stop)

    return [
        Tile(*((..., rows, columns) for rows, columns in zip(down, across, strict=True)))
        for down, across in product(along(height), along(width))
    ]


def in_tiles(function: Callable[..., Tensor], layout: list[Tile], x: Tensor, *maps: Any) -> Tensor:
    """`function(x, *maps)`, for one whose every output depends only on inputs within the reach."""
    if len(layout) == 1:
        return function(x, *maps)
    whole = None
    for tile in layout:
        piece = function(x[tile.read], *map(tile.of, maps))[tile.keep]
        # Made from a piece, so that under vmap it has the axis of any input.
        whole = piece.new_empty(x.shape) if whole is None else whole
        whole[tile.place] = piece
    return cast(Tensor, whole)
