"""Point-spread functions (PSFs), and blurring with them.

The centre of a PSF is the entry `[h // 2, w // 2]`, and blurring is true convolution, both as in
`scipy.ndimage.convolve`. Every function here returns or uses a PSF that sums to 1.
"""

import math
import warnings
from collections.abc import Sequence
from functools import reduce
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..deblur.common.fourier import checked_psf, filtered, psf_for, transfer_function
from ..functional.deconvolve import estimate_psfs
from ..inputs.arguments import (
    MAX_BLUR_SIZE,
    MAX_PSF_SIZE,
    Numbers,
    checked_dims,
    choice,
    for_each_axis,
    integer,
    limit_product,
    number,
    short_repr,
)
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import from_batch, to_batch
from ..ops.axes import Sides, per_axis
from ..ops.borders import pad_around, region
from .preparation import prepare_psf

__all__ = ["blur", "disk", "estimate", "gaussian", "motion", "prepare"]

_MAX_ENTRIES = 2**26
_SUBSAMPLES = 16  # Samples per pixel, along each axis, for computing a shape's coverage.


def gaussian(
    width: float | Tensor | Sequence[float | Tensor],
    size: Sides | None = None,
    *,
    spatial_dims: int = 2,
) -> Tensor:
    """Make a Gaussian PSF.

    Args:
        width: The standard deviation in pixels: one number, or one per axis.
        size: The side in pixels: one number, or one per axis. By default it covers ±3 `width`.
        spatial_dims: 2 for `(h, w)`, or 3 for `(d, h, w)`.

    Returns:
        An `(h, w)` or `(d, h, w)` tensor that sums to 1.

    See Also:
        - `psf.disk`: For a lens that is out of focus.
        - `psf.prepare`: For a PSF that was measured.

    Examples:
        >>> import torchdenoise as td
        >>> td.psf.gaussian(1.0).shape
        torch.Size([7, 7])
        >>> psf_3d = td.psf.gaussian((2, 1, 1), spatial_dims=3)
    """
    dims = checked_dims(spatial_dims)
    pairs = (("width", width), ("size", size))
    widths, sizes = (per_axis(for_each_axis(k, v, dims, lambda _, v: v), dims) for k, v in pairs)
    kernels = list(map(_gaussian_1d, widths, sizes))
    limit_product("the number of entries in the PSF", list(map(len, kernels)), _MAX_ENTRIES)
    return reduce(lambda psf, kernel: psf[..., None] * kernel, kernels)


