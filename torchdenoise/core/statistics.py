"""Statistics of a whole image, measured alike whether it is seen at once or a tile at a time."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.axes import Sides, over_space
from ..tiling.tiles import Tile
from .level import Level


class Statistic(NamedTuple):
    """Something that a rule needs to know of each whole band, or of each whole channel.

    Args:
        samples: From a `Level`, values on its grid. It looks no further than the module's halo.
        summary: Reduces the last axis, which holds all of a band's samples. None is their mean.
        additive: Whether `summary` is a mean too. Then tiles need not keep their samples.
        needs: The names of other statistics, which `samples` gets as keyword arguments.

    The rule gets the summary as a keyword argument, with an axis of size 1 for each spatial one.

    Examples:
        >>> import torch, torchdenoise as td
        >>> class BandWiener(td.WaveletDenoiser):
        ...     def statistics(self):
        ...         return {"energy": td.Statistic(lambda level: level.values.square())}
        ...
        ...     def rule(self, level, energy):
        ...         return level.values * (level.sigma**2 / energy).clamp(max=1)
        >>> result = BandWiener()(torch.rand(64, 64))
    """

    samples: Callable[..., Tensor]
    summary: Callable[[Tensor], Tensor] | None = None
    additive: bool = False
    needs: tuple[str, ...] = ()


def summarise(statistic: Statistic, shares: Sequence[tuple[Tensor, int]], dims: int) -> Tensor:
    """The statistic of the whole image, from the `share` of each tile."""
    if len(shares) == 1:
        value = shares[0][0]
    elif _is_mean(statistic):
        total = sum([count for _, count in shares])
        value = torch.stack([mean * (count / total) for mean, count in shares]).sum(0)
    else:
        value = torch.cat([samples for samples, _ in shares], -1)
    value = value if statistic.summary is None or statistic.additive else statistic.summary(value)
    return over_space(value, dims)


def share(statistic: Statistic, samples: Tensor, tile: Tile, step: Sides) -> tuple[Tensor, int]:
    """What a tile adds: its own mean, or else its own samples; and their count."""
    own = tile.owned(samples, step)
    if not _is_mean(statistic):
        return own, own.shape[-1]
    return own.mean(-1) if statistic.summary is None else statistic.summary(own), own.shape[-1]


def _is_mean(statistic: Statistic) -> bool:
    return statistic.summary is None or statistic.additive


def measure_image(statistic: Statistic, x: Tensor, tiles: list[Tile], step: Sides = 1) -> Tensor:
    """A statistic whose `samples`, `step` pixels apart, come straight from the image."""
    shares = [share(statistic, statistic.samples(tile.of(x)), tile, step) for tile in tiles]
    return summarise(statistic, shares, len(tiles[0].size))


def measure_levels(
    statistics: Mapping[str, Statistic],
    levels_of: Callable[[Tile], Sequence[Level]],
    tiles: list[Tile],
) -> dict[int, dict[str, Tensor]]:
    """Each level's statistics by name. One that needs another takes a further pass."""
    known: dict[int, dict[str, Tensor]] = {}
    waiting = dict(statistics)
    while waiting:
        ready = {
            name: statistic
            for name, statistic in waiting.items()
            if all([need in statistics and need not in waiting for need in statistic.needs])
        }
        if not ready:
            raise ValueError(f"the statistics {list(waiting)} need each other, or unknown ones")
        shares: dict[tuple[int, str], list[tuple[Tensor, int]]] = defaultdict(list)
        for tile in tiles:
            for level in levels_of(tile):
                for name, statistic in ready.items():
                    needed = {need: known[level.index][need] for need in statistic.needs}
                    samples = statistic.samples(level, **needed)
                    shares[level.index, name].append(share(statistic, samples, tile, level.step))
        for index, name in list(shares):
            value = summarise(ready[name], shares.pop((index, name)), len(tiles[0].size))
            known[index] = {**known.get(index, {}), name: value}
        waiting = {name: statistic for name, statistic in waiting.items() if name not in ready}
    return known
