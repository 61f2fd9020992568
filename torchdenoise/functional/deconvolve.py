"""`deconvolve`: the best deblurred result for an image of any kind, with or without its PSF."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import functional as F

from ..deblur.common.deblurrer import Deblurrer
from ..deblur.common.fourier import psf_for
from ..deblur.plug_and_play import PlugAndPlayDeconvolution
from ..deblur.wiener import WienerDeconvolution
from ..inputs.arguments import MAX_PSF_SIZE, Numbers, integer, short_repr
from ..inputs.images import as_batch, as_nonempty_batch
from ..io.progress import over_tiles
from ..noise.profile import NoiseProfile
from ..tiling.groups import split_batch
from ..tiling.tiles import tile_progress
from .containers import is_instance, without_labels
from .deblurring import blind_psf, deblur_and_check, deblur_blindly, with_psf
from .prepared import prepare

Image = TypeVar("Image")


def deconvolve(
    image: Image,
    psf: Numbers | None = None,
    *,
    sigma: Numbers | NoiseProfile | None = None,
    size: int | None = None,
    deblurrer: Callable[..., Deblurrer] | None = None,
    border: str = "unknown",
    channel_axis: int | None = None,
    color: str = "auto",
    nodata: float | None = None,
    spatial_dims: int = 2,
    progress: bool = True,
) -> Image:
    """Deblur a tensor, a NumPy, Dask or xarray array, or a PIL image, and return the same kind.

    Without `psf`, the blur of each image is estimated as by `psf.estimate`. If none is found, the
    image is returned unchanged with a warning. It also warns if the PSF does not explain the image,
    as when the PSF is wrong or the blur is uneven. A large image is processed in tiles.

    Args:
        image: `(H, W)` or `(..., C, H, W)`, unless `channel_axis` says where the channels are. NaN,
            infinities and masked values are returned unchanged, and do not affect the others.
        psf: The point-spread function, in any form that a `Deblurrer` takes. A volume and a complex
            image need it.
        sigma: The level of white noise, if known, in the image's units; or a `NoiseProfile`.
        size: Without `psf`, the largest side that the PSF may have, in pixels.
        deblurrer: The class of the method, such as `ForWaRD`, or a `functools.partial` of it. By
            default `PlugAndPlayDeconvolution`, or `WienerDeconvolution` for a complex image.
        border: `"unknown"`, `"no-fill"` or `"periodic"`, as for a `Deblurrer`.
        channel_axis: The axis of the channels, such as -1.
        color: `"auto"` takes three channels as RGB, and `"independent"` deblurs each on its own.
        nodata: A value that marks missing pixels. They are treated as NaN is.
        spatial_dims: 3 for volumes, `(D, H, W)` or `(..., C, D, H, W)`.
        progress: Whether to show a progress bar over the tiles, in a terminal or a notebook.

    Returns:
        The deblurred image, of the same kind, shape and dtype as `image`.

    Notes:
        The default method uses the trained networks of `denoise`, and runs the denoiser six times.
        `deblurrer=ForWaRD` gives a good result in much less time. Give `psf` if you know it,
        because estimating it takes more time and needs strong edges. If the result has ringing,
        check the PSF first. If it is too noisy or too smooth, give `sigma`.

    See Also:
        - `PlugAndPlayDeconvolution`: The default method as a module, with all its settings.
        - `psf.estimate`: Returns the estimated PSF, to inspect or to reuse.
        - `psf.prepare`: Makes a PSF from a measured image of a bead.
        - `denoise`: For an image that is noisy but sharp.

    References:
        - A. Goldstein and R. Fattal, "Blur-kernel estimation from spectral irregularities". ECCV,
          622–635, 2012. The test for ringing.
        - D. Krishnan, T. Tay and R. Fergus, "Blind deconvolution using a normalized sparsity
          measure". CVPR, 233–240, 2011. The check of the result.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> psf = td.psf.motion(11, angle=30)
        >>> blurred = td.psf.blur(torch.tensor(pywt.data.camera()[64:256, 128:320]), psf)
        >>> known = td.deconvolve(blurred, psf)
        >>> blind = td.deconvolve(blurred)
    """
    if psf is None and spatial_dims == 3:
        raise ValueError("the PSF of a volume cannot be estimated; give psf")
    if psf is not None and size is not None:
        raise ValueError("size is for a PSF that is estimated, so give psf or size, not both")
    if isinstance(deblurrer, torch.nn.Module) or not (deblurrer is None or callable(deblurrer)):
        raise TypeError(
            f"deblurrer must be a class, such as td.ForWaRD; got {short_repr(deblurrer)}"
        )
    array, sigma, label = without_labels(image, sigma)
    is_complex = "complex" in str(getattr(array, "dtype", ""))
    make = deblurrer or (WienerDeconvolution if is_complex else PlugAndPlayDeconvolution)
    options: dict[str, Any] = {"border": border, "color": color, "spatial_dims": spatial_dims}
    module, radius = make([[1.0]] if psf is None else psf, **options), _radius(size)
    if is_instance(array, "dask.array", "Array"):
        from .lazy_deblurring import deconvolve_lazily

        arguments = psf is None, radius, sigma, channel_axis, nodata
        return label(deconvolve_lazily(module, array, *arguments))
    prepared, sigma, pack = prepare(array, sigma, channel_axis, nodata, spatial_dims)
    module, results = module.to(prepared.pixels.device), []
    noise = prepared.checked_noise(module, sigma)
    batch = as_batch(prepared.with_nan(), "image", spatial_dims, complex_ok=True)
    groups = (
        split_batch(batch, noise, psf_for(module.psf, batch), singly=True) if batch.numel() else []
    )
    with tile_progress(over_tiles if progress else iter):
        for x, own_noise, own_psf in groups:
            if psf is None:
                result, _ = deblur_blindly(module, x, own_noise, radius, prepared.warnings)
            else:
                own = module if len(groups) == 1 else with_psf(module, own_psf)
                result, _ = deblur_and_check(own, x, own_noise, prepared.warnings)
            results.append(result)
    finished = pack(prepared.finish(results))
    for message in dict.fromkeys(prepared.warnings):
        warnings.warn(message, stacklevel=2)
    return label(finished)


def _radius(size: int | None) -> int | None:
    return None if size is None else (integer("size", size, maximum=MAX_PSF_SIZE) - 1) // 2


def estimate_psfs(image: Any, size: int | None, axis: int | None, nodata: float | None) -> Tensor:
    """Implement `psf.estimate`."""
    radius, (array, _, _) = _radius(size), without_labels(image, None)
    if is_instance(array, "dask.array", "Array"):
        from .lazy_deblurring import central_sample

        array, axis = central_sample(array, axis), None
    prepared, _, _ = prepare(array, None, axis, nodata, 2)
    batch = as_nonempty_batch(prepared.with_nan(), complex_ok=True)
    psfs = [blind_psf(x, radius) for x in batch.split(1)]
    side = size or max(map(len, psfs))
    padded = []
    for psf in psfs:
        before = side // 2 - len(psf) // 2
        padded.append(F.pad(psf, (before, side - len(psf) - before) * 2))
    return torch.stack(padded)[:, None] if prepared.pixels.ndim > 3 else padded[0]
