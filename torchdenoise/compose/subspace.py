"""Denoising many correlated channels in their principal components."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..backend.dispatch import can_read_values
from ..base.module import ImageModule
from ..inputs.arguments import integer
from ..inputs.images import as_float
from ..noise.profile import pixel_sigma
from ..ops.borders import pad_around
from ..ops.guarded import safe_divisor, safe_sqrt
from ..ops.neighbours import window_median
from ..ops.windows import window_sum
from ..preprocess.principal_components import Basis, measure_basis
from ..tiling.slices import map_tensors
from .parts import Wrapper, call, call_on_unit_range

SUBSPACE_HALO = 3
_LOG_ODDS = 12.0  # Against taking the noise at a pixel for an object.
Denoise = Callable[[Tensor, Any], Tensor]


class Subspace(Wrapper):
    """Denoises many correlated channels, such as a hyperspectral cube's, in a few components.

    Each channel is divided by its noise level. `module` denoises the principal components that
    exceed the Marchenko-Pastur edge, and one more. The others are removed as noise, except where
    they are significant, so that a small object with a spectrum of its own survives. A
    channel that the others do not explain is denoised alone, and affects no other.

    The noise must be independent between channels. Without `sigma`, the level of each channel is
    what is left when it is predicted from all the others.

    Args:
        module: Any denoiser. It gets each component as a separate grey image.
        rank: The number of components. If None, it is chosen for each image. On a GPU and in a
            traced graph, `module` then runs on all of them, so give it there.
        spatial_dims: By default that of `module`. Pass 3 for a 3-D module from another library.

    Notes:
        The run time is that of `module` on each component, plus that of finding the components.
        Start with the automatic `rank`, and give a higher one if weak spectral features are lost.

    See Also:
        - `denoise`: Detects eight or more correlated channels, and treats them in this way.
        - `MixedPriorBayes`: A fast denoiser for the components.

    References:
        - J. M. Bioucas-Dias and J. M. P. Nascimento, "Hyperspectral subspace identification". IEEE
          Trans. Geoscience and Remote Sensing, 46(8), 2435–2445, 2008. The noise of each channel.
        - V. A. Marchenko and L. A. Pastur, "Distribution of eigenvalues for some sets of random
          matrices". Mathematics of the USSR-Sbornik, 1(4), 457–483, 1967. The rank.
        - J. Veraart, D. S. Novikov, D. Christiaens, B. Ades-aron, J. Sijbers and E. Fieremans,
          "Denoising of diffusion MRI using random matrix theory". NeuroImage, 142, 394–406, 2016.
          The related method MP-PCA.
        - L. Zhuang and J. M. Bioucas-Dias, "Fast hyperspectral image denoising and inpainting based
          on low-rank and sparse representations". IEEE Journal of Selected Topics in Applied Earth
          Observations and Remote Sensing, 11(3), 730–742, 2018. Denoising the components.

    Examples:
        >>> import torch, torchdenoise as td
        >>> cube = torch.rand(32, 1, 1) * torch.linspace(0, 1, 64).expand(64, 64)
        >>> result = td.Subspace(td.MixedPriorBayes())(td.add_noise(cube, 0.1))
    """

    _needs_working_range = True

    def __init__(
        self, module: nn.Module, rank: int | None = None, *, spatial_dims: int | None = None
    ) -> None:
        super().__init__(module, spatial_dims)
        self.rank = rank

    def _checked(self, name: str, value: Any) -> Any:
        is_rank = name == "rank" and value is not None
        return integer(name, value) if is_rank else super()._checked(name, value)

    def _process(self, x: Tensor, sigma: Any, unit: Tensor | None) -> Tensor:
        x, is_ours = as_float(x), isinstance(self.module, ImageModule)
        basis = measure_basis(x, pixel_sigma(sigma, x), self.rank)
        run = call if is_ours and sigma is not None else call_on_unit_range
        noise = basis.sigma if sigma is None else sigma
        return denoise_in_subspace(partial(run, self.module), x, noise, basis)


def denoise_in_subspace(denoise: Denoise, x: Tensor, noise: Any, basis: Basis) -> Tensor:
    """`denoise` takes grey images with their σ or profile. `noise` is that of the channels."""
    related, alone = basis.related, ~basis.related.flatten(2).all(2).all(0)
    if not can_read_values(alone):
        joint = _in_components(denoise, x, noise, basis)
        return torch.where(related, joint, _each_channel(denoise, x, noise))
    result = _in_components(denoise, x, noise, basis) if related.any() else x
    if not alone.any():
        return result

    def own(values: Tensor) -> Tensor:
        return values[:, alone] if values.shape[1] > 1 else values

    separate = _each_channel(denoise, own(x), map_tensors(own, noise))
    chosen = torch.where(own(related), own(result), separate)
    return result.index_copy(1, alone.nonzero()[:, 0], chosen)


def as_separate_images(x: Tensor, noise: Any) -> tuple[Tensor, Any]:
    """Make each channel an image, so that no denoiser can take three of them for colours."""

    def apart(values: Tensor) -> Tensor:
        return values.expand(*x.shape[:2], *values.shape[2:]).flatten(0, 1)[:, None]

    return apart(x), map_tensors(apart, noise)


def _each_channel(denoise: Denoise, x: Tensor, noise: Any) -> Tensor:
    return denoise(*as_separate_images(x, noise)).reshape(x.shape)


def _in_components(denoise: Denoise, x: Tensor, noise: Any, basis: Basis) -> Tensor:
    vectors, gain = basis.vectors, (basis.vectors != 0).any(2).view(basis.sigma.shape)
    gain = gain / safe_divisor(basis.sigma)
    whitened, variance = (x - basis.mean) * gain, (pixel_sigma(noise, x) * gain).square()
    components = _mixed(vectors.mT, whitened)
    sigma = safe_sqrt(_mixed(vectors.mT.square(), variance))
    removed = _mixed(vectors, components - _each_channel(denoise, components, sigma))
    rest = whitened - _mixed(vectors, components)
    freedom = (gain != 0).sum(1, keepdim=True) - basis.rank().view(-1, *[1] * (x.ndim - 1))
    # Where the noise is said to be far under its mean level, the rest is not all noise.
    share = (4 * variance).clamp(max=1) * (
        1 - _significance(rest, freedom.to(x.dtype).clamp(min=1))
    )
    return x - basis.sigma * removed.addcmul(share, rest)


def _mixed(matrices: Tensor, x: Tensor) -> Tensor:
    return (matrices @ x.flatten(2)).unflatten(2, x.shape[2:])


def _significance(rest: Tensor, freedom: Tensor) -> Tensor:
    """From 0 to 1, whether the χ² of a pixel, or of a 3×3 mean, is more than noise would give."""
    # A mirrored border would count the noise of some pixels twice.
    sums = window_sum(pad_around(rest, 1, border="zero"), 3)[..., 1:-1, 1:-1]
    energy, of_means = [v.square().sum(1, keepdim=True) for v in (rest, sums / 3)]
    # The bound of Laurent and Massart (2000), for noise that may be stronger in places.
    limit = 1 + 2 * (_LOG_ODDS / freedom).sqrt() + 2 * _LOG_ODDS / freedom
    limit = limit * window_median(energy, 2 * SUBSPACE_HALO + 1).maximum(freedom)
    return (4 * (energy.maximum(of_means) / limit - 1)).clamp(0, 1)
