"""What one of our layers adds to the time of `torch.compile`, and its speed once compiled."""

import os
import sys
import tempfile
import time

import torch
from common import Targets, table
from timing import milliseconds, noisy
from torch import Tensor, nn

import torchdenoise as td

LAYERS = td.MixedPriorBayes, td.LearnedShrinkage, td.AutoDenoiser


def training_step(model: nn.Module) -> object:
    def step(x: Tensor) -> None:
        model(x).square().mean().backward()

    return step


def measure(layer: nn.Module, x: Tensor) -> tuple[float, float]:
    """The seconds to compile a small model that starts with `layer`, and its speed-up."""
    model = nn.Sequential(layer, nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 3, 3))
    steps = {"eager": training_step(model)}
    steps["eager"](x)  # Loads the kernels.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        torch.compiler.reset()
        steps["compiled"] = training_step(torch.compile(model, fullgraph=True))
        start = time.perf_counter()
        steps["compiled"](x)
        seconds = time.perf_counter() - start
        eager, compiled = milliseconds(steps, x, 7).values()
    return seconds, eager / compiled


if __name__ == "__main__":
    targets, rows, images = Targets(), [], noisy(4, 3, 128, 128)
    measure(nn.Identity(), images)  # Starts the compiler.
    base, _ = measure(nn.Identity(), images)
    for kind in LAYERS:
        seconds, speed_up = measure(kind(learnable=True), images)
        rows.append([f"`{kind.__name__}`", f"{seconds - base:.1f}", f"{speed_up:.2f}×"])
        targets.at_most(f"{kind.__name__}: added seconds", seconds - base, 30)
        targets.at_least(f"{kind.__name__}: speed-up", speed_up, 1)
    table("Forward and backward", ["layer", "added seconds to compile", "speed over eager"], rows)
    sys.exit(targets.report())
