"""Statistics of a whole image, for code that may be looking at only one tile of it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .tiles import Tile


class Survey:
    """Answers for an image that is seen whole. `TiledSurvey` answers for one seen in tiles.

    A statistic is `reduce(*maps)` over the last two axes of maps that have one sample to `step`
    pixels. It is `additive` if it is a mean, so that those of tiles can be averaged. `level` names
    the wavelet level that asks; None stands for the image itself, on which every level depends.
    """

    def pixels(self, x: Tensor) -> int:
        return x.shape[-2] * x.shape[-1]

    def statistic(
        self,
        level: int | None,
        step: int,
        reduce: Callable[..., Tensor],
        *maps: Tensor,
        additive: bool,
    ) -> Tensor:
        return reduce(*maps)


WHOLE = Survey()


class NotYetKnown(Exception):
    """Ends the work on a tile that needs a statistic of the image which is still being gathered."""


class TiledSurvey(Survey):
    """Gathers statistics in passes through the tiles, until a pass asks for no new one."""

    def __init__(self, height: int, width: int) -> None:
        self.size = height, width
        self.known: dict[int | None, list[Tensor]] = {}
        self.gathered: dict[int | None, tuple[Any, list[Any]]] = {}

    def visit(self, tile: Tile) -> None:
        self.tile = tile
        self.asked: dict[int | None, int] = {}

    def finish_pass(self) -> bool:
        """Whether the pass had all that it needed, so that its results are final."""
        complete = not self.gathered
        while self.gathered:
            level, (reduce, parts) = self.gathered.popitem()
            if reduce is None:
                value: Any = sum(mean * count for mean, count in parts) / sum(
                    count for _, count in parts
                )
            else:
                maps = [torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)]
                parts.clear()
                value = reduce(*maps)
            self.known.setdefault(level, []).append(value)
        return complete

    def pixels(self, x: Tensor) -> int:
        return self.size[0] * self.size[1]

    def statistic(
        self,
        level: int | None,
        step: int,
        reduce: Callable[..., Tensor],
        *maps: Tensor,
        additive: bool,
    ) -> Tensor:
        known, turn = self.known.get(level, []), self.asked.get(level, 0)
        self.asked[level] = turn + 1
        if turn < len(known):
            return known[turn]
        if turn == len(known):  # A later one may depend on this one, and waits for the next pass.
            owned = [self._owned(values, step) for values in maps]
            parts = self.gathered.setdefault(level, (None if additive else reduce, []))[1]
            if additive:
                parts.append((reduce(*owned), owned[0].shape[-2] * owned[0].shape[-1]))
            else:
                parts.append([values.flatten(-2)[..., None, :].clone() for values in owned])
        if level is None:
            raise NotYetKnown
        return reduce(*maps)

    def _owned(self, values: Tensor, step: int) -> Tensor:
        """The samples that this tile, and no other, counts. The last tile takes any overhang."""
        rows, columns = (
            slice(keep.start // step, None if place.stop == size else keep.stop // step)
            for keep, place, size in zip(
                self.tile.keep[1:], self.tile.place[1:], self.size, strict=True
            )
        )
        return values[..., rows, columns]
