"""Stages run from the coarsest scale of an image to the finest."""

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

    step: Size = (2, 2)  # The samples of a scale that make one of the next.

    def __init__(self, size: int, width: int, counts: Sequence[int], guided: int) -> None:
        super().__init__()
        self.radius, self.width, self.grid = size // 2, width, 2 ** len(counts)
        # A stage sees through analysis, its dilated window over blocks, and synthesis.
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
        noise, _ = self._refined(noisy, variance, spectrum, guide, None)
        return crop_to(noise, tuple(noisy.shape[2:]))

    def _refined(
        self,
        noisy: Tensor,
        variance: Tensor,
        spectrum: Tensor,
        guide: Tensor | None,
        start: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """The noise and the last state, on the filled grid. `start` is a guess at the noise."""
        count, dims, uniform = len(self.scales), len(self.step), max(variance.shape[2:]) == 1
        noisies, starts = self._pyramid(noisy), self._pyramid(start)
        guides = noisies if guide is noisy else self._pyramid(guide)
        variances = [variance] * count if uniform else self._pyramid(variance.expand_as(noisy))
        spectra = self._spectra(spectrum)
        noise = torch.zeros_like(noisies[-1]) if start is None else starts[-1]
        state: Any = None
        for scale in reversed(range(count)):
            y, variance = noisies[scale], variances[scale]
            blocks = [side // 2 + self.radius for side in y.shape[2:]]
            if state is None:
                state = y.new_zeros(y.shape[0], self.width, *blocks)
            else:
                noise, state = self._finer(noise, state, blocks, *starts[scale : scale + 2])
            if not uniform:
                variance = block_mean(pad_around(variance, self.radius, dims), (2,) * dims)
            precision = math.prod(self.step) ** scale / safe_divisor(variance)
            for stage in self.scales[scale].children():
                noise, state = stage(
                    StageInput(y, precision, spectra[scale], guides[scale]), noise, state
                )
        return noise, state

    def _spectra(self, spectrum: Tensor) -> list[Tensor]:
        return [spectrum] * len(self.scales)

    def _finer(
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
    """Improves on a `first` estimate of the noise in `(N, 1, D, H, W)` volumes.

    That already reaches far within a slice, so the scales grow only in depth. A scale's first stage
    has the noisy volume as its guide, which shows it what the estimate lost. How much of the change
    is kept depends on the last state, and on the change's size and fit to the data. It is at most
    the estimate's second channel, which is 0 where a slice is unrelated to its neighbours.
    """

    step = (2, 1, 1)

    def __init__(self) -> None:
        super().__init__(3, 40, (4, 1), guided=1)
        self.trust = nn.Parameter(torch.zeros(1, self.width + 1))
        self.checks = nn.Parameter(torch.zeros(1, 2))

    def _spectra(self, spectrum: Tensor) -> list[Tensor]:
        """From `(N, D or 1, SCALES, 3 or 1)`, the mean over each slice of blocks."""
        if spectrum.shape[1] == 1:
            return super()._spectra(spectrum)
        margins, spectra = ((self.radius, self.radius), (0, 0), (0, 0)), []
        spectrum = pad_to_multiple(spectrum[:, None], (self.grid, 1, 1))
        for _ in self.scales:
            spectra.append(block_mean(extend(spectrum, margins), self.step)[:, 0])
            spectrum = block_mean(spectrum, self.step)
        return spectra

    def forward(
        self, noisy: Tensor, variance: Tensor, spectrum: Tensor, first: Any = None
    ) -> Tensor:
        (start, related), size = first.split(1, 1), tuple(noisy.shape[2:])
        noise, state = self._refined(noisy, variance, spectrum, noisy, start)
        by_state, by_change = self.trust.to(state), self.checks.to(state)[0]
        trust = (by_state[:, :-1] @ state.flatten(2) + by_state[0, -1]).unflatten(
            2, state.shape[2:]
        )
        trust = crop_to(upsample_linear(trust, (2, 2, 2))[..., 1:, 1:, 1:], size)
        change = crop_to(noise, size) - start
        energy, fit = (window_mean(change * v / safe_divisor(variance), 7) for v in (change, start))
        signs = (energy + 0.01).log() + 3, fit * (energy + 0.01).rsqrt()
        for sign, weight in zip(signs, by_change, strict=True):
            trust = trust.addcmul(sign, weight)
        return start.addcmul(trust.sigmoid() * related, change)


def luminance_cascade() -> Cascade:
    return Cascade(5, 32, (4, 1, 1), guided=0)


def chroma_cascade() -> Cascade:
    return Cascade(3, 22, (2, 2, 1, 1), guided=2)
