"""Blurred pictures as devices give them, each with its truth. No blur is circular."""

import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from common import read
from PIL import Image
from scipy import ndimage
from torch import Tensor

import torchdenoise as td

_FRAME = ..., slice(16, -16), slice(16, -16)


class Case(NamedTuple):
    psf: Tensor
    seen: Tensor
    truth: Tensor


def with_white_noise(scene: Tensor, psf: Tensor, sigma: float, seed: int) -> Case:
    return Case(psf, td.add_noise(td.psf.blur(scene, psf)[_FRAME], sigma, seed=seed), scene[_FRAME])


def jpegs(scenes: Sequence[Tensor], psfs: Sequence[Tensor], quality: int) -> Iterator[Case]:
    """Each scene through every second PSF, with noise of σ = 2."""
    for seed, scene in enumerate(scenes):
        for psf in psfs[seed % 2 :: 2]:
            case = with_white_noise(scene, psf, 2, seed)
            pixels = case.seen.round().clamp(0, 255).byte().movedim(0, -1).squeeze(-1).numpy()
            Image.fromarray(pixels).save(encoded := io.BytesIO(), "JPEG", quality=quality)
            yield case._replace(seen=read(encoded))


def with_photons(scene: Tensor, psf: Tensor, photons: float, seed: int) -> Case:
    """Counts with a read noise of 2, for a scene whose brightest pixel gives `photons`."""
    scene = scene * (photons / scene[_FRAME].max())
    light = td.psf.blur(scene, psf)[_FRAME].clamp(min=0)
    return Case(psf, td.add_noise(light, 2, "poisson-gaussian", gain=1, seed=seed), scene[_FRAME])


def star_field(seed: int, count: int, width: float, sky: float) -> Tensor:
    """Stars of Gaussian `width`, on a sky that is this share of the brightest."""
    chance, stars = np.random.default_rng(seed), np.zeros((256, 256))
    stars[tuple(chance.integers(0, 256, (2, count)))] = 30 ** -chance.random(count)
    stars = ndimage.gaussian_filter(stars, width)
    return torch.from_numpy(stars / stars.max() + sky).float()[None]
