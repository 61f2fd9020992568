"""Base classes and helpers for modules that call submodules, from this or any other library."""

import inspect
import math
import re
from typing import Any

from torch import Tensor, nn

from ..base.module import ImageModule, spatial_dims_of
from ..inputs.arguments import short_repr
from ..noise.mad import mad_sigma
from ..noise.profile import NoiseProfile, pixel_sigma
from ..ops.axes import add_spatial_axes
from ..ops.guarded import safe_divisor, safe_sqrt
from ..tiling.plan import plan_tiles
from ..tiling.tiles import Tile, in_tiles, requested_tiling

_SIGMA_NAMES = re.compile("sigma|noise|std|^ths$|^level$")


def checked_submodule(name: str, module: object, dims: int) -> Any:
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"{name} must be a module, such as td.LocalWiener(); got {short_repr(module)}"
        )
    if isinstance(module, ImageModule) and module._spatial_ndim != dims:
        raise ValueError(
            f"{name} must have spatial_dims={dims}, as the module that holds it does; "
            f"this {type(module).__name__} has {module._spatial_ndim}"
        )
    return module


def default_sigma(part: nn.Module, like: Tensor) -> Tensor | None:
    return part._default_sigma(like) if isinstance(part, ImageModule) else None


def as_estimate(part: nn.Module, sigma: Tensor) -> Tensor:
    return part._as_estimate(sigma) if isinstance(part, ImageModule) else sigma


def call(part: nn.Module, x: Tensor, sigma: Any) -> Tensor:
    """Apply a submodule to float `(N, C, H, W)` images, passing σ if it accepts one."""
    if isinstance(part, ImageModule):
        return part(x) if sigma is None else part(x, sigma)
    accepts_sigma, requires_sigma = _sigma_argument(part)
    if isinstance(sigma, NoiseProfile):
        sigma = _rms_per_image(pixel_sigma(sigma, x))
    elif requires_sigma and sigma is None:
        sigma = _rms_per_image(mad_sigma(x.detach()))

    def run(tile: Tile) -> Tensor:
        piece = tile.of(x)
        if accepts_sigma and sigma is not None:
            result = part(piece, _squeeze_sigma(tile.of(sigma)))
        else:
            result = part(piece)
        if not isinstance(result, Tensor) or result.shape != piece.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"a submodule must keep the shape {tuple(piece.shape)}, but "
                f"{type(part).__name__} gave {found}. Use nn.Sequential for such a module"
            )
        return result.to(x.dtype)

    return in_tiles(run, plan_tiles(x.shape[2:], None, request=requested_tiling()))


def _rms_per_image(sigma: Tensor) -> Tensor:
    """Reduce σ to its RMS per image, which is what modules from other libraries accept."""
    return safe_sqrt(sigma.square().mean(list(range(1, sigma.ndim)), keepdim=True))


def _squeeze_sigma(sigma: Tensor) -> Tensor:
    """Drop the singleton axes of a scalar or per-image σ, which other libraries do not expect."""
    return sigma.flatten().squeeze(0) if math.prod(sigma.shape[1:]) == 1 else sigma


def call_on_unit_range(part: nn.Module, x: Tensor, estimate: Any) -> Tensor:
    """Denoise values that a wrapper has rescaled, with the wrapper's `estimate` of σ or a profile.

    For a network from another library they are mapped to [0, 1], the range it was trained on.
    """
    if isinstance(part, ImageModule):
        is_profile = isinstance(estimate, NoiseProfile)  # A module applies its own gain to that.
        return call(part, x, estimate if is_profile else as_estimate(part, estimate))
    low, high = (
        add_spatial_axes(bound, x.ndim - 1) for bound in x.detach().flatten(1).aminmax(dim=1)
    )
    span = safe_divisor(high - low)
    sigma = _rms_per_image(pixel_sigma(estimate, x))
    return call(part, (x - low) / span, sigma / span) * span + low


def _sigma_argument(part: Any) -> tuple[bool, bool]:
    """Return whether the second argument of `forward` is σ, and whether it is required."""
    while isinstance(part, nn.DataParallel) or hasattr(part, "_orig_mod"):
        part = part.module if isinstance(part, nn.DataParallel) else part._orig_mod
    if hasattr(part.forward, "schema"):  # TorchScript.
        others = [(a.name, not a.has_default_value()) for a in part.forward.schema.arguments[2:]]
    else:
        parameters = list(inspect.signature(part.forward).parameters.values())[1:]
        positional = [
            p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        others = [(p.name, p.default is p.empty) for p in positional]
    name, required = others[0] if others else ("", False)
    return required or _SIGMA_NAMES.search(name) is not None, required


class Composite(ImageModule):
    """A module made of submodules, which hold the σ and colour settings."""

    _needs_working_range = False  # Our submodules see to it, and others must get the user's values.

    def __init__(self, part: nn.Module, spatial_dims: int | None) -> None:
        """`spatial_dims` defaults to that of `part`. Other libraries' modules do not declare it."""
        super().__init__(spatial_dims_of(part) if spatial_dims is None else spatial_dims)

    def __setattr__(self, name: str, value: Any) -> None:
        shared = name in ("sigma", "sigma_gain", "color", "learnable")
        if shared and name not in self._argument_names():
            raise AttributeError(
                f"{type(self).__name__} has no {name}; set it on the module that it wraps"
            )
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        return checked_submodule(name, value, self._spatial_ndim) if name == "module" else value


class Wrapper(Composite):
    """A `Composite` with a single `module`, whose σ settings it uses."""

    def __init__(self, module: nn.Module, spatial_dims: int | None) -> None:
        super().__init__(module, spatial_dims)
        self.module = module

    def _default_sigma(self, like: Tensor) -> Tensor | None:
        return default_sigma(self.module, like)

    def _as_estimate(self, sigma: Tensor) -> Tensor:
        return as_estimate(self.module, sigma)
