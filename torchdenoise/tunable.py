"""A positive setting of a module that an optimiser may adjust."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from .inputs.arguments import numbers, to_default_dtype


class Tunable(nn.Module):
    """A setting with the value start·exp(shift), where only `shift` is learned.

    The value cannot change sign, one learning rate suits settings of any size, weight decay pulls
    towards `start`, and the initial value can be read back exactly.

    Args:
        name: The name of the setting, in the module and in `learnable=`.
        value: The initial value: a number, or values that broadcast to `shape` from the first axis.
        shape: The shape of the setting, such as `(levels, bands)`; by default the shape of `value`.
        zero: Whether 0 is allowed.
        scales: If the setting is a gain on an estimated quantity, the name of that quantity.

    See Also:
        - `Denoiser`: Takes these settings in its constructor.
        - `fit`: Tunes those that are learnable.

    Examples:
        >>> import torchdenoise as td
        >>> class Damp(td.Denoiser):
        ...     def __init__(self, share=0.5, learnable=False):
        ...         super().__init__(None, "auto", learnable, td.Tunable("share", share, ()))
        ...
        ...     def residual(self, x, sigma):
        ...         return self.setting("share", x) * (x - x.roll(1, -1)).clamp(-sigma, sigma)
        >>> Damp(learnable=True).share.item()
        0.5
    """

    start: Tensor
    shift: Tensor

    def __init__(
        self,
        name: str,
        value: Any,
        shape: tuple[int, ...] | None = None,
        *,
        zero: bool = False,
        scales: str | None = None,
    ) -> None:
        super().__init__()
        self.name, self.zero = name, zero
        # The name in `learnable=`. A gain uses the name of the quantity that it scales.
        self.handle = scales or name.removesuffix("_gain")
        self.register_buffer("start", to_default_dtype(self._checked(value, shape)))
        self.register_buffer("shift", torch.zeros_like(self.start))

    def make_learnable(self) -> None:
        self.shift = nn.Parameter(self.shift)

    def forward(self, like: Tensor | None = None) -> Tensor:
        """Return the internal value, in the dtype and on the device of `like`."""
        if like is None:
            return self.start * self.shift.exp()
        return self.start.to(like) * self.shift.to(like).exp()

    def read(self, learned: bool = True) -> Tensor:
        """Return the current value (the initial one if not `learned`) in the user's form."""
        return self._decode(self.forward() if learned else self.start)

    def write(self, value: Any) -> None:
        value = self._checked(value, tuple(self.start.shape))
        with torch.no_grad():
            self.start.copy_(value)
            self.shift.zero_()

    @torch.no_grad()
    def resize(self, count: int) -> None:
        """Resize the first axis to `count`, by truncating it or repeating the last entry."""
        kept = torch.arange(count, device=self.start.device).clamp(max=len(self.start) - 1)
        self.start, self.shift.data, self.shift.grad = self.start[kept], self.shift[kept], None

    def _encode(self, value: Tensor) -> Tensor:
        """Convert a value from the user's form to the internal one."""
        return value

    def _decode(self, value: Tensor) -> Tensor:
        return value

    def _checked(self, value: Any, shape: tuple[int, ...] | None) -> Tensor:
        if isinstance(value, nn.Parameter):
            raise TypeError(
                f"{self.name} must be a plain value, not a Parameter; use learnable= to tune it"
            )
        if torch.is_grad_enabled() and getattr(value, "requires_grad", False):
            advice = "pass it in the call, as module(x, sigma)" if self.name == "sigma" else ""
            warnings.warn(
                f"{self.name} was given a tensor that requires gradients, but only its value is "
                f"stored, so it will get none. To train it, {advice or 'use learnable='}; "
                "otherwise give tensor.detach()",
                stacklevel=2,
            )
        given = numbers(self.name, value, zero=self.zero)
        if shape is None:
            return self._encode(given)
        # A list follows the first axis, so that it gives one value per level.
        aligned = given.reshape(tuple(given.shape) + (1,) * (len(shape) - given.ndim))
        if aligned.ndim > len(shape) or any(
            side not in (1, size) for side, size in zip(aligned.shape, shape, strict=True)
        ):
            valid = f"a number or of shape {shape[:1]} or {shape}" if shape else "a single number"
            raise ValueError(f"{self.name} must be {valid}; got shape {tuple(given.shape)}")
        return self._encode(aligned.expand(shape).contiguous())
