"""The commands that look at images without changing them."""

import time
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from ..auto import AutoDenoiser
from ..functional.analysis import analysis_of
from ..functional.checks import sigma_warnings
from ..io.formats import read_pages, upright
from ..noise.mad import estimate_sigma
from .console import as_cell, describe, say, say_report
from .methods import DEBLURRERS, DENOISERS, make_method, options_of
from .pages import as_tensor, prepared_page, with_options
from .picture import draw_comparison
from .plan import find_images
from .restore import for_channels_of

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


@torch.no_grad()
def print_estimates(inputs: Sequence[Path], limit: int, nodata: float | None) -> int:
    """A row of tab-separated values per page, and its analysis on stderr. Returns the status."""
    status, (jobs, _) = 0, find_images(inputs)
    auto, by_channel = AutoDenoiser(), AutoDenoiser(color="independent")
    print("file\tpage\twhite sigma by channel\tall noise by channel")
    for source, _ in jobs:
        try:
            for number, page in enumerate(read_pages(source, limit), 1):
                prepared = prepared_page(with_options(None, nodata, page))
                x = prepared.pixels
                levels = torch.cat(list(map(estimate_sigma, x))), by_channel.noise_profile(x).sigma
                columns = (" ".join(f"{v:.4g}" for v in level.flatten()) for level in levels)
                print(as_cell(source), number, *columns, sep="\t", flush=True)
                analysis = analysis_of(for_channels_of(page, auto), prepared, None)
                say_report(source, number, str(analysis))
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
    for message in sigma_warnings(x, sigma):
        say(f"warning: {source}: {message}")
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
