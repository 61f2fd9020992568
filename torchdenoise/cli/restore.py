"""Running a module on the pixels of one page, or of several pages that form a volume."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..auto import AutoDenoiser
from ..backend.dispatch import full_precision
from ..compose.tiled import Tiled, obstacle_to_tiling
from ..deblur.common.deblurrer import Deblurrer
from ..functional.analysis import analysis_of, describe
from ..functional.checks import estimate_warnings, sample
from ..functional.deblurring import deblur_and_check, deblur_blindly
from ..functional.prepared import PreparedImage
from ..io.formats import Page
from ..io.formats.spacing import Spacing
from ..io.progress import over_tiles
from ..noise.working_range import multiplied
from ..preprocess.channels import choose_color
from ..tiling.tiles import tile_progress
from .pages import has_noisy_extra_channel
from .psf_resampling import match_psf_spacing


def tiled_if_possible(module: Any) -> nn.Module:
    # Those two are tiled where they are applied.
    is_excluded = isinstance(module, AutoDenoiser | Deblurrer) or obstacle_to_tiling(module)
    return module if is_excluded else Tiled(module)


def unwrap_tiled(module: Any) -> Any:
    return module.module if isinstance(module, Tiled) else module


def adapt_to_channels(page: Page, module: Any) -> Any:
    """Return the module, or a copy with `color="independent"` if the channels are not colours."""
    if not page.independent_channels or page.slices.shape[-1] == 1:
        return module
    module = copy.deepcopy(module)
    for part in module.modules():
        # Three channels alone can be taken for colours, and many may still be spectral.
        if "color" in vars(part) and page.slices.shape[-1] == 3:
            part.color = "independent"
    return module


class PsfOptions(NamedTuple):
    """The pixel size of a given PSF; or that it is estimated, and a list for the estimates."""

    spacing: Spacing | None = None
    is_blind: bool = False
    radius: int | None = None
    found: list[Tensor] | None = None


class Restorer(NamedTuple):
    module: Any
    sigma: float | None
    device: torch.device
    psf: PsfOptions = PsfOptions()
    verbose: bool = False

    def for_page(self, page: Page) -> "Restorer":
        """Return a restorer adapted to the page's channels and, for a PSF, to its pixel size."""
        module, dims = adapt_to_channels(page, self.module), self.module.spatial_dims
        if self.psf.spacing is not None:
            spacings = self.psf.spacing[-dims:], page.geometry.spacing[-dims:]
            original = module.psf.numpy(force=True)
            psf = match_psf_spacing(original, *spacings, page.notes.append)
            if psf is not None:
                module = copy.deepcopy(module)
                module.psf = psf
        return self._replace(module=module)

    @torch.no_grad()
    def __call__(self, colours: np.ndarray, page: Page) -> np.ndarray:
        """Restore `(H, W, C)` or `(D, H, W, C)` colours. `page` provides their metadata."""
        x, dims = torch.from_numpy(colours).movedim(-1, 0).to(self.device), self.module.spatial_dims
        prepared = PreparedImage(x, dims, nodata=page.nodata)
        with tile_progress(over_tiles), full_precision(self.device.type):
            restored = self._restore(prepared, page)
        remedy = "" if page.max_value == 1 else "use --dtype float32 with TIFF output"
        result = prepared.finish([restored], remedy)
        page.notes += dict.fromkeys(prepared.warnings)
        noisy_extra = page.extra and has_noisy_extra_channel(page)
        if noisy_extra and not torch.equal(sample(result), sample(x)):
            page.notes.append("the last channel is marked as alpha or extra, so it is not denoised")
        return result.movedim(0, -1).numpy(force=True)

    def _restore(self, prepared: PreparedImage, page: Page) -> Tensor:
        inner = unwrap_tiled(self.module)
        if not isinstance(inner, AutoDenoiser):
            noise = prepared.checked_noise(self.module, self.sigma)
            if self.verbose:
                color = choose_color(getattr(inner, "color", "auto"), len(prepared.pixels))
                auto = AutoDenoiser(color=color, spatial_dims=prepared.dims)
                page.report = str(analysis_of(auto, prepared, self.sigma))
            if isinstance(self.module, Deblurrer):
                return self._deblur(prepared, noise)
            pixels = prepared.with_nan() if isinstance(inner, Deblurrer) else prepared.pixels
            return self.module(pixels, self.sigma)
        ((x, noise),) = prepared.images(inner, self.sigma)
        x, measurements = inner._measure(x, noise)
        if measurements.color == "mosaic" and inner.color == "auto":
            page.notes.append("the image looks like a raw colour mosaic and is denoised as one")
        prepared.warnings += estimate_warnings(measurements, inner)
        if self.verbose:
            page.report = str(describe(x, measurements, inner, prepared.missing))
        restored = inner._apply_in_tiles(x, measurements, inner._plan(x, measurements))
        return multiplied(restored, measurements.unit)

    def _deblur(self, prepared: PreparedImage, noise: Any) -> Tensor:
        arguments = self.module, prepared.with_nan()[None], noise
        if not self.psf.is_blind:
            return deblur_and_check(*arguments, prepared.warnings)[0]
        result, psf = deblur_blindly(*arguments, self.psf.radius, prepared.warnings)
        if self.psf.found is not None:
            self.psf.found.append(psf)
        return result
