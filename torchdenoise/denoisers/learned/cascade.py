"""Stages run from the coarsest scale of an image to the finest."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...ops.borders import fill_grid, surround
from ...ops.guarded import nonzero
from .stage import Scene, Stage


class Cascade(nn.Module):
    """Estimates the noise in `(N, 1, H, W)` planes. `counts`: stages a scale, finest first."""

    def __init__(self, size: int, width: int, counts: Sequence[int], guided: bool) -> None:
        super().__init__()
        self.radius, self.width, self.grid = size // 2, width, 2 ** len(counts)
        # A stage sees through analysis, its dilated 3×3 window over blocks, and synthesis.
        spans = [sum(size + 2 * (1 + i % 2) for i in range(count)) + 2 for count in counts]
        self.reach = sum(span << scale for scale, span in enumerate(spans))
        self.scales = nn.ModuleList(
            nn.ModuleList(Stage(size, width, 1 + i % 2, guided) for i in range(count))
            for count in counts
        )

    def forward(
        self, noisy: Tensor, variance: Tensor, spectrum: Tensor, guide: Tensor | None = None
    ) -> Tensor:
        height, width = noisy.shape[-2:]
        count, uniform = len(self.scales), variance.shape[-2:] == (1, 1)
        noisies = self._pyramid(noisy)
        variances = [variance] * count if uniform else self._pyramid(variance.expand_as(noisy))
        guides: Sequence[Tensor | None] = [None] * count if guide is None else self._pyramid(guide)
        noise = torch.zeros_like(noisies[-1])
        state = None
        for scale in reversed(range(count)):
            y, variance = noisies[scale], variances[scale]
            rows, columns = (side // 2 + self.radius for side in y.shape[-2:])
            if state is None:
                state = y.new_zeros(y.shape[0], self.width, rows, columns)
            else:
                noise = F.interpolate(noise, scale_factor=2.0, mode="bilinear")
                first = (self.radius + 1) // 2
                state = F.interpolate(state, scale_factor=2.0)
                state = state[..., first : first + rows, first : first + columns]
            if not uniform:
                variance = F.avg_pool2d(surround(variance, self.radius), 2)
            scene = Scene(y, 4**scale / nonzero(variance), spectrum, guides[scale])
            for stage in self.scales[scale].children():
                noise, state = stage(scene, noise, state)
        return noise[..., :height, :width]

    def _pyramid(self, x: Tensor) -> list[Tensor]:
        levels = [fill_grid(x, self.grid)]
        while len(levels) < len(self.scales):
            levels.append(F.avg_pool2d(levels[-1], 2))
        return levels


def luminance_cascade() -> Cascade:
    return Cascade(5, 32, (4, 1, 1), guided=False)


def chroma_cascade() -> Cascade:
    return Cascade(3, 22, (2, 2, 1, 1), guided=True)
