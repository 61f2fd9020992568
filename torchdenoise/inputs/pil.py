"""Converting a PIL image to a tensor, and back."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .alpha import limit_by_alpha

if TYPE_CHECKING:
    from PIL.Image import Image


def unpack_pil(image: "Image") -> tuple[Tensor, Callable[[Tensor], "Image"]]:
    """Return the `(C, H, W)` colour channels, and a function that builds an image from new ones.

    Alpha, the mode and `info` are kept. Palette images, 1-bit images and a transparent colour key
    cannot represent the result, so they are converted to RGB, grey and an alpha channel.
    """
    from PIL import Image

    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode in ("1", "L", "RGB") and "transparency" in image.info:
        image = image.convert("RGBA" if image.mode == "RGB" else "LA")
    elif image.mode == "1":
        image = image.convert("L")
    elif image.mode in ("HSV", "LAB"):
        raise ValueError(f"image has mode {image.mode}, whose values are cyclic; convert it to RGB")
    pixels = np.atleast_3d(np.array(image))
    colours = pixels[..., :-1] if image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX") else pixels
    tensor = torch.from_numpy(colours.astype(colours.dtype.newbyteorder("=")))

    def pack(channels: Tensor) -> "Image.Image":
        restored = channels.movedim(0, -1).numpy(force=True)
        if image.mode in ("La", "RGBa"):
            restored = limit_by_alpha(restored, colours, pixels[..., -1:])
        colours[:] = restored
        result = Image.frombytes(image.mode, image.size, pixels.tobytes())
        result.info.update(image.info)
        return result

    return tensor.movedim(-1, 0), pack
