"""The contract that every module keeps."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.dispatch import can_read_values, full_precision
from ..backend.records import with_fields
from ..core.settings import Configurable, overridable
from ..inputs.arguments import Numbers, checked_dims
from ..inputs.images import (
    as_batch,
    from_batch,
    in_format_of,
    is_channels_last,
    per_image,
    working_dtype,
)
from ..noise.profile import NoiseProfile
from ..noise.working_range import (
    Noise,
    Rescaled,
    find_fill_values,
    is_ordinary,
    multiplied,
    to_working_range,
)
from ..preprocess.missing import fill_by_mirroring, select
from .opaque import can_be_opaque, new_handle, opaque_call
from .tracing import of_this_size_only, without_tracer_warnings
from .unused_parameters import with_zero_gradients


class ImageModule(Configurable):
    """A module that maps images to images of the same shape, dtype and device."""

    _spatial_ndim = 2
    _takes_complex = False
    _needs_working_range = True  # False if `_process` is not to get rescaled values.
    _masks_nan = False

    def __init__(self, spatial_dims: int = 2) -> None:
        super().__init__()
        self._spatial_ndim = checked_dims(spatial_dims)
        vars(self)["_opaque_handle"] = new_handle(self)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in super().__getstate__().items()
            if name != "_opaque_handle"
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self)["_opaque_handle"] = new_handle(self)

    @overridable
    def spatial_dims(self) -> int:
        """The constructor's argument. A subclass may use this name for a value of its own."""
        return self._spatial_ndim

    def forward(self, x: Tensor, sigma: Numbers | NoiseProfile | None = None) -> Tensor:
        """Process `(H, W)` or `(..., C, H, W)` images whose noise has standard deviation `sigma`.

        Args:
            x: Of any real dtype, which the result keeps; some modules also take complex images.
                With `spatial_dims=3` the images are `(D, H, W)` or `(..., C, D, H, W)`.
            sigma: In the units of `x`: a number, one value per image, a tensor that broadcasts to
                `x`, or a `NoiseProfile`. Without it, the constructor's is used, or else an
                estimate per image and channel.

        Returns:
            The processed images, with the shape, dtype, device and memory format of `x`.
        """
        with without_tracer_warnings():
            batch = as_batch(x, "x", self._spatial_ndim, complex_ok=True)
            if batch.is_complex() and not self._takes_complex:
                raise TypeError(
                    f"{type(self).__name__} takes only real images; got {x.dtype}. Complex images "
                    "are taken by denoise, LearnedShrinkage, the wavelet rules and the linear "
                    "deblurrers"
                )
            noise = self._noise_for(x, sigma)
            if batch.numel() == 0:
                return with_zero_gradients(x.clone(), self.parameters)
            if torch.compiler.is_dynamo_compiling() and can_be_opaque(self, x):
                return in_format_of(x, opaque_call(self, batch, noise).reshape(x.shape))
            batch = of_this_size_only(batch.contiguous() if is_channels_last(x) else batch)
            with full_precision(batch.device.type):
                if not self._needs_working_range or is_ordinary(batch, noise):
                    result = from_batch(self._process(batch, noise, None), x)
                else:
                    result = from_batch(self._process_in_range(batch, noise), x)
            return with_zero_gradients(in_format_of(x, result), self._own_parameters)

    def _own_parameters(self) -> Iterator[nn.Parameter]:
        """Those that do not belong to a submodule that this one calls."""
        return chain(self.parameters(recurse=False), self.settings.parameters())

    def _process_in_range(self, x: Tensor, sigma: Noise) -> Tensor:
        """Keep values that are too large or too small to compute with away from `_process`."""
        level = None if self._has_relative_sigma else sigma
        fill = find_fill_values(x, level) if can_read_values(x) else None
        if fill is not None and self._masks_nan:
            rescaled = self._rescaled(x.masked_fill(fill, torch.nan), sigma)
        else:
            rescaled = self._rescaled(fill_by_mirroring(x, fill), sigma)
        result = multiplied(self._process(*rescaled), rescaled.unit)
        return select(fill, x.to(result.dtype), result)

    def _rescaled(self, x: Tensor, sigma: Noise) -> Rescaled:
        independent = getattr(self, "color", None) == "independent"
        if not self._has_relative_sigma:
            return to_working_range(x, sigma, independent, self._masks_nan)
        return with_fields(to_working_range(x, None, independent, self._masks_nan), noise=sigma)

    @property
    def _has_relative_sigma(self) -> bool:
        """Whether σ has no unit, as for speckle."""
        return False

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        """The result for an `(N, C, H, W)` batch of any dtype, and what `_noise_for` made of σ.

        Both have been divided by `unit`, which matters only for a setting in the image's units.
        """
        raise NotImplementedError

    def _noise_for(self, x: Tensor, sigma: Any) -> Tensor | NoiseProfile | None:
        """The σ of the call or the constructor, with the batch's axes; or a profile; or None."""
        like = torch.empty((), dtype=working_dtype(x), device=x.device)
        if not isinstance(sigma, NoiseProfile):
            sigma = self._default_sigma(like) if sigma is None else sigma
            return None if sigma is None else per_image(sigma, x, "sigma", self._spatial_ndim)
        return sigma.checked_for(as_batch(x, "x", self._spatial_ndim, True).shape, like)

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return self.setting("sigma", like) if "sigma" in self.settings else None

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        """A σ worked out by us or a wrapper, times the gain that this module has learned."""
        return sigma * self.setting("sigma_gain", sigma) if "sigma_gain" in self.settings else sigma


def spatial_dims_of(module: object) -> int:
    """That of the first of our modules in any module; otherwise 2."""
    parts = module.modules() if isinstance(module, nn.Module) else []
    return next((part._spatial_ndim for part in parts if isinstance(part, ImageModule)), 2)
