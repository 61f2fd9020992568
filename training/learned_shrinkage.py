"""Fits the parameters that `LearnedShrinkage` ships with.

    python training/learned_shrinkage.py luminance --photographs DATA/kodak
    python training/learned_shrinkage.py chroma --photographs DATA/kodak

Each goes on from the package's parameters, or `--afresh`, and replaces them. Fit the noise
estimator first, and luminance before chroma. A run that is stopped resumes from its checkpoint.
"""

import torch
from loop import fit, parser_for
from quick_stage import make_quick
from shrinkage_examples import Crops
from simulator import Photographs
from simulator.chance import Chance
from start import start_afresh
from torch import Tensor

import torchdenoise as td
from torchdenoise.denoisers.learned_shrinkage import FOLDER

STEPS = {"luminance": 12_000, "chroma": 1_250}
BATCH, RATE = 4, 0.002
_UNSEEN = (0.7 / 255) ** 2  # An error that no one would see.


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("part", choices=STEPS)
    options = parser.parse_args()
    cascade = getattr(td.LearnedShrinkage(learnable=True), options.part)
    if options.afresh:
        start_afresh(cascade)
    make_quick(cascade)
    crops = Crops(options.part, Photographs(options.photographs))

    def loss_at(step: int) -> Tensor:
        noisy, noise, variance, spectrum, guide = crops.batch(Chance(2, step), BATCH)
        estimate = cascade(noisy, variance, spectrum, guide if crops.chroma else None)
        error, power = (x.square().mean((1, 2, 3)) for x in (estimate - noise, noise))
        # The logarithm weighs crops as PSNR does; the floor keeps flat ones from taking over.
        return torch.log(0.08 + error / (power + _UNSEEN / 0.08)).mean()

    steps, checkpoint = (
        options.steps or STEPS[options.part],
        options.checkpoints / f"{options.part}.pt",
    )
    fit(cascade, loss_at, steps, RATE, checkpoint, FOLDER / f"{options.part}.safetensors")


if __name__ == "__main__":
    main()
