"""Initialisation from scratch: DCT filters, a Wiener-like gain, and small random weights."""

import math
from functools import reduce

import torch
from torch.nn import functional as F

from torchdenoise.denoisers.learned.cascade import Cascade
from torchdenoise.noise.profile import SCALES


@torch.no_grad()
def initialise(cascade: Cascade) -> None:
    size, dims = 2 * cascade.radius + 1, len(cascade.step)
    k = torch.arange(float(size))
    basis = F.normalize(torch.cos(math.pi * (k + 0.5) * k[:, None] / size), dim=1)
    filters = reduce(torch.kron, [basis] * dims)[1:].reshape(-1, *[size] * dims)
    # In-plane frequencies, as a fraction of the Nyquist frequency.
    frequencies = torch.hypot(k[:, None], k).clamp(min=0.5).expand([size] * dims) / size
    for scale, stages in enumerate(cascade.scales):
        octave = scale * math.log2(cascade.step[-1]) - 0.5 - frequencies.flatten()[1:].log2()
        for stage in stages:
            stage.analysis[:] = stage.synthesis[:] = filters
            stage.scales[:] = (
                -2 * (torch.arange(SCALES) - octave.clamp(0, SCALES - 1)[:, None]) ** 2
            )
            stage.constants[:] = torch.tensor([0.0, 0, -2, -2, 0])[: stage.constants.shape[1]]
            stage.window[:] = torch.tensor([3.0**-dims] * 3**dims + [-0.5])
            for name, spread in {"read": 1, "spread": 1, "gate": 1, "mix": 0.3, "write": 0}.items():
                weights = getattr(stage, name)
                weights.uniform_(-1, 1).mul_(spread / math.sqrt(weights.shape[1] - 1))
    if hasattr(cascade, "trust"):
        cascade.trust.zero_()[0, -1] = 2
        cascade.checks.zero_()
