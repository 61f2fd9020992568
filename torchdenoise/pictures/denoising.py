"""`denoise`: the best result for an image of any kind, with nothing to choose."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..auto import AutoDenoiser
from ..compose.tiled import Tiled
from ..core.groups import in_groups
from ..inputs.arguments import Numbers, choice
from ..inputs.images import as_batch, looks_channels_last
from ..inputs.pil import through_pil
from ..inputs.safeguards import check_sigma, watch_rounding
from ..noise.profile import NoiseProfile
from .channels import are_unrelated
from .missing import around, missing_in
from .mosaic import as_mosaic, is_mosaic

Picture = TypeVar("Picture")
COLORS = "auto", "rgb", "independent", "mosaic"


def denoise(
    image: Picture,
    sigma: Numbers | None = None,
    *,
    strength: float = 1.0,
    channel_axis: int | None = None,
    color: str = "auto",
) -> Picture:
    """Denoise a tensor, NumPy array or PIL image with `AutoDenoiser`, and return the same kind.

    Args:
        image: `(H, W)` or `(..., C, H, W)`, unless `channel_axis` says where the channels are. NaN,
            infinities and masked values come back as they were, and do not affect the others.
        sigma: The level of white noise, if known, in the image's units.
        strength: A factor on the noise level.
        channel_axis: The axis of the channels, such as -1.
        color: What the channels are: `"rgb"`, `"independent"`, or one that is a raw `"mosaic"`.
            `"auto"` tells from each image.

    >>> denoise(np.full((32, 32, 3), 7, np.uint8), channel_axis=-1).shape
    (32, 32, 3)
    """
    choice("color", color, COLORS)
    notes: list[str] = []

    def run(x: Tensor, masked: Tensor | None = None) -> Tensor:
        x, masked, level = _channels_first(channel_axis, x, masked, sigma)
        module = Tiled(AutoDenoiser(strength)).to(x.device)

        def restore(x: Tensor) -> Tensor:
            if not isinstance(level, NoiseProfile):
                check_sigma(x, level, notes.append)
            each = partial(by_kind, module, color, sigma=level)
            return watch_rounding(each, x, notes.append, "pass the image as floats")

        result = around(restore, x, missing_in(x, masked))
        return result if channel_axis is None else result.movedim(-3, channel_axis)

    result: Any
    if isinstance(image, Tensor):
        result = run(image)
    elif isinstance(image, np.ndarray):
        native = np.array(image, image.dtype.newbyteorder("=").str, order="C")
        masked = torch.tensor(np.ma.getmaskarray(image).copy()) if np.ma.is_masked(image) else None
        result = run(torch.from_numpy(native), masked).numpy(force=True)
        result = result.astype(image.dtype, order="C")
        if isinstance(image, np.ma.MaskedArray):
            result = np.ma.array(result, mask=image.mask.copy(), fill_value=image.fill_value)
    elif "PIL.Image" in sys.modules and isinstance(image, sys.modules["PIL.Image"].Image):
        channel_axis = None
        result = through_pil(run, image)
    else:
        raise TypeError(
            f"image must be a tensor, a NumPy array or a PIL image; got {type(image).__name__}"
        )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return result


def _channels_first(
    axis: int | None, x: Tensor, masked: Tensor | None, sigma: Any
) -> tuple[Tensor, Tensor | None, Any]:
    if axis is None:
        if looks_channels_last(x.shape):
            raise ValueError(
                f"an image of shape {tuple(x.shape)} needs channel_axis=-1, or else -3"
            )
        return x, masked, sigma
    if x.ndim < 3 or not isinstance(axis, int) or not -x.ndim <= axis < x.ndim:
        raise ValueError(
            f"channel_axis must be an axis of an image with three or more; "
            f"got {axis!r} for shape {tuple(x.shape)}"
        )
    if isinstance(sigma, Tensor | np.ndarray) and sigma.ndim == x.ndim:
        sigma = torch.as_tensor(sigma).movedim(axis, -3)
    return x.movedim(axis, -3), None if masked is None else masked.movedim(axis, -3), sigma


def by_kind(
    module: Any, color: str, x: Tensor, sigma: Any, tell: Callable[[str], object] = lambda _: None
) -> Tensor:
    """Run a module on each image as what its channels are. `tell` hears of what was recognised."""
    batch, noise = as_batch(x, "image"), module._noise_for(x, sigma)
    channels = batch.shape[1]
    if channels != {"rgb": 3, "mosaic": 1}.get(color, channels):
        raise ValueError(f"color={color!r} does not fit an image of {channels} channel(s)")
    if not batch.numel() or isinstance(noise, NoiseProfile):
        return module(x, sigma)

    def one(image: Tensor, noise: Tensor | None) -> Tensor:
        if color == "mosaic" or (color == "auto" and channels == 1 and is_mosaic(image[0, 0])):
            if color == "auto":
                tell("it looks like a raw colour mosaic, and is denoised as one")
            return as_mosaic(module, image[0, 0], noise)[None, None]
        if channels == 3 and (
            color == "independent" or (color == "auto" and are_unrelated(image[0]))
        ):
            apart = None if noise is None else noise.transpose(0, 1)
            return module(image.transpose(0, 1), apart).transpose(0, 1)
        return module(image, noise)

    return in_groups(one, batch, noise, singly=True).reshape(x.shape)
