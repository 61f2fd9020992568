"""The principal components of many channels that stand out from the noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..backend.dispatch import can_read_values
from ..inputs.images import as_float
from ..noise.mad import mad_sigma
from ..ops.axes import add_spatial_axes, spatial_axes
from ..ops.guarded import safe_divisor, safe_sqrt
from ..tiling.strips import sample_slices, sample_strips

_BLOCK, _MAX_BLOCKS = 4, 2**13
# The smooth signal that a channel may have to itself, relative to its noise and to what it shares.
_OWN_TO_NOISE, _OWN_TO_SHARED = 0.04, 0.1
_MIN_SHARED = 0.05  # The shared variance, relative to the noise's, that counts as a correlation.
_MARGIN = 1.1  # For the error of σ, and as a component at the edge is mostly noise.
_MIN_GAP = 1e-4  # Between two eigenvalues, relative to their size, for their gradient to count.


class Basis(NamedTuple):
    """Of each image. All but `vectors` are `(N, C, 1, 1)`, with one more axis for a volume.

    Attributes:
        mean, sigma: The offset and the noise level by which each channel is whitened.
        vectors: `(N, C, R)` the components. Those beyond an image's rank are 0.
        related: Whether the other channels explain a channel. If not, it is in no component.
        correlated: Whether it is related, and shares a signal with them.
    """

    mean: Tensor
    sigma: Tensor
    vectors: Tensor
    related: Tensor
    correlated: Tensor

    def rank(self) -> Tensor:
        return (self.vectors != 0).any(1).sum(1)


def measure_basis(x: Tensor, sigma: Tensor | None, rank: int | None = None) -> Basis:
    """Whiten by `sigma`, or an estimate, and keep what exceeds the Marchenko-Pastur edge."""
    sample = as_float(sample_strips(sample_slices(x)))
    # MPS has neither float64 nor `eigh`, so there the sample is measured on the CPU.
    device = torch.device("cpu") if x.device.type == "mps" else x.device
    blocks = _blocks(sample).to(device).double()
    mean = blocks.mean((2, 3), keepdim=True)
    blocks = blocks - mean
    channels, count = x.shape[1], blocks.shape[2] * blocks.shape[3]
    covariance = _covariance(blocks.flatten(2))
    noise, own, shared = _regress(covariance.detach(), _covariance(blocks.detach().mean(3)), blocks)
    related = (own < _OWN_TO_NOISE * noise + _OWN_TO_SHARED * shared) & (count > 2 * channels)
    if sigma is None:
        plain = mad_sigma(sample.detach()).flatten(1).to(device).double()
        related = related & (noise > 1e-6 * plain.square())  # A copy shares its noise too.
        level = _without_leverage(covariance.detach(), noise, related, count)
        # With few channels the regression leaves some signal, and on texture the MAD estimate does.
        level = torch.where((plain < 0.85 * level) | ~related, plain, level)
    else:
        level = safe_sqrt(sigma.square().mean(spatial_axes(x))).to(device).double().expand_as(noise)
    related = related & (level > 0)

    values, vectors = _eigenvectors(_whitened(covariance, level, related))
    edge = _noise_edge(related, count)
    order = torch.arange(channels, device=device)
    # One more is kept: a weak component is worth denoising, and one of pure noise costs little.
    count_above = (values > edge).sum(1, keepdim=True)
    kept = (order < (count_above + 1 if rank is None else rank)) & (values > 0)
    vectors = (vectors * kept[:, None] * related[..., None])[..., :rank]
    if can_read_values(kept):
        vectors = vectors[..., : max(1, int(kept.sum(1).max()))]
    correlated = related & (shared > _MIN_SHARED * noise)
    levels = [v.flatten(1).to(sample.dtype) for v in (mean, level)]
    mean, level, related, correlated = [
        add_spatial_axes(v.to(x.device), x.ndim - 2) for v in (*levels, related, correlated)
    ]
    return Basis(mean, level, vectors.to(sample.dtype).to(x.device), related, correlated)


def _blocks(x: Tensor) -> Tensor:
    """Evenly spread blocks of pixels, as `(N, C, blocks, pixels)`."""
    height, width = [min(_BLOCK, side) for side in x.shape[-2:]]
    x = x[..., : x.shape[-2] // height * height, : x.shape[-1] // width * width]
    x = x.unflatten(-1, (-1, width)).unflatten(-3, (-1, height)).transpose(-2, -3)
    x = x.flatten(2, -3).flatten(3)
    return x[:, :, :: -(-x.shape[2] // _MAX_BLOCKS)]


def _covariance(centred: Tensor) -> Tensor:
    return centred @ centred.mT / centred.shape[2]


def _regress(covariance: Tensor, of_means: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Predict each channel from all the others (Bioucas-Dias and Nascimento 2008).

    Return the variances of the residual, of the part of it that is smoother than white noise, and
    of the prediction. `of_means` is the covariance of the blocks' means.
    """
    channels, (count, pixels) = blocks.shape[1], blocks.shape[2:]
    variance = covariance.diagonal(dim1=1, dim2=2)
    unit = safe_divisor(variance).rsqrt()
    units = unit[:, :, None] * unit[:, None]
    ridge = (
        1e4
        * torch.finfo(unit.dtype).eps
        * torch.eye(channels, dtype=unit.dtype, device=unit.device)
    )
    inverse = torch.linalg.inv_ex((covariance * units).nan_to_num() + ridge)[0] * units
    weights = inverse / inverse.diagonal(dim1=1, dim2=2)[..., None]
    residual, smooth = [((weights @ v) * weights).sum(2).relu() for v in (covariance, of_means)]
    noise = residual * count * pixels / max(1, count * pixels - channels)
    return noise, smooth - residual / pixels, variance - noise


