"""`deconvolve` for a Dask array: each image is measured at its centre, and deblurred in chunks."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..backend.records import with_fields
from ..deblur.blind.regions import MAX_RADIUS
from ..deblur.common.deblurrer import Deblurrer
from ..deblur.common.fourier import psf_for
from ..inputs.images import as_batch
from ..noise.profile import noise_in_tile
from ..ops.axes import per_axis
from ..ops.borders import last_axes
from ..tiling.dask import map_chunks, object_per_chunk, plan_chunks
from ..tiling.slices import map_tensors
from ..tiling.tiles import Tile
from .deblurring import central_tile, deblur_and_check, deblur_blindly, tiled, with_psf
from .lazy import LazyImage, prepared_block, warn

_SAMPLE_SIDE = {2: 1024, 3: 96}


class _Plan(NamedTuple):
    """How to deblur one image. `module` is None if it is to stay as it is."""

    module: Deblurrer | None
    noise: Any


def central_sample(x: Any, axis: int | None) -> np.ndarray:
    """The centre of each plane, with the channels first."""
    image = LazyImage(x, axis, 2)
    return image.stack[last_axes(_centre(image).read)][image.added].compute()


def _centre(image: LazyImage) -> Tile:
    return central_tile(image.stack.shape[-image.dims :], _SAMPLE_SIDE[image.dims])


def deconvolve_lazily(
    module: Deblurrer,
    x: Any,
    is_blind: bool,
    radius: int | None,
    sigma: Any,
    axis: int | None,
    nodata: float | None,
) -> Any:
    image = LazyImage(x, axis, dims := module.spatial_dims)
    noise, psfs = image.noise_for(module, sigma), psf_for(module.psf, image.batch)
    if not x.size:
        return x
    centre, counts = _centre(image), image.stack.shape[: -1 - dims]

    @torch.no_grad()
    def plan_for(index: tuple[int, ...], block: np.ndarray) -> _Plan:
        number, messages = np.ravel_multi_index(index[: len(counts)], counts), list[str]()
        own_noise, psf = [
            map_tensors(lambda v: v[number % len(v), None], values) for values in (noise, psfs)
        ]
        pixels = as_batch(prepared_block(block, dims, nodata)[0].with_nan(), "image", dims, True)
        arguments = pixels, noise_in_tile(centre, own_noise)
        if is_blind:
            result, psf = deblur_blindly(module, *arguments, radius, messages)
        else:
            result, _ = deblur_and_check(with_psf(module, psf), *arguments, messages)
        warn(messages)
        own = with_psf(module, psf)
        if own_noise is None and not pixels.is_complex():
            own_noise = with_fields(own.noise_profile(pixels), place=None)
        return _Plan(None if is_blind and result is pixels else own, own_noise)

    sample = image.stack[last_axes(centre.read)].rechunk(image.one_image)
    plans = image.per_chunk(object_per_chunk(plan_for, sample))
    side = 2 * (MAX_RADIUS if radius is None else radius) + 1
    halo = (with_psf(module, torch.ones(side, side)) if is_blind else module).halo
    halos = image.stack.shape[-dims:] if halo is None else per_axis(halo, dims)
    edges = list(map(plan_chunks, image.stack.chunks[-dims:], halos, [1] * dims))
    apply = partial(_apply, dims, nodata)
    return image.like_input(map_chunks(apply, image.after(plans), plans, edges, halos))


@torch.no_grad()
def _apply(
    dims: int, nodata: float | None, chunk: Tile, block: np.ndarray, plans: np.ndarray
) -> np.ndarray:
    prepared, pack = prepared_block(block, dims, nodata)
    images = as_batch(prepared.with_nan(), "image", dims, True).split(1)
    results = [
        x if module is None else tiled(module)(x, noise_in_tile(chunk, noise))
        for x, (module, noise) in zip(images, plans.flat, strict=True)
    ]
    result = pack(prepared.finish(results))
    warn(prepared.warnings)
    return result
