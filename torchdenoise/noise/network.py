"""The small network that tells an image's noise from its content, given its blocks' features."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .features import ENERGIES, FEATURES, smoothed
from .profile import SCALES

KNOTS = 8
_WIDTH, _SHARED, _HEADS, _ROUNDS = 48, 16, 3, 3
_OUTPUTS = [ENERGIES, 3, 3, 3 * SCALES + 3]


class Prediction(NamedTuple):
    """Logarithms of three factors whose product is a band's noise variance, in the blocks' unit.

    Attributes:
        bands: `(N, 3, SCALES, 3)` by channel, scale and orientation.
        curve: `(N, 3, KNOTS)` by channel and brightness.
        place: `(N, 3, h/2, w/2)` by channel and place.
        clipping: `(N,)` the log-odds that the noise was cut off at the image's extremes.
        toning: `(N,)` the log-odds that it went through a camera's tone curve.
        clean: `(N,)` the log-odds that the image has no noise, only texture.
    """

    bands: Tensor
    curve: Tensor
    place: Tensor
    clipping: Tensor
    toning: Tensor
    clean: Tensor


def knot_weights(brightness: Tensor) -> Tensor:
    """The weights, on a new last axis, that interpolate between evenly spaced knots from 0 to 1."""
    knots = torch.arange(KNOTS, dtype=brightness.dtype, device=brightness.device)
    return (1 - (brightness[..., None] * (KNOTS - 1) - knots).abs()).clamp(min=0)


class Dense(nn.Module):
    """A linear layer that follows its input's dtype. The bias is the last column."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.affine = nn.Parameter(torch.zeros(outputs, inputs + 1))

    def forward(self, x: Tensor) -> Tensor:
        affine = self.affine.to(x)
        return F.linear(x, affine[:, :-1], affine[:, -1])


def _by_brightness(values: Tensor, scores: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean of `(N, blocks, ·)` values around each knot, and the log of its share."""
    weights = near * scores.softmax(1)
    weights = weights + 1e-4 * weights.sum(2, keepdim=True)  # An empty knot takes the image's.
    shares = weights.sum(1)[..., None]
    return weights.mT @ values / shares, shares.log() / 4


class Round(nn.Module):
    """Tells each block of the whole image, of blocks of like brightness, and of its neighbours."""

    def __init__(self, cell: int) -> None:
        super().__init__()
        self.cell = cell
        self.offer = Dense(_WIDTH, 2 * _SHARED + _HEADS + 2)
        self.overall = Dense(_HEADS * _WIDTH, _WIDTH)
        self.hidden = Dense(_WIDTH + 2 * _SHARED + 1, _WIDTH)
        self.update = Dense(_WIDTH, _WIDTH)

    def forward(self, state: Tensor, near: Tensor, grid: tuple[int, int]) -> Tensor:
        sizes = [_SHARED, _SHARED, _HEADS, 1, 1]
        to_alike, to_beside, heads, scores, trust = self.offer(state).split(sizes, -1)
        overall = self.overall((heads.softmax(1).mT @ state).flatten(1))[:, None]
        alike = near @ torch.cat(_by_brightness(to_alike, scores, near), -1)
        trust = trust.sigmoid() + 1e-3
        maps = torch.cat([to_beside * trust, trust], -1).unflatten(1, grid).movedim(-1, 1)
        maps = smoothed(F.avg_pool2d(maps, self.cell, ceil_mode=True))
        maps = F.interpolate(maps[:, :-1] / maps[:, -1:], scale_factor=float(self.cell))
        beside = maps[..., : grid[0], : grid[1]].movedim(1, -1).flatten(1, 2)
        hidden = self.hidden(torch.cat([state, alike, beside], -1)) + overall
        return state + self.update(hidden.relu())


class NoiseNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = Dense(FEATURES, _WIDTH), Dense(_WIDTH, _WIDTH)
        self.rounds = nn.ModuleList(Round(2**index) for index in range(_ROUNDS))
        self.local = Dense(_WIDTH, 3 + 3 * SCALES + 1)
        pooled = _WIDTH + ENERGIES
        self.image_hidden = Dense(pooled + ENERGIES, 2 * _WIDTH)
        self.image_output = Dense(2 * _WIDTH, sum(_OUTPUTS))
        self.knot_hidden = Dense(pooled + 2 + 2 * _WIDTH, _WIDTH)
        self.knot_output = Dense(_WIDTH, 3)

    def forward(self, features: Tensor, brightness: Tensor) -> Prediction:
        grid = features.shape[1], features.shape[2]
        features, near = features.flatten(1, 2), knot_weights(brightness.flatten(1))
        state = self.second(self.first(features).relu())
        for exchange in self.rounds:
            state = exchange(state, near, grid)
        place, heads, scores = self.local(state).split([3, 3 * SCALES, 1], -1)
        energies = features[..., :ENERGIES]
        both = torch.cat([state, energies], -1)

        # Each band starts from its mean log energy in the blocks that the network picks for it.
        picked = heads.softmax(1)[..., None] * energies.unflatten(-1, (-1, 3))
        picked = picked.sum(1).flatten(1)
        overall = (scores.softmax(1).mT @ both)[:, 0]
        image = self.image_hidden(torch.cat([overall, picked], -1)).relu()
        corrections, slopes, odds, gates = self.image_output(image).split(_OUTPUTS, -1)
        # Noise is often exactly white, the same in every channel, or the same everywhere.
        white, shared, flat, uniform = gates[..., None].sigmoid().split([3 * SCALES, 1, 1, 1], 1)

        knots, shares = _by_brightness(both, scores, near)
        levels = torch.linspace(0, 1, KNOTS, dtype=state.dtype, device=state.device)
        known = [knots - overall[:, None], shares, levels.expand_as(shares.mT).mT]
        known.append(image[:, None].expand(-1, KNOTS, -1))
        curve = self.knot_output(self.knot_hidden(torch.cat(known, -1)).relu()).mT
        curve = curve.lerp(curve.mean(-1, keepdim=True), flat)
        # Shot noise is a straight line, which can span more decades than the knots would learn.
        curve = torch.logaddexp(curve, 3 * slopes[..., None] - 3 + (levels + 1e-9).log())

        place = smoothed(F.avg_pool2d(place.unflatten(1, grid).movedim(-1, 1), 2))
        place = place.lerp(place.mean((2, 3), keepdim=True), uniform[..., None])
        bands = (4 * picked + corrections).unflatten(1, (3, SCALES, 3))
        finest = bands[:, :, :1, 2]
        finest = finest.lerp(finest[:, 1:].mean(1, keepdim=True), shared)
        bands = bands.lerp(finest[..., None], white.unflatten(1, (3, SCALES)))
        return Prediction(bands, curve, place, *odds.unbind(1))


class NoiseNetworks(nn.Module):
    """One for grey and one for colour: what is sand in grey may be a camera's noise in colour."""

    def __init__(self) -> None:
        super().__init__()
        self.grey, self.colour = NoiseNetwork(), NoiseNetwork()

    def forward(self, features: Tensor, brightness: Tensor, colour: bool) -> Prediction:
        return (self.colour if colour else self.grey)(features, brightness)