def _whitened(covariance: Tensor, sigma: Tensor, related: Tensor) -> Tensor:
    gains = related / safe_divisor(sigma)
    return covariance * gains[:, :, None] * gains[:, None]


def _noise_edge(related: Tensor, count: int) -> Tensor:
    """The largest eigenvalue of white noise (Marchenko and Pastur 1967), with a margin."""
    return _MARGIN * (1 + (related.sum(1, keepdim=True) / count).sqrt()).square()


def _without_leverage(covariance: Tensor, residual: Tensor, related: Tensor, count: int) -> Tensor:
    """σ, by steps of factor analysis. A residual also holds the error of the prediction."""
    sigma = residual.sqrt()
    for _ in range(2):
        values, vectors = torch.linalg.eigh(
            _whitened(covariance, sigma, related).nan_to_num(0, 0, 0)
        )
        shares = torch.where(values > _noise_edge(related, count), 1 - 1 / values, 0.0)
        sigma = (residual * (1 - (vectors.square() * shares[:, None]).sum(2)).relu()).sqrt()
    return sigma


def _eigenvectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """From the largest eigenvalue down, with derivatives that stay finite where two are equal.

    The derivatives come from steps of Ogita and Aishima's (2018) refinement, which change no value.
    Each step doubles the order to which they are exact.
    """
    values, vectors = [v.flip(-1) for v in torch.linalg.eigh(matrices.detach().nan_to_num(0, 0, 0))]
    # A denoiser need not be symmetric, so the sign must not depend on the device.
    vectors = vectors * (1 - 2 * (vectors.pow(3).sum(1, keepdim=True) < 0).to(vectors.dtype))
    identity = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
    sizes = values[:, None].abs() + values[..., None].abs()
    distinct = (values[:, None] - values[..., None]).abs() > _MIN_GAP * (sizes + 1)
    for _ in range(2):
        defect, rotated = identity - vectors.mT @ vectors, vectors.mT @ matrices @ vectors
        own = (rotated.diagonal(dim1=1, dim2=2) / (1 - defect.diagonal(dim1=1, dim2=2)))[:, None]
        gaps = torch.where(distinct, own - own.mT, 1.0)
        step = torch.where(distinct, (rotated + own * defect) / gaps, defect / 2)
        vectors = vectors + vectors @ step
    return values, vectors
