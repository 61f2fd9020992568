"""The loss of a batch, as a module."""

from functools import partial
from typing import TypeGuard

import torch
from torch import Tensor, nn

from ..auto import AutoDenoiser
from ..base import Measurements
from ..losses import blind_spot_errors, masked_mean, sure_errors
from ..noise.synthesis import as_generator
from ..tiling.slices import map_tensors
from .batches import Batch
from .teacher import denoise_crop


class Objective(nn.Module):
    """The whole loss as one forward pass, as DistributedDataParallel requires."""

    def __init__(self, module: nn.Module, loss: str) -> None:
        super().__init__()
        self.module, self.loss = module, loss

    def forward(self, batch: Batch, seed: int) -> Tensor:
        denoise = partial(self._denoise, batch.measurements)
        generator = as_generator(seed, batch.noisy.device)
        if self.loss == "sure":
            errors = sure_errors(denoise, batch.noisy, batch.sigma, generator)
            return masked_mean(errors, batch.counted)
        if self.loss == "blind-spot":
            errors, hidden = blind_spot_errors(denoise, batch.noisy, generator)
            return masked_mean(errors, batch.counted & hidden)
        if batch.clean is None:
            raise ValueError("loss='supervised' needs a clean image for every noisy one")
        return masked_mean((denoise(batch.noisy) - batch.clean).square(), batch.counted)

    def _denoise(self, measurements: list[Measurements] | None, crops: Tensor) -> Tensor:
        if measurements is None or not measures_whole_images(self.module):
            return self.module(crops)
        is_plain = all(one.basis is None and one.unit is None for one in measurements)
        if is_plain and len({one.color for one in measurements}) == 1:
            joined = map_tensors(lambda *parts: torch.cat(parts), *measurements)
            return denoise_crop(self.module, crops, joined)
        denoise = partial(denoise_crop, self.module)
        return torch.cat(list(map(denoise, crops.split(1), measurements)))


def measures_whole_images(module: nn.Module) -> TypeGuard[AutoDenoiser]:
    """Whether the module estimates a noise profile, which a crop would show less well."""
    is_plain = isinstance(module, AutoDenoiser) and type(module).forward is AutoDenoiser.forward
    return is_plain and module.sigma is None and not module._needs_whole_planes
