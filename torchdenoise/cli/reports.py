"""The `methods`, `estimate` and `compare` commands, which write no restored images."""

import time
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from ..auto import AutoDenoiser
from ..functional.analysis import analysis_of
from ..functional.checks import sigma_warnings
from ..io.formats import apply_orientation, read_pages
from ..noise.mad import estimate_sigma
from .console import describe, escape_path, log, log_report
from .figures import draw_comparison
from .methods import DEBLURRERS, DENOISERS, make_method, method_options
from .pages import apply_options, as_tensor, prepare_page
from .plan import find_images
from .restore import adapt_to_channels

_REGION, _ZOOM = 768, 96  # The sides of the squares that `compare` denoises and enlarges.


def list_methods() -> None:
    for command, methods in (("run", DENOISERS), ("deblur", DEBLURRERS)):
        print(f"torchdenoise {command} --method ...")
        for name, (_, purpose) in methods.items():
            defaults = method_options(name, methods).items()
            options = " ".join(f"{key}={value}" for key, value in defaults if key != "caution")
            print(f"  {name}: {purpose}\n      {options}")


@torch.no_grad()
def print_estimates(inputs: Sequence[Path], limit: int, nodata: float | None) -> int:
    """Print a tab-separated row per page, and its analysis on stderr. Return the exit status."""
    status, (jobs, _) = 0, find_images(inputs)
    auto, by_channel = AutoDenoiser(), AutoDenoiser(color="independent")
    print("file\tpage\twhite sigma by channel\tall noise by channel")
    for source, _ in jobs:
        try:
            for number, page in enumerate(read_pages(source, limit), 1):
                prepared = prepare_page(apply_options(None, nodata, page))
                x = prepared.pixels
                levels = torch.cat(list(map(estimate_sigma, x))), by_channel.noise_profile(x).sigma
                columns = (" ".join(f"{v:.4g}" for v in level.flatten()) for level in levels)
                print(escape_path(source), number, *columns, sep="\t", flush=True)
                analysis = analysis_of(adapt_to_channels(page, auto), prepared, None)
                log_report(source, number, str(analysis))
        except BrokenPipeError:
            raise
        except Exception as error:
            status = 1
            log(f"error: {source}: {describe(error)}")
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
        page.pixels = apply_orientation(page)
        top, left = (max(0, (side - _REGION) // 2) for side in page.pixels.shape[:2])
        page.pixels = page.pixels[top : top + _REGION, left : left + _REGION].copy()
        x = as_tensor(page).float()
    except Exception as error:
        raise ValueError(f"{source}: {describe(error)}") from None
    for message in sigma_warnings(x, sigma):
        log(f"warning: {source}: {message}")
    results = {"input": x}
    for name, module in modules.items():
        module(x[:, :64, :64].to(device), sigma)  # Warm up, so that loading is not timed.
        start = time.perf_counter()
        result = module(x.to(device), sigma).cpu()
        results[f"{name}, {1000 * (time.perf_counter() - start):.0f} ms"] = result
    if page.cmyk:
        white = page.max_value or torch.iinfo(as_tensor(page).dtype).max
        results = {title: (white - v[:3]) * (white - v[3:]) for title, v in results.items()}
    draw_comparison(results, _zoom_region(x), output)
    print(f"Wrote {output}")


def _zoom_region(x: Tensor) -> tuple[slice, slice]:
    """Return the square region with the highest variance."""
    side = min(_ZOOM, *x.shape[-2:])
    grey, step = (x - x.mean()).mean(0, keepdim=True), max(1, side // 2)
    variance = F.avg_pool2d(grey * grey, side, step) - F.avg_pool2d(grey, side, step) ** 2
    top, left = (index * step for index in divmod(int(variance.argmax()), variance.shape[-1]))
    return slice(top, top + side), slice(left, left + side)
