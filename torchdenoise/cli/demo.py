"""The `demo` command, which runs every denoiser on one noisy photograph."""

import time
from pathlib import Path

import pywt.data
import torch

from ..metrics import psnr
from ..noise.synthesis import add_noise
from .figures import draw_side_by_side
from .methods import FOR_WHITE_NOISE, make_method


@torch.no_grad()
def run_demo(output: Path, sigma: float) -> None:
    clean = torch.tensor(pywt.data.camera(), dtype=torch.float32)[None]  # CC0, by Lav Varshney.
    noisy = add_noise(clean, sigma, seed=0)
    quality = float(psnr(noisy.clamp(0, 255), clean, 255))
    panels = {"original": clean, f"noisy, σ = {sigma:g}\n{quality:.2f} dB": noisy}
    print("The first run on a machine also compiles the kernels, which takes a while.\n")
    print(f"{'method':<28}{'PSNR':>9}{'time':>12}\n{'noisy input':<28}{quality:6.2f} dB")
    for name in FOR_WHITE_NOISE:
        module = make_method(name)
        module(noisy[:, :64, :64])  # Warm up, so that compiling and loading are not timed.
        start = time.perf_counter()
        result = module(noisy)
        milliseconds = 1000 * (time.perf_counter() - start)
        quality = float(psnr(result.clamp(0, 255), clean, 255))
        print(f"{name:<28}{quality:6.2f} dB{milliseconds:9.1f} ms", flush=True)
        panels[f"{name}\n{quality:.2f} dB"] = result
    best = next(image for title, image in panels.items() if title.startswith("auto"))
    large = [("before", noisy / 255), ("after: torchdenoise run", best / 255)]
    crops = [(title, image[:, 94:222, 184:312] / 255) for title, image in panels.items()]
    draw_side_by_side(crops, output, 6, large)
    print(f"\nWrote {output}")
