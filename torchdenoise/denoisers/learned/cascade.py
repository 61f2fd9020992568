"""Cascades of stages, which run from the coarsest scale of an image to the finest."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...ops.blocks import block_mean, upsample_linear, upsample_nearest
from ...ops.borders import crop_to, extend, pad_around, pad_to_multiple
from ...ops.geometry import Size
from ...ops.guarded import safe_divisor
from ...ops.windows import window_mean
from .stage import Stage, StageInput


class Cascade(nn.Module):
    """Estimates the noise in `(N, 1, H, W)` planes.

    `counts` has the number of stages at each scale, finest first. The first `guided` stages of each
    scale also take a guide image.
    """

    step: Size = (2, 2)  # The downsampling factor between scales, per axis.

    def __init__(self, size: int, width: int, counts: Sequence[int], guided: int) -> None:
        super().__init__()
        self.radius, self.width, self.grid = size // 2, width, 2 ** len(counts)
        # A stage's receptive field spans its analysis, its dilated window and its synthesis.
        spans = [sum(size + 2 * (1 + i % 2) for i in range(count)) + 2 for count in counts]
        self.reach = sum(span << scale for scale, span in enumerate(spans))
        self.scales = nn.ModuleList(
            nn.ModuleList(
                Stage(size, width, 1 + i % 2, i < guided, len(self.step)) for i in range(n)
            )
            for n in counts
        )

    def forward(
        self, noisy: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None = None
    ) -> Tensor:
        noise, _ = self._run_stages(noisy, variance, spectrum, guide, None)
        return crop_to(noise, tuple(noisy.shape[2:]))

    def _run_stages(
        self,
        noisy: Tensor,
        variance: Tensor,
        spectrum: Tensor,
        guide: Tensor | None,
        start: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Return the padded noise estimate and the last state. `start` is an initial estimate."""
        count, dims, uniform = len(self.scales), len(self.step), max(variance.shape[2:]) == 1
        images, starts = self._pyramid(noisy), self._pyramid(start)
        guides = images if guide is noisy else self._pyramid(guide)
        variances = [variance] * count if uniform else self._pyramid(variance.expand_as(noisy))
        spectra = self._spectra(spectrum)
        noise = torch.zeros_like(images[-1]) if start is None else starts[-1]
        state: Any = None
        for scale in reversed(range(count)):
            y, variance = images[scale], variances[scale]
            blocks = [side // 2 + self.radius for side in y.shape[2:]]
            if state is None:
                state = y.new_zeros(y.shape[0], self.width, *blocks)
            else:
                noise, state = self._upsample(noise, state, blocks, *starts[scale : scale + 2])
            if not uniform:
                variance = block_mean(pad_around(variance, self.radius, dims), (2,) * dims)
            precision = math.prod(self.step) ** scale / safe_divisor(variance)
            for stage in self.scales[scale].children():
                inputs = StageInput(y, precision, spectra[scale], guides[scale])
                noise, state = stage(inputs, noise, state)
        return noise, state

    def _spectra(self, spectrum: Tensor) -> list[Tensor]:
        return [spectrum] * len(self.scales)

    def _upsample(
        self, noise: Tensor, state: Tensor, blocks: list[int], start: Any, coarse_start: Any
    ) -> tuple[Tensor, Tensor]:
        if start is None:
            noise = upsample_linear(noise, self.step)
        else:
            noise = start + upsample_linear(noise - coarse_start, self.step)
        for dim in range(-1, -1 - len(blocks), -1):
            first = (self.radius + 1) // 2 * (self.step[dim] - 1)
            state = upsample_nearest(state, dim, self.step[dim], first, blocks[dim])
        return noise, state

    def _pyramid(self, x: Tensor | None) -> list[Any]:
        if x is None:
            return [None] * len(self.scales)
        levels = [pad_to_multiple(x, [2 * side ** (len(self.scales) - 1) for side in self.step])]
        while len(levels) < len(self.scales):
            levels.append(block_mean(levels[-1], self.step))
        return levels


class VolumeCascade(Cascade):
    """Refines a `first` estimate of the noise in `(N, 1, D, H, W)` volumes.

    That estimate already has a wide receptive field within a slice, so only the depth is
    downsampled. The first stage of each scale is guided by the noisy volume, to recover lost
    detail. The correction is weighted according to the last state, its own energy and its
    correlation with the first estimate. The weight is at most the second channel of `first`, which
    is 0 where a slice is unrelated to its neighbours.
    """

    step = (2, 1, 1)

    def __init__(self) -> None:
        super().__init__(3, 40, (4, 1), guided=1)
        self.trust = nn.Parameter(torch.zeros(1, self.width + 1))
        self.checks = nn.Parameter(torch.zeros(1, 2))

    def _spectra(self, spectrum: Tensor) -> list[Tensor]:
        """Average a `(N, D or 1, SCALES, 3 or 1)` spectrum over each slice of blocks."""
        if spectrum.shape[1] == 1:
            return super()._spectra(spectrum)
        padding, spectra = ((self.radius, self.radius), (0, 0), (0, 0)), []
        spectrum = pad_to_multiple(spectrum[:, None], (self.grid, 1, 1))
        for _ in self.scales:
            spectra.append(block_mean(extend(spectrum, padding), self.step)[:, 0])
            spectrum = block_mean(spectrum, self.step)
        return spectra

    def forward(
        self, noisy: Tensor, variance: Tensor, spectrum: Tensor, first: Any = None
    ) -> Tensor:
        (start, similarity), size = first.split(1, 1), tuple(noisy.shape[2:])
        noise, state = self._run_stages(noisy, variance, spectrum, noisy, start)
        state_weights, change_weights = self.trust.to(state), self.checks.to(state)[0]
        logit = state_weights[:, :-1] @ state.flatten(2) + state_weights[0, -1]
        logit = logit.unflatten(2, state.shape[2:])
        logit = crop_to(upsample_linear(logit, (2, 2, 2))[..., 1:, 1:, 1:], size)
        change = crop_to(noise, size) - start
        energy, dot = (window_mean(change * v / safe_divisor(variance), 7) for v in (change, start))
        features = (energy + 0.01).log() + 3, dot * (energy + 0.01).rsqrt()
        for feature, weight in zip(features, change_weights, strict=True):
            logit = logit.addcmul(feature, weight)
        return start.addcmul(logit.sigmoid() * similarity, change)


def luminance_cascade() -> Cascade:
    return Cascade(5, 32, (4, 1, 1), guided=0)


def chroma_cascade() -> Cascade:
    return Cascade(3, 22, (2, 2, 1, 1), guided=2)
