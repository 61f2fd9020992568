"""Whole-image statistics that are the same whether computed at once or tile by tile."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.axes import Sides, add_spatial_axes
from ..tiling.tiles import Tile
from .level import Level


class Statistic(NamedTuple):
    """A statistic of each whole band, or each whole channel, that a shrinkage rule needs.

    Args:
        samples: Maps a `Level` to values on its grid. Its receptive field must fit in the halo.
        summary: Reduces the last axis, which holds all of a band's samples; by default, the mean.
        additive: Whether `summary` is a mean too. Then tiles need not keep their samples.
        needs: The names of other statistics, which `samples` gets as keyword arguments.

    The rule gets the summary as a keyword argument, with an axis of size 1 for each spatial one.

    See Also:
        - `Level`: What the samples are taken from.
        - `Tiled`: Measures each statistic over all tiles before it applies the rule.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> class BandWiener(td.WaveletDenoiser):
        ...     def statistics(self):
        ...         return {"energy": td.Statistic(lambda level: level.values.square())}
        ...
        ...     def rule(self, level, energy):
        ...         return level.values * (level.sigma**2 / energy).clamp(max=1)
        >>> result = BandWiener()(torch.tensor(pywt.data.camera()[:64, :64]))
    """

    samples: Callable[..., Tensor]
    summary: Callable[[Tensor], Tensor] | None = None
    additive: bool = False
    needs: tuple[str, ...] = ()


def statistic_with_parts(
    samples: Callable[[Level], Tensor], summary: Callable[[Tensor, int], Tensor]
) -> Statistic:
    """A statistic whose summary also gets the `parts` of the levels that were sampled."""
    parts = [1]

    def sampled(level: Level) -> Tensor:
        parts[0] = level.parts
        return samples(level)

    return Statistic(sampled, lambda values: summary(values, parts[0]))


def summarise(statistic: Statistic, partials: Sequence[tuple[Tensor, int]], dims: int) -> Tensor:
    """Combine the contributions of all tiles, from `_partial`, into the image's statistic."""
    if len(partials) == 1:
        value = partials[0][0]
    elif _is_mean(statistic):
        total = sum([count for _, count in partials])
        value = torch.stack([mean * (count / total) for mean, count in partials]).sum(0)
    else:
        value = torch.cat([samples for samples, _ in partials], -1)
    value = value if statistic.summary is None or statistic.additive else statistic.summary(value)
    return add_spatial_axes(value, dims)


def _partial(statistic: Statistic, samples: Tensor, tile: Tile, step: Sides) -> tuple[Tensor, int]:
    """Return a tile's mean (or its samples, if the statistic is not a mean) and sample count."""
    own = tile.owned(samples, step)
    if not _is_mean(statistic):
        return own, own.shape[-1]
    return own.mean(-1) if statistic.summary is None else statistic.summary(own), own.shape[-1]


def _is_mean(statistic: Statistic) -> bool:
    return statistic.summary is None or statistic.additive


def measure_image(statistic: Statistic, x: Tensor, tiles: list[Tile], step: Sides = 1) -> Tensor:
    """Compute a statistic whose `samples`, `step` pixels apart, come directly from the image."""
    parts = [_partial(statistic, statistic.samples(tile.of(x)), tile, step) for tile in tiles]
    return summarise(statistic, parts, len(tiles[0].size))


def measure_levels(
    statistics: Mapping[str, Statistic],
    levels_of: Callable[[Tile], Sequence[Level]],
    tiles: list[Tile],
) -> dict[int, dict[str, Tensor]]:
    """Compute each level's statistics, by name. One that depends on another takes an extra pass."""
    known: dict[int, dict[str, Tensor]] = {}
    pending = dict(statistics)
    while pending:
        ready = {
            name: statistic
            for name, statistic in pending.items()
            if all([need in statistics and need not in pending for need in statistic.needs])
        }
        if not ready:
            raise ValueError(f"statistics {list(pending)} have circular or unknown `needs`")
        parts: dict[tuple[int, str], list[tuple[Tensor, int]]] = defaultdict(list)
        for tile in tiles:
            for level in levels_of(tile):
                for name, statistic in ready.items():
                    needed = {need: known[level.index][need] for need in statistic.needs}
                    samples = statistic.samples(level, **needed)
                    parts[level.index, name].append(_partial(statistic, samples, tile, level.step))
        for index, name in list(parts):
            value = summarise(ready[name], parts.pop((index, name)), len(tiles[0].size))
            known[index] = {**known.get(index, {}), name: value}
        pending = {name: statistic for name, statistic in pending.items() if name not in ready}
    return known
