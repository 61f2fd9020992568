"""What `fit` needs of `denoise`: its analysis of whole images, and its results as targets."""

import zlib
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import torch
from torch import Tensor, nn

from ..auto import AutoDenoiser
from ..backend.dispatch import full_precision
from ..base import Measurements
from ..base.module import spatial_dims_of
from ..compose.variance_stabilized import VarianceStabilized
from ..denoisers.impulse import ImpulseFilter
from ..denoisers.notch import NotchFilter
from ..denoisers.stripe import StripeFilter
from ..functional.analysis import Analysis, describe
from ..noise.working_range import divided, multiplied
from ..preprocess.noise_kinds import NOISE_KINDS
from ..tiling.tiles import single_tile
from .batches import Batch

_FILTERS = {ImpulseFilter: "impulse", StripeFilter: "stripes", NotchFilter: "periodic"}
_MAX_CROPS = 96  # A target costs far more than a training step, so this many are used in turn.


class Teacher:
    """`denoise`, which treats each image only once, however often a data set returns it."""

    def __init__(self, student: nn.Module, device: torch.device) -> None:
        color = student.color if isinstance(student, AutoDenoiser) else "auto"
        noise, dims = _kind_of_noise(student), spatial_dims_of(student)
        self.auto = AutoDenoiser(noise=noise, color=color, spatial_dims=dims).to(device)
        self.device = device
        self._measurements: dict[Any, Measurements] = {}
        self._targets: dict[Any, Tensor] = {}

    @torch.no_grad()
    def measure(self, image: Tensor) -> Measurements:
        if (key := _fingerprint(image)) not in self._measurements:
            with full_precision(self.device.type):
                _, self._measurements[key] = self.auto._measure(image.to(self.device), None)
        return self._measurements[key]

    def analyze(self, image: Tensor) -> Analysis:
        measurements = self.measure(image)
        x = divided(image.to(self.device), measurements.unit)
        return describe(x, measurements, self.auto, None)

    @torch.no_grad()
    def denoise(self, crop: Tensor, measurements: Measurements) -> Tensor:
        if (key := _fingerprint(crop)) not in self._targets:
            self._targets[key] = denoise_crop(self.auto, crop, measurements)
        return self._targets[key]

    def with_targets(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Replace the ground truth of the first batches by results, and repeat those batches."""
        done: list[Batch] = []
        while sum([len(batch.noisy) for batch in done]) < _MAX_CROPS:
            batch = next(batches)
            targets = map(self.denoise, batch.noisy.split(1), batch.measurements or [])
            done.append(batch._replace(clean=torch.cat(list(targets))))
            yield done[-1]
        yield from cycle(done)


def _kind_of_noise(student: nn.Module) -> str:
    """A module for one kind of noise names it. `"auto"` would teach it to leave that noise."""
    for part in student.modules():
        if isinstance(part, AutoDenoiser | VarianceStabilized) and part.noise in NOISE_KINDS:
            return part.noise
        for kind, name in _FILTERS.items():
            if isinstance(part, kind):
                return name
    return "auto"


def denoise_crop(auto: AutoDenoiser, crop: Tensor, measurements: Measurements) -> Tensor:
    with full_precision(crop.device.type):
        x, tiles = divided(crop, measurements.unit), single_tile(crop.shape[2:])
        return multiplied(auto._apply_in_tiles(x, measurements, tiles), measurements.unit)


def _fingerprint(x: Tensor) -> tuple[Any, ...]:
    return x.shape, zlib.crc32(x.contiguous().numpy(force=True).data)
