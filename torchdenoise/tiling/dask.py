"""Sampling a Dask array, and mapping a function over its overlapping chunks."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import overlap, trim_internal

from .plan import plan_tiles
from .strips import strips
from .tiles import Tile


def sample_strips_lazily(x: Any, cell: int = 1) -> Any:
    """The `strips` of each plane, counted in cells. A chunk is cut in the task that reads it."""
    kept = []
    for chunks in x.chunks[-2:]:
        cells = np.arange(count := -(-sum(chunks) // cell))
        chosen = np.concatenate([cells[part] for part in strips(count)])
        indices = (cell * chosen[:, None] + np.arange(cell)).ravel()
        edges = pairwise([0, *accumulate(chunks)])
        kept.append([indices[(a <= indices) & (indices < b)] - a for a, b in edges])

    def cut(block: np.ndarray, block_id: Any = None) -> np.ndarray:
        return block[..., kept[0][block_id[-2]][:, None], kept[1][block_id[-1]]]

    sizes = [tuple(map(len, own)) for own in kept]
    return x.map_blocks(cut, chunks=(*x.chunks[:-2], *sizes), meta=x._meta)


def object_per_chunk(function: Callable[..., Any], x: Any, *others: Any) -> Any:
    """An array that holds `function(chunk's index, chunk, *others' chunks)` for each chunk."""

    def boxed(*blocks: np.ndarray, block_id: Any = None) -> np.ndarray:
        box = np.empty([1] * len(block_id), object)
        box[(0,) * box.ndim] = function(block_id, *blocks)
        return box

    meta = np.empty([0] * x.ndim, object)
    return da.map_blocks(boxed, x, *others, chunks=(1,) * x.ndim, meta=meta)


def plan_chunks(chunks: Sequence[int], halo: int, grid: int) -> list[int]:
    """Where new chunks meet along an axis. Dask needs each to be at least as long as the halo."""
    side = sum(chunks)
    tiles = plan_tiles([side], halo, grid, max(*chunks, 2 * halo))
    return [0, *[t.target[0].start for t in tiles[1:] if t.target[0].start + halo <= side], side]


def map_chunks(
    function: Callable[..., np.ndarray],
    x: Any,
    per_image: Any,
    edges: list[list[int]],
    halos: Sequence[int],
) -> Any:
    """`function(tile, chunk, objects)` of `(..., C, *size)` images, in chunks with `edges`."""
    first = x.ndim - len(edges)
    depth = {first + k: halos[k] * (len(own) > 2) for k, own in enumerate(edges)}

    def denoise(block: np.ndarray, objects: np.ndarray, block_id: Any = None) -> np.ndarray:
        read = tuple(
            slice(max(0, own[k] - halo), min(own[-1], own[k + 1] + halo))
            for own, halo, k in zip(edges, halos, block_id[first:], strict=True)
        )
        return function(Tile(read, read, read, x_size), block, objects)

    x_size, lengths = x.shape[first:], [tuple(np.diff(own).tolist()) for own in edges]
    # `map_overlap` itself would overlap `per_image` too, and hold every chunk meanwhile.
    blocks = x.rechunk((*x.chunks[: first - 1], -1, *lengths))
    blocks = overlap(blocks, depth, "none", allow_rechunk=False)
    return trim_internal(da.map_blocks(denoise, blocks, per_image, meta=x._meta), depth, "none")
