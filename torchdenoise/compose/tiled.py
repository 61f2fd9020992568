"""Running a module on a large image a tile at a time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, cast

from torch import Tensor, nn

from ..base import ImageModule, full_precision
from ..inputs.arguments import Numbers, integer
from ..inputs.images import as_batch, from_batch, to_batch
from ..noise.profile import NoiseProfile
from ..ops.survey import NotYetKnown, TiledSurvey
from ..ops.tiles import tiles
from .wrapper import Composite, Run, Wrapper


class Tiled(Wrapper):
    """Gives the result of `module`, with temporaries the size of a tile and not of the image.

    Tiles of up to `tile` pixels a side overlap by the module's reach, and start on its wavelet
    grid. What it takes from the whole image, such as σ or a band's variance, is gathered in passes
    of its own. A deblurrer, whose filter spans the image, cannot be tiled.

    >>> import torchdenoise as td
    >>> x, module = torch.rand(100, 100), td.WaveletThreshold(wavelet="haar", levels=2)
    >>> torch.allclose(Tiled(module, tile=32)(x), module(x), atol=1e-6)
    True
    """

    _takes_profile = True

    def __init__(self, module: nn.Module, tile: int = 1536) -> None:
        super().__init__(module)
        self.tile = tile

    def _checked(self, name: str, value: Any) -> Any:
        value = integer(name, value) if name == "tile" else super()._checked(name, value)
        if name == "module" and (obstacle := obstacle_to_tiling(value)) is not None:
            raise ValueError(f"module must be one that can be tiled, but {obstacle}")
        return value

    def forward(self, x: Tensor, sigma: Numbers | NoiseProfile | None = None) -> Tensor:
        return in_tiles_of(self.tile, self.module, x, sigma)

    def _through(self, run: Run, x: Tensor, sigma: Tensor | NoiseProfile | None) -> Tensor:
        return run(self.module, x, sigma)


def obstacle_to_tiling(module: nn.Module) -> str | None:
    """Why a module cannot be tiled, if it cannot."""
    if isinstance(module, Composite):
        return next(filter(None, map(obstacle_to_tiling, module._parts())), None)
    if not isinstance(module, ImageModule) or module._footprint() is None:
        wraps = " with border='periodization'" * (getattr(module, "border", "") == "periodization")
        return f"each pixel from {type(module).__name__}{wraps} may depend on the whole image"
    return None


def in_tiles_of(
    tile: int, module: ImageModule, x: Tensor, sigma: Numbers | NoiseProfile | None
) -> Tensor:
    images = as_batch(x)
    height, width = images.shape[-2:]
    if max(height, width) <= tile or images.numel() == 0:
        return module(x, sigma)
    # Only tiles are converted to floats, as a copy of a whole integer image may not fit.
    noise = module._noise_for(x, sigma)
    with full_precision(x.device.type):
        if isinstance(module, Composite):
            return from_batch(module._through(partial(in_tiles_of, tile), to_batch(x), noise), x)
        result = None
        for index in range(len(images)):
            image, own = images[index : index + 1], _of_image(noise, index)
            for place, piece in _pieces(tile, module, image, own):
                # Made from a piece, so that under vmap it has the axis of any input.
                result = piece.new_empty(images.shape) if result is None else result
                result[index : index + 1][place] = piece
    return cast(Tensor, result).reshape(x.shape)


def _of_image(noise: Tensor | NoiseProfile | None, index: int) -> Tensor | NoiseProfile | None:
    def pick(value: Any) -> Any:
        return value[index : index + 1] if isinstance(value, Tensor) and len(value) > 1 else value

    return NoiseProfile._make(map(pick, noise)) if isinstance(noise, NoiseProfile) else pick(noise)


def _pieces(
    tile: int, module: Any, image: Tensor, noise: Tensor | NoiseProfile | None
) -> Iterator[tuple[Any, Tensor]]:
    height, width = image.shape[-2:]
    noise = module._measured(image) if noise is None else noise
    reach, grid = module._footprint()
    # Measuring σ and reading a profile each look a few pixels around.
    layout = tiles(height, width, tile, reach + 4, math.lcm(grid, 2))
    survey = TiledSurvey(height, width)
    while True:
        for part in layout:
            survey.visit(part)
            with suppress(NotYetKnown):
                piece = module._on_tile(to_batch(image[part.read]), part.of(noise), survey)[
                    part.keep
                ]
                if not survey.gathered:
                    yield part.place, from_batch(piece, image[part.place])
                del piece  # It holds on to the whole tile.
        if survey.finish_pass():
            return
