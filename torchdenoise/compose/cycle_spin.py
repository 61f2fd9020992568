"""Cycle spinning (Coifman and Donoho 1995)."""

from typing import Any

import torch
from torch import Tensor, nn

from ..inputs.arguments import integer
from ..inputs.images import as_float
from ..ops.borders import surround
from .parts import Wrapper, call

_MOST_SHIFTS = 1024


def spread_shifts(count: int) -> list[tuple[int, int]]:
    """Shifts of which the first 4ʲ differ in their last j bits: Sobol's sequence, bits reversed."""
    columns = [0]
    step = 1
    while len(columns) < count:
        columns += [column ^ step for column in columns]
        step ^= step << 1
    return list(enumerate(columns[:count]))


class CycleSpin(Wrapper):
    """Averages `module` over `shifts` shifted copies of the image, run as one batch.

    That evens out the blocks and ripples of a decimated transform. The image is mirrored, not
    wrapped round, to make room for the shifts.

    >>> import torchdenoise as td
    >>> CycleSpin(td.WaveletThreshold(), shifts=4)(torch.rand(32, 32)).shape
    torch.Size([32, 32])
    """

    def __init__(self, module: nn.Module, shifts: int = 8) -> None:
        super().__init__(module)
        self.shifts = shifts

    def _checked(self, name: str, value: Any) -> Any:
        if name == "shifts":
            return integer(name, value, most=_MOST_SHIFTS)
        return super()._checked(name, value)

    def _process(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        x, (height, width) = as_float(x), x.shape[-2:]
        offsets = spread_shifts(self.shifts)
        room = max([max(offset) for offset in offsets])

        def shifted(image: Tensor) -> Tensor:
            padded = surround(image, room)
            rows = [(padded.narrow(-2, room - i, height + room), j) for i, j in offsets]
            return torch.cat([part.narrow(-1, room - j, width + room) for part, j in rows])

        if sigma is not None and sigma.shape[-2:] != (1, 1):
            sigma = shifted(sigma.expand(x.shape[0], -1, height, width))
        elif sigma is not None and sigma.shape[0] > 1:
            sigma = sigma.repeat(self.shifts, 1, 1, 1)
        copies = shifted(x)
        # Averaging what was removed, not what is left, keeps an untouched image exact.
        removed = (copies - call(self.module, copies, sigma)).unflatten(0, (self.shifts, -1))
        pairs = zip(removed.unbind(), offsets, strict=True)
        aligned = [part[..., i : i + height, j : j + width] for part, (i, j) in pairs]
        return x - torch.stack(aligned).mean(0)
