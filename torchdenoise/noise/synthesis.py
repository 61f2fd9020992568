"""Synthetic noise for tests, benchmarks and fitting."""

import math

import torch
from torch import Tensor

from ..inputs.arguments import MAX_BLUR_SIZE, Numbers, choice, integer, number, short_repr
from ..inputs.docstrings import with_shared_arguments
from ..inputs.images import from_batch, per_image, to_batch
from ..ops.filterbank import analyse
from ..ops.geometry import FilterBank

# The argument that each kind needs besides, or in place of, sigma.
_EXTRA_ARGUMENT = {
    "gaussian": None,
    "gaussian-uniform": None,
    "poisson-gaussian": "gain",
    "impulse": "amount",
    "correlated": "width",
}


@with_shared_arguments
def add_noise(
    x: Tensor,
    sigma: Numbers | None = None,
    kind: str = "gaussian",
    *,
    gain: Numbers | None = None,
    amount: float | None = None,
    width: float | None = None,
    seed: int | torch.Generator | None = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Return a noisy copy of `x`. Floats are not clipped; integers are rounded and clamped.

    | `kind` | result |
    |---|---|
    | `"gaussian"` | x + N(0, σ²) |
    | `"gaussian-uniform"` | x + N(0, σ²) + U(−3σ, 3σ), which has standard deviation 2σ |
    | `"poisson-gaussian"` | gain·Poisson(x/gain) + N(0, σ²); a negative x has no shot noise |
    | `"impulse"` | a fraction `amount` of the values set to their image's minimum or maximum |
    | `"correlated"` | x + noise of standard deviation σ, smoothed by a Gaussian of `width` |

    With `spatial_dims=3` an image is a volume, whose slices have independent noise.

    Args:
        x: `(H, W)` or `(..., C, H, W)` images of any real dtype.
        sigma: The standard deviation, in the image's units: a number, one per image, or a
            tensor that broadcasts to `x`.
        kind: One of the kinds in the table.
        gain: For `"poisson-gaussian"`: the units of `x` that one photon adds.
        amount: For `"impulse"`: the fraction of the values that are replaced, from 0 to 1.
        width: For `"correlated"`: the standard deviation of the Gaussian, in pixels (default 1).

    Returns:
        The noisy images, with the shape, dtype and device of `x`.

    See Also:
        - `psf.blur`: Simulates blur, which comes before the noise.
        - `psnr`: Compares a result with the clean image.

    Examples:
        >>> import torch, torchdenoise as td
        >>> clean = torch.full((3, 64, 64), 0.5)
        >>> noisy = td.add_noise(clean, 0.1, seed=0)
        >>> counted = td.add_noise(clean, 0.01, "poisson-gaussian", gain=1 / 200)  # 100 photons
    """
    choice("kind", kind, _EXTRA_ARGUMENT)
    width = 1.0 if width is None and kind == "correlated" else width
    for name, value in (("gain", gain), ("amount", amount), ("width", width)):
        if (value is None) == (_EXTRA_ARGUMENT[kind] == name):
            problem = (
                f"needs {name}=" if value is None else f"takes no {name}; got {short_repr(value)}"
            )
            raise ValueError(f"kind={kind!r} {problem}")
    if sigma is None and kind not in ("impulse", "poisson-gaussian"):
        raise ValueError(f"kind={kind!r} needs sigma=, a standard deviation in the units of x")
    if amount is not None and number("amount", amount) > 1:
        raise ValueError(f"amount must be a fraction from 0 to 1; got {amount!r}")
    clean = to_batch(x, "x", spatial_dims)
    level = per_image(0.0 if sigma is None else sigma, x, "sigma", spatial_dims)
    if clean.numel() == 0:
        return x.clone()
    generator = as_generator(seed, x.device)

    def uniform() -> Tensor:
        empty = torch.empty_like(clean, memory_format=torch.contiguous_format)
        return empty.uniform_(generator=generator)

    width = 0 if width is None else number("width", width, maximum=MAX_BLUR_SIZE // 6)
    noise = _unit_noise(clean, width, generator)
    if kind == "gaussian-uniform":
        noise = noise + 6 * uniform() - 3
    noisy = clean + level * noise
    if gain is not None:
        step = per_image(gain, x, "gain", spatial_dims)
        photons = torch.where(step > 0, clean.detach().clamp(min=0) / step.detach(), 0)
        noisy = noisy + step * (torch.poisson(photons, generator) - photons)
    if amount is not None:
        axes = list(range(1, clean.ndim))
        darkest, brightest = (f(clean, axes, keepdim=True) for f in (torch.amin, torch.amax))
        draw = uniform()
        impulses = torch.where(draw < amount / 2, darkest, brightest)
        noisy = torch.where(draw < amount, impulses, noisy)
    return from_batch(noisy, x)


def as_generator(
    seed: int | torch.Generator | None, device: torch.device, name: str = "seed"
) -> torch.Generator | None:
    """Return a generator for a seed. None stands for PyTorch's global generator."""
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    return torch.Generator(device).manual_seed(integer(name, seed, 0))


def _unit_noise(like: Tensor, width: float, generator: torch.Generator | None) -> Tensor:
    """Draw Gaussian noise of variance 1 at every pixel, borders included."""
    radius = math.ceil(4 * width)
    rows, columns = like.shape[-2:]
    size = rows + 2 * radius, columns + 2 * radius
    white = like.new_empty((*like.shape[:-2], *size)).normal_(generator=generator)
    if not radius:
        return white
    gaussian = [math.exp(-((k / width) ** 2) / 2) for k in range(-radius, radius + 1)]
    taps = tuple(weight / math.hypot(*gaussian) for weight in gaussian)
    return analyse(white, FilterBank((taps,), size, (rows, columns), 0, "zero"))[0]
