"""Image quality metrics."""

import torch
from torch import Tensor

from .inputs.arguments import number
from .inputs.docstrings import with_shared_arguments
from .inputs.images import require_one_shape, to_batch


@with_shared_arguments
def psnr(
    x: Tensor, reference: Tensor, data_range: float | None = None, *, spatial_dims: int = 2
) -> Tensor:
    """The peak signal-to-noise ratio 10·log₁₀(data_range²/MSE) of each image, in dB.

    Args:
        x: `(H, W)` or `(..., C, H, W)` images of any real dtype.
        reference: The ground truth, of the same shape.
        data_range: The peak, in the images' units. By default 1 for a float reference, and the
            dtype's maximum for an 8- or 16-bit one.

    Returns:
        A tensor of shape `(...)` for `(..., C, H, W)` images, or a 0-d tensor for a single image.

    See Also:
        - `add_noise`: Makes a noisy image whose reference is known.
        - `losses.sure`: Estimates the error without a reference.

    Examples:
        >>> import torch, torchdenoise as td
        >>> td.psnr(torch.full((8, 8), 0.1), torch.zeros(8, 8))
        tensor(20.)
    """
    images = to_batch(x, "x", spatial_dims)
    references = to_batch(reference, "reference", spatial_dims)
    require_one_shape(x=x, reference=reference)
    if data_range is None:
        if not reference.is_floating_point() and reference.dtype.itemsize > 2:
            raise ValueError(f"a {reference.dtype} reference needs data_range=, such as 255")
        data_range = 1 if reference.is_floating_point() else torch.iinfo(reference.dtype).max
    error = (images - references) / number("data_range", data_range, zero=False)
    return (-10 * error.square().flatten(1).mean(1).log10()).reshape(x.shape[: -1 - spatial_dims])
