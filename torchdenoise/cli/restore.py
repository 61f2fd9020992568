"""Running a module on the pixels of a page, or of several that make a volume."""

import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..auto import AutoDenoiser
from ..compose.tiled import Tiled, obstacle_to_tiling
from ..deblur.common.deblurrer import Deblurrer
from ..functional.analysis import analysis_of, describe
from ..functional.checks import sample
from ..functional.prepared import PreparedImage
from ..io.formats import Page
from ..io.formats.spacing import Spacing
from ..tiling.tiles import tile_progress
from .pages import has_noisy_extra
from .psf_resampling import matched_psf

_DEBLUR_TILE = {2: 1024, 3: 96}  # A deblurrer holds more for each pixel, and has a narrower halo.


def tiled_if_possible(module: Any) -> nn.Module:
    if obstacle_to_tiling(module) or isinstance(module, AutoDenoiser):  # That has its own tiles.
        return module
    return Tiled(
        module, _DEBLUR_TILE[module.spatial_dims] if isinstance(module, Deblurrer) else None
    )


def untiled(module: Any) -> Any:
    return module.module if isinstance(module, Tiled) else module


def for_channels_of(page: Page, module: Any) -> Any:
    """The module; or, if the file says that its channels are not colours, a copy that knows so."""
    if not page.unrelated or page.slices.shape[-1] == 1:
        return module
    module = copy.deepcopy(module)
    for part in module.modules():
        if "color" in vars(part):
            part.color = "independent"
    return module


class Restorer(NamedTuple):
    module: Any
    sigma: float | None
    device: torch.device
    psf_spacing: Spacing | None = None
    verbose: bool = False

    def for_page(self, page: Page) -> "Restorer":
        """Adapted to the page's channels, and with a deblurrer's PSF at the size of its pixels."""
        module, dims = for_channels_of(page, self.module), self.module.spatial_dims
        if self.psf_spacing is not None:
            spacings = self.psf_spacing[-dims:], page.place.spacing[-dims:]
            psf = matched_psf(untiled(module).psf.numpy(force=True), *spacings, page.notes.append)
            if psf is not None:
                module = copy.deepcopy(module)
                untiled(module).psf = psf
        return self._replace(module=module)

    @torch.no_grad()
    def __call__(self, colours: np.ndarray, page: Page) -> np.ndarray:
        """The result for `(H, W, C)` or `(D, H, W, C)` colours. `page` has their metadata."""
        x, dims = torch.from_numpy(colours).movedim(-1, 0).to(self.device), self.module.spatial_dims
        prepared = PreparedImage(x, dims, nodata=page.nodata)
        with tile_progress(partial(tqdm, unit=" tiles", leave=False, delay=1, disable=None)):
            restored = self._restore(prepared, page)
        remedy = "" if page.top == 1 else "use --dtype float32, and a TIFF to hold it"
        result = prepared.finish([restored], remedy)
        page.notes += prepared.warnings
        if page.extra and has_noisy_extra(page) and not torch.equal(sample(result), sample(x)):
            page.notes.append("its last channel is marked as alpha or extra, and keeps its noise")
        return result.movedim(0, -1).numpy(force=True)

    def _restore(self, prepared: PreparedImage, page: Page) -> Tensor:
        inner = untiled(self.module)
        ((x, noise),) = prepared.images(self.module, self.sigma)
        if not isinstance(inner, AutoDenoiser):
            if self.verbose:
                auto = for_channels_of(page, AutoDenoiser(spatial_dims=prepared.dims))
                page.report = str(analysis_of(auto.to(self.device), prepared, self.sigma))
            pixels = prepared.with_nan() if isinstance(inner, Deblurrer) else prepared.pixels
            return self.module(pixels, self.sigma)
        measurements = inner._analyze(x, inner._given(x, noise, detect=True))
        if measurements.color == "mosaic" and inner.color == "auto":
            page.notes.append("it looks like a raw colour mosaic, and is denoised as one")
        if self.verbose:
            page.report = str(describe(x, measurements, prepared.missing))
        return inner._apply_in_tiles(x, measurements, inner._plan(x, measurements))
