"""`denoise`: the best result for an image of any kind, with nothing to choose."""

import warnings
from typing import TypeVar

from torch import nn

from ..auto import AutoDenoiser
from ..backend.dispatch import full_precision
from ..inputs.arguments import Numbers
from ..noise.profile import NoiseProfile
from ..noise.working_range import multiplied
from .checks import estimate_warnings
from .containers import is_instance, without_labels
from .prepared import prepare

Image = TypeVar("Image")


def denoise(
    image: Image,
    sigma: Numbers | NoiseProfile | None = None,
    *,
    noise: str = "auto",
    strength: float = 1.0,
    chroma_strength: float = 1.0,
    faint_signal: float = 1.0,
    denoiser: nn.Module | None = None,
    channel_axis: int | None = None,
    color: str = "auto",
    nodata: float | None = None,
    spatial_dims: int = 2,
) -> Image:
    """Denoise a tensor, a NumPy, Dask or xarray array, or a PIL image, and return the same kind.

    By default it uses two small trained networks, which ship with the library. One estimates the
    noise, and the other, `LearnedShrinkage`, removes it. A few hot pixels are returned unchanged. A
    Dask array stays lazy, and its noise is measured once for all its chunks.

    Args:
        image: `(H, W)` or `(..., C, H, W)`, unless `channel_axis` says where the channels are. NaN,
            infinities and masked values are returned unchanged, and do not affect the others.
        sigma: The level of white noise, if known, in the image's units; or a `NoiseProfile`.
        noise: The kind of noise. `"auto"` measures it with a small network, checks that against a
            plain estimate, and detects impulses. `"white"` uses only the MAD estimate. `"impulse"`,
            `"stripes"` and `"periodic"` first apply `ImpulseFilter`, `StripeFilter` or
            `NotchFilter`, and `sigma` describes what is left. `"speckle"` and `"rician"` are
            treated as by `VarianceStabilized`, which explains their `sigma`.
        strength: A factor on the noise level: under 1 keeps more grain, and above 1 smooths more.
        chroma_strength: A further factor on the level of colour noise, in an RGB image or a mosaic.
        faint_signal: The share of faint stars and flashes that is put back; 0 turns that off.
        denoiser: The module that removes the measured noise; by default `LearnedShrinkage`.
        channel_axis: The axis of the channels, such as -1.
        color: What the channels are: `"rgb"`, `"independent"`, many correlated `"spectral"` ones
            (see `Subspace`), or one that is a Bayer `"mosaic"`. `"auto"` detects this for each
            image. A profile says whether they are RGB.
        nodata: A value that marks missing pixels. They are treated as NaN is.
        spatial_dims: 3 for volumes and video, `(D, H, W)` or `(..., C, D, H, W)`.

    Returns:
        The denoised image, of the same kind, shape and dtype as `image`.

    Notes:
        The networks were trained on photographs and generated images with simulated noise, and they
        can be wrong. The known failures, which do not always give a warning, are these:

        - Fine, even texture that fills the frame can be taken for noise and removed, most often in
          a small grey image.
        - Strongly correlated noise on a page of dense print can be left in place.
        - Faint stars and flashes under about 5σ are lost.
        - The noise in a camera's own JPEGs is underestimated, so some of it remains.

        `analyze` shows the estimated noise and the treatment of the channels, and the difference
        between the image and the result shows what was removed. To overrule the estimate, change
        `strength` first, or give `sigma` if you know it. `noise="white"` skips the first network,
        and `denoiser` replaces the second. `color` overrules the treatment of the channels.

        This is the most accurate denoiser in the library for real noise, and one of the slower
        ones. `denoiser=MixedPriorBayes()` keeps the noise estimate and takes less time.

    See Also:
        - `analyze`: Shows what this function finds, without denoising.
        - `AutoDenoiser`: The same steps as a module, for use in a model or with `fit`.
        - `deconvolve`: For an image that is also blurred.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> clean = torch.tensor(pywt.data.camera()[96:224, 192:320]) / 255
        >>> noisy = td.add_noise(clean, 0.1, seed=0)
        >>> result = td.denoise(noisy)
        >>> [round(td.psnr(image, clean).item()) for image in (noisy, result)]  # in dB
        [20, 29]
        >>> faster = td.denoise(noisy.numpy(), denoiser=td.MixedPriorBayes())
        >>> destriped = td.denoise(noisy + 0.05 * torch.randn(128), noise="stripes")
    """
    auto = AutoDenoiser(
        strength,
        noise=noise,
        chroma_strength=chroma_strength,
        faint_signal=faint_signal,
        denoiser=denoiser,
        color=color,
        spatial_dims=spatial_dims,
    )
    array, sigma, label = without_labels(image, sigma)
    if is_instance(array, "dask.array", "Array"):
        from .lazy import denoise_lazily

        return label(denoise_lazily(auto, array, sigma, channel_axis, nodata))
    prepared, sigma, pack = prepare(array, sigma, channel_axis, nodata, spatial_dims)
    results = []
    # The steps of `auto.forward`, but on one image at a time, whose values may then be read.
    with full_precision(prepared.pixels.device.type):
        for x, own_sigma in prepared.images(auto, sigma):
            x, measurements = auto._measure(x, own_sigma)
            restored = auto._apply_in_tiles(x, measurements, auto._plan(x, measurements))
            results.append(multiplied(restored, measurements.unit))
            prepared.warnings += estimate_warnings(measurements, auto)
    result = pack(prepared.finish(results))
    for message in dict.fromkeys(prepared.warnings):
        warnings.warn(message, stacklevel=2)
    return label(result)
