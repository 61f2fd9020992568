"""The switching median filter for impulse noise."""

from functools import partial

from torch import Tensor

from ..backend.dispatch import can_read_values
from ..backend.records import with_fields
from ..base.denoiser import Denoiser
from ..base.measurements import Measurements
from ..core.settings import Learnable, overridable
from ..inputs.arguments import Numbers
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import as_float, from_batch
from ..noise.working_range import Noise, divided, find_fill_values, multiplied
from ..ops.axes import Sides
from ..ops.color import conversions
from ..preprocess.impulses import IMPULSE_HALO, IMPULSE_THRESHOLD, measure_impulses, remove_impulses
from ..tiling.slices import by_slice
from ..tiling.strips import sample_strips
from ..tiling.tiles import Tile
from ..tunable import Tunable


@with_shared_arguments
class ImpulseFilter(Denoiser):
    """Detects impulse noise, and replaces only the corrupted pixels by a median.

    It finds salt and pepper, and isolated outliers of any value. Lines, saturated regions and stars
    that are wider than a pixel are kept. Other noise stays too, so put a denoiser after it in a
    `Pipeline`. The slices of a volume are filtered separately.

    Args:
        threshold: How far an outlier lies from its 3×3 median, in local standard deviations. It is
            raised where outliers are rare, and lowered where they are common.
        sigma: Ignored, as the method needs none.

    Learnable: `threshold`.

    Notes:
        On impulse noise it is much more accurate than `MedianFilter`, which is faster. It leaves an
        image without impulses almost unchanged, although lines one pixel wide can be taken for
        impulses. Lower `threshold` if impulses remain, and raise it if fine detail is lost.

    See Also:
        - `denoise`: Removes impulses and the other noise in one call.
        - `MedianFilter`: Faster, but it filters every pixel.

    References:
        - R. H. Chan, C.-W. Ho and M. Nikolova, "Salt-and-pepper noise removal by median-type noise
          detectors and detail-preserving regularization". IEEE Trans. Image Processing, 14(10),
          1479–1485, 2005.
        - P. G. van Dokkum, "Cosmic-ray rejection by Laplacian edge detection". Publications of the
          Astronomical Society of the Pacific, 113(789), 1420–1427, 2001. Telling stars from
          impulses.

    Examples:
        >>> import torch, torchdenoise as td
        >>> noisy = torch.linspace(0.2, 0.8, 64).repeat(64, 1)
        >>> noisy[torch.rand(64, 64) < 0.05] = 1
        >>> result = td.Pipeline(td.ImpulseFilter(), td.MixedPriorBayes())(noisy)
    """

    _uses_sigma = False

    def __init__(
        self,
        threshold: Numbers = IMPULSE_THRESHOLD,
        *,
        sigma: Numbers | None = None,
        color: str = "independent",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        setting = Tunable("threshold", threshold, ())
        super().__init__(sigma, color, learnable, setting, spatial_dims=spatial_dims)

    @overridable
    def halo(self) -> Sides:
        return IMPULSE_HALO if self._spatial_ndim == 2 else (0, IMPULSE_HALO, IMPULSE_HALO)

    def _process_in_range(self, x: Tensor, sigma: Noise) -> Tensor:
        """A value that dwarfs all others is an impulse here, so it is not kept as a fill value."""
        fill = find_fill_values(x) if can_read_values(x) else None
        unit = self._rescaled(x if fill is None else x.masked_fill(fill, 0), None).unit
        return multiplied(self._process(divided(x, unit), None, unit), unit)

    def _analyze(self, x: Tensor, given: Measurements) -> Measurements:
        channels = conversions(given.is_opponent())[0](as_float(sample_strips(x.detach())))
        return with_fields(given, kind_statistics=by_slice(measure_impulses, channels))

    def _apply_to_tile(self, x: Tensor, measurements: Measurements, tile: Tile) -> Tensor:
        part, (to_channels, to_pixels) = tile.of(x), conversions(measurements.is_opponent())
        channels, statistics = (
            to_channels(as_float(part)),
            measurements.in_tile(tile).kind_statistics,
        )
        remove = partial(remove_impulses, threshold=self.setting("threshold", channels))
        return from_batch(to_pixels(by_slice(remove, channels, statistics)), part)
