"""Running a function of tensors on a PIL image."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from PIL.Image import Image


def through_pil(function: Callable[[Tensor], Tensor], image: "Image") -> "Image":
    """Apply `function` to the `(C, H, W)` colour channels; alpha, mode and `info` are kept.

    A palette, one bit or a transparent colour cannot hold the result, and gives way to RGB, grey
    or alpha.
    """
    from PIL import Image

    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode in ("1", "L", "RGB") and "transparency" in image.info:
        image = image.convert("RGBA" if image.mode == "RGB" else "LA")
    elif image.mode == "1":
        image = image.convert("L")
    elif image.mode in ("HSV", "LAB"):
        raise ValueError(f"image has mode {image.mode}, whose values wrap round; convert it to RGB")
    pixels = np.atleast_3d(np.array(image))
    colours = pixels[..., :-1] if image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX") else pixels
    tensor = torch.from_numpy(colours.astype(colours.dtype.newbyteorder("=")))
    restored = function(tensor.movedim(-1, 0)).movedim(0, -1).numpy(force=True)
    if image.mode in ("La", "RGBa"):
        restored = limited_by_alpha(restored, colours, pixels[..., -1:])
    colours[:] = restored
    result = Image.frombytes(image.mode, image.size, pixels.tobytes())
    result.info.update(image.info)
    return result


def limited_by_alpha(
    result: np.ndarray, before: np.ndarray, alpha: np.ndarray, hdr: bool = False
) -> np.ndarray:
    """Premultiplied colour that is at most its alpha, and 0 where that is 0.

    In `hdr` data, a value that exceeded its alpha before is not limited.
    """
    limited = np.where(alpha == 0, np.minimum(before, alpha), np.minimum(result, alpha))
    return np.where(before <= alpha, limited, result) if hdr else limited
