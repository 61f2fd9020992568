"""Trains the networks that estimate noise profiles, and replaces their parameters in the package.

    python training/noise_estimator.py --photographs DATA/kodak

It first simulates its examples, about 5 GB, next to its checkpoints. It starts from the
package's parameters, or `--from-scratch`. A run that is stopped resumes.
"""

import io
import math
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from loop import fit, parser_for
from simulator import Exposures, Photographs, expose
from simulator.chance import Chance
from torch import Tensor
from torch.nn import functional as F

from torchdenoise.core.weights import load_weights
from torchdenoise.io.atomic import write_atomically
from torchdenoise.noise import features
from torchdenoise.noise.estimator import FILE
from torchdenoise.noise.network import NoiseNetworks, knot_weights
from torchdenoise.noise.profile import SCALE_WEIGHTS, WAVELET, local_brightness
from torchdenoise.ops.borders import pad_to_multiple
from torchdenoise.ops.color import to_opponent
from torchdenoise.wavelets.filters import filters_of

STEPS, RATE = 42_000, 0.003
# The grey network is then trained further, to miss less noise where it looks like texture.
GREY_STEPS, GREY_RATE = 18_000, 0.001
BATCHES = [None] * 13_000 + ["aliased"] * 1_200
_FIRST_BATCHES = len(BATCHES)
BATCHES += ["camera"] * 600 + ["blurred"] * 450 + ["wide"] * 300
_TAPS = filters_of(WAVELET).analysis
_SHARES = torch.tensor(SCALE_WEIGHTS)[:, None, None, None] / 3
# Error levels that matter little. A "clean" photograph may lose its own grain.
_GRAIN, _UNSEEN, _ROUNDING = 2 / 255, 0.7 / 255, 0.003 / 255
_VARIES = features.ENERGIES + 16  # The feature that is the non-constant fraction of a block.


class Examples(NamedTuple):
    """The features of image blocks, and their ground truth.

    Attributes:
        knots: `(N, KNOTS, h, w)` the weight of each block at each brightness knot.
        noise, signal: `(N, C, SCALES, 3, h, w)` their energies, in the unit of the features.
        floor: `(N,)` an error level that matters little, in the same unit.
        kinds: `(N, 2)` whether added noise was clipped, and whether it is camera noise.
    """

    features: Tensor
    brightness: Tensor
    knots: Tensor
    noise: Tensor
    signal: Tensor
    floor: Tensor
    kinds: Tensor


def _noise_of(exposure: Exposures) -> np.ndarray:
    """Return the noise as the difference of two exposures, which excludes shared JPEG artefacts."""
    if exposure.device == "counter":  # Otherwise the noise would be lower where few photons fell.
        return exposure.first - exposure.clean
    return (exposure.first - exposure.second) / np.float32(math.sqrt(2))


