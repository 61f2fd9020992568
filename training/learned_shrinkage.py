"""Fits the parameters that `LearnedShrinkage` ships with.

    python training/learned_shrinkage.py luminance --photographs DATA/kodak
    python training/learned_shrinkage.py chroma --photographs DATA/kodak

The two are independent, and each uses one core. A run that is stopped resumes from its checkpoint.
"""

import argparse
import io
import time
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from examples import Noise, load_photographs, random_crop, random_noise
from soap import Soap
from start import start_afresh
from torch import Tensor

import torchdenoise as td
from torchdenoise.denoisers import learned
from torchdenoise.denoisers.learned.cascade import chroma_cascade, luminance_cascade
from torchdenoise.io.atomic import write_atomically
from torchdenoise.ops.color import to_opponent

STEPS = {"luminance": 20_000, "chroma": 7_000}
BATCH, CROP, RATE = 6, 48, 0.008
GUIDE = td.BivariateShrink(transform="swt", levels=3)  # Stands in for the luminance cascade.


def draw_batch(
    part: str, photographs: list[Tensor], step: int
) -> tuple[Tensor, Noise, Tensor | None]:
    """Clean planes, their noise and, for chroma, their guides."""
    random = np.random.default_rng(step)
    crops = torch.stack([random_crop(photographs, CROP, random) for _ in range(BATCH)])
    weights = torch.from_numpy(random.dirichlet([2, 3, 1], BATCH)).float()
    grey = (crops * weights[..., None, None]).sum(1, keepdim=True)
    draws = [random_noise(plane, 1.5 if part == "luminance" else 3.0, random) for plane in grey]
    noise = Noise(*map(torch.stack, zip(*draws, strict=True)))
    if part == "luminance":
        return grey, noise, None
    opponent = to_opponent(crops[:, torch.from_numpy(random.permutation(3))])
    sigma = noise.variance.mean((1, 2, 3)).sqrt()
    guide = GUIDE(td.add_noise(opponent[:, :1], 0.8 * sigma, seed=step), 0.8 * sigma)
    return opponent[:, 1 + step % 2, None], noise, guide


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=STEPS)
    parser.add_argument("--photographs", type=Path, required=True)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--checkpoints", type=Path, default=Path("build"))
    parser.add_argument("--output", type=Path, default=Path(learned.__file__).parent)
    options = parser.parse_args()
    part, steps = options.part, options.steps or STEPS[options.part]
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    cascade = luminance_cascade() if part == "luminance" else chroma_cascade()
    start_afresh(cascade)
    names, parameters = zip(*cascade.named_parameters(), strict=True)
    optimiser = Soap(parameters, [0.3 if name.endswith("sis") else 1.0 for name in names])
    options.checkpoints.mkdir(exist_ok=True)
    checkpoint, done = options.checkpoints / f"{part}.pt", 0
    if checkpoint.exists():
        done, state, optimiser.state = torch.load(checkpoint)
        cascade.load_state_dict(state)
    photographs, losses, start = load_photographs(options.photographs), [], time.perf_counter()
    for step in range(done + 1, steps + 1):
        clean, noise, guide = draw_batch(part, photographs, step)
        estimate = cascade(clean + noise.values, noise.variance, noise.spectrum, guide)
        errors = (estimate - noise.values).square().mean((1, 2, 3)) / noise.variance.mean((1, 2, 3))
        # The logarithm weighs crops as PSNR does; the floor keeps flat ones from taking over.
        loss = (errors + (0.04 if part == "luminance" else 0.05)).log().mean()
        cascade.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0, error_if_nonfinite=True, foreach=True)
        optimiser.step(step, RATE * min(step / 50, 1 - (step - 1) / steps))
        losses.append(loss.item())
        if step % 250 == 0 or step == steps:
            saved = io.BytesIO()
            torch.save((step, cascade.state_dict(), optimiser.state), saved)
            write_atomically(checkpoint, saved.getvalue())
            print(
                step,
                f"{np.mean(losses[-250:]):.4f}",
                f"{time.perf_counter() - start:.0f} s",
                flush=True,
            )
    content = safetensors.torch.save(cascade.state_dict())
    write_atomically(options.output / f"{part}.safetensors", content)


if __name__ == "__main__":
    main()
