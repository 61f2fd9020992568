"""The planner: it makes the tiles of images, the slabs of stacks and the chunks of Dask arrays."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from ..backend.dispatch import is_eager
from ..ops.axes import Sides, per_axis
from .tiles import Tile, TilingRequest, single_tile


def plan_tiles(
    size: Sequence[int],
    halo: Sides | None,
    grid: Sides = 1,
    limit: Sides | None = None,
    request: TilingRequest | None = None,
) -> list[Tile]:
    """Overlapping tiles that cover an image. There is one tile unless something limits its size.

    Args:
        size: The size of the image.
        halo: The radius of the method's receptive field; None if that is not known.
        grid: Tiles start on multiples of this, as a method that downsamples needs.
        limit: The largest tile that suits the method's memory use. A traced graph ignores it.
        request: The tile, and if needed the halo, that the user asked for through `Tiled`.
    """
    dims, sides = len(size), list(size)
    if halo is None and request is not None and request.halo is not None:
        pairs = zip(per_axis(request.tile, dims), per_axis(request.halo, dims), strict=True)
        halo, grid = request.halo, [math.gcd(*pair, 64) for pair in pairs]
    limit = limit if is_eager() else None
    if halo is None or (limit is None and request is None):
        return single_tile(size)
    halos = per_axis(halo, dims)
    if limit is not None:
        # An axis is not cut if a tile with its halo would read all of it.
        axes = zip(sides, per_axis(limit, dims), halos, strict=True)
        sides = [
            side if side <= largest + 2 * overlap else largest for side, largest, overlap in axes
        ]
    if request is not None:
        sides = list(map(min, sides, per_axis(request.tile, dims)))
    if sides == list(size):
        return single_tile(size)
    spans = product(*map(_spans, size, sides, halos, per_axis(grid, dims)))
    return [Tile._make([*zip(*axes, strict=True), tuple(size), False]) for axes in spans]


def _spans(side: int, tile: int, halo: int, grid: int) -> Iterator[tuple[slice, slice, slice]]:
    """The `read`, `keep` and `target` of each tile along one axis."""
    count, halo = -(-side // tile), -(-halo // grid) * grid
    step = -(-side // (count * grid)) * grid
    for start in range(0, side, step):
        stop = min(start + step, side)
        first = max(0, min(start - halo, (side - 2 * halo) // grid * grid))
        # Its length matches the image's modulo the grid, so that odd bands are padded alike.
        last = max(stop + halo, first + 2 * halo) + side % grid
        yield slice(first, last), slice(start - first, stop - first), slice(start, stop)


def limit_for_samples(samples: int, size: Sequence[int], halo: Sequence[int]) -> list[int]:
    """The `limit` at which a tile reads about so many samples, halo included."""
    sides, left = list(size), float(samples)
    for done, dim in enumerate(sorted(range(len(size)), key=size.__getitem__)):
        read = min(size[dim], round(left ** (1 / (len(size) - done))))
        left /= read  # What a short axis does not need goes to the others.
        if read < size[dim]:
            sides[dim] = max(read - 2 * halo[dim], halo[dim], 1)
    return sides
