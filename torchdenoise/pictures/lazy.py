"""`denoise` for Dask arrays: each image is measured whole, and then denoised chunk by chunk."""

import math
import warnings
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import torch
from dask.array.overlap import overlap, trim_internal
from dask.graph_manipulation import bind
from torch import Tensor

from ..auto import AutoDenoiser, Measured
from ..backend.records import changed
from ..core.planes import mapped
from ..core.tiles import Tile
from ..inputs.images import as_batch
from ..inputs.safeguards import AS_FLOATS, check_sigma, watch_rounding
from ..noise.estimator import strips
from ..noise.profile import NoiseProfile
from ..ops.axes import per_axis
from .arrays import as_tensors, channels_first, check_channel_axis, through_numpy
from .kinds import Kind, check_color, kind_of
from .missing import around, filled, missing_in

_SLAB = 2**24  # The most values that one task measures, unless a slice has more.


class Image(NamedTuple):
    """What is known of one image. `noise` is σ or a profile, if one was given."""

    kind: Kind
    noise: Any
    measured: Any = None


def denoise_lazily(auto: AutoDenoiser, x: Any, sigma: Any, axis: int | None, color: str) -> Any:
    dims, ndim = auto._spatial_ndim, x.ndim
    if any(map(math.isnan, x.shape)):
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    check_channel_axis(axis, x.shape, dims)

    def stacked(x: Any) -> Any:
        """With a leading axis, and then the channels."""
        return (x if axis is None else da.moveaxis(x, axis, -1 - dims))[(None,) * (dims + 2 - ndim)]

    stack, added = stacked(x), (0,) * (dims + 2 - ndim)
    like = as_tensors(np.empty((), x.dtype))[0].expand(stack.shape)[added]
    check_color(color, as_batch(like, "image", dims).shape[1])
    noise = auto._noise_for(like, channels_first(sigma, axis, ndim, dims))
    if not x.size:
        return x
    images = _measured(auto, stack, noise, color)
    images = images.rechunk((*stack.chunks[: -1 - dims], *[1] * (1 + dims)))
    # Read anew once the measurement has ended, so that no chunk waits in memory for that.
    result = _denoised(auto, stacked(bind(x, images)), images, color).rechunk(stack.chunks)[added]
    return result if axis is None else da.moveaxis(result, -1 - dims, axis)


