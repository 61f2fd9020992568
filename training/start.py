"""Where a fit from nothing starts: DCT filters, a Wiener-like gain, and small random weights."""

import math

import torch
from torch.nn import functional as F

from torchdenoise.denoisers.learned.cascade import Cascade
from torchdenoise.noise.profile import SCALES


@torch.no_grad()
def start_afresh(cascade: Cascade) -> None:
    size = 2 * cascade.radius + 1
    k = torch.arange(float(size))
    basis = F.normalize(torch.cos(math.pi * (k + 0.5) * k[:, None] / size), dim=1)
    filters = torch.kron(basis, basis)[1:].reshape(-1, size, size)
    frequencies = torch.hypot(k[:, None], k).flatten()[1:] / size  # As a share of Nyquist.
    for scale, stages in enumerate(cascade.scales):
        own_scale = (scale - 0.5 - frequencies.log2()).clamp(0, SCALES - 1)
        for stage in stages:
            stage.analysis[:] = stage.synthesis[:] = filters
            stage.scales[:] = -2 * (torch.arange(SCALES) - own_scale[:, None]) ** 2
            stage.constants[:] = torch.tensor([0.0, 0, -2, -2, 0])[: stage.constants.shape[1]]
            stage.window[:] = torch.tensor([1 / 9] * 9 + [-0.5])
            for name, spread in {"read": 1, "spread": 1, "gate": 1, "mix": 0.3, "write": 0}.items():
                weights = getattr(stage, name)
                weights.uniform_(-1, 1).mul_(spread / math.sqrt(weights.shape[1] - 1))
