"""Denoising one image file."""

import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps

from ..files import write_atomically


def denoise_file(source: Path, output: Path, module: torch.nn.Module, sigma: float | None) -> None:
    if output.exists():
        raise FileExistsError(f"{output} exists already; choose another name")
    file_format = Image.registered_extensions().get(output.suffix.lower())
    if file_format is None:
        raise ValueError(f"{output}: the name must end in an image format, such as .png")
    with Image.open(source) as file:
        image = ImageOps.exif_transpose(file)
    if image.mode not in ("L", "RGB", "I;16"):
        raise ValueError(f"{source}: only grey and RGB images are read; got mode {image.mode}")
    pixels = torch.from_numpy(np.atleast_3d(np.array(image))).movedim(-1, 0)
    result = module(pixels, sigma).movedim(0, -1).squeeze(-1).numpy()
    encoded = io.BytesIO()
    Image.fromarray(result).save(encoded, file_format, quality=95)
    write_atomically(output, encoded.getvalue())
