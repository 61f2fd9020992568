"""A denoiser as a torchvision transform."""

from typing import Any

import PIL.Image
import torch
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from .base.module import spatial_dims_of
from .inputs.arguments import Numbers, short_repr
from .inputs.pil import unpack_pil

__all__ = ["Denoise"]


def _is_plain_image(item: Any) -> bool:
    return isinstance(item, Tensor) and not isinstance(item, tv_tensors.TVTensor) and item.ndim >= 2


class Denoise(v2.Transform):
    """Applies `module` to the images and videos in a sample; masks, boxes and labels pass through.

    The result requires a gradient only if the image does, so a DataLoader worker can return it.
    For a module with `spatial_dims=3`, the time axis of a `Video` is the depth.

    Args:
        module: Any torchdenoise module.
        sigma: The noise's standard deviation, in the units of the image as it reaches this
            transform. If None, the module uses its own value or estimate.

    Notes:
        It runs on every sample that is loaded, so choose a fast module. Put it before any resizing,
        which makes the noise correlated.

    See Also:
        - `MixedPriorBayes`: A fast and accurate module for this purpose.
        - `denoise`: More accurate and slower, for denoising a data set once.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> transform = td.transforms.Denoise(td.LocalWiener())
        >>> image, label = transform(torch.tensor(pywt.data.camera()[None, :64, :64]), 7)
    """

    _transformed_types = (PIL.Image.Image, tv_tensors.Image, tv_tensors.Video, _is_plain_image)

    def __init__(self, module: nn.Module, sigma: Numbers | None = None) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(
                f"module must be a module, such as td.LocalWiener(); got {short_repr(module)}"
            )
        self.module, self.sigma = module, sigma

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            channels, pack = unpack_pil(inpt)
            return pack(self._denoise(channels))
        if isinstance(inpt, tv_tensors.Video) and spatial_dims_of(self.module) == 3:
            frames = self._denoise(inpt.as_subclass(Tensor).transpose(-4, -3))
            return tv_tensors.wrap(frames.transpose(-4, -3), like=inpt)
        if isinstance(inpt, tv_tensors.TVTensor):
            return tv_tensors.wrap(self._denoise(inpt.as_subclass(Tensor)), like=inpt)
        return self._denoise(inpt)

    def _transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return self.transform(inpt, params)  # Its name before torchvision 0.21.

    def _denoise(self, image: Tensor) -> Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and image.requires_grad):
            return self.module(image) if self.sigma is None else self.module(image, self.sigma)