@torch.no_grad()
def examples_of(exposures: list[Exposures], part: tuple[slice, ...] = ()) -> Examples:
    """Build training examples from the same `part` of the rows and columns of each exposure."""
    images = np.stack([(e.first, e.second, _noise_of(e)) for e in exposures], 1)
    images = torch.from_numpy(images[(slice(None), slice(None), *part)]).movedim(-1, 2)
    first, second, noise = pad_to_multiple(images.contiguous(), (16, 16))
    blocks = features.describe_blocks(first, _TAPS)
    if first.shape[1] == 3:
        first, second, noise = map(to_opponent, (first, second, noise))
    noise, difference, total = (
        features.block_energies(features.detail_bands(x / blocks.level.sqrt(), _TAPS))
        for x in (noise, first - second, first + second)
    )
    local = local_brightness(first, True)[..., ::2, ::2] - blocks.darkest
    local = (local / (blocks.brightest - blocks.darkest + 1e-9)).clamp(0, 1)[:, 0]
    knots = features.mean_pool(knot_weights(local).movedim(-1, 1), features.BLOCK // 2)
    kinds = [
        (e.clipped and np.isin(e.first, (0, 1)).mean() > 0.002, e.device == "camera")
        for e in exposures
    ]
    errors = [
        _GRAIN if e.device == "none" else _ROUNDING if e.exact else _UNSEEN for e in exposures
    ]
    floor = torch.tensor(errors).square() / blocks.level.flatten()
    noise = features.mean_3x3(noise.flatten(1, 3)).view_as(noise)
    signal = (total - difference).clamp(min=0) / 4
    inputs = blocks.features.half(), blocks.brightness, knots.half()
    return Examples(
        *inputs, noise.bfloat16(), signal.bfloat16(), floor, torch.tensor(np.array(kinds))
    )


def _any_shape(chance: Chance, size: int) -> tuple[slice, ...]:
    """Choose a square, a band, or a strip that is thinner than the estimator's blocks."""
    side = chance.pick(
        {size: 85, 16 * chance.integers(1, size // 16): 12, chance.integers(1, 16): 3}
    )
    start = (size - side) // 2
    return (slice(start, start + side), slice(None))[:: chance.pick({1: 1, -1: 1})]


def simulate(folder: Path, photographs: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    scenes = Photographs(photographs)
    for index, special in enumerate(BATCHES):
        if not (folder / f"{index}.pt").exists():
            chance = Chance(7, index)
            size = chance.pick({32: 0.3, 64: 1, 96: 1, 128: 2, 160: 2, 192: 2, 256: 1.5})
            grey = chance.odds({None: 0.45, "aliased": 0.75}.get(special, 1))
            count = min(8, max(2, round(4 * (160 / size) ** 2)))
            exposures = [expose(chance, scenes, size, grey, special) for _ in range(count)]
            examples = examples_of(exposures, _any_shape(chance, size))
            torch.save(tuple(examples), saved := io.BytesIO())
            write_atomically(folder / f"{index}.pt", saved.getvalue())


def loss_of(network: NoiseNetworks, examples: Examples, clean_weight: float = 1.0) -> Tensor:
    """`clean_weight` is the cost of harm to a clean image, relative to that to a noisy one."""
    inputs, brightness, knots, noise, signal, floor, kinds = (x.float() for x in examples)
    channels = noise.shape[1]
    predicted = network(inputs, brightness, channels == 3)
    bands, curve, place = (part[:, :channels].clamp(max=20) for part in predicted[:3])
    level = torch.einsum("nck,nkhw->nchw", curve.exp(), knots)
    level = level * F.interpolate(place, scale_factor=2.0, mode="bilinear").exp()
    level = features.mean_3x3(level)  # Like the true noise, or the curve would become too flat.
    estimate = level[:, :, None, None] * bands.exp()[..., None, None]
    clean = noise.flatten(1).amax(1) == 0
    true, model = ((x * _SHARES).sum((2, 3)) for x in (noise, estimate))

    # The change in each image's error from a Wiener filter with this estimate. Increases cost more.
    removed = estimate / ((signal + noise - estimate).maximum(0.2 * signal) + estimate + 1e-12)
    risk = ((removed.square() * signal + (1 - removed).square() * noise) * _SHARES).sum((2, 3))
    change = ((risk.mean((1, 2, 3)) + floor) / (true.mean((1, 2, 3)) + floor)).log()

    # The profile must also be accurate by band, brightness and position, in non-constant blocks.
    varies = (inputs[..., _VARIES] > 0.05)[:, None] + 1e-3
    slack = (0.01 + 0.1 * floor.clamp(max=1))[:, None, None]

    def gap(first: Tensor, second: Tensor, slack: Tensor) -> Tensor:
        return ((first + slack) / (second + slack)).log().abs()

    weights = varies.flatten(2) / varies.sum((2, 3))[..., None]
    by_band = gap(
        *((x.flatten(-2).flatten(2, 3) @ weights[..., None])[..., 0] for x in (estimate, noise)),
        slack,
    )
    weights = (knots * varies).flatten(2).mT
    counts = weights.sum(1, keepdim=True) + 1e-3
    by_knot = gap(*(x.flatten(2) @ weights / counts for x in (model, true)), 0.3 * slack)
    by_knot = (by_knot * counts.sqrt()).sum(-1) / counts.sqrt().sum(-1)
    by_place = gap(*(F.avg_pool2d(x * varies, 2).flatten(2) for x in (model, true)), 0.3 * slack)
    accuracy = 0.4 * by_band.mean((1, 2)) + 0.2 * by_knot.mean(1) + 0.3 * by_place.mean((1, 2))
    # At full weight on clean images, the profile of an ambiguous image would be all or nothing.
    accuracy = (accuracy * torch.where(clean, 0.15, 1)).mean()
    labels = *kinds.unbind(1), clean.float()
    clipping, toning, is_clean = map(F.binary_cross_entropy_with_logits, predicted[3:], labels)
    return (
        ((2.5 * change + 2 * change.relu()) * torch.where(clean, clean_weight, 1)).mean()
        + accuracy
        + 0.03 * place.abs().mean()
        + 0.25 * clipping
        + 0.15 * toning
        + 0.1 * is_clean
    )


@torch.no_grad()
def initialise(network: NoiseNetworks) -> None:
    for name, affine in network.named_parameters():
        last = any(word in name for word in ("output", "update", "local"))
        affine.zero_()[:, :-1].uniform_(-1, 1).mul_(
            (0.1 if last else 1.5) / math.sqrt(affine.shape[1])
        )


def main() -> None:
    options, network = parser_for(__doc__).parse_args(), NoiseNetworks()
    load_weights(network, FILE)
    if options.from_scratch:
        initialise(network)
    # Cached examples are reused only while the code that generated them is unchanged.
    sources = [*sorted(Path(__file__).parent.glob("simulator/*.py")), Path(features.__file__)]
    checksum = zlib.crc32(b"".join(map(Path.read_bytes, sources)))
    folder = options.checkpoints / f"examples-{checksum:08x}"
    simulate(folder, options.photographs)
    batches = [Examples(*torch.load(folder / f"{index}.pt")) for index in range(len(BATCHES))]
    steps, checkpoint = options.steps or STEPS, options.checkpoints / "estimator.pt"
    train_both(network, batches[:_FIRST_BATCHES], steps, checkpoint)
    train_grey(network, batches, steps, checkpoint)


def train_both(
    network: NoiseNetworks, batches: list[Examples], steps: int, checkpoint: Path
) -> None:
    kinds = [[batch for batch in batches if batch.noise.shape[1] == count] for count in (1, 3)]

    def loss_at(step: int) -> Tensor:
        chance = Chance(3, step)
        return sum(loss_of(network, kind[chance.integers(len(kind))]) for kind in kinds) / 3

    fit(network, loss_at, steps, RATE, checkpoint, FILE)


def train_grey(
    network: NoiseNetworks, batches: list[Examples], done: int, checkpoint: Path
) -> None:
    grey = [batch for batch in batches if batch.noise.shape[1] == 1]
    network.colour.requires_grad_(False)

    def loss_at(step: int) -> Tensor:
        return loss_of(network, grey[Chance(4, step).integers(len(grey))], clean_weight=0.3) / 3

    fit(network, loss_at, GREY_STEPS * done // STEPS or 1, GREY_RATE, checkpoint, FILE, done)


if __name__ == "__main__":
    main()
