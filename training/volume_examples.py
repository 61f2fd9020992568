"""Crops for the stages that work across slices, with the noise that was found slice by slice."""

from collections import deque

import torch
from scipy import ndimage
from shrinkage_examples import Crop
from simulator import Photographs
from simulator.chance import Chance
from simulator.volumes import draw_volume
from torch import Tensor

import torchdenoise as td
from torchdenoise.noise.profile import SCALES, WAVELET
from torchdenoise.ops.color import to_opponent

_FRAME = 20, 56, 56
_SHAPES = {(16, 24, 24): 70, (8, 34, 34): 18, (2, 32, 32): 4, (3, 32, 32): 4, (5, 28, 28): 4}
_POOL, _CROPS_A_FRAME = 400, 14


class VolumeCrops:
    """A crop's `guide` is what the cascade starts from. Frames are slow to make, and are pooled."""

    def __init__(self, photographs: Photographs) -> None:
        self.photographs, self.slices = photographs, td.LearnedShrinkage()
        self.pool: deque[Crop] = deque(maxlen=_POOL)

    @torch.no_grad()
    def batch(self, chance: Chance, count: int) -> Crop:
        while len(self.pool) < _POOL // 8 or chance.odds(count / (count + _CROPS_A_FRAME)):
            self.pool.append(self._frame(chance))
        shape = chance.pick(_SHAPES)
        crops = [
            _cut(chance, self.pool[i], shape) for i in chance.integers(0, len(self.pool), count)
        ]
        return Crop(*map(torch.stack, zip(*crops, strict=True)))

    def _frame(self, chance: Chance) -> Crop:
        chroma = chance.odds(0.07)
        clean = torch.from_numpy(draw_volume(chance, self.photographs, _FRAME, chroma)).movedim(
            -1, 1
        )
        if chroma:
            clean = to_opponent(clean)[:, [0, int(chance.integers(1, 3))]]
        else:
            clean = clean.mean(1, keepdim=True)
        noise, variance, spectrum = _noise_for(chance, clean)
        noisy, spectra = clean + noise, spectrum.expand(len(clean), -1, -1)
        found = self.slices.luminance(noisy[:, :1], variance[:, :1], spectra)
        if chroma:
            found = self.slices.chroma(noisy[:, 1:], variance[:, 1:], spectra, noisy[:, :1] - found)
        noisy, noise, variance, found = (x[None, :, -1] for x in (noisy, noise, variance, found))
        return Crop(noisy, noise, variance, spectrum, found)


def _noise_for(chance: Chance, clean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Noise for `(D, C, H, W)` slices, and the variance and spectrum that the cascade is told."""
    sigma = (chance.uniform(12, 45) if chance.odds(0.75) else chance.between(3, 90)) / 255
    noise, variance = chance.white(*clean.shape), torch.full_like(clean, sigma**2)
    if chance.odds(0.06):  # Repeated frames, a fixed pattern, or slices that were interpolated.
        repeated = noise.repeat(chance.pick({2: 2, 3: 1, len(noise): 1}), 0)[: len(noise)]
        smeared = ndimage.gaussian_filter1d(noise, chance.between(0.4, 1.5), 0)
        noise = [repeated, noise + chance.between(0.4, 2) * noise[:1], smeared][chance.integers(3)]
    is_white = chance.odds(0.85)
    if not is_white:
        noise = ndimage.gaussian_filter(noise, chance.between(0.35, 1.2), axes=(2, 3))
    unit, spectrum = torch.from_numpy(noise / noise.std()), torch.ones(SCALES, 3)
    if not is_white:
        bands = td.DWT(WAVELET, SCALES, "periodization")(unit)[1]
        powers = torch.stack([band.square().mean((0, 1, 3, 4)) for band in bands])
        spectrum[: len(powers)], spectrum[len(powers) :] = powers.clamp(min=1e-3), powers[-1]
    if chance.odds(0.15):  # Photons.
        light = clean[:, :1].clamp(min=0) + chance.between(0.02, 0.5)
        variance = variance * light / light.mean()
    noise = unit * variance.sqrt()
    if variance.std() > 0:  # The map is read off the noisy slices.
        variance = torch.from_numpy(ndimage.uniform_filter(variance, 5, axes=(2, 3)))
    return noise, variance * chance.lognormal(0, 0.15 * chance.odds(0.3)), spectrum


def _cut(chance: Chance, frame: Crop, shape: tuple[int, ...]) -> Crop:
    starts = [chance.integers(total - side + 1) for total, side in zip(_FRAME, shape, strict=True)]
    part = (0, *(slice(start, start + side) for start, side in zip(starts, shape, strict=True)))
    flips, turned = [dim for dim in range(3) if chance.odds(0.5)], chance.odds(0.5)

    def cut(x: Tensor) -> Tensor:
        return (x[part].mT if turned else x[part]).flip(flips)[None]

    return Crop(*map(cut, frame[:3]), frame.spectrum[None], cut(frame.guide))
