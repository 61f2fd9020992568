"""Richardson-Lucy deconvolution, for images that count photons."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..backend.records import changed
from ..base import Learnable
from ..core.tiles import Tile, watched
from ..inputs.arguments import Numbers, brief, choice, integer
from ..inputs.manual import with_shared_arguments
from ..noise.estimator import sample
from ..ops.axes import spatial_axes
from ..ops.guarded import nonzero
from ..ops.windows import window_mean
from ..tunable import Tunable
from .counts import Iterates, estimate_at, iterates
from .deblurrer import Deblurrer
from .stopping import first_minimum, risks, stopped_at
from .unseen import Frame, Recording

_MOST_ITERATIONS = 100_000


@with_shared_arguments
class RichardsonLucy(Deblurrer):
    """Climbs towards the likeliest image under photon noise, and stops before it fits the noise.

    It takes values for counts above `background`, so unlike other modules it is not invariant to
    an offset, unless `background` moves with it. Each channel is deblurred on its own.

    Args:
        iterations: How many to run. This gives the textbook method, as in scikit-image, which
            takes clipped highlights as they are. By default each image and channel stops where
            an estimate of its error is least.
        background: The level that no pixel of the result is under, such as the camera's offset or
            the sky's: a number, or one a channel. By default 0, or the darkest patch if less.
        accelerate: Whether to add momentum, with which n iterations do the work of about n²/8. By
            default only when `iterations` is not given.
        max_iterations: Where the search for the stop ends.
        border: `"unknown"`, `"periodic"`, or `"zero"` for no light from outside the frame, as
            scikit-image assumes.
        sigma: The noise's standard deviation, in the image's units, which serves only to choose the
            stop. None has it measured.
        color: Has no effect, as channels are never mixed.

    Learnable: `sigma`, `background` if given.

    References:
        Richardson (1972); Lucy (1974).

    Examples:
        >>> import torch, torchdenoise as td
        >>> psf = td.psf.gaussian(1.5)
        >>> stars = 10 + 5000 * (torch.rand(64, 64) < 0.005)
        >>> counts = torch.poisson(td.psf.blur(stars.float(), psf).relu())
        >>> sharp = td.RichardsonLucy(psf, background=10)(counts)
    """

    background: Any

    def __init__(
        self,
        psf: Numbers,
        iterations: int | None = None,
        *,
        background: Numbers | None = None,
        accelerate: bool | None = None,
        max_iterations: int = 100,
        border: str = "unknown",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        if background is None:
            self.background = None
        settings = [] if background is None else [Tunable("background", background, zero=True)]
        super().__init__(psf, border, sigma, color, learnable, *settings, spatial_dims=spatial_dims)
        self.iterations, self.max_iterations = iterations, max_iterations
        self.accelerate = accelerate

    def _checked(self, name: str, value: Any) -> Any:
        if name == "max_iterations" or (name == "iterations" and value is not None):
            return integer(name, value, most=_MOST_ITERATIONS)
        if name == "accelerate" and not isinstance(value, bool | None):
            raise TypeError(f"accelerate must be True, False or None; got {brief(value)}")
        if name == "border":
            return choice(name, value, ("unknown", "periodic", "zero"))
        return super()._checked(name, value)

    def _is_fixed(self, name: str) -> bool:
        return name == "background" or super()._is_fixed(name)

    def _mixes_channels(self, x: Tensor) -> bool:
        return False

    def _recording(self, x: Tensor, psf: Tensor) -> Recording:
        recording = super()._recording(x, psf)
        if self.iterations is None:
            return recording
        return changed(recording, ceiling=None, white=None)

    def _plan(
        self, recording: Recording, sigma: Any, layout: list[Tile]
    ) -> Callable[[Frame, Tile], Tensor]:
        background, fixed = self._background(recording), self.iterations
        shift = -torch.minimum(recording.darkest, background).clamp(max=0)
        accelerate = fixed is None if self.accelerate is None else self.accelerate

        def iterate(frame: Frame) -> Iterates:
            every = iterates(frame, recording.psf, background, shift, self.border, accelerate)
            return islice(every, (fixed or self.max_iterations) + 1)

        if fixed is not None:
            return lambda frame, _: estimate_at(fixed, iterate(frame))
        scene = self._scene(recording, sigma)

        def risks_on(tile: Tile) -> Iterator[Tensor]:
            return risks(iterate, recording.frame(tile.of), scene, tile)

        with torch.no_grad():
            if len(layout) == 1:
                stop = first_minimum(risks_on(layout[0]))
            else:
                curves = torch.stack(
                    [torch.stack(list(risks_on(tile))) for tile in watched(layout)]
                )
                stop = first_minimum(iter(curves.sum(0)))
        # Going back, more noise means an earlier stop.
        stop = stop * (nonzero(scene.deviation).detach() / nonzero(scene.deviation))
        return lambda frame, _: stopped_at(stop, iterate(frame))

    def _background(self, recording: Recording) -> Tensor:
        if "background" not in self.settings:  # Read noise alone does not put black under 0.
            pixels = recording.frame(sample).pixels
            return (
                window_mean(pixels, 5, 1, self._spatial_ndim)
                .amin(spatial_axes(pixels), keepdim=True)
                .clamp(max=0)
            )
        levels = self.setting("background", recording.darkest).reshape(
            -1, *[1] * self._spatial_ndim
        )
        if len(levels) not in (1, channels := recording.x.shape[1]):
            raise ValueError(
                f"background has {len(levels)} values, but the image {channels} channel(s)"
            )
        return levels
