"""The steps of `denoise` for a Dask array: each image is analysed whole, and denoised in chunks."""

import math
import warnings
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import torch
from dask.graph_manipulation import bind
from torch import Tensor

from ..auto import AutoDenoiser
from ..backend.records import with_fields
from ..base import ImageModule, Measurements
from ..base.measurements import PER_PLANE
from ..inputs.images import as_batch
from ..noise.working_range import divided, find_beyond_range, multiplied
from ..ops.axes import per_axis
from ..preprocess.channels import MIN_SPECTRAL_CHANNELS, choose_color
from ..preprocess.missing import select
from ..tiling.dask import map_chunks, object_per_chunk, plan_chunks, sample_strips_lazily
from ..tiling.slices import map_tensors
from ..tiling.strips import slice_step
from ..tiling.tiles import Tile
from .checks import check_is_magnitude, estimate_warnings, sigma_warnings
from .containers import channels_first, check_channel_axis, unpack
from .prepared import PreparedImage

_SLAB = 2**24  # The most values that one task measures, unless a slice has more.


class LazyImage:
    """A Dask array as a `stack` with at least one leading axis, and then the channels.

    `batch` has the shape and dtype of its images, so that arguments are checked with no pixel read.
    """

    def __init__(self, x: Any, axis: int | None, dims: int) -> None:
        self.x, self.axis, self.dims = x, axis, dims
        self.stack, self.added = _stacked(x, axis, dims), (0,) * (dims + 2 - x.ndim)
        self.one_image = (1,) * (self.stack.ndim - 1 - dims) + (-1,) * (1 + dims)
        pixel = unpack(np.empty((), x.dtype), None, dims).pixels
        self._like = pixel.expand(self.stack.shape)[self.added]
        self.batch = as_batch(self._like, "image", dims, complex_ok=True)

    def noise_for(self, module: ImageModule, sigma: Any) -> Any:
        sigma = channels_first(sigma, self.axis, self.x.ndim, self.dims)
        return module._noise_for(self._like, sigma)

    def per_chunk(self, per_image: Any) -> Any:
        """Group an array of one object per image as the images are grouped."""
        return per_image.rechunk((*self.stack.chunks[: -1 - self.dims], *[1] * (1 + self.dims)))

    def after(self, analysis: Any) -> Any:
        """The stack, read again once `analysis` has ended, so that no chunk waits in memory."""
        return _stacked(bind(self.x, analysis), self.axis, self.dims)

    def like_input(self, result: Any) -> Any:
        result = result.rechunk(self.stack.chunks)[self.added]
        return result if self.axis is None else da.moveaxis(result, -1 - self.dims, self.axis)


def denoise_lazily(
    auto: AutoDenoiser, x: Any, sigma: Any, axis: int | None, nodata: float | None
) -> Any:
    image = LazyImage(x, axis, auto.spatial_dims)
    choose_color(auto.color, image.batch.shape[1], None, image.batch.is_complex())
    noise = image.noise_for(auto, sigma)
    if not x.size:
        return x
    measurements = image.per_chunk(_analyze(auto, image, noise, nodata))
    edges, halos = _plan(auto, image.stack)
    apply = partial(_apply, auto, nodata)
    return image.like_input(
        map_chunks(apply, image.after(measurements), measurements, edges, halos)
    )


def computed_sample(x: Any, axis: int | None, dims: int) -> np.ndarray:
    """The strips of some slices, with the axes of `x`, for `analyze`. `x` may be a map of σ."""
    x = x if isinstance(x, da.Array) else da.from_array(np.asarray(x))
    stack = _stacked(x, axis, dims)[(0,) * (dims + 2 - x.ndim)]
    step = slice_step(stack.shape[-3]) if dims == 3 else 1
    sample = sample_strips_lazily(stack[..., ::step, :, :] if step > 1 else stack).compute()
    return sample if axis is None else np.moveaxis(sample, -1 - dims, axis)


def _stacked(x: Any, axis: int | None, dims: int) -> Any:
    """With at least one leading axis, and then the channels."""
    if any(map(math.isnan, x.shape)):
        raise ValueError("image has chunks of unknown size; call its compute_chunk_sizes() first")
    check_channel_axis(axis, x.shape, dims)
    return (x if axis is None else da.moveaxis(x, axis, -1 - dims))[(None,) * (dims + 2 - x.ndim)]


def prepared_block(block: np.ndarray, dims: int, nodata: float | None) -> tuple[PreparedImage, Any]:
    x, masked, pack = unpack(block, -1 - dims, dims)
    return PreparedImage(x, dims, masked, nodata), pack


