"""The three steps that every denoiser and deblurrer takes: analyse, plan tiles, apply."""

import math
from functools import partial
from typing import Any

from torch import Tensor

from .._compat import adopt_former_names
from ..backend.dispatch import is_exporting
from ..backend.records import with_fields
from ..core.settings import Learnable
from ..inputs.arguments import Numbers, choice
from ..noise.mad import ESTIMATE_HALO
from ..ops.axes import Sides, per_axis
from ..preprocess.channels import choose_color
from ..tiling.groups import join_batch, split_batch
from ..tiling.plan import plan_tiles
from ..tiling.tiles import Tile, in_tiles, requested_tiling, single_tile
from ..tunable import Tunable
from .measurements import Measurements
from .module import ImageModule

_FORMULAS = {"residual", "rule", "deconvolve", "statistics"}


class Method(ImageModule):
    """A module that restores images itself. Subclasses write `_analyze` and `_apply_to_tile`.

    Attributes:
        halo: The radius of the receptive field, in pixels. None is the whole image.
        grid: The shift, in pixels, that the method commutes with.
    """

    sigma: Any
    color: Any
    halo: Any = None
    grid: Any = 1
    _colors: tuple[str, ...] = "auto", "independent"
    _uses_sigma = True
    # For a method with many temporaries: the values, and the pixels per side, to take at a time.
    _group: int | None = None
    _largest_tile: int | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adopt_former_names(cls)
        # A user's own formula may hold a constant in the image's units.
        if not cls.__module__.startswith("torchdenoise.") and vars(cls).keys() & _FORMULAS:
            cls._needs_working_range = False

    def _register_with_sigma(
        self, sigma: Numbers | None, learnable: Learnable, *settings: Tunable
    ) -> None:
        """What can be learned is σ if it is given, and otherwise a factor on its estimate."""
        if sigma is None:
            self.sigma = None
            noise = [Tunable("sigma_gain", 1.0, ())] if self._uses_sigma else []
        else:
            noise = [Tunable("sigma", sigma, zero=True)]
        self._register(learnable, *noise, *settings)

    def _checked(self, name: str, value: Any) -> Any:
        return choice(name, value, self._colors) if name == "color" else value

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        return self._take_steps(x, with_fields(self._given(x, sigma), unit=unit))

    def _take_steps(self, x: Tensor, given: Measurements) -> Tensor:
        is_tiled, results = len(self._plan(x, given)) > 1 and not is_exporting(), []
        for images, own in split_batch(x, given, max_values=self._group, singly=is_tiled):
            measurements = self._analyze(images, own)
            tiles = self._plan(images, measurements)
            results.append(self._apply_in_tiles(images, measurements, tiles))
        return join_batch(results)

    def _given(self, x: Tensor, sigma: Any) -> Measurements:
        """What follows from the arguments, before any pixel is looked at."""
        sigma = sigma if self._uses_sigma else None
        return Measurements(sigma, choose_color(self.color, x.shape[1], sigma, x.is_complex()))

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        """Step 1: measure what the method needs to know about the whole images."""
        raise NotImplementedError

    def _plan(self, x: Tensor, measurements: Measurements) -> list[Tile]:
        """Step 2: choose the tiles. Usually there is one, the whole image."""
        size, request = x.shape[2:], requested_tiling()
        if request is None and self._largest_tile is None:
            return single_tile(size)
        halo = self._halo_for(measurements.color)
        if halo is not None:  # Estimating σ needs a few pixels more, and tiles on even pixels.
            halo = [side + ESTIMATE_HALO for side in per_axis(halo, len(size))]
        grid = [math.lcm(side, 2) for side in per_axis(self.grid, len(size))]
        return plan_tiles(size, halo, grid, self._largest_tile, request)

    def _halo_for(self, color: str) -> Sides | None:
        return self.halo

    def _apply_in_tiles(self, x: Tensor, measurements: Measurements, tiles: list[Tile]) -> Tensor:
        """Step 3: restore each tile, and put the results together."""
        if len(tiles) == 1:
            return self._apply_to_tile(x, measurements, tiles[0])
        return in_tiles(partial(self._apply_to_tile, x, measurements), tiles)

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        """The result for `tile.of(x)`, in the dtype of `x`."""
        raise NotImplementedError
