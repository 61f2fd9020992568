"""Running a module on a large image, one tile at a time."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..base.module import ImageModule
from ..base.opaque import can_be_opaque
from ..base.tracing import without_tracer_warnings
from ..inputs.arguments import Numbers, for_each_axis, integer
from ..inputs.images import as_float
from ..noise.profile import NoiseProfile
from ..ops.axes import Sides, per_axis
from ..tiling.tiles import TilingRequest, request_tiling
from .parts import Composite, Wrapper, call

_DEFAULT_TILE = {2: 1536, 3: 256}


class Tiled(Wrapper):
    """Runs `module` tile by tile, so that temporary buffers have the size of a tile.

    Modules of this library declare their halo and grid. They first measure whole-image statistics,
    such as σ or a band's variance, and use them in every tile, so the result equals the untiled one
    (approximately, for a deblurrer). Their `forward` and its hooks run once, on the whole image.
    Any other module is called on each tile.

    Args:
        module: Any module that keeps the shape of its input.
        tile: The maximum tile size in pixels, without the halo: one number, or one per axis. It is
            rounded up to the module's grid. By default 1536, or 256 for volumes.
        halo: The radius of the receptive field, in pixels. It is required for modules that do not
            declare one, such as those of other libraries. Too small a halo leaves visible seams.
        spatial_dims: By default that of `module`. Pass 3 for a 3-D module from another library.

    Notes:
        Tiling saves memory, not time, because the halo around each tile is processed too. Lower
        `tile` only until the work fits in memory, and keep it several times larger than the halo.

    See Also:
        - `denoise`: Tiles a large image by itself, and also takes Dask arrays.
        - `deconvolve`: Does the same for deblurring.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> layer = td.Tiled(td.WaveletThreshold(wavelet="db2", levels=2), tile=64)
        >>> result = layer(torch.tensor(pywt.data.camera()[:128, :128]))
    """

    tile: Any

    def __init__(
        self,
        module: nn.Module,
        tile: Sides | None = None,
        halo: Sides | None = None,
        *,
        spatial_dims: int | None = None,
    ) -> None:
        super().__init__(module, spatial_dims)
        self.tile, self.halo = tile, halo

    def _checked(self, name: str, value: Any) -> Any:
        if name == "tile" or (name == "halo" and value is not None):
            value = _DEFAULT_TILE[self._spatial_ndim] if value is None else value
            check = partial(integer, minimum=int(name == "tile"))
            return for_each_axis(name, value, self._spatial_ndim, check)
        value = super()._checked(name, value)
        if name == "halo" or (name == "module" and getattr(self, "halo", 0) is None):
            obstacle = obstacle_to_tiling(self.module if name == "halo" else value)
            if obstacle is not None:
                raise ValueError(f"{obstacle}. If its receptive field is bounded, pass halo=")
        return value

    def forward(self, x: Tensor, sigma: Numbers | NoiseProfile | None = None) -> Tensor:
        dims = self._spatial_ndim
        is_image = isinstance(x, Tensor) and x.ndim >= dims
        with without_tracer_warnings():
            sides = per_axis(self.tile, dims)
            fits = not is_image or all([bool(x.shape[k] <= sides[k]) for k in range(-dims, 0)])
        if fits:
            return self._call(x, sigma)
        if not torch.compiler.is_dynamo_compiling():
            return self._in_tiles(x, sigma)
        # Tiles are a loop in Python, which runs within the opaque operation or outside the graph.
        if can_be_opaque(self, x):
            return super().forward(x, sigma)
        return torch.compiler.disable(self._in_tiles)(x, sigma)

    def _in_tiles(self, x: Tensor, sigma: Any) -> Tensor:
        with request_tiling(TilingRequest(self.tile, self.halo)):
            return self._call(x, sigma)

    def _call(self, x: Tensor, sigma: Any) -> Tensor:
        # Our modules convert tile by tile, as a float copy of the image may not fit in memory.
        is_native = isinstance(self.module, ImageModule)
        return call(self.module, x, sigma) if is_native else super().forward(x, sigma)

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        return call(self.module, as_float(x), sigma)


def obstacle_to_tiling(module: nn.Module) -> str | None:
    """Return the reason why a module cannot be tiled without a halo, or None if it can."""
    if isinstance(module, Tiled):
        return None
    if isinstance(module, Composite):
        parts = getattr(module, "stages", None) or [module.module]
        return next(filter(None, map(obstacle_to_tiling, parts)), None)
    if isinstance(module, ImageModule) and getattr(module, "halo", None) is not None:
        return None
    border = getattr(module, "border", None)
    detail = f" with border={border!r}" * (border in ("periodization", "periodic"))
    return f"each pixel from {type(module).__name__}{detail} may depend on the whole image"
