"""A small network that separates an image's noise from its content, using block features."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .features import ENERGIES, FEATURES, mean_3x3
from .profile import SCALES

KNOTS = 8
_WIDTH, _SHARED, _HEADS, _ROUNDS = 48, 16, 3, 3
_OUTPUTS = [ENERGIES, 3, 3, 3 * SCALES + 3]


class Prediction(NamedTuple):
    """The logs of three factors whose product is a band's noise variance, in the features' unit.

    Attributes:
        bands: `(N, 3, SCALES, 3)` by channel, scale and orientation.
        curve: `(N, 3, KNOTS)` by channel and brightness.
        place: `(N, 3, h/2, w/2)` by channel and position.
        clipping: `(N,)` the log-odds that the noise was clipped at the image's extremes.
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
    """Return linear interpolation weights, on a new last axis, for uniform knots in [0, 1]."""
    knots = torch.arange(KNOTS, dtype=brightness.dtype, device=brightness.device)
    return (1 - (brightness[..., None] * (KNOTS - 1) - knots).abs()).clamp(min=0)


class Dense(nn.Module):
    """A linear layer that computes in its input's dtype. The bias is the last column."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.affine = nn.Parameter(torch.zeros(outputs, inputs + 1))

    def forward(self, x: Tensor) -> Tensor:
        affine = self.affine.to(x)
        return F.linear(x, affine[:, :-1], affine[:, -1])


def _pool_knots(values: Tensor, scores: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted mean of `(N, blocks, ·)` values at each knot, and its log weight."""
    weights = basis * scores.softmax(1)
    weights = weights + 1e-4 * weights.sum(2, keepdim=True)  # An empty knot gets the image mean.
    totals = weights.sum(1)[..., None]
    return weights.mT @ values / totals, totals.log() / 4


class Round(nn.Module):
    """Updates each block from the whole image, blocks of similar brightness, and its neighbours."""

    def __init__(self, cell: int) -> None:
        super().__init__()
        self.cell = cell
        self.offer = Dense(_WIDTH, 2 * _SHARED + _HEADS + 2)
        self.overall = Dense(_HEADS * _WIDTH, _WIDTH)
        self.hidden = Dense(_WIDTH + 2 * _SHARED + 1, _WIDTH)
        self.update = Dense(_WIDTH, _WIDTH)

    def forward(self, state: Tensor, basis: Tensor, grid: tuple[int, int]) -> Tensor:
        sizes = [_SHARED, _SHARED, _HEADS, 1, 1]
        to_similar, to_nearby, heads, scores, confidence = self.offer(state).split(sizes, -1)
        pooled = self.overall((heads.softmax(1).mT @ state).flatten(1))[:, None]
        similar = basis @ torch.cat(_pool_knots(to_similar, scores, basis), -1)
        confidence = confidence.sigmoid() + 1e-3
        maps = torch.cat([to_nearby * confidence, confidence], -1).unflatten(1, grid).movedim(-1, 1)
        maps = mean_3x3(F.avg_pool2d(maps, self.cell, ceil_mode=True))
        maps = F.interpolate(maps[:, :-1] / maps[:, -1:], scale_factor=float(self.cell))
        nearby = maps[..., : grid[0], : grid[1]].movedim(1, -1).flatten(1, 2)
        hidden = self.hidden(torch.cat([state, similar, nearby], -1)) + pooled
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
        features, basis = features.flatten(1, 2), knot_weights(brightness.flatten(1))
        state = self.second(self.first(features).relu())
        for exchange in self.rounds:
            state = exchange(state, basis, grid)
        place, heads, scores = self.local(state).split([3, 3 * SCALES, 1], -1)
        energies = features[..., :ENERGIES]
        both = torch.cat([state, energies], -1)

        # Each band starts from its mean log energy over the blocks, weighted by attention.
        attended = heads.softmax(1)[..., None] * energies.unflatten(-1, (-1, 3))
        attended = attended.sum(1).flatten(1)
        image_mean = (scores.softmax(1).mT @ both)[:, 0]
        image = self.image_hidden(torch.cat([image_mean, attended], -1)).relu()
        corrections, slopes, logits, gates = self.image_output(image).split(_OUTPUTS, -1)
        # Noise is often exactly white, the same in every channel, or the same everywhere.
        white, shared, flat, uniform = gates[..., None].sigmoid().split([3 * SCALES, 1, 1, 1], 1)

        knots, totals = _pool_knots(both, scores, basis)
        levels = torch.linspace(0, 1, KNOTS, dtype=state.dtype, device=state.device)
        inputs = [knots - image_mean[:, None], totals, levels.expand_as(totals.mT).mT]
        inputs.append(image[:, None].expand(-1, KNOTS, -1))
        curve = self.knot_output(self.knot_hidden(torch.cat(inputs, -1)).relu()).mT
        curve = curve.lerp(curve.mean(-1, keepdim=True), flat)
        # Shot noise is linear in brightness, and can span more decades than the knots would learn.
        curve = torch.logaddexp(curve, 3 * slopes[..., None] - 3 + (levels + 1e-9).log())

        place = mean_3x3(F.avg_pool2d(place.unflatten(1, grid).movedim(-1, 1), 2))
        place = place.lerp(place.mean((2, 3), keepdim=True), uniform[..., None])
        bands = (4 * attended + corrections).unflatten(1, (3, SCALES, 3))
        finest = bands[:, :, :1, 2]
        finest = finest.lerp(finest[:, 1:].mean(1, keepdim=True), shared)
        bands = bands.lerp(finest[..., None], white.unflatten(1, (3, SCALES)))
        return Prediction(bands, curve, place, *logits.unbind(1))


class NoiseNetworks(nn.Module):
    """A grey and a colour network: what looks like sand in grey may be camera noise in colour."""

    def __init__(self) -> None:
        super().__init__()
        self.grey, self.colour = NoiseNetwork(), NoiseNetwork()

    def forward(self, features: Tensor, brightness: Tensor, colour: bool) -> Prediction:
        return (self.colour if colour else self.grey)(features, brightness)
