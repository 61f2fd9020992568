"""Between a file's pages and the tensors that modules take."""

import copy
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..auto import AutoDenoiser
from ..compose.tiled import Tiled, obstacle_to_tiling
from ..core.tiles import watching
from ..deblur.deblurrer import Deblurrer
from ..inputs.images import as_float, from_batch
from ..inputs.pil import limited_by_alpha
from ..inputs.safeguards import check_sigma, sample, watch_rounding
from ..io.formats import Page, read_pages
from ..io.formats.page import holds_nodata
from ..io.formats.spacing import Spacing
from ..ops.detail import diagonal_detail
from ..ops.statistics import median
from ..pictures.kinds import by_kind
from ..pictures.missing import around, filled, missing_in
from .psf_resampling import matched_psf

_DEBLUR_TILE = {2: 1024, 3: 96}  # A deblurrer holds more for each pixel, and has a narrower halo.


def checked_device(name: str) -> torch.device:
    """The device; under torchrun, plain "cuda" is this rank's own."""
    if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        name = f"cuda:{int(os.environ['LOCAL_RANK']) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, device=name).cpu()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(
            f"--device {name} is not available: {str(error).splitlines()[0]}"
        ) from None
    return torch.device(name)


def as_tensor(page: Page) -> Tensor:
    """The `(C, H, W)` channels to look at, with any missing pixels filled in."""
    x = torch.from_numpy(page.colours).movedim(-1, 0)
    return filled(x, _missing(page.colours, page.nodata, x))


def _missing(colours: np.ndarray, nodata: float | None, x: Tensor) -> Tensor | None:
    if nodata is None:
        return missing_in(x)
    marked = torch.from_numpy(holds_nodata(colours, nodata))
    return missing_in(x, marked.movedim(-1, 0).to(x.device))


def tensors_in(path: Path, limit: int) -> list[Tensor]:
    try:
        return [as_tensor(page) for page in read_pages(path, limit)]
    except Exception as error:
        raise ValueError(f"{path}: {error}") from None


def tiled_if_possible(module: Any) -> nn.Module:
    if obstacle_to_tiling(module) or isinstance(module, AutoDenoiser):  # That has its own tiles.
        return module
    return Tiled(
        module, _DEBLUR_TILE[module.spatial_dims] if isinstance(module, Deblurrer) else None
    )


class Restorer(NamedTuple):
    module: Any
    sigma: float | None
    device: torch.device
    psf_spacing: Spacing | None = None

    def for_page(self, page: Page) -> "Restorer":
        """With a deblurrer's PSF resampled to the size of the page's pixels, if that differs."""
        if self.psf_spacing is None:
            return self
        psf, dims = untiled(self.module).psf.numpy(force=True), self.module.spatial_dims
        psf = matched_psf(
            psf, self.psf_spacing[-dims:], page.place.spacing[-dims:], page.notes.append
        )
        if psf is None:
            return self
        module = copy.deepcopy(self.module)
        untiled(module).psf = psf
        return Restorer(module, self.sigma, self.device)

    @torch.no_grad()
    def __call__(self, colours: np.ndarray, page: Page) -> np.ndarray:
        """The result for `(H, W, C)` or `(D, H, W, C)` colours, of which `page` tells the rest."""
        (module, sigma, device, _), warn = self, page.notes.append
        x, dims = torch.from_numpy(colours).movedim(-1, 0).to(device), module.spatial_dims
        missing = _missing(colours, page.nodata, x)

        def restore(x: Tensor) -> Tensor:
            level = module._default_sigma(torch.empty(())) if sigma is None else sigma
            check_sigma(x, level, warn, dims)
            run = partial(_as_its_channels_are, module, page, sigma)
            if missing is not None and isinstance(untiled(module), Deblurrer):
                run = partial(_with_holes, run, missing)
            remedy = "use --dtype float32, and a TIFF to hold it"
            return run(x) if page.top == 1 else watch_rounding(run, x, warn, remedy, dims)

        with watching(partial(tqdm, unit=" tiles", leave=False, delay=1, disable=None)):
            result = around(restore, x, missing)
        if page.extra and _has_noisy_extra(page) and not torch.equal(sample(result), sample(x)):
            warn("its last channel is marked as alpha or extra, and keeps its noise")
        return result.movedim(0, -1).numpy(force=True)


def store(page: Page, colours: np.ndarray) -> None:
    """Put a result in place of the page's `colours`, or of its `slices` if it has four axes."""
    target = page.slices if colours.ndim == 4 else page.colours
    colours = colours if page.top is None else np.minimum(colours, page.top)
    valid = page.nodata is None or ~holds_nodata(target, page.nodata)
    if page.premultiplied is not None:
        alpha = page.pixels[..., page.premultiplied, None]
        hdr = (target.dtype if page.converted_from is None else page.converted_from).kind == "f"
        if not hdr and ((target > alpha) & valid).any():
            page.notes.append("its premultiplied colour exceeds its alpha, and is clipped to that")
        colours = limited_by_alpha(colours, target, alpha, hdr)
    # A pixel that was valid must not come to look missing.
    np.copyto(target, colours, where=page.nodata is None or valid & (colours != page.nodata))


def untiled(module: Any) -> Any:
    return module.module if isinstance(module, Tiled) else module


def _with_holes(deblur: Callable[[Tensor], Tensor], missing: Tensor, x: Tensor) -> Tensor:
    """The mirrored filling serves the checks. A deblurrer finds one that fits the blur."""
    return from_batch(deblur(as_float(x).masked_fill(missing, torch.nan)).nan_to_num(), x)


def _as_its_channels_are(module: Any, page: Page, sigma: float | None, x: Tensor) -> Tensor:
    if isinstance(inner := untiled(module), AutoDenoiser):
        color = "independent" if page.unrelated and len(x) > 1 else inner.color
        return by_kind(module, color, x, sigma, page.notes.append)
    if page.unrelated and len(x) == 3:
        module = copy.deepcopy(module)
        for part in module.modules():
            if "color" in vars(part):
                part.color = "independent"
    return module(x, sigma)


def _has_noisy_extra(page: Page) -> bool:
    """Whether a channel that is left alone looks like a measurement, and not like a mask."""
    top, left = (max(0, side // 2 - 256) for side in page.pixels.shape[:2])
    x = torch.from_numpy(page.pixels[top : top + 512, left : left + 512].astype("f8"))
    detail = median(diagonal_detail(x.movedim(-1, 0)).abs().flatten(1))
    least = 0.1 * detail[: -page.extra].min() + 0.5 * (page.pixels.dtype.kind != "f")
    return bool(detail[-page.extra :].max() > least)
