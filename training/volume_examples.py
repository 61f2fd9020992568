"""Training crops for the stages that work across slices, with an initial noise estimate."""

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

_SIDE = 64
_SHAPES = {(16, 24, 24): 56, (7, 34, 34): 32, (2, 32, 32): 4, (3, 32, 32): 4, (5, 28, 28): 4}
_POOL, _CROPS_A_FRAME = 300, 18


class VolumeCrops:
    """A source of crops whose `guide` is the initial estimate. Frames are slow, so are pooled."""

    def __init__(self, photographs: Photographs) -> None:
        self.photographs, self.module = photographs, td.LearnedShrinkage()
        self.pools = {shape: deque[Crop](maxlen=_POOL) for shape in _SHAPES}

    @torch.no_grad()
    def batch(self, chance: Chance, count: int) -> Crop:
        pool = self.pools[shape := chance.pick(_SHAPES)]
        while len(pool) < _POOL // 8 or chance.odds(count / (count + _CROPS_A_FRAME)):
            pool.append(self._frame(chance, shape[0]))
        crops = [_cut(chance, pool[k], shape[1]) for k in chance.integers(0, len(pool), count)]
        return Crop(*map(torch.stack, zip(*crops, strict=True)))

    def _frame(self, chance: Chance, depth: int) -> Crop:
        chroma = chance.odds(0.07)
        clean = draw_volume(chance, self.photographs, (depth, _SIDE, _SIDE), chroma)
        clean = torch.from_numpy(clean).movedim(-1, 1)
        clean = to_opponent(clean) if chroma else clean.mean(1, keepdim=True)
        noise, variance, spectrum = _noise_for(chance, clean)
        noisy, noise, variance = (x.transpose(0, 1)[None] for x in (clean + noise, noise, variance))
        spectra = spectrum.expand(*noisy.shape[:2], 1, -1, -1)
        start = self.module._noise_along_motion(noisy, variance, spectra, chroma, slice(None))
        channel = int(chance.integers(1, 3)) * chroma
        noisy, noise, variance = (x[:, channel] for x in (noisy, noise, variance))
        return Crop(noisy, noise, variance, spectrum, start[0, 2 * channel : 2 * channel + 2])


def _noise_for(chance: Chance, clean: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Draw noise for `(D, C, H, W)` slices, and the variance and spectrum for the cascade."""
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
    if chance.odds(0.15):  # Shot noise.
        light = clean[:, :1].clamp(min=0) + chance.between(0.02, 0.5)
        variance = variance * light / light.mean()
    noise = unit * variance.sqrt()
    if variance.std() > 0:  # In real use, the map is estimated from the noisy slices.
        variance = torch.from_numpy(ndimage.uniform_filter(variance, 5, axes=(2, 3)))
    return noise, variance * chance.lognormal(0, 0.15 * chance.odds(0.3)), spectrum


def _cut(chance: Chance, frame: Crop, side: int) -> Crop:
    part = (..., *(slice(k, k + side) for k in chance.integers(0, _SIDE - side + 1, 2)))
    flips, transposed = [dim for dim in (-3, -2, -1) if chance.odds(0.5)], chance.odds(0.5)

    def cut(x: Tensor) -> Tensor:
        return (x[part].mT if transposed else x[part]).flip(flips)

    return Crop(*map(cut, frame[:3]), frame.spectrum[None], cut(frame.guide))
