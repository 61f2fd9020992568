"""The modified Wiener filter of Song (2003), which also smooths along edges."""

from typing import Any

import torch
from torch import Tensor

from ..core.settings import Learnable
from ..inputs.arguments import Numbers, choice
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import to_batch
from ..noise.mad import mad_sigma
from ..noise.profile import pixel_sigma
from ..ops.axes import Sides
from ..ops.guarded import positive
from ..ops.steps import step_function
from ..ops.windows import window_moments
from ..tunable import Tunable
from .window import WindowFilter


def song_residual(x: Tensor, sigma: Tensor, window: Sides, k: Tensor, switch: bool) -> Tensor:
    """Return c·(x − m) with c = exp(−s²/(k·σ²)). If `switch` is true, c = 1 where s² ≤ σ²."""
    deviation, variance = window_moments(x, window, x.ndim - 2)
    noise = sigma * sigma
    scale = positive(k * noise)
    # The cap keeps the gradient finite when σ is 0. At the cap, exp is already negligible.
    weight = torch.exp(torch.minimum(variance, 60 * scale.detach()) / -scale)
    if switch:
        weight = 1 + step_function(variance, noise) * (weight - 1)
    return deviation * weight * sigma.detach().sign()


@with_shared_arguments
class ModifiedWiener(WindowFilter):
    """Moves each pixel y towards its window's mean m: y − c·(y − m), with c = exp(−s²/(k·σ²)).

    s² is the window's variance. `variant="pm2"` uses that c everywhere; `"pm1"` uses it on edges,
    where s² > σ², and c = 1 in flat regions. The paper's setting is `window=3, k=5`.

    Args:
        k: The variance, in units of σ², at which c has fallen to 1/e. Larger values smooth more.
        variant: `"pm2"` or `"pm1"`, as above.

    Learnable: `sigma`, `k`.

    Notes:
        It takes about twice as long as `LocalWiener`. The two are about equally accurate on white
        noise, and this one is better where the noise level varies across the image. Change `k`
        first.

    See Also:
        - `LocalWiener`: The standard filter, which is faster.
        - `MixedPriorBayes`: More accurate on white noise.

    References:
        - Young-Chul Song, "Effective Noise Suppression in Edge Region Using Modified Wiener
          Filter". Paper 52D-3-7, 2003. In Korean.

    Examples:
        >>> import pywt.data, torch, torchdenoise as td
        >>> noisy = td.add_noise(torch.tensor(pywt.data.camera()[96:160, 224:288]) / 255, 0.1)
        >>> layer = td.ModifiedWiener(window=3, k=5)
        >>> result, edges = layer(noisy), layer.edge_map(noisy)
    """

    _is_separable = True

    def __init__(
        self,
        window: Sides = 5,
        *,
        k: Numbers = 5.0,
        variant: str = "pm2",
        sigma: Numbers | None = None,
        color: str = "auto",
        learnable: Learnable = False,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(sigma, color, learnable, Tunable("k", k, ()), spatial_dims=spatial_dims)
        self.window = window
        self.variant = variant

    def _checked(self, name: str, value: Any) -> Any:
        if name == "variant":
            return choice(name, value, ("pm1", "pm2"))
        return super()._checked(name, value)

    def edge_map(self, x: Tensor, sigma: Numbers | None = None) -> Tensor:
        """Find the pixels of each channel that the filter treats as edges.

        Returns:
            A boolean mask with the shape of `x`, which is True where s² > σ².
        """
        batch = to_batch(x, "x", self._spatial_ndim)
        if batch.numel() == 0:
            return torch.zeros_like(x, dtype=torch.bool)
        batch, noise, _ = self._rescaled(batch, self._noise_for(x, sigma))
        noise_sigma = pixel_sigma(noise, batch)
        noise_sigma = self._as_estimate(mad_sigma(batch)) if noise_sigma is None else noise_sigma
        variance = window_moments(batch, self.window, self._spatial_ndim)[1]
        return (variance > noise_sigma * noise_sigma).reshape(x.shape)

    def residual(self, x: Tensor, sigma: Tensor) -> Tensor:
        return song_residual(x, sigma, self.window, self.setting("k", x), self.variant == "pm1")
