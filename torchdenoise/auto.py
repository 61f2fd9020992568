"""Denoising with nothing to choose."""

import sys
import warnings
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .backend.records import changed
from .backend.seam import full_precision
from .base import ImageModule, Learnable
from .compose.tiled import Tiled
from .denoisers.learned_shrinkage import LearnedShrinkage
from .inputs.arguments import Numbers
from .inputs.images import as_batch, looks_channels_last, require_finite, to_batch
from .inputs.pil import through_pil
from .inputs.safeguards import check_sigma, watch_rounding
from .noise.flat_regions import measure_profile
from .noise.profile import WAVELET, NoiseProfile
from .ops.color import to_opponent
from .tunable import Tunable
from .wavelets import DWT

Picture = TypeVar("Picture")
_STRIPS, _STRIP = 8, 256


class AutoDenoiser(ImageModule):
    """Measures the noise by scale, channel and brightness, and removes it with `LearnedShrinkage`.

    Given a σ, it takes the noise to be white and measures nothing.

    Args:
        strength: A factor on the noise level: 0 changes nothing, and above 1 smooths more.

    Learnable: `strength`, and `sigma` if given.

    >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
    >>> bool(AutoDenoiser()(noisy).std() < 0.02)
    True
    """

    sigma: Any
    _takes_profile = True

    def __init__(
        self,
        strength: Numbers = 1.0,
        *,
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
    ) -> None:
        super().__init__()
        self.shrinkage = LearnedShrinkage()
        self.color = color
        self.basis = DWT(WAVELET, 1)
        settings = [Tunable("strength", strength, (), zero=True)]
        if sigma is None:
            self.sigma = None
        else:
            settings.append(Tunable("sigma", sigma, zero=True))
        self._register(learnable, *settings)

    def _checked(self, name: str, value: Any) -> Any:
        if name == "color":
            self.shrinkage.color = value
        return super()._checked(name, value)

    @torch.no_grad()
    def noise_profile(self, x: Tensor) -> NoiseProfile:
        """The noise measured in `x`, which any wavelet denoiser takes as its `sigma`."""
        batch = as_batch(x)
        if batch.numel() == 0:
            raise ValueError(f"x holds no pixels to measure; got shape {tuple(x.shape)}")
        batch = to_batch(_sample(batch))
        opponent = self.color == "auto" and batch.shape[1] == 3
        with full_precision(batch.device.type):
            return measure_profile(to_opponent(batch) if opponent else batch, self.basis, opponent)

    @property
    def halo(self) -> int:
        return self.shrinkage.halo

    def _process(self, x: Tensor, sigma: Any) -> Tensor:
        noise = self.noise_profile(x.detach()) if sigma is None else sigma
        if isinstance(noise, NoiseProfile):
            curve = noise.curve * self.setting("strength", noise.curve)
            return self.shrinkage(x, changed(noise, curve=curve))
        return self.shrinkage(x, noise * self.setting("strength", noise))


def _sample(batch: Tensor) -> Tensor:
    """A large image cut down to evenly spread strips each way. Their seams are not flat."""
    for dim in (-2, -1):
        spare = batch.shape[dim] - _STRIP
        if batch.shape[dim] > _STRIP * _STRIPS:
            starts = [spare * k // (_STRIPS - 1) for k in range(_STRIPS)]
            batch = torch.cat([batch.narrow(dim, start, _STRIP) for start in starts], dim)
    return batch


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)


def denoise(
    image: Picture,
    sigma: Numbers | None = None,
    *,
    strength: float = 1.0,
    channel_axis: int | None = None,
) -> Picture:
    """Denoise a tensor, NumPy array or PIL image with `AutoDenoiser`, and return the same kind.

    Args:
        image: `(H, W)` or `(..., C, H, W)`, unless `channel_axis` says where the channels are. A
            NaN or an infinity in it is refused.
        sigma: The level of white noise, if known, in the image's units.
        strength: A factor on the noise level.

    >>> denoise(np.full((32, 32, 3), 7, np.uint8), channel_axis=-1).shape
    (32, 32, 3)
    """

    def run(x: Tensor) -> Tensor:
        level = sigma
        if channel_axis is not None:
            if (
                x.ndim < 3
                or not isinstance(channel_axis, int)
                or not -x.ndim <= channel_axis < x.ndim
            ):
                raise ValueError(
                    f"channel_axis must be an axis of an image with three or more; "
                    f"got {channel_axis!r} for shape {tuple(x.shape)}"
                )
            x = x.movedim(channel_axis, -3)
            if isinstance(sigma, Tensor | np.ndarray) and sigma.ndim == x.ndim:
                level = torch.as_tensor(sigma).movedim(channel_axis, -3)
        elif looks_channels_last(x.shape):
            raise ValueError(
                f"an image of shape {tuple(x.shape)} needs channel_axis=-1, or else -3"
            )
        module = Tiled(AutoDenoiser(strength)).to(x.device)
        require_finite(x, "image")
        if not isinstance(level, NoiseProfile):
            check_sigma(x, level, _warn)
        result = watch_rounding(partial(module, sigma=level), x, _warn, "pass the image as floats")
        return result if channel_axis is None else result.movedim(-3, channel_axis)

    result: Any
    if isinstance(image, Tensor):
        result = run(image)
    elif isinstance(image, np.ndarray):
        native = np.array(image, image.dtype.newbyteorder("=").str, order="C")
        result = run(torch.from_numpy(native)).numpy(force=True).astype(image.dtype, order="C")
    elif "PIL.Image" in sys.modules and isinstance(image, sys.modules["PIL.Image"].Image):
        channel_axis = None
        result = through_pil(run, image)
    else:
        raise TypeError(
            f"image must be a tensor, a NumPy array or a PIL image; got {type(image).__name__}"
        )
    return result
