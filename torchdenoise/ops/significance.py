"""Shrinkage by the share and the energy of the significant coefficients in a window."""

from functools import partial

import torch
from torch import Tensor

from .dispatch import needs_grad, use_kernels
from .guarded import positive
from .steps import reaches
from .windows import centred_bank, window_sum


def mixed_prior_residual(
    y: Tensor, sigma: Tensor, critical: Tensor, window: int, spacing: int, parts: int, exact: bool
) -> Tensor:
    """y − E[signal | y], where a window is significant if its Σy²/σ² reaches `critical`.

    Each y stands for `parts` real numbers. The formulas are those of `MixedPriorBayes`.
    """
    inputs = y, sigma, critical
    if (
        not exact
        and sigma.shape[-2:] == (1, 1)
        and use_kernels(*inputs)
        and not needs_grad(*inputs)
    ):
        from .kernels import significance

        bank = centred_bank(y, (1.0,) * window, spacing)
        return significance.mixed_prior_residual(y, sigma, critical, bank, parts)
    around = partial(window_sum, window=window, spacing=spacing)
    noise = sigma * sigma
    energy = y * y
    flags = reaches(around(energy.detach()), critical * noise)
    flagged = around(flags)
    flagged_energy = around(flags * energy) / flagged.clamp(min=1)
    ratio = sigma / positive(torch.maximum(flagged_energy, noise)).sqrt()  # σ/√(v + σ²)
    wiener = 1 - ratio * ratio
    # The likelihood of noise over that of signal. As a factor on the count of unflagged
    # neighbours it needs no odds p/(1 − p), which are infinite where all are flagged.
    doubt = ratio
    if exact:
        capped = torch.minimum(energy, 200 * noise)  # exp(−100) is already nothing.
        doubt = torch.exp(-wiener * capped / positive(2 * noise)) / ratio.clamp(min=1e-6)
    doubt = doubt if parts == 1 else doubt * doubt
    posterior = flagged / (flagged + (window**2 - flagged) * doubt)
    return y - y * posterior * wiener