def _measured(auto: AutoDenoiser, stack: Any, noise: Any, color: str) -> Any:
    """An array of an `Image` for each, from the same strips as in memory. Volumes go in slabs."""
    counts = stack.shape[: -1 - auto._spatial_ndim]
    recognise, measure = partial(_recognised, noise, color, counts), partial(_measure, auto)
    chunks = (1,) * len(counts) + (-1,) * (1 + auto._spatial_ndim)
    if auto._spatial_ndim == 2:
        parts = _sampled(stack).rechunk(chunks)
        return _for_each_chunk(measure, parts, _for_each_chunk(recognise, parts))
    middle = _sampled(stack[..., stack.shape[-3] // 2, None, :, :]).rechunk(chunks)
    known = _for_each_chunk(recognise, middle)
    depth = max(1, min(stack.chunksize[-3], _SLAB * math.prod(counts) // middle.size))
    slabs = _sampled(stack).rechunk((*chunks[:-3], depth, -1, -1))
    return _for_each_chunk(_joined, _for_each_chunk(measure, slabs, known).rechunk({-3: -1}))


def _sampled(x: Any) -> Any:
    """The `strips` of each plane. Each chunk is cut down in the step that reads it."""
    kept = []
    for chunks in x.chunks[-2:]:
        places = np.concatenate([np.arange(sum(chunks))[part] for part in strips(sum(chunks))])
        edges = pairwise([0, *accumulate(chunks)])
        kept.append([places[(a <= places) & (places < b)] - a for a, b in edges])

    def cut(block: np.ndarray, block_id: Any = None) -> np.ndarray:
        return block[..., kept[0][block_id[-2]][:, None], kept[1][block_id[-1]]]

    sizes = [tuple(map(len, own)) for own in kept]
    return x.map_blocks(cut, chunks=(*x.chunks[:-2], *sizes), meta=x._meta)


def _for_each_chunk(function: Any, x: Any, *others: Any) -> Any:
    """An array that holds one object for each chunk of `x`."""

    def boxed(*blocks: np.ndarray, block_id: Any = None) -> np.ndarray:
        box = np.empty([1] * len(block_id), object)
        box[(0,) * box.ndim] = function(block_id, *blocks)
        return box

    return da.map_blocks(
        boxed, x, *others, chunks=(1,) * x.ndim, meta=np.empty([0] * x.ndim, object)
    )


def _one_image(block: np.ndarray, dims: int) -> Tensor:
    x, masked = as_tensors(block.reshape(1, *block.shape[-1 - dims :]))
    return filled(x, missing_in(x, masked))


def _recognised(
    noise: Any, color: str, counts: tuple[int, ...], place: tuple[int, ...], middle: np.ndarray
) -> Image:
    index, dims = np.ravel_multi_index(place[: len(counts)], counts), len(place) - len(counts) - 1
    noise = mapped(lambda values: values[index % len(values), None], noise)
    if isinstance(noise, NoiseProfile):
        return Image(Kind(), noise)
    x = _one_image(middle, dims)
    check_sigma(x, None if noise is None else noise.amax(), warnings.warn, dims)
    return Image(kind_of(x, color, lambda _: None), noise)


@torch.no_grad()
def _measure(auto: AutoDenoiser, _: object, slab: np.ndarray, known: np.ndarray) -> Image:
    kind, noise, _ = known.item()
    found = auto._measure(kind.arranged(_one_image(slab, auto._spatial_ndim)), noise)
    return Image(kind, noise, found if noise is None else Measured(None, found.white))


def _joined(_: object, slabs: np.ndarray) -> Image:
    parts = [slab.measured for slab in slabs.flat]
    return changed(slabs.flat[0], measured=mapped(lambda *each: torch.cat(each, 2), *parts))


def _denoised(auto: AutoDenoiser, stack: Any, images: Any, color: str) -> Any:
    dims = auto._spatial_ndim
    leading, channels = stack.chunks[: -1 - dims], stack.shape[-1 - dims]
    # A mosaic is denoised in colour, at half its size.
    scales = np.array([1] * (dims - 2) + [2 if channels == 1 else 1] * 2)
    grids, halos = scales * per_axis(auto.grid, dims), np.array(auto._halo_for(channels))
    halos = -(-(scales * auto.halo if color == "mosaic" else halos) // grids) * grids
    chunks = list(map(_aligned, stack.chunks[-dims:], halos.tolist(), grids.tolist()))
    depths = [int(halo) * (len(own) > 1) for halo, own in zip(halos, chunks, strict=True)]
    denoised = _Chunks(auto, [[0, *accumulate(own)] for own in chunks], depths)
    depth = dict(enumerate(depths, stack.ndim - dims))
    blocks = stack.rechunk((*leading, channels, *chunks))
    # The steps of `map_overlap`, which would overlap `images` too, and meanwhile pile up chunks.
    blocks = overlap(blocks, depth, "none", allow_rechunk=False)
    return trim_internal(da.map_blocks(denoised, blocks, images, meta=stack._meta), depth, "none")


def _aligned(chunks: tuple[int, ...], halo: int, grid: int) -> tuple[int, ...]:
    """Chunks that start on the grid, and are not so short that their halo is most of the work."""
    side, step = sum(chunks), -(-max(max(chunks), 2 * halo) // grid) * grid
    count = max(1, (side - halo) // step + 1)
    return (*[step] * (count - 1), side - step * (count - 1))


class _Chunks:
    """Denoises a chunk with its halo. `edges` are where chunks meet, along each spatial axis."""

    def __init__(self, auto: AutoDenoiser, edges: list[list[int]], halos: list[int]) -> None:
        self.auto, self.edges, self.halos = auto, edges, halos
        self.__name__ = "denoise"

    @torch.no_grad()
    def __call__(self, block: np.ndarray, images: np.ndarray, block_id: Any = None) -> np.ndarray:
        dims = self.auto._spatial_ndim
        read = tuple(
            slice(max(0, edges[k] - halo), min(edges[-1], edges[k + 1] + halo))
            for edges, halo, k in zip(self.edges, self.halos, block_id[-dims:], strict=True)
        )
        tile = Tile(read, read, read, tuple(edges[-1] for edges in self.edges))

        def restore(x: Tensor) -> Tensor:
            parts = map(partial(self._part, tile), as_batch(x, "image", dims).split(1), images.flat)
            return torch.cat(list(parts)).reshape(x.shape)

        def watched(x: Tensor) -> Tensor:
            return watch_rounding(restore, x, warnings.warn, AS_FLOATS, dims)

        return through_numpy(lambda x, masked: around(watched, x, missing_in(x, masked)), block)

    def _part(self, tile: Tile, x: Tensor, image: Image) -> Tensor:
        kind, noise, measured = image
        if isinstance(noise, NoiseProfile):
            measured = Measured(noise, measured.white)
        measured = measured.on(kind.arranged_tile(tile))
        if isinstance(noise, Tensor):
            measured = Measured(kind.arranged_sigma(tile.of(noise), x), measured.white)
        return kind.restored(self.auto._apply_in_tiles(kind.arranged(x), measured), x)
