"""Training crops for `LearnedShrinkage`: white noise of known σ, or estimated device noise."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from simulator import Exposures, Photographs, expose
from simulator.chance import Chance
from torch import Tensor

import torchdenoise as td
from torchdenoise.noise.profile import SCALES
from torchdenoise.ops.color import to_opponent

CROP, _FRAME = 96, 160
_SHARE_OF_DEVICES = 0.3
_POOL, _CROPS_A_FRAME = 240, 4


class Crop(NamedTuple):
    """A noisy plane, its noise, the noise model that the cascade gets, and the guide for chroma."""

    noisy: Tensor
    noise: Tensor
    variance: Tensor
    spectrum: Tensor
    guide: Tensor


class Crops:
    """A source of crops for `part`. Device crops are pooled, as a frame is slow to simulate."""

    def __init__(self, part: str, photographs: Photographs) -> None:
        self.chroma, self.photographs = part == "chroma", photographs
        self.pool: deque[Crop] = deque(maxlen=_POOL)
        self.auto = td.AutoDenoiser()

    @torch.no_grad()
    def batch(self, chance: Chance, count: int) -> Crop:
        fraction = _SHARE_OF_DEVICES + 0.3 * self.chroma
        crops = [
            self._real(chance) if chance.odds(fraction) else self._white(chance)
            for _ in range(count)
        ]
        return Crop(*map(torch.stack, zip(*crops, strict=True)))

    def _white(self, chance: Chance) -> Crop:
        clean = _tensor(self.photographs.crop(chance, CROP, soft=chance.odds(0.05)))
        sigma = (chance.uniform(10, 55) if chance.odds(0.85) else chance.between(2, 90)) / 255
        if self.chroma:
            clean = to_opponent(clean)
        else:
            weights = torch.from_numpy(chance.dirichlet([2, 3, 1])).float()
            clean = (clean * weights[:, None, None]).sum(1, keepdim=True)
        noise = sigma * torch.from_numpy(chance.white(*clean.shape))
        variance, spectrum = (
            torch.full_like(clean, sigma**2),
            torch.ones(*clean.shape[:2], SCALES, 3),
        )
        return self._cut(chance, clean + noise, noise, variance, spectrum, 1)[0]

    def _real(self, chance: Chance) -> Crop:
        while len(self.pool) < _POOL // 4 or chance.odds(1 / (1 + _CROPS_A_FRAME)):
            frame = expose(chance, self.photographs, _FRAME, not self.chroma and chance.odds(0.5))
            noisy, expected = _tensor(frame.first), _tensor(_expected(frame))
            profile = self.auto.noise_profile(noisy)
            if profile.opponent:
                noisy, expected = to_opponent(noisy), to_opponent(expected)
            model = profile.sigma_map(noisy).square().clamp(min=1e-9), profile.band_spectrum
            self.pool += self._cut(chance, noisy, noisy - expected, *model, _CROPS_A_FRAME)
        return self.pool[chance.integers(len(self.pool))]

    def _cut(
        self,
        chance: Chance,
        noisy: Tensor,
        noise: Tensor,
        variance: Tensor,
        spectrum: Tensor,
        count: int,
    ) -> list[Crop]:
        guide = noisy[:, :1]
        if self.chroma:
            guide = guide - self.auto.shrinkage.luminance(guide, variance[:, :1], spectrum[:, 0])
        crops = []
        for _ in range(count):
            channel = int(chance.integers(1, 3)) * self.chroma
            top, left = chance.integers(0, noisy.shape[-1] - CROP + 1, 2).tolist()
            maps = (x[0, channel, None] for x in (noisy, noise, variance)), [guide[0]]
            *planes, luma = (
                x[:, top : top + CROP, left : left + CROP] for group in maps for x in group
            )
            crops.append(Crop(*planes, spectrum[0, channel], luma))
        return crops


def _tensor(image: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(image.transpose(2, 0, 1), np.float32))[None]


def _expected(frame: Exposures) -> np.ndarray:
    """Estimate the mean of many exposures. Clipping biases it, most near the range limits."""
    shift, expected = (frame.first + frame.second) / 2 - frame.clean, frame.clean.copy()
    for channel in range(shift.shape[2]):
        clean = frame.clean[..., channel]
        bins = (24 * np.sqrt(clean.clip(0, 1))).astype(int).ravel()
        counts = np.bincount(bins)
        sums = [np.bincount(bins, x.ravel()) for x in (clean, shift[..., channel])]
        known = counts > 200
        if known.any():
            expected[..., channel] += np.interp(clean, *(s[known] / counts[known] for s in sums))
    return expected