def _analyze(auto: AutoDenoiser, image: LazyImage, noise: Any, nodata: float | None) -> Any:
    """An array of each image's `Measurements`, from the same strips as in memory."""
    stack, dims, one_image = image.stack, image.dims, image.one_image
    counts = stack.shape[: -1 - dims]

    def pixels(block: np.ndarray) -> Tensor:
        return as_batch(prepared_block(block, dims, nodata)[0].pixels, "image", dims, True)

    def given_for(index: tuple[int, ...], block: np.ndarray) -> Measurements:
        number, x = np.ravel_multi_index(index[: len(counts)], counts), pixels(block)
        own = map_tensors(lambda values: values[number % len(values), None], noise)
        check_is_magnitude(x, auto.noise, dims)
        if isinstance(own, Tensor) and auto.noise != "speckle":
            warn(sigma_warnings(x, own.amax(), dims))
        x, own, unit = auto._rescaled(x, own)
        return with_fields(auto._given(x, own, detect=True), unit=unit)

    @torch.no_grad()
    def measured(_: object, block: np.ndarray, given: np.ndarray) -> Measurements:
        measurements = auto._analyze(divided(pixels(block), given.item().unit), given.item())
        warn(estimate_warnings(measurements, auto))
        return measurements

    def joined(_: object, slabs: np.ndarray) -> Measurements:
        def join(name: str) -> Any:
            parts = [getattr(slab, name) for slab in slabs.flat]
            return map_tensors(lambda *each: torch.cat(each, 2), *parts)

        names = [*PER_PLANE, "noise"] if noise is None else PER_PLANE
        return with_fields(slabs.flat[0], **{name: join(name) for name in names})

    cell = 2 if auto.color == "mosaic" else 1  # A mosaic is measured at half its size.
    sample = stack if auto._needs_whole_planes else sample_strips_lazily(stack, cell)
    if dims == 2:
        sample = sample.rechunk(one_image)
        found = object_per_chunk(measured, sample, object_per_chunk(given_for, sample))
    else:  # The channels are judged by one or a few slices, and the noise is measured in slabs.
        count, size = stack.shape[-3], math.prod(sample.shape[-4:]) // stack.shape[-3]
        is_spectral = _widest_color(auto, stack.shape[-4]) == "spectral"
        chosen = (
            slice(None, None, slice_step(count))
            if is_spectral
            else slice(count // 2, count // 2 + 1)
        )
        middle = sample[..., chosen, :, :].rechunk(one_image)
        depth = max(1, min(stack.chunksize[-3], _SLAB // size))
        slabs = sample.rechunk((*one_image[:-3], depth, -1, -1))
        found = object_per_chunk(measured, slabs, object_per_chunk(given_for, middle))
        found = object_per_chunk(joined, found.rechunk({-3: -1}))
    return found


def _widest_color(auto: AutoDenoiser, channels: int) -> str:
    """The treatment to prepare for, before any pixel is read."""
    may_be_spectral = auto.color == "auto" and channels >= MIN_SPECTRAL_CHANNELS
    return "spectral" if may_be_spectral else choose_color(auto.color, channels)


def _plan(auto: AutoDenoiser, stack: Any) -> tuple[list[list[int]], list[int]]:
    """Where chunks meet along each spatial axis, and their halo."""
    dims, channels = auto.spatial_dims, stack.shape[-1 - auto.spatial_dims]
    # A mosaic that is only detected later gets the halo of a grey image. Its own is four times as
    # wide, for little gain, and would slow down every grey image. `color="mosaic"` is exact.
    halo = auto._local_halo(_widest_color(auto, channels))
    if halo is None:
        raise ValueError(
            f"the receptive field of {type(auto.denoiser).__name__} is not known, so it cannot run "
            "in chunks. Give denoiser=td.Tiled(module, halo=...)"
        )
    grids = per_axis(auto._grid_for("mosaic" if channels == 1 else "rgb"), dims)
    halos = [
        -(-side // grid) * grid for side, grid in zip(per_axis(halo, dims), grids, strict=True)
    ]
    chunks = stack.chunks[-dims:]
    if auto._needs_whole_planes:
        chunks = *chunks[:-2], *[(side,) for side in stack.shape[-2:]]
    return list(map(plan_chunks, chunks, halos, grids)), halos


@torch.no_grad()
def _apply(
    auto: AutoDenoiser, nodata: float | None, chunk: Tile, block: np.ndarray, found: np.ndarray
) -> np.ndarray:
    prepared, pack = prepared_block(block, auto.spatial_dims, nodata)
    results = []
    images = as_batch(prepared.pixels, "image", auto.spatial_dims, True).split(1)
    for x, of_image in zip(images, found.flat, strict=True):
        measurements = of_image.in_tile(chunk)
        scaled = divided(x, measurements.unit)
        fill = find_beyond_range(scaled)  # A chunk that holds nothing else cannot tell by itself.
        scaled = scaled if fill is None else scaled.masked_fill(fill, 0)
        restored = auto._apply_in_tiles(scaled, measurements, auto._plan(scaled, measurements))
        results.append(select(fill, x, multiplied(restored, measurements.unit)))
    result = pack(prepared.finish(results))
    warn(prepared.warnings)
    return result


def warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=1)
