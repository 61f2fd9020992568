"""What is done before and after denoising, for each kind of noise that a user can name.

Each function takes `(N, C, H, W)` planes. What is left in between is additive noise.
"""

from typing import Any

import torch
from torch import Tensor

from ..backend.records import with_fields
from ..inputs.images import as_float, none_if_empty
from .impulses import IMPULSE_HALO, measure_impulses, remove_impulses
from .periodic import periodic_pattern
from .rician import correct_rician_bias, rician_sigma
from .speckle import SPECKLE_HALO, from_logarithm, least_value, to_logarithm
from .stripes import remove_stripes

# What each kind adds to the receptive field. None is the whole plane. `"auto"` may remove impulses,
# but an error at the rim of a halo has next to no effect, so every image need not pay for that.
NOISE_KINDS = {
    "auto": 0,
    "white": 0,
    "impulse": IMPULSE_HALO,
    "speckle": SPECKLE_HALO,
    "rician": 0,
    "stripes": None,
    "periodic": None,
}


def check_suits_complex(kind: str) -> None:
    if kind not in ("auto", "white"):
        raise ValueError(
            f"noise={kind!r} is for real images. Use noise='auto' on a complex image, or give its "
            "magnitude"
        )


def measure_kind(x: Tensor, kind: str) -> Any:
    """What the other functions need to know about whole planes."""
    if kind in ("auto", "impulse") and not x.is_complex():
        return measure_impulses(x)
    if kind == "speckle":
        return least_value(x)
    return rician_sigma(x) if kind == "rician" else None


def as_applied(kind: str, statistics: Any, sigma: Tensor | None, is_wanted: Tensor) -> Any:
    """The statistics, after a σ that the user gave, and whether anything is to be removed."""
    if kind == "auto" and statistics is not None:
        return with_fields(statistics, is_present=statistics.is_present & is_wanted)
    return sigma if kind == "rician" and sigma is not None else statistics


def corrects_bias(kind: str) -> bool:
    return kind in ("speckle", "rician")


def changes_input(kind: str, statistics: Any) -> bool:
    if kind == "auto":
        return statistics is not None and none_if_empty(statistics.is_present) is not None
    return kind not in ("white", "rician")


def before_denoising(x: Tensor, kind: str, statistics: Any) -> Tensor:
    x = as_float(x)
    if not changes_input(kind, statistics):
        return x
    if kind == "auto":
        return torch.where(statistics.is_present, remove_impulses(x, statistics), x)
    if kind == "impulse":
        return remove_impulses(x, statistics)
    if kind == "speckle":
        return to_logarithm(x, statistics)
    return remove_stripes(x) if kind == "stripes" else x - periodic_pattern(x)


def after_denoising(denoised: Tensor, x: Tensor, kind: str, statistics: Any) -> Tensor:
    if kind == "speckle":
        return from_logarithm(denoised, as_float(x), statistics)
    return correct_rician_bias(denoised, statistics) if kind == "rician" else denoised
