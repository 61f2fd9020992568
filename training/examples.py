"""Training examples: crops of photographs under white, correlated and signal-dependent noise."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchdenoise.deblur.fourier import filtered
from torchdenoise.noise.profile import SCALES, SHARES, WAVELET
from torchdenoise.wavelets import SWT

_FREQUENCIES = torch.fft.fftfreq(128)[:, None] ** 2 + torch.fft.rfftfreq(128) ** 2
_IMPULSE = torch.nn.functional.pad(torch.ones(1, 1), (0, 127, 0, 127))
_SCALE_RESPONSES = torch.stack(
    [
        torch.fft.rfft2(bands).abs().square().mean(0)
        for bands in SWT(WAVELET, SCALES, "periodization")(_IMPULSE)[1]
    ]
)


class Noise(NamedTuple):
    """A draw of noise, and what the denoiser is told of it."""

    values: Tensor
    variance: Tensor
    spectrum: Tensor


def load_photographs(folder: Path) -> list[Tensor]:
    """Each photograph at several sizes, upright and turned, as uint8 `(3, H, W)`."""
    copies = []
    for path in sorted(folder.glob("*.png")):
        image = Image.open(path).convert("RGB")
        left, top = image.width // 2 - 180, image.height // 2 - 180
        turned = [image.rotate(angle, Image.Resampling.BICUBIC) for angle in (15, 38)]
        turned = [copy.crop((left, top, left + 360, top + 360)) for copy in turned]
        sized = [(image, s) for s in (0.4, 0.55, 0.75, 1.0)] + [(copy, 0.7) for copy in turned]
        for copy, scale in sized:
            size = round(copy.width * scale), round(copy.height * scale)
            pixels = np.array(copy.resize(size, Image.Resampling.LANCZOS))
            copies.append(torch.from_numpy(pixels).movedim(-1, 0))
    if not copies:
        raise FileNotFoundError(f"{folder} holds no PNG files")
    return copies


def random_crop(photographs: list[Tensor], size: int, random: np.random.Generator) -> Tensor:
    image = photographs[random.integers(len(photographs))]
    top, left = (random.integers(side - size + 1) for side in image.shape[1:])
    crop = image[:, top : top + size, left : left + size].rot90(int(random.integers(4)), (1, 2))
    return (crop.flip(2) if random.random() < 0.5 else crop).float()


def random_noise(brightness: Tensor, widest: float, random: np.random.Generator) -> Noise:
    """White noise three times in four; else camera-like noise, told of with some error."""

    def log_uniform(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    white = torch.from_numpy(random.standard_normal((1, 128, 128), np.float32))
    crop = ..., slice(brightness.shape[-2]), slice(brightness.shape[-1])
    if random.random() < 0.75:
        sigma = random.uniform(10, 55) if random.random() < 0.8 else log_uniform(2, 90)
        return Noise(sigma * white[crop], torch.full_like(brightness, sigma**2), torch.ones(SCALES))
    widths = random.uniform(0.2, widest), random.uniform(0.2, widest / 2)
    bells = [width**2 * torch.exp(-((2 * math.pi * width) ** 2) * _FREQUENCIES) for width in widths]
    power = bells[0] + log_uniform(0.05, 2) * bells[1] + log_uniform(0.002, 0.3)
    spectrum = (power * _SCALE_RESPONSES).sum((1, 2)) / _SCALE_RESPONSES.sum((1, 2))
    total = spectrum @ torch.tensor(SHARES)
    shape = ((brightness + 15) / (brightness.mean() + 15)) ** random.uniform(-0.4, 0.6)
    sigma = log_uniform(1.5, 25) * shape
    values = sigma * filtered(white[None], (power / total).sqrt())[0][crop]
    told = spectrum / total * torch.from_numpy(random.lognormal(0, 0.2, SCALES)).float()
    error = told @ torch.tensor(SHARES)
    return Noise(values, sigma**2 * error, told / error)