def _gaussian_1d(width: float | Tensor, size: int | None) -> Tensor:
    nominal = width.item() if isinstance(width, Tensor) else width
    if size is None:
        size = (
            2 * math.ceil(3 * number("width", nominal, zero=False, maximum=MAX_BLUR_SIZE // 6)) + 1
        )
    else:
        number("width", nominal, zero=False)
        size = integer("size", size, maximum=MAX_PSF_SIZE)
    offsets = torch.arange(size, device=width.device if isinstance(width, Tensor) else None)
    return torch.softmax(-((offsets - size // 2) / width).square() / 2, 0)


def disk(radius: float) -> Tensor:
    """Make a defocus PSF: a disk, with each pixel weighted by the fraction that is covered.

    Args:
        radius: The radius in pixels, at most 512.

    Returns:
        A square tensor with an odd side, which sums to 1.

    See Also:
        - `psf.gaussian`: For a blur without a sharp edge.
        - `psf.estimate`: If the radius is unknown.

    Examples:
        >>> import torchdenoise as td
        >>> td.psf.disk(2).shape
        torch.Size([5, 5])
    """
    radius = max(number("radius", radius, zero=False, maximum=MAX_BLUR_SIZE // 2), 0.5)
    size = 2 * math.ceil(radius - 0.5) + 1
    points = (torch.arange(size * _SUBSAMPLES) + 0.5) / _SUBSAMPLES - size / 2
    covered = torch.zeros(size, size)
    for rows in points.reshape(size, _SUBSAMPLES).T:  # A loop needs 256 times less memory.
        covered += (rows[:, None] ** 2 + points**2 <= radius**2).reshape(size, size, -1).sum(-1)
    return covered / covered.sum()


def motion(length: float, angle: float = 0.0) -> Tensor:
    """Make the PSF of uniform motion in a straight line.

    Args:
        length: The distance that the image moves, in pixels.
        angle: The direction in degrees, anticlockwise from the horizontal.

    Returns:
        A square tensor with an odd side, which sums to 1.

    See Also:
        - `psf.estimate`: For camera shake, which is seldom straight.
        - `psf.blur`: Applies a PSF to an image.

    Examples:
        >>> import torchdenoise as td
        >>> psf = td.psf.motion(length=15, angle=30)
    """
    half_length = max(number("length", length, zero=False, maximum=MAX_BLUR_SIZE) - 1, 0) / 2
    if not isinstance(angle, Real) or not math.isfinite(angle):
        raise ValueError(f"angle must be a finite number of degrees; got {short_repr(angle)}")
    half = math.ceil(half_length)
    offsets = torch.arange(-half, half + 1.0)
    right, up = offsets, -offsets[:, None]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    past_end = ((right * cos + up * sin).abs() - half_length).clamp(min=0)
    weights = (1 - torch.hypot(past_end, up * cos - right * sin)).clamp(min=0)
    return weights / weights.sum()


def estimate(
    image: Any,
    size: int | None = None,
    *,
    channel_axis: int | None = None,
    nodata: float | None = None,
) -> Tensor:
    """Estimate the PSF of camera shake or defocus from a blurred photograph.

    The blur must be the same across the image, which must have strong edges. Saturated and missing
    pixels are left out, and of a large image only three regions are used. The PSF is centred on its
    centroid. It is not checked: a sharp image may give any PSF. `deconvolve` does check it.

    Args:
        image: Any kind of image that `denoise` takes. All its channels share one `(h, w)` PSF.
        size: The side of the PSF in pixels. By default it fits the blur, up to 81 pixels and about
            a sixth of the image's side.
        channel_axis: The axis of the channels, such as -1.
        nodata: A value that marks missing pixels.

    Returns:
        An `(h, w)` tensor that sums to 1, or `(N, 1, h, w)` for a batch.

    Notes:
        Start with the automatic `size`. If the PSF reaches its own border, give a larger one.
        Images that share a blur need only one estimate, which `deconvolve` takes as `psf`.

    See Also:
        - `deconvolve`: Estimates the PSF, checks it and deblurs in one call.
        - `psf.prepare`: For a PSF that was measured.

    References:
        - S. Cho and S. Lee, "Fast motion deblurring". ACM Trans. Graphics, 28(5), 145, 2009.
        - A. Levin, Y. Weiss, F. Durand and W. T. Freeman, "Efficient marginal likelihood
          optimization in blind deconvolution". CVPR, 2657–2664, 2011.
        - L. Xu, S. Zheng and J. Jia, "Unnatural L0 sparse representation for natural image
          deblurring". CVPR, 1107–1114, 2013.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> sharp = torch.tensor(pywt.data.camera()[64:256, 128:320])
        >>> psf = td.psf.estimate(td.psf.blur(sharp, td.psf.motion(9, angle=30)), size=15)
        >>> psf.shape
        torch.Size([15, 15])
    """
    return estimate_psfs(image, size, channel_axis, nodata)


def prepare(measured: Numbers, *, spatial_dims: int = 2) -> Tensor:
    """Make a PSF from a bead image or an array in FFT layout, and warn about each correction.

    A uniform background and the noise around the spot are removed. A spot that is off centre, or
    split across the corners, is centred, and an empty border is cropped. A PSF that needs no
    correction is only normalised. An array with no bright spot raises a `ValueError`.

    Args:
        measured: An `(h, w)` array, or `(C, h, w)` for channels that all get the same shift.
        spatial_dims: 3 for a stack, `(d, h, w)` or `(C, d, h, w)`.

    Returns:
        The centred PSF, as a tensor that sums to 1 in each channel.

    See Also:
        - `psf.estimate`: If there is only the blurred photograph.
        - `psf.gaussian`: If only the width of the blur is known.

    Examples:
        >>> import torch, torchdenoise as td, warnings
        >>> bead = 100 + 9000 * torch.nn.functional.pad(td.psf.disk(2), (10, 20, 15, 15))
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore")  # They report the background and the shift.
        ...     psf = td.psf.prepare(bead)
        >>> psf.shape
        torch.Size([5, 5])
    """
    messages: list[str] = []
    psf = prepare_psf(measured, messages.append, spatial_dims)
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=2)
    return psf.to(measured.device) if isinstance(measured, Tensor) else psf


@with_shared_arguments
def blur(x: Tensor, psf: Numbers, border: str = "symmetric", *, spatial_dims: int = 2) -> Tensor:
    """Convolve images with a PSF.

    Args:
        x: `(H, W)` or `(..., C, H, W)` images of any real dtype.
        border: Beyond its borders the image is mirrored (`"symmetric"`) or wraps around
            (`"periodic"`).

    Returns:
        The blurred images, with the shape and dtype of `x`.

    See Also:
        - `add_noise`: Adds noise, to complete a simulated exposure.
        - `deconvolve`: Removes the blur.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> blurred = td.psf.blur(torch.tensor(pywt.data.camera()[:64, :64]), td.psf.motion(9))
    """
    choice("border", border, ("symmetric", "periodic"))
    batch = to_batch(x, "x", spatial_dims)
    if batch.numel() == 0:
        return x.clone()
    kernel = psf_for(checked_psf(psf, spatial_dims), batch)
    halves = [side // 2 for side in kernel.shape[2:]]
    padded = pad_around(batch, halves, spatial_dims, border)
    blurred = filtered(padded, transfer_function(kernel, padded))
    return from_batch(region(blurred, halves, batch.shape[2:]), x)
