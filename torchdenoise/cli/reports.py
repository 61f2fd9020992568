"""The commands that look at images without changing them."""

import time
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from ..auto import AutoDenoiser
from ..inputs.safeguards import check_sigma
from ..io.formats import read_pages, upright
from ..noise.estimate import estimate_sigma
from .console import as_cell, describe, say
from .methods import DEBLURRERS, DENOISERS, make_method, options_of
from .picture import draw_comparison
from .plan import find_images
from .restore import as_tensor

_REGION, _ZOOM = 768, 96  # Pixels a side that `compare` denoises, and that it enlarges.


def list_methods() -> None:
    for command, methods in (("run", DENOISERS), ("deblur", DEBLURRERS)):
        print(f"torchdenoise {command} --method ...")
        for name, (_, purpose) in methods.items():
            options = " ".join(
                f"{key}={value}"
                for key, value in options_of(name, methods).items()
                if key != "caution"
            )
            print(f"  {name}: {purpose}\n      {options}")


def print_estimates(inputs: Sequence[Path], limit: int) -> int:
    """A line of tab-separated values a page. Returns the exit status."""
    status, auto, (jobs, _) = 0, AutoDenoiser(color="independent"), find_images(inputs)
    print("file\tpage\twhite sigma by channel\tall noise by channel")
    for source, _ in jobs:
        try:
            for number, page in enumerate(read_pages(source, limit), 1):
                x = as_tensor(page)
                levels = (
                    torch.cat([estimate_sigma(plane) for plane in x]),
                    auto.noise_profile(x).sigma,
                )
                columns = (
                    " ".join(f"{value:.4g}" for value in level.flatten()) for level in levels
                )
                print(as_cell(source), number, *columns, sep="\t")
        except BrokenPipeError:
            raise
        except Exception as error:
            status = 1
            say(f"error: {source}: {describe(error)}")
    return status


@torch.no_grad()
def compare(
    source: Path,
    output: Path,
    names: Sequence[str],
    sigma: float | None,
    device: torch.device,
    limit: int,
) -> None:
    modules = {name: make_method(name).to(device) for name in names}
    try:
        page = next(read_pages(source, limit))
        page.pixels = upright(page)
        top, left = (max(0, (side - _REGION) // 2) for side in page.pixels.shape[:2])
        page.pixels = page.pixels[top : top + _REGION, left : left + _REGION].copy()
        x = as_tensor(page).float()
    except Exception as error:
        raise ValueError(f"{source}: {describe(error)}") from None
    check_sigma(x, sigma, lambda message: say(f"warning: {source}: {message}"))
    results = {"input": x}
    for name, module in modules.items():
        module(x[:, :64, :64].to(device), sigma)  # Loading is not part of the time.
        start = time.perf_counter()
        result = module(x.to(device), sigma).cpu()
        results[f"{name}, {1000 * (time.perf_counter() - start):.0f} ms"] = result
    if page.cmyk:
        white = page.top or torch.iinfo(as_tensor(page).dtype).max
        results = {title: (white - v[:3]) * (white - v[3:]) for title, v in results.items()}
    draw_comparison(results, _busiest(x), output)
    print(f"Wrote {output}")


def _busiest(x: Tensor) -> tuple[slice, slice]:
    """The square with the most contrast."""
    side = min(_ZOOM, *x.shape[-2:])
    grey, step = (x - x.mean()).mean(0, keepdim=True), max(1, side // 2)
    spread = F.avg_pool2d(grey * grey, side, step) - F.avg_pool2d(grey, side, step) ** 2
    top, left = (index * step for index in divmod(int(spread.argmax()), spread.shape[-1]))
    return slice(top, top + side), slice(left, left + side)
