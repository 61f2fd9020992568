"""Trains the parameters that `LearnedShrinkage` ships with.

    python training/learned_shrinkage.py luminance --photographs DATA/kodak
    python training/learned_shrinkage.py chroma --photographs DATA/kodak
    python training/learned_shrinkage.py volume --photographs DATA/kodak

Each run starts from the package's parameters, or `--from-scratch`, and replaces them. Train the
noise estimator first, then the parts in this order. A stopped run resumes from its checkpoint.
"""

import torch
from loop import fit, parser_for
from shrinkage_examples import Crops
from simulator import Photographs
from simulator.chance import Chance
from start import initialise
from torch import Tensor
from volume_examples import VolumeCrops

import torchdenoise as td
from torchdenoise.denoisers.learned_shrinkage import WEIGHTS_FOLDER

STEPS = {"luminance": 12_000, "chroma": 1_250, "volume": 3_300}
BATCH, RATE = 4, 0.002
_FLOORS = {"luminance": 0.08, "chroma": 0.08, "volume": 0.04}
_UNSEEN = (0.7 / 255) ** 2  # A squared error that is too small to be visible.


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("part", choices=STEPS)
    options = parser.parse_args()
    cascade = getattr(td.LearnedShrinkage(learnable=True, spatial_dims=3), options.part)
    if options.from_scratch:
        initialise(cascade)
    photographs = Photographs(options.photographs)
    crops = (
        VolumeCrops(photographs) if options.part == "volume" else Crops(options.part, photographs)
    )
    floor = _FLOORS[options.part]

    def loss_at(step: int) -> Tensor:
        noisy, noise, variance, spectrum, guide = crops.batch(Chance(2, step), BATCH)
        estimate = cascade(
            noisy, variance, spectrum, None if options.part == "luminance" else guide
        )
        error, power = (x.square().flatten(1).mean(1) for x in (estimate - noise, noise))
        # The logarithm weights crops as PSNR does. The floor stops flat crops from dominating.
        return torch.log(floor + error / (power + _UNSEEN / floor)).mean()

    steps, checkpoint = (
        options.steps or STEPS[options.part],
        options.checkpoints / f"{options.part}.pt",
    )
    fit(cascade, loss_at, steps, RATE, checkpoint, WEIGHTS_FOLDER / f"{options.part}.safetensors")


if __name__ == "__main__":
    main()
